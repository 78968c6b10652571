"""GOSPA: how far the set of positions sent lies from the set of true ones, whoever sent which.

The generalised optimal sub-pattern assignment metric is taken with order p = 2 and α = 2. In each scan,
messages are matched to vehicles at the least total cost. A match costs its squared distance, and each vehicle
or message left over costs half the squared cut-off.
"""

import math

import numpy as np

from mixlane._numeric.assignment import assign, grown
from mixlane._numeric.compiled import Floats, Ints, kernel
from mixlane._numeric.elementary import squared_distance
from mixlane.traffic.neighbours import fill_grid, look_around, new_grid
from mixlane.traffic.observations import GroundTruth

CUT_OFF_M = 10.0
"""About two car lengths. A message further than this from a vehicle is no report of that vehicle."""


@kernel
def squared_gospa(true: Floats, true_starts: Ints, sent: Floats, sent_starts: Ints, cut_off: float) -> float:
    """The squared metric, summed over scans. The first two columns of ``true`` and ``sent`` are positions."""
    grid, bounds = new_grid(len(sent)), np.zeros(len(true) + 1, np.int64)
    message, cost = np.empty(4 * len(true), np.int64), np.empty(4 * len(true))
    for scan in range(len(true_starts) - 1):
        mask = fill_grid(grid, sent, sent_starts[scan], sent_starts[scan + 1], cut_off)
        for row in range(true_starts[scan], true_starts[scan + 1]):
            found = look_around(grid, mask, sent, true[row, 0], true[row, 1], cut_off)
            bounds[row + 1] = bounds[row] + found
            if bounds[row + 1] > len(cost):
                message, cost = grown(message, bounds[row + 1]), grown(cost, bounds[row + 1])
            for i in range(found):  # a match saves the cost of one vehicle and one message left over
                message[bounds[row] + i] = grid.found[i]
                cost[bounds[row] + i] = squared_distance(true, row, sent, grid.found[i], 2) - cut_off**2
    total, left_over = 0.0, len(true) + len(sent)
    for row, matched in enumerate(assign(bounds, message, cost, len(sent))):
        if matched >= 0:
            total += squared_distance(true, row, sent, matched, 2)
            left_over -= 2
    return total + left_over * cut_off**2 / 2.0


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
