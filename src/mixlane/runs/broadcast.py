"""The habits of real cars that can be laid over a scheme: ETSI's timing, sizes, and not taking part."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass

from mixlane._numeric.randomness import Randomness
from mixlane.errors import InputError, argument, number
from mixlane.runs.adoption import PartialSender
from mixlane.runs.sizes import SizedSender
from mixlane.runs.triggers import TriggeredSender
from mixlane.schemes.built_in import BuiltInScheme
from mixlane.schemes.sending import Sender, Work

GENERATIONS = ("fixed", "etsi")


@dataclass(frozen=True)
class Broadcast:
    """When messages are sent, whether they carry sizes, and the share of vehicles that take part."""

    generation: str = "fixed"
    publish_size: bool = False
    adoption: float = 1.0

    def __post_init__(self) -> None:
        if self.generation not in GENERATIONS:
            choices = " or ".join(GENERATIONS)
            raise InputError(f"{argument('generation')} is {self.generation!r}. Choose {choices}.")
        if self.publish_size not in (True, False):
            raise InputError(f"{argument('publish_size')} is {self.publish_size!r}. Give True or False.")
        object.__setattr__(self, "publish_size", bool(self.publish_size))
        share = number(argument("adoption"), self.adoption, 0.0, 1.0, above=True)
        object.__setattr__(self, "adoption", share)

    @property
    def triggered(self) -> bool:
        return self.generation == "etsi"

    def refusals(self, scheme: BuiltInScheme) -> list[str]:
        """For each of these habits that the scheme cannot have, the reason and the remedy."""
        habits = (
            (
                self.triggered,
                argument("generation", "etsi"),
                scheme.why_fixed_generation,
                "sends true states",
            ),
            (self.publish_size, argument("publish_size"), scheme.why_no_sizes, "sends true states"),
            (self.adoption < 1.0, argument("adoption"), scheme.why_no_adoption, "forms groups"),
        )
        return [
            f"The scheme {scheme.name} cannot take {flag}: {reason}. "
            f"Leave that out, or choose a scheme that {other}."
            for wanted, flag, reason, other in habits
            if wanted and reason
        ]

    def check(self, scheme: BuiltInScheme) -> None:
        if refusals := self.refusals(scheme):
            raise InputError(refusals[0])

    def check_any(self, schemes: Sequence[BuiltInScheme]) -> None:
        """Refuse a habit that none of a comparison's schemes can have. Single schemes may go without it."""
        for habit in (Broadcast(**{name: value}) for name, value in asdict(self).items()):
            if all(habit.refusals(scheme) for scheme in schemes):
                habit.check(schemes[0])

    def as_far_as_possible(self, scheme: BuiltInScheme) -> "Broadcast":
        return Broadcast(
            generation="fixed" if scheme.why_fixed_generation else self.generation,
            publish_size=self.publish_size and not scheme.why_no_sizes,
            adoption=1.0 if scheme.why_no_adoption else self.adoption,
        )

    def exceptions(self, schemes: Mapping[str, BuiltInScheme]) -> list[str]:
        """Write notes for a comparison that name, by their labels, the schemes that went without a habit."""
        fixed = [label for label, one in schemes.items() if self.triggered and one.why_fixed_generation]
        unsized = [label for label, one in schemes.items() if self.publish_size and one.why_no_sizes]
        whole = [label for label, one in schemes.items() if self.adoption < 1.0 and one.why_no_adoption]
        notes = []
        if fixed:
            notes.append(f"These cannot use ETSI's triggers, and sent in every scan: {', '.join(fixed)}.")
        if unsized:
            notes.append(f"These published no sizes, which would void their bits: {', '.join(unsized)}.")
        if self.adoption < 1.0:
            notes.append(
                "At partial adoption, the bits and the trips followed are those of the members alone."
            )
        if whole:
            notes.append(f"These form no groups, so every vehicle took part: {', '.join(whole)}.")
        return notes

    def sender(self, scheme: BuiltInScheme, work: Work, randomness: Randomness) -> Sender:
        if self.adoption < 1.0:  # a scheme that forms groups has neither of the other habits
            return PartialSender(scheme, work, self.adoption, randomness)
        sender = scheme.sender(work)
        if self.triggered:
            sender = TriggeredSender(sender, work.trace)
        return SizedSender(sender, scheme, work, randomness) if self.publish_size else sender
