"""The schemes ``joint`` and ``swap``: their parameters, and what an attacker may know of them."""

from dataclasses import dataclass, field

from mixlane.schemes.built_in import ArrayScheme, Disclosure
from mixlane.schemes.joint.causal import CausalSender
from mixlane.schemes.joint.replay import JointLikelihood, stored_mechanism
from mixlane.schemes.joint.sender import JointSender
from mixlane.schemes.likelihood import Likelihood
from mixlane.schemes.pull import FULL_PULL, checked_pull
from mixlane.schemes.run_info import RunInfo
from mixlane.schemes.sending import Sender, Work
from mixlane.schemes.settings import Settings
from mixlane.theory.profile import Profile


@dataclass(frozen=True, kw_only=True)
class Joint(ArrayScheme):
    """mixlane's own: neighbours distort their messages together."""

    name = "joint"
    promises_bits = True
    key_columns = ("price",)

    rms: float | None = None
    target_bits: float | None = None
    group_size: int = Settings.group_size
    phi: float = Settings.phi
    max_shift: float = Settings.max_shift
    tau: float = Settings.tau
    profile: Profile | None = None
    pull: float = FULL_PULL

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "pull", checked_pull(self.pull, self.name))

    def sender(self, work: Work) -> Sender:
        return (JointSender if self.profile is None else CausalSender)(work, self.settings, self.pull)

    @classmethod
    def likelihood(cls, info: RunInfo) -> Likelihood:
        return JointLikelihood(info)

    @classmethod
    def disclosure(cls, info: RunInfo) -> Disclosure:
        mechanism, prices = stored_mechanism(info)
        return Disclosure(pull=mechanism.pull, price=prices.points if prices else None)


@dataclass(frozen=True, kw_only=True)
class Swap(Joint):
    """mixlane's own: neighbours send each other's true states. It does not hinder a tracker."""

    name = "swap"

    pull: float = field(default=0.0, init=False)
