"""The habits of real cars that can be laid over a scheme: ETSI's timing, and publishing their size."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mixlane._numeric.randomness import Randomness
from mixlane.errors import InputError, argument
from mixlane.runs.sizes import SizedSender
from mixlane.runs.triggers import TriggeredSender
from mixlane.schemes.built_in import BuiltInScheme
from mixlane.schemes.sending import Sender, Work

GENERATIONS = ("fixed", "etsi")


@dataclass(frozen=True)
class Broadcast:
    """When messages are sent and whether they carry sizes, as ``obfuscate`` and ``compare`` were asked."""

    generation: str = "fixed"
    publish_size: bool = False

    def __post_init__(self) -> None:
        if self.generation not in GENERATIONS:
            choices = " or ".join(GENERATIONS)
            raise InputError(f"{argument('generation')} is {self.generation!r}. Choose {choices}.")
        if self.publish_size not in (True, False):
            raise InputError(f"{argument('publish_size')} is {self.publish_size!r}. Give True or False.")
        object.__setattr__(self, "publish_size", bool(self.publish_size))

    @property
    def triggered(self) -> bool:
        return self.generation == "etsi"

    def refusals(self, scheme: BuiltInScheme) -> list[str]:
        """A sentence for each of these habits that the scheme cannot have."""
        found = []
        if self.triggered and (reason := scheme.why_fixed_generation):
            found.append(f"The scheme {scheme.name} cannot take {argument('generation', 'etsi')}: {reason}.")
        if self.publish_size and (reason := scheme.why_no_sizes):
            found.append(f"The scheme {scheme.name} cannot take {argument('publish_size')}: {reason}.")
        return found

    def check(self, scheme: BuiltInScheme) -> None:
        if refusals := self.refusals(scheme):
            raise InputError(f"{refusals[0]} Leave that out, or choose a scheme that sends true states.")

    def check_any(self, schemes: Sequence[BuiltInScheme]) -> None:
        """Refuse a habit that none of a comparison's schemes can have. Single schemes may go without it."""
        for habit in (Broadcast(generation=self.generation), Broadcast(publish_size=self.publish_size)):
            if all(habit.refusals(scheme) for scheme in schemes):
                habit.check(schemes[0])

    def as_far_as_possible(self, scheme: BuiltInScheme) -> "Broadcast":
        return Broadcast(
            generation="fixed" if scheme.why_fixed_generation else self.generation,
            publish_size=self.publish_size and not scheme.why_no_sizes,
        )

    def exceptions(self, schemes: Mapping[str, BuiltInScheme]) -> list[str]:
        """Write notes for a comparison that name, by their labels, the schemes that went without a habit."""
        fixed = [label for label, one in schemes.items() if self.triggered and one.why_fixed_generation]
        unsized = [label for label, one in schemes.items() if self.publish_size and one.why_no_sizes]
        notes = []
        if fixed:
            notes.append(f"These cannot use ETSI's triggers, and sent in every scan: {', '.join(fixed)}.")
        if unsized:
            notes.append(f"These published no sizes, which would void their bits: {', '.join(unsized)}.")
        return notes

    def sender(self, scheme: BuiltInScheme, work: Work, randomness: Randomness) -> Sender:
        sender = scheme.sender(work)
        if self.triggered:
            sender = TriggeredSender(sender, work.trace)
        return SizedSender(sender, scheme, work, randomness) if self.publish_size else sender
