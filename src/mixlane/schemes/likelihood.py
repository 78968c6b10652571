"""How the paper's eavesdropper, who knows the scheme and every true state, weighs a run's messages."""

from abc import ABC, abstractmethod

import numpy as np

from mixlane._numeric import components
from mixlane._numeric.compiled import Floats, Ints
from mixlane.schemes.run_info import RunInfo
from mixlane.schemes.sending import state_weights
from mixlane.theory import posterior
from mixlane.theory.posterior import NoiseLaw, Score
from mixlane.traffic.neighbours import near_pairs
from mixlane.traffic.observations import GroundTruth

ALARM = 5.5
"""Standard errors. An honest run passes each test but for a chance of about 1 in 10⁷."""
_REACH = {2: 8.0, 1: 20.0}
"""By the noise's power, in units of its scale: vehicles further apart swap less than once in 10⁷ times."""
_CAM_ROUNDING_M, _TABLE_ROUNDING_M = 0.02, 1e-6
"""How far writing a message in each format can move its position."""
_NO_NOISE, _SAME_STATE_M = 1e-12, 0.1
"""Without noise, this scale stands in for 0, and a message this close to its sender's state equals it."""


class Likelihood(ABC):
    """Scores a run's messages batch by batch, as the eavesdropper who knows every true state weighs them."""

    random_order = True
    """Whether the messages of a scan are meant to arrive in a uniformly random order."""

    @abstractmethod
    def score(self, batch: GroundTruth) -> Score:
        """The eavesdropper's score on these scans."""

    def exact_states(self, batch: GroundTruth) -> Floats | None:
        """The points that the scheme must have sent in the batch just scored, in any order within a scan.

        None unless it computes its points from the true states.
        """
        return None

    def giveaways(self) -> list[str]:
        """Findings, once all batches are scored, that void the whole run."""
        return []


class NamedSenders(Likelihood):
    """Scores every sender as known, since true states under a pseudonym leave this eavesdropper no doubt."""

    def score(self, batch: GroundTruth) -> Score:
        return Score.certain(len(batch.sender))


class IndependentNoise(Likelihood):
    """Scores each message as its sender's state plus the noise that the summary describes, if any."""

    def __init__(self, info: RunInfo) -> None:
        self._tau, self._noise = info.tau_s, info.noise
        self._rounding = _CAM_ROUNDING_M if info.format == "pcap" else _TABLE_ROUNDING_M

    def score(self, batch: GroundTruth) -> Score:
        noise, by_sender = self._noise, np.argsort(batch.sender)
        sent = batch.heard.state[by_sender]
        weights = state_weights(self._tau, sent.shape[1])
        true, sent = batch.truth.state[batch.sender[by_sender], : len(weights)] * weights, sent * weights
        if noise and noise.scale > 0.0:
            scale = noise.scale
            law = NoiseLaw(noise.axes, noise.power, noise.limit + self._rounding)
        else:  # only vehicles in the very same state can be confused
            scale, law = _NO_NOISE, NoiseLaw(2, 2, self._rounding)
            sent = np.where(abs(sent - true) < _SAME_STATE_M, true, sent)
        score = score_noise(true, sent, batch.heard.starts, scale, law)
        return score.plus(Score(impossible=batch.marked.sum()))


def score_noise(true: Floats, sent: Floats, starts: Ints, scale: float, law: NoiseLaw) -> Score:
    """Score each cluster of neighbours by itself. Clusters depend only on the true states."""
    edges = near_pairs(true, starts, 3.0 * law.limit, np.full(len(starts) - 1, _REACH[law.power] * scale))
    cluster = components.join(len(true), edges.a, edges.b, len(true))
    exact, scales = posterior.EXACT_UP_TO, np.full(len(true), scale)
    score = posterior.score_small(true, sent, *components.members(cluster), scales, law, exact)
    large = np.flatnonzero(np.bincount(cluster)[cluster] > exact)
    if len(large):
        ends = np.column_stack((edges.a, edges.b))
        order = np.argsort(ends.ravel(), kind="stable")
        bounds = np.searchsorted(ends.ravel()[order], np.arange(len(true) + 1))
        neighbours = ends[:, ::-1].ravel()[order]
        score = score.plus(posterior.score_large(true, sent, large, neighbours, bounds, scale, law))
    return score
