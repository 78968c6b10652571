"""The scheme ``joint``: its parameters, and what an attacker may know of it."""

from dataclasses import dataclass

from mixlane.schemes.built_in import ArrayScheme, Disclosure
from mixlane.schemes.joint.causal import CausalSender
from mixlane.schemes.joint.replay import JointLikelihood, stored_mechanism
from mixlane.schemes.joint.sender import JointSender
from mixlane.schemes.likelihood import Likelihood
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

    def sender(self, work: Work) -> Sender:
        return (JointSender if self.profile is None else CausalSender)(work, self.settings)

    @classmethod
    def likelihood(cls, info: RunInfo) -> Likelihood:
        return JointLikelihood(info)

    @classmethod
    def disclosure(cls, info: RunInfo) -> Disclosure:
        _, prices = stored_mechanism(info)
        return Disclosure(merges_points=True, price=prices.points if prices else None)
