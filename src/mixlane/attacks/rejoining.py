"""Rejoining tracks across silences and jumps, from the motion before and after."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixlane._numeric.assignment import assign, grown
from mixlane._numeric.compiled import Floats, Ints, inline, kernel
from mixlane.traffic.observations import NO_PSEUDONYM, Observations

_END = np.dtype([*((name, np.float64) for name in ("x", "y", "vx", "vy", "time")), ("pseudonym", np.int64)])
_Ends = NDArray[np.void]
_SAME_PSEUDONYM_REWARD = 1e6
_REACH_M, _REACH_MPS = 30.0, 60.0
"""No track is joined to one that begins further away than these allow."""
_USUAL_WAIT_S = 30.0


class GapModel(NamedTuple):
    """What the attacker expects of the gaps in one vehicle's track."""

    shortest_s: float
    longest_s: float
    moving_s: float
    """The most time for which a vehicle is thought to drive in a gap. It stands for the rest."""
    drift: float
    """The spread of the distance covered, in metres per (second of movement)^1.5."""
    reward: float
    """What a link earns. It is made only if its negative log likelihood is lower than this."""
    time_shift_s: float = 0.0
    """How far tracks may have been moved in time. If above 0, distance and speed give a gap's length."""


@inline
def _misfit(miss: float, spread: float) -> float:
    """The negative log density of a miss, by Student's t, since turns and stops make for heavy tails."""
    return math.log(spread) + 2.5 * math.log1p((miss / spread) ** 2 / 4.0)


@inline
def _link_cost(end: Any, start: Any, gap: float, gaps: GapModel) -> float:
    moving = min(gap, gaps.moving_s)
    vx, vy = (end.vx + start.vx) / 2.0, (end.vy + start.vy) / 2.0
    dx, dy = start.x - end.x, start.y - end.y
    before, after = math.hypot(end.vx, end.vy), math.hypot(start.vx, start.vy)
    speed, distance = math.hypot(vx, vy), math.hypot(dx, dy)
    if speed > 1.0:
        cosine = (end.vx * start.vx + end.vy * start.vy + 1.0) / (before * after + 1.0)
        turn = math.sqrt(max(1.0 - cosine, 0.0))
        along_spread = 1.0 + gaps.drift * moving**1.5 + 0.2 * turn * distance
        across_spread = 0.6 + 0.01 * distance + 0.3 * turn * distance
        cost = _misfit((dx * vx + dy * vy) / speed - speed * moving, along_spread)
        cost += _misfit((dx * vy - dy * vx) / speed, across_spread)
    else:
        cost = _misfit(distance, 0.5 + (before + after) * moving / 4.0) + math.log(0.5 + distance)
    cost += _misfit(after - before, 1.0 + 0.5 * moving)
    # Convex in the wait, so that queues keep their order.
    return cost + ((gap - moving) / _USUAL_WAIT_S) ** 2 - gaps.reward


@kernel
def _links(starts: _Ends, ends: _Ends, earliest: Ints, gaps: GapModel) -> tuple[Ints, Ints, Floats]:
    """For :func:`assign`: the starts that may follow each end, and what that costs."""
    bounds, count = np.zeros(len(ends) + 1, np.int64), 0
    column, cost = np.empty(len(ends), np.int64), np.empty(len(ends))
    furthest = _REACH_M + _REACH_MPS * gaps.moving_s
    for old in range(len(ends)):
        end = ends[old]
        for new in range(earliest[old], len(starts)):
            start = starts[new]
            gap = start.time - end.time
            if gap > gaps.longest_s + gaps.time_shift_s:
                break
            if (start.x - end.x) ** 2 + (start.y - end.y) ** 2 > furthest**2:
                continue
            if gaps.time_shift_s > 0.0:
                speed = (math.hypot(end.vx, end.vy) + math.hypot(start.vx, start.vy)) / 2.0
                gap = math.hypot(start.x - end.x, start.y - end.y) / (speed + 0.5)
                if new == old or gap > gaps.longest_s:
                    continue
            reach = _REACH_M + _REACH_MPS * min(gap, gaps.moving_s)
            if (start.x - end.x) ** 2 + (start.y - end.y) ** 2 > reach**2:
                continue
            if end.pseudonym != NO_PSEUDONYM and end.pseudonym == start.pseudonym:
                link = gap - _SAME_PSEUDONYM_REWARD
            else:
                link = _link_cost(end, start, gap, gaps) if gap >= gaps.shortest_s else 0.0
            if link < 0.0:
                column, cost = grown(column, count + 1), grown(cost, count + 1)
                column[count], cost[count] = new, link
                count += 1
        bounds[old + 1] = count
    return bounds, column, cost


def chains(successor: Ints) -> Ints:
    """Per track, the first track of its chain, given each one's successor or −1."""
    first = np.arange(len(successor))
    first[successor[successor >= 0]] = np.flatnonzero(successor >= 0)
    for _ in range(len(successor).bit_length()):
        first = first[first]
    return first


class TrackEnds:
    """The first and last message of every track: all that rejoining needs to keep of a long run."""

    def __init__(self) -> None:
        self._starts, self._ends, self.count = np.empty(0, _END), np.empty(0, _END), 0

    @classmethod
    def of(cls, starts: _Ends, ends: _Ends) -> "TrackEnds":
        """From records that have at least the same fields, in order of their start."""
        own, names = cls(), list(_END.names or ())
        own._starts, own._ends, own.count = starts[names].astype(_END), ends[names].astype(_END), len(ends)
        return own

    def add(self, heard: Observations, labels: Ints) -> None:
        count = max(self.count, int(labels.max(initial=-1)) + 1)
        if count > len(self._ends):
            self._starts, self._ends = np.resize(self._starts, 2 * count), np.resize(self._ends, 2 * count)
        # A track's first message is where the labels reach a new height.
        height = np.maximum.accumulate(np.concatenate(([self.count - 1], labels)))
        self._starts[self.count : count] = _ends_at(heard, np.flatnonzero(np.diff(height) > 0))
        last = np.full(count, -1)
        np.maximum.at(last, labels, np.arange(len(labels)))
        self._ends[:count][last >= 0] = _ends_at(heard, last[last >= 0])
        self.count = count

    def rejoined(self, gaps: GapModel) -> Ints:
        """Per track, the label of the first track in its chain."""
        starts, ends = self._starts[: self.count], self._ends[: self.count]
        earliest = np.searchsorted(starts["time"], ends["time"] - gaps.time_shift_s, side="right")
        return chains(assign(*_links(starts, ends, earliest, GapModel(*map(float, gaps))), len(starts)))


def _ends_at(heard: Observations, rows: Ints) -> _Ends:
    time = heard.time[np.searchsorted(heard.starts, rows, side="right") - 1]
    return np.rec.fromarrays([*heard.state[rows, :4].T, time, heard.pseudonym[rows]], dtype=_END)
