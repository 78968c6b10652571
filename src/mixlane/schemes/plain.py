"""The baseline with no defence but the lack of an identifier."""

from dataclasses import dataclass
from typing import Any

from mixlane._numeric.randomness import Randomness
from mixlane.schemes.built_in import ArrayScheme
from mixlane.schemes.likelihood import IndependentNoise, Likelihood
from mixlane.schemes.run_info import RunInfo
from mixlane.schemes.sending import Sender, Sent, Work, arrival_order, true_states
from mixlane.traffic.table import Scans


class _PlainSender:
    sequential = False

    def send(self, scans: Scans, randomness: Randomness) -> Sent:
        return true_states(scans, arrival_order(scans, randomness))

    def facts(self) -> dict[str, Any]:
        return {}


@dataclass(frozen=True, kw_only=True)
class Plain(ArrayScheme):
    """True states, with no identifier."""

    name = "none"
    changes_nothing = sends_true_states = True

    def sender(self, work: Work) -> Sender:
        return _PlainSender()

    @classmethod
    def likelihood(cls, info: RunInfo) -> Likelihood:
        return IndependentNoise(info)
