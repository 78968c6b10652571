"""At each gate, pieces take each other's speed and position across the road.

Those two are what ties a piece's end to the next one's start. Noise only blurs them. A swap among cars that
cross alike removes them, except for the class that the cars share, and leaves their distribution as it was.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mixlane._numeric.compiled import Floats, Ints
from mixlane.releasing.borders import Crossings

_CREEPING_MPS = 2.0
"""Added to speeds before they are compared, since the ratio of two creeping speeds means little."""


class Disguise(NamedTuple):
    """Per crossing, for the piece on one side of it. A last row of zeros is for ends with no crossing."""

    log_rate: Floats
    shift: Floats

    def take(self, crossings: Ints) -> "Disguise":
        return Disguise(self.log_rate[crossings], self.shift[crossings])


def _split(values: Floats, spread: float) -> Ints:
    """For sorted values, the first index of each class. Classes are halved until they are narrow enough."""
    firsts, pending = [], [(0, len(values))]
    while pending:
        first, stop = pending.pop()
        own = values[first:stop] - values[first:stop].mean()
        if own.std() <= spread or len(own) < 2:
            firsts.append(first)
            continue
        left = np.arange(1, len(own))  # where the two halves' means lie furthest apart for their sizes
        middle = first + 1 + int(np.argmax(own.cumsum()[:-1] ** 2 / (left * (len(own) - left))))
        pending += [(first, middle), (middle, stop)]
    return np.array(firsts)


def classes(group: Ints, values: Floats, spread: float) -> Ints:
    """Divide each group into classes whose values have a standard deviation of at most ``spread``."""
    order, opens = np.lexsort((values, group)), np.zeros(len(group), np.int64)
    bounds = np.flatnonzero(np.diff(group[order], prepend=-1, append=-1))
    for first, stop in pairwise(bounds):
        opens[first + _split(values[order[first:stop]], spread)] = 1
    return opens.cumsum()[np.argsort(order)]


def disguises(
    crossings: Crossings, period: Ints, speed_swap: float, lane_swap_m: float, rng: np.random.Generator
) -> tuple[Disguise, Disguise]:
    """For the pieces that end at the crossings, and independently for those that begin there."""
    pace = np.log(crossings.speed + _CREEPING_MPS)
    lane = classes(crossings.gate, crossings.lateral, lane_swap_m) if lane_swap_m else crossings.gate
    alike = classes(lane, pace, speed_swap) if speed_swap else lane

    def draw() -> Disguise:
        donor = np.empty(len(alike), np.int64)
        donor[np.lexsort((period, alike))] = np.lexsort((rng.random(len(alike)), period, alike))
        # Of the speeds themselves, but damped where the car creeps.
        log_rate = np.log((crossings.speed[donor] + 0.5) / (crossings.speed + 0.5)) * bool(speed_swap)
        sideways = (crossings.lateral[donor] - crossings.lateral) * bool(lane_swap_m)
        return Disguise(
            np.append(log_rate, 0.0), np.vstack((crossings.normal * sideways[:, None], [0.0, 0.0]))
        )

    return draw(), draw()
