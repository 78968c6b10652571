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
def _boxes(true: Floats, sent: Floats, message: Ints, low: Floats, high: Floats) -> None:
    """Per axis and row, the edges of a box around its true and sent paths. Boxes must meet to warn."""
    for row in range(len(true)):
        for axis in range(2):
            least, most = _span(true, row, axis)
            if message[row] >= 0:
                sent_least, sent_most = _span(sent, message[row], axis)
                least, most = min(least, sent_least), max(most, sent_most)
            low[axis, row], high[axis, row] = least, most


def _strips(low: Floats, high: Floats, starts: Ints) -> tuple[Ints, Ints]:
    """Cut each scan into strips of y. Return each row's first and last, numbered through all scans."""
    sizes = np.diff(starts)
    firsts, sizes = starts[:-1][sizes > 0], sizes[sizes > 0]
    bottom = np.minimum.reduceat(low, firsts)
    extent = np.maximum.reduceat(high, firsts) - bottom
    height = np.maximum(_STRIP_M, extent / np.minimum(_MOST_STRIPS, sizes))
    count = (extent / height).astype(np.int64) + 1
    bottom, height, before = (np.repeat(values, sizes) for values in (bottom, height, count.cumsum() - count))
    first, last = (before + ((edge - bottom) / height).astype(np.int64) for edge in (low, high))
    return first, last


@kernel
def _by_strip(order: Ints, first: Ints, last: Ints, strips: int) -> tuple[Ints, Ints]:
    """The rows that touch each strip, in the given ``order``, and the strips' bounds among them."""
    bounds = np.zeros(strips + 2, np.int64)
    for row in range(len(order)):
        for strip in range(first[row], last[row] + 1):
            bounds[strip + 2] += 1
    for strip in range(1, len(bounds)):
        bounds[strip] += bounds[strip - 1]
    rows = np.empty(bounds[-1], np.int64)
    for row in order:
        for strip in range(first[row], last[row] + 1):
            rows[bounds[strip + 1]] = row
            bounds[strip + 1] += 1
    return rows, bounds[:-1]


@kernel
def _sweep(
    true: Floats,
    sent: Floats,
    message: Ints,
    group: Ints,
    low: Floats,
    high: Floats,
    rows: Ints,
    bounds: Ints,
    warned: Warnings,
) -> None:
    """Go through each strip from left to right, and test the pairs whose boxes meet."""
    due, plain, cooperative, roadside = warned
    for strip in range(len(bounds) - 1):
        for i in range(bounds[strip], bounds[strip + 1]):
            left = rows[i]
            for j in range(i + 1, bounds[strip + 1]):
                right = rows[j]
                if low[0, right] > high[0, left]:
                    break
                if (low[1, right] > high[1, left]) | (low[1, left] > high[1, right]):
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


def collision_warnings(true: Floats, starts: Ints, sent: Floats, message: Ints, group: Ints) -> Warnings:
    """Warn a vehicle if another, at constant velocities, comes within COLLISION_M in WARNING_S.

    Per row of ``true``, ``message`` is its row of ``sent`` or −1, and ``group`` is the same for partners and
    −1 for a vehicle that has none.
    """
    warned = Warnings(*np.zeros((len(Warnings._fields), len(true)), np.bool_))
    low, high = np.empty((2, 2, len(true)))
    _boxes(true, sent, message, low, high)
    first, last = _strips(low[1], high[1], starts)
    rows, bounds = _by_strip(np.argsort(low[0]), first, last, int(last.max(initial=0)) + 1)
    _sweep(true, sent, message, group, low, high, rows, bounds, warned)
    return warned
