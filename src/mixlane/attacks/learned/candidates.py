"""Listing the plausible pairs of one piece's end and another's start, with no label.

The limits here suit dense messages in a town. They are a first guess, which ``reach.py`` extends.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mixlane._numeric.compiled import Bools, Floats, Ints, inline, kernel
from mixlane.attacks.learned.pieces import Pieces, Records
from mixlane.attacks.streaming import Knowledge

_ON_THE_MOVE, _AFTER_A_WAIT, _AT_THE_PLACE = range(3)
_TOP_SPEED_MPS = 60.0
_LONGEST_GAP_S = 240.0
"""Two cycles of a slow traffic light, and some creeping."""
_LONGEST_WAIT_DISTANCE_M = 600.0
_WIDEST_BORDER_M, _WORST_MISFIT_AT_A_BORDER = 80.0, 8.0
_MOST_ON_THE_MOVE, _MOST_AFTER_A_WAIT, _MOST_AT_THE_PLACE = 24, 72, 200
"""How many of the best-fitting starts each end keeps under each guess about the gap between them."""
_CONTACTS_PER_END = 24
_MESSAGES_PER_PAIR = 4


class Pairs(NamedTuple):
    """Sorted by ``end`` and then by ``start``, which are numbers of pieces."""

    end: Ints
    start: Ints

    def take(self, which: Any) -> "Pairs":
        return Pairs(self.end[which], self.start[which])

    def joints_listed(self, successor: Ints) -> Bools:
        """Per piece, whether it is paired with its true ``successor``."""
        return np.bincount(self.end[successor[self.end] == self.start], minlength=len(successor)) > 0


@inline
def _misfit(guess: int, end: Any, start: Any) -> float:
    """A cost for joining ``end`` to ``start``. It only has to rank the true successor highly."""
    gap, dx, dy = start.time - end.time, start.x - end.x, start.y - end.y
    distance = math.sqrt(dx * dx + dy * dy)
    behind_end = max(-(dx * end.vx + dy * end.vy), 0.0) / (end.speed + 0.5)
    before_start = max(-(dx * start.vx + dy * start.vy), 0.0) / (start.speed + 0.5)
    if guess == _AT_THE_PLACE:
        vx, vy = (end.vx + start.vx) / 2.0, (end.vy + start.vy) / 2.0
        across = abs(dx * vy - dy * vx) / (math.sqrt(vx * vx + vy * vy) + 1.0)
        faster = abs(start.speed - end.speed)
        misfit = distance / 15.0 + (behind_end + before_start) / 3.0 + across / 1.5 + faster / 3.0
        return misfit if misfit < _WORST_MISFIT_AT_A_BORDER else np.inf
    if gap <= 0.0 or distance > 20.0 + _TOP_SPEED_MPS * gap:
        return np.inf
    if guess == _ON_THE_MOVE:
        x, y = dx - gap * (end.vx + start.vx) / 2.0, dy - gap * (end.vy + start.vy) / 2.0
        return math.sqrt(x * x + y * y) / (2.0 + gap) + gap / 8.0
    if distance > _LONGEST_WAIT_DISTANCE_M:
        return np.inf
    too_fast = max(distance - gap * (max(end.speed, start.speed) + 3.0), 0.0)
    return distance / 100.0 + gap / 50.0 + (behind_end + before_start + too_fast) / 8.0


@kernel
def _best_starts(
    ends: Records, starts: Records, first: Ints, stop: Ints, guess: int, reach: float, most: int
) -> Ints:
    """Per end, the ``most`` that fit best of ``starts[first:stop]`` within ``reach``, padded with −1."""
    best, misfits = np.full((len(ends), most), -1, np.int32), np.empty(most)
    x, y = starts["x"].copy(), starts["y"].copy()
    for e in range(len(ends)):
        end, count = ends[e], 0
        for s in range(first[e], stop[e]):
            if s == e or (x[s] - end.x) ** 2 + (y[s] - end.y) ** 2 > reach**2:
                continue
            misfit = _misfit(guess, end, starts[s])
            if misfit == np.inf or (count == most and misfit >= misfits[most - 1]):
                continue
            place, count = min(count, most - 1), min(count + 1, most)
            while place > 0 and misfits[place - 1] > misfit:
                misfits[place], best[e, place], place = misfits[place - 1], best[e, place - 1], place - 1
            misfits[place], best[e, place] = misfit, s
    return best


def _by_motion(pieces: Pieces, periods: tuple[float, ...]) -> list[Ints]:
    """Tables with a row of starts for each end. Where its track resumes after a doubt, none are needed."""
    time, open_ended = pieces.ends["time"], pieces.resumed_by < 0

    def best(guess: int, most: int, earliest: Floats, latest: Floats, reach: float) -> Ints:
        first, stop = (np.searchsorted(pieces.starts["time"], bound) for bound in (earliest, latest))
        return _best_starts(
            pieces.ends, pieces.starts, first, np.where(open_ended, stop, first), guess, reach, most
        )

    if periods:  # the next piece is in the same period, or in the one after it
        edges = np.array([*periods, np.inf])
        period = np.clip(np.searchsorted(edges, time, side="right") - 1, 0, len(edges) - 3)
        return [
            best(_AT_THE_PLACE, most, edges[period + later], edges[period + later + 1], _WIDEST_BORDER_M)
            for later, most in enumerate((_MOST_AT_THE_PLACE, _MOST_AT_THE_PLACE // 5))
        ]
    # Long pieces leave time for more pairs each, and go with long gaps, as in a mix zone, that need them.
    affordable = int(pieces.ends["message"].max()) // (_MESSAGES_PER_PAIR * max(int(open_ended.sum()), 1))
    waiting = min(max(affordable, _MOST_AFTER_A_WAIT), 4 * _MOST_AFTER_A_WAIT)
    return [
        best(_ON_THE_MOVE, _MOST_ON_THE_MOVE, time, time + 60.0, 2500.0),
        best(_AFTER_A_WAIT, waiting, time, time + _LONGEST_GAP_S, _LONGEST_WAIT_DISTANCE_M),
    ]


def confusion(pieces: Pieces) -> Any:
    """A sparse matrix of how likely the vehicle of one piece comes out on the track of another, roughly.

    It is three steps of a random walk from rival to rival.
    """
    seconds = pieces.contact.sqrt()
    step = sparse.diags_array(1.0 / (seconds.sum(axis=1) + 1.0)) @ (seconds + sparse.eye_array(len(pieces)))
    walk = step
    for _ in range(2):
        walk = walk @ step
        walk.data[walk.data < 1e-3] = 0.0
        walk.eliminate_zeros()
    return walk.tocsr()


def _by_contact(pieces: Pieces, walk: Any) -> Pairs:
    near = walk.tocoo()
    end, start = near.row, pieces.resumed_by[near.col]
    usable = (start >= 0) & (pieces.starts["time"][start] > pieces.ends["time"][end])
    order = np.flatnonzero(usable)[np.lexsort((-near.data[usable], end[usable]))]
    rank = np.arange(len(order)) - np.searchsorted(end[order], end[order])
    return Pairs(end, start).take(order[rank < _CONTACTS_PER_END])


def _by_equal(pieces: Pieces, at_end: Ints, at_start: Ints) -> Pairs:
    """Each end with the next start in time that has the same value."""
    count = len(pieces)
    value, time = (
        np.concatenate((at_start, at_end)),
        np.concatenate((pieces.starts["time"], pieces.ends["time"])),
    )
    order = np.lexsort((time, value))
    one, other = order[:-1], order[1:]
    fits = (one >= count) & (other < count) & (value[one] == value[other]) & (value[one] >= 0)
    return Pairs(one[fits] - count, other[fits])


def plausible_pairs(pieces: Pieces, knowledge: Knowledge, walk: Any) -> Pairs:
    found = [
        _by_contact(pieces, walk),
        _by_equal(pieces, pieces.ends["pseudonym"], pieces.starts["pseudonym"]),
    ]
    for i in range(pieces.opinions):
        found.append(_by_equal(pieces, pieces.ends["opinion"][:, i], pieces.starts["opinion"][:, i]))
    for table in () if knowledge.sparse else _by_motion(pieces, knowledge.scheme.periods):
        found.append(Pairs(np.nonzero(table >= 0)[0], table[table >= 0]))
    return merged(found)


def merged(found: list[Pairs]) -> Pairs:
    keys = np.concatenate([pairs.end.astype(np.int64) << 32 | pairs.start for pairs in found])
    keys.sort()
    keys = keys[np.diff(keys, prepend=-1) > 0]
    return Pairs((keys >> 32).astype(np.int32), keys.astype(np.int32))
