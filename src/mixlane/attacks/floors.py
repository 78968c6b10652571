"""The floors: untrained attackers with no limit on their reach. No claim may lie below theirs."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from mixlane._numeric.compiled import Floats, Ints, kernel
from mixlane.attacks.learned.first_pass import PieceAttempt, PieceRun
from mixlane.attacks.learned.pieces import Pieces
from mixlane.attacks.learned.reach import Side, sides
from mixlane.attacks.rejoining import chains
from mixlane.attacks.streaming import Training

_NEAREST, _PASSES = 6, 12
"""Each pass offers an end this many starts. The ends and starts that are left over get another pass."""
_MOST_COMPARISONS = 100_000_000
_WAITING_MPS = 0.5
"""A second of silence costs as much as missing by this many metres."""
_MOVING_SHARES = ((1.0, 1.0), (0.0, 0.0), (0.0, 1.0))
"""The least and the most of a silence for which a vehicle may drive on: all of it, none, or any part."""
_BORDER_S = 1.5
_LEAST_LOT_M = 50.0
Nearest = Callable[[Ints, Ints], tuple[Floats, Ints]]
"""For some ends and starts: per end, the costs of its nearest starts, and their places among those starts."""


def _nearest_later(ends: Floats, starts: Floats, least: float, most: float) -> tuple[Floats, Ints]:
    """Rows are x, y, vx, vy and time, and ``starts`` are in time order."""
    costs, nearest = np.full((len(ends), _NEAREST), np.inf), np.zeros((len(ends), _NEAREST), np.int64)
    _fill_nearest(
        ends, starts, np.searchsorted(starts[:, 4], ends[:, 4], "right"), least, most, costs, nearest
    )
    return costs, nearest


@kernel
def _fill_nearest(
    ends: Floats, starts: Floats, firsts: Ints, least: float, most: float, costs: Floats, nearest: Ints
) -> None:
    reach = _MOST_COMPARISONS // len(ends) + 256
    for e in range(len(ends)):
        for s in range(firsts[e], min(firsts[e] + reach, len(starts))):
            gap = starts[s, 4] - ends[e, 4]
            if _WAITING_MPS * gap >= costs[e, -1]:
                break
            dx, dy = starts[s, 0] - ends[e, 0], starts[s, 1] - ends[e, 1]
            x, y = gap * (starts[s, 2] + ends[e, 2]) / 2.0, gap * (starts[s, 3] + ends[e, 3]) / 2.0
            share = min(max((dx * x + dy * y) / (x * x + y * y + 1e-9), least), most)
            change = math.sqrt((starts[s, 2] - ends[e, 2]) ** 2 + (starts[s, 3] - ends[e, 3]) ** 2)
            cost = math.sqrt((dx - share * x) ** 2 + (dy - share * y) ** 2)
            cost, place = cost + _WAITING_MPS * gap + min(gap, 5.0) * change, _NEAREST - 1
            if cost < costs[e, place]:
                while place > 0 and costs[e, place - 1] > cost:
                    costs[e, place], nearest[e, place] = costs[e, place - 1], nearest[e, place - 1]
                    place -= 1
                costs[e, place], nearest[e, place] = cost, s


@kernel
def _join_in_order(end: Ints, start: Ints, successor: Ints, taken: Ints) -> None:
    for i in range(len(end)):
        if successor[end[i]] < 0 and not taken[start[i]] and end[i] != start[i]:
            successor[end[i]], taken[start[i]] = start[i], 1


def _greedy(nearest: Nearest, ends: Ints, starts: Ints, successor: Ints) -> Ints:
    """Add joins of ``ends`` to ``starts`` to a copy of ``successor``, the cheapest first."""
    successor, taken = successor.copy(), np.zeros(len(successor), np.int64)
    for _ in range(_PASSES):
        if not len(ends) or not len(starts):
            break
        cost, start = nearest(ends, starts)
        row, column = np.unravel_index(np.argsort(cost, None)[: np.isfinite(cost).sum()], cost.shape)
        _join_in_order(ends[row], starts[start[row, column]], successor, taken)
        if (successor[ends] < 0).all():
            break
        ends, starts = ends[successor[ends] < 0], starts[taken[starts] == 0]
    return successor


def _best(measures: Iterable[Nearest], ends: Ints, starts: Ints, pieces: Pieces, true: Ints) -> Ints:
    """The joins of the measure that gets the most trips wholly right, and then the most joints."""
    trip = chains(true)

    def merit(guess: Ints) -> tuple[int, int]:
        wrong = (guess != true) & (true >= 0)
        return -len(np.unique(trip[wrong])), -int(wrong.sum())

    return max((_greedy(nearest, ends, starts, pieces.resumed_by) for nearest in measures), key=merit)


def nearest_in_real_time(pieces: Pieces, start_time: Floats, end_time: Floats, true: Ints) -> Ints:
    """Per piece, its successor if the pieces start and end at these times, or −1."""
    one, other = (side.points(0.0, 0.0) for side in sides(pieces, end_time, start_time, true))

    def nearest(least: float, most: float, ends: Ints, starts: Ints) -> tuple[Floats, Ints]:
        return _nearest_later(one[ends], other[starts], least, most)

    ends, starts = np.flatnonzero(pieces.resumed_by < 0), np.argsort(start_time, kind="stable")
    measures = (partial(nearest, *shares) for shares in _MOVING_SHARES)
    return _best(measures, ends, starts[~np.isin(starts, pieces.resumed_by)], pieces, true)


def _moved(ends: Side, starts: Side, step_s: float) -> Iterator[Nearest]:
    def nearest(carried_s: float, unit: Floats, own_ends: Ints, own_starts: Ints) -> tuple[Floats, Ints]:
        # The delay makes the next period nearer than the one before.
        one, other = ends.points(carried_s / 2.0, 0.02)[own_ends], starts.points(-carried_s / 2.0, 0.0)
        costs, found = KDTree(other[own_starts] * unit).query(one * unit, range(1, _NEAREST + 1))
        return costs, found

    # How long to drive on, and the metres that count as much as 1 m/s and as one period.
    for carried_s, velocity_m, period_m in (
        (0.0, 1.0, 2000.0),
        (step_s, 3.0, 50.0),
        (step_s, max(step_s, 10.0), 2000.0),
    ):
        yield partial(nearest, carried_s, np.array([1.0, 1.0, velocity_m, velocity_m, period_m]))


@dataclass(frozen=True)
class NearestEnds(PieceAttempt):
    """Joins the nearest ends and starts, by a few measures of nearness. The measure that does best counts.

    Of moved pieces, it is told which are the first and the last of their trips.
    """

    def successors(self, run: PieceRun, training: Training) -> Ints:
        pieces, true = run.pieces(), run.known_joints(training).successor
        if not (periods := self.knowledge.scheme.periods):
            return nearest_in_real_time(pieces, pieces.starts["time"], pieces.ends["time"], true)
        period = np.searchsorted(periods, pieces.starts["time"], side="right")
        measures = _moved(*sides(pieces, period, period, true), max(self.knowledge.interval_s, _BORDER_S))
        return _best(measures, np.flatnonzero(true >= 0), np.sort(true[true >= 0]), pieces, true)


@dataclass(frozen=True)
class DrawingLots(PieceAttempt):
    """Knows where each trip of moved pieces goes on, and draws lots among the pieces that go on there.

    "There" is a period, a quarter of the compass, and a square twice as wide as the usual joint is long.
    """

    def successors(self, run: PieceRun, training: Training) -> Ints:
        pieces, true = run.pieces(), run.known_joints(training).successor
        joined, guess, random = np.flatnonzero(true >= 0), np.full(len(true), -1), np.random.default_rng(0)
        if not len(joined):
            return guess
        end, start = pieces.ends[joined], pieces.starts[true[joined]]
        side_m = max(2.0 * np.median(np.hypot(start["x"] - end["x"], start["y"] - end["y"])), _LEAST_LOT_M)
        place = (
            *(np.floor(start[axis] / side_m + random.random()) for axis in "xy"),
            np.round(np.nan_to_num(start["heading"]) / (np.pi / 2.0)) % 4,
            np.searchsorted(self.knowledge.scheme.periods, start["time"], side="right"),
        )
        guess[joined[np.lexsort(place)]] = true[joined[np.lexsort((random.random(len(joined)), *place))]]
        return guess
