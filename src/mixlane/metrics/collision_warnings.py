"""Which vehicles get a collision warning: from the truth, and for each kind of receiver."""

from typing import NamedTuple

import numpy as np

from mixlane._numeric.compiled import Bools, Floats, Ints, inline, kernel

WARNING_S = 3.0
COLLISION_M = 2.0
"""Between reference points. Less than a lane's width, so that passing in the next lane is no warning."""
_SIGHT_M = 150.0
_STRIP_M = 200.0
_MOST_STRIPS = 4096


class Warnings(NamedTuple):
    """Per true state, whether its vehicle is warned."""

    due: Bools
    """If it knew every other vehicle's true state."""
    plain: Bools
    """If it goes by its own true state and the others' messages."""
    cooperative: Bools
    """If it uses its partners' true states in place of their messages."""
    roadside: Bools
    """By a roadside unit, which has only messages, this vehicle's too."""


@inline
def _on_course(true: Floats, row: int, others: Floats, other: int) -> bool:
    x, y = others[other, 0] - true[row, 0], others[other, 1] - true[row, 1]
    vx, vy = others[other, 2] - true[row, 2], others[other, 3] - true[row, 3]
    nearest = min(max(-(x * vx + y * vy) / (vx * vx + vy * vy + 1e-30), 0.0), WARNING_S)
    close = (x + nearest * vx) ** 2 + (y + nearest * vy) ** 2 < COLLISION_M**2
    return close and x * x + y * y <= _SIGHT_M**2


@inline
def _span(states: Floats, row: int, axis: int) -> tuple[float, float]:
    now, then = states[row, axis], states[row, axis] + WARNING_S * states[row, 2 + axis]
    return min(now, then) - COLLISION_M / 2.0, max(now, then) + COLLISION_M / 2.0


@kernel
def _boxes(true: Floats, sent: Floats, message: Ints) -> tuple[Floats, Floats]:
    """Per row, the corners of a box around its true and reported paths. Only boxes that overlap can warn."""
    low, high = np.empty((len(true), 2)), np.empty((len(true), 2))
    for row in range(len(true)):
        for axis in range(2):
            least, most = _span(true, row, axis)
            if message[row] >= 0:
                sent_least, sent_most = _span(sent, message[row], axis)
                least, most = min(least, sent_least), max(most, sent_most)
            low[row, axis], high[row, axis] = least, most
    return low, high


@kernel
def _by_strip(low: Floats, high: Floats, first: int, stop: int) -> tuple[Ints, Ints]:
    """A scan's rows in each strip of y that their boxes touch, left to right, and the strips' bounds."""
    bottom = low[first:stop, 1].min()
    extent = high[first:stop, 1].max() - bottom
    height = max(_STRIP_M, extent / min(_MOST_STRIPS, stop - first))
    bounds = np.zeros(int(extent / height) + 3, np.int64)
    for row in range(first, stop):
        for strip in range(int((low[row, 1] - bottom) / height), int((high[row, 1] - bottom) / height) + 1):
            bounds[strip + 2] += 1
    for strip in range(1, len(bounds)):
        bounds[strip] += bounds[strip - 1]
    rows = np.empty(bounds[-1], np.int64)
    for row in first + np.argsort(low[first:stop, 0]):
        for strip in range(int((low[row, 1] - bottom) / height), int((high[row, 1] - bottom) / height) + 1):
            rows[bounds[strip + 1]] = row
            bounds[strip + 1] += 1
    return rows, bounds[:-1]


@kernel
def collision_warnings(true: Floats, starts: Ints, sent: Floats, message: Ints, group: Ints) -> Warnings:
    """Warn a vehicle if another, at constant velocities, comes within COLLISION_M in WARNING_S.

    Per row of ``true``, ``message`` is its row of ``sent`` or −1, and ``group`` is the same for partners and
    −1 for a vehicle that has none.
    """
    due, plain = np.zeros(len(true), np.bool_), np.zeros(len(true), np.bool_)
    cooperative, roadside = np.zeros(len(true), np.bool_), np.zeros(len(true), np.bool_)
    low, high = _boxes(true, sent, message)
    for scan in range(len(starts) - 1):
        rows, bounds = _by_strip(low, high, starts[scan], starts[scan + 1])
        for strip in range(len(bounds) - 1):
            for i in range(bounds[strip], bounds[strip + 1]):
                left = rows[i]
                for j in range(i + 1, bounds[strip + 1]):
                    right = rows[j]
                    if low[right, 0] > high[left, 0]:
                        break
                    if (low[right, 1] > high[left, 1]) | (low[left, 1] > high[right, 1]):
                        continue
                    danger = _on_course(true, left, true, right)
                    partners = group[left] >= 0 and group[left] == group[right]
                    both_sent = message[left] >= 0 and message[right] >= 0
                    seen = both_sent and _on_course(sent, message[left], sent, message[right])
                    for row, other in ((left, right), (right, left)):
                        alarm = message[other] >= 0 and _on_course(true, row, sent, message[other])
                        due[row] |= danger
                        plain[row] |= alarm
                        cooperative[row] |= danger if partners else alarm
                        roadside[row] |= seen
    return Warnings(due, plain, cooperative, roadside)
