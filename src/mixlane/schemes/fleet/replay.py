"""The all-knowing eavesdropper against ``fleet``.

It drives the fleet again from the true states, and so knows every group, price, balance and lost datagram.
A car that missed its leader's answer must have sent its true state. The eavesdropper sees which point is then
missing, and weighs only the ways to share out the others.
"""

import numpy as np

from mixlane._numeric import components
from mixlane._numeric.compiled import Floats
from mixlane.schemes.fleet.mechanism import FleetMechanism
from mixlane.schemes.fleet.simulation import TRUE_STATE
from mixlane.schemes.joint.replay import match_tolerance
from mixlane.schemes.likelihood import Likelihood
from mixlane.schemes.pull import unweighted_points
from mixlane.schemes.run_info import RunInfo
from mixlane.schemes.sending import state_weights
from mixlane.theory.posterior import NoiseLaw, Score, score_small
from mixlane.traffic.observations import GroundTruth


class FleetLikelihood(Likelihood):
    """Scores a run of ``fleet``. It must be given the run's batches in order."""

    def __init__(self, info: RunInfo) -> None:
        self._mechanism, self._tau = FleetMechanism.of(info), info.tau_s
        self._simulation = self._mechanism.simulation(info.vehicles, info.input.rate_hz, info.tau_s)
        self._rounded = info.format == "pcap"
        self._due = np.empty((0, 0))
        """Per row of the batch that was scored last, what it must have sent."""

    def exact_states(self, batch: GroundTruth) -> Floats:
        return self._due

    def score(self, batch: GroundTruth) -> Score:
        truth, rows, slot = batch.truth, np.arange(len(batch.truth)), np.argsort(batch.sender)
        weights = state_weights(self._tau, truth.state.shape[1])
        state, key = truth.state * weights, batch.key
        level = key["level"].cast(float, strict=False).to_numpy()[slot] if "level" in key else None
        outcome = self._simulation.run(truth, state, level, np.zeros(len(rows)))
        group, answered = outcome.partition, outcome.point != TRUE_STATE

        # The key says which point each car sent. It must be one of its own group's, and no other car's.
        named = np.repeat(truth.starts[:-1], np.diff(truth.starts)) + key["point"].to_numpy()[slot]
        point = np.where(answered, named.clip(0, len(rows) - 1).astype(np.int64), rows)
        taken = np.bincount(point[answered], minlength=len(rows))
        points = unweighted_points(outcome.points, truth.state, weights, self._mechanism.pull)
        self._due = np.where(answered[:, None], points[point], truth.state)
        sent = batch.heard.state[slot]
        apart = np.linalg.norm(sent - self._due[:, : sent.shape[1]], axis=1)
        wrong = ~(apart <= match_tolerance(sent, rounded=self._rounded)) | batch.marked[slot]
        wrong |= answered & ((group[point] != group) | (taken[point] > 1))

        # A group with any wrong message is scored as single vehicles, which earn no bits.
        counted = answered & (np.bincount(group, wrong, len(rows))[group] == 0)
        first = np.full(len(rows), len(rows))
        np.minimum.at(first, group[counted], rows[counted])
        clusters = components.members(np.where(counted, first[group], rows).astype(np.int32))
        law, scale = NoiseLaw(2, 2, float(self._mechanism.max_shift)), outcome.price**-0.5
        score = score_small(state, outcome.points[point], *clusters, scale, law, self._mechanism.group_size)
        return score.plus(Score(impossible=wrong.sum()))
