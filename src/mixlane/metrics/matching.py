"""Matching each scan's messages to the places of its vehicles, by least squares."""

import numpy as np

from mixlane._numeric.assignment import assign, grown
from mixlane._numeric.compiled import Floats, Ints, kernel
from mixlane._numeric.elementary import squared_distance
from mixlane.traffic.neighbours import fill_grid, look_around, new_grid


def match_nearby(
    true: Floats, true_starts: Ints, sent: Floats, sent_starts: Ints, radius: float, width: int, reward: float
) -> Ints:
    """Per row of ``true``, its row of ``sent`` in the same scan and within ``radius``, or −1.

    A match earns the ``reward``, and costs the squared distance over the first ``width`` columns.
    """
    bounds, message, squared = _candidates(true, true_starts, sent, sent_starts, radius, width)
    return assign(bounds, message, squared[: bounds[-1]] - reward, len(sent))


@kernel
def _candidates(
    true: Floats, true_starts: Ints, sent: Floats, sent_starts: Ints, radius: float, width: int
) -> tuple[Ints, Ints, Floats]:
    grid, bounds = new_grid(len(sent)), np.zeros(len(true) + 1, np.int64)
    message, squared = np.empty(4 * len(true), np.int64), np.empty(4 * len(true))
    for scan in range(len(true_starts) - 1):
        mask = fill_grid(grid, sent, sent_starts[scan], sent_starts[scan + 1], radius)
        for row in range(true_starts[scan], true_starts[scan + 1]):
            found = look_around(grid, mask, sent, true[row, 0], true[row, 1], radius)
            bounds[row + 1] = bounds[row] + found
            if bounds[row + 1] > len(squared):
                message, squared = grown(message, bounds[row + 1]), grown(squared, bounds[row + 1])
            for i in range(found):
                message[bounds[row] + i] = grid.found[i]
                squared[bounds[row] + i] = squared_distance(true, row, sent, grid.found[i], width)
    return bounds, message, squared
