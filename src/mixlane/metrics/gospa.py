"""GOSPA: how far the set of positions sent lies from the set of true ones, whoever sent which.

The generalised optimal sub-pattern assignment metric is taken with order p = 2 and α = 2. In each scan,
messages are matched to vehicles at the least total cost. A match costs its squared distance, and each vehicle
or message left over costs half the squared cut-off.
"""

import math

import numpy as np

from mixlane._numeric.compiled import Floats, Ints
from mixlane.metrics.matching import match_nearby
from mixlane.traffic.observations import GroundTruth

CUT_OFF_M = 10.0
"""About two car lengths. A message further than this from a vehicle is no report of that vehicle."""


def squared_gospa(true: Floats, true_starts: Ints, sent: Floats, sent_starts: Ints, cut_off: float) -> float:
    """The squared metric, summed over scans. The first two columns of ``true`` and ``sent`` are positions."""
    # A match saves the cost of one vehicle and one message left over.
    message = match_nearby(true, true_starts, sent, sent_starts, cut_off, 2, cut_off**2)
    matched = np.flatnonzero(message >= 0)
    misses = true.take(matched, axis=0)[:, :2] - sent.take(message.take(matched), axis=0)[:, :2]
    return float(np.square(misses).sum()) + (len(true) + len(sent) - 2 * len(matched)) * cut_off**2 / 2.0


class Gospa:
    """Sums the GOSPA metric over a run, batch by batch."""

    def __init__(self) -> None:
        self._squared, self._states = 0.0, 0

    def add(self, batch: GroundTruth) -> None:
        truth, heard = batch.truth, batch.heard
        self._states += len(truth)
        if np.array_equal(heard.state[:, :2], truth.state[batch.sender, :2]):  # only silence costs anything
            self._squared += (len(truth) - len(heard.state)) * CUT_OFF_M**2 / 2.0
        else:
            self._squared += squared_gospa(truth.state, truth.starts, heard.state, heard.starts, CUT_OFF_M)

    def result(self) -> float:
        """The metric as a root mean square per true state, in metres like the position error."""
        return math.sqrt(self._squared / max(self._states, 1))
