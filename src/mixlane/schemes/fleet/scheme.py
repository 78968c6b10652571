"""The scheme ``fleet``: its parameters, and what an attacker may know of it."""

from dataclasses import dataclass

from mixlane.errors import number
from mixlane.schemes.built_in import ArrayScheme, Disclosure
from mixlane.schemes.fleet.mechanism import FleetMechanism
from mixlane.schemes.fleet.replay import FleetLikelihood
from mixlane.schemes.fleet.sender import FleetSender
from mixlane.schemes.likelihood import Likelihood
from mixlane.schemes.pull import FULL_PULL, checked_pull
from mixlane.schemes.run_info import RunInfo
from mixlane.schemes.sending import Sender, Work
from mixlane.schemes.settings import MOST_METRES, Settings
from mixlane.theory.profile import Profile, checked_profile


@dataclass(frozen=True, kw_only=True)
class Fleet(ArrayScheme):
    """mixlane's own, as cars can run it: each forms groups from what it hears, and keeps its own budget."""

    name = "fleet"
    promises_bits = True
    key_columns = ("point",)

    rms: float | None = None
    group_size: int = Settings.group_size
    max_shift: float = Settings.max_shift
    tau: float = Settings.tau
    profile: Profile | None = None
    radio_range_m: float = 300.0
    radio_loss: float = 0.0
    pull: float = FULL_PULL

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, most in (("radio_range_m", MOST_METRES), ("radio_loss", 1.0)):
            value = number(f"The parameter {name} of {self.name}", getattr(self, name), 0.0, most)
            object.__setattr__(self, name, value)
        object.__setattr__(self, "pull", checked_pull(self.pull, self.name))
        if self.profile is not None:
            checked_profile(self.profile)

    def sender(self, work: Work) -> Sender:
        return FleetSender(work, self.settings, self.pull, self.radio_range_m, self.radio_loss)

    @classmethod
    def likelihood(cls, info: RunInfo) -> Likelihood:
        return FleetLikelihood(info)

    @classmethod
    def disclosure(cls, info: RunInfo) -> Disclosure:
        mechanism = FleetMechanism.of(info)
        return Disclosure(pull=mechanism.pull, price=mechanism.median_price)
