"""Local search for a better partition of each scan into groups, from the true states alone.

A *partition* is an array that gives each row the first row of its group.
"""

from typing import NamedTuple

import numpy as np

from mixlane._numeric.compiled import Floats, Ints, inline, kernel
from mixlane._numeric.lanes import LANES, as_vectors, where
from mixlane.traffic.neighbours import Edges

_SWEEPS = 3
"""Passes over all pairs of neighbours. A fixed number keeps the time linear in the traffic."""
_CACHE_SLOTS = 7
"""Each group remembers up to this many neighbouring groups with which no exchange helped."""
_LEAST_GAIN = 1e-6
"""A smaller gain could be rounding, and could make two groups exchange vehicles back and forth."""
_NOBODY = -1


class _Meeting(NamedTuple):
    """Two groups' vehicles side by side. The last axis of each array is by their *place* in that list."""

    place: Floats
    """Simply 0, 1, 2 and so on."""
    states: Floats
    """A row per axis."""
    affinities: Floats
    """A row per place."""
    move_gain: Floats
    """What each vehicle would gain by moving to the other group alone."""


class _Book(NamedTuple):
    """The groups, each under its label, and what has been tried with them."""

    size: Ints
    members: Ints
    changed_at: Ints
    """By a clock that counts all changes so far."""
    tried: Ints
    tried_at: Ints
    """Many edges join the same two groups. They are tried again only after one of them has changed."""


def improve(state: Floats, edges: Edges, partition: Ints, largest: int, scale: float) -> Ints:
    """Merge neighbouring groups, and move and swap vehicles between them. Returns a group label per row.

    Joining nearest neighbours first leaves single vehicles stranded between full groups. This search raises
    the sum of affinities within groups, which is much cheaper to compute than their entropy.
    """
    rows, places = len(state), -(-2 * largest // LANES) * LANES
    size, changed_at = np.zeros((2, rows), np.int32)
    tried, tried_at = np.zeros((2, rows, _CACHE_SLOTS), np.int32)
    book = _Book(size, np.empty((rows, largest), np.int32), changed_at, tried, tried_at)
    meeting = _Meeting(
        np.arange(float(places)),
        np.zeros((state.shape[1], places)),
        np.zeros((places, places)),
        np.zeros(places),
    )
    lanes = _Meeting(*(array.reshape(*array.shape[:-1], -1, LANES) for array in meeting))
    group = partition.copy()
    _improve(state, edges, group, scale, book, np.empty(places, np.int64), meeting, lanes)
    return group


@inline
def _affinity(squared_distance: float, scale: float) -> float:
    """How close two vehicles are, from 0 to 1: a cheap approximation of exp(−(distance / scale)²)."""
    x = squared_distance / (scale * scale)
    root = 1.0 + x * (0.5 + x * (0.125 + x * 0.025))
    return 1.0 / (root * root)


@inline
def _weigh(states: Floats, vectors: _Meeting, split: int, count: int, scale: float) -> None:
    """Fill in the affinities and gains of the first ``count`` places. ``split`` ends the first group."""
    places, others, affinities, move_gain = vectors
    for v in range((count + LANES - 1) // LANES):
        for i in range(count):
            squared = 0.0
            for axis in range(len(states)):
                gap = others[axis, v] - states[axis, i]
                squared += gap * gap
            affinities[i, v] = squared
        for i in range(count):
            affinities[i, v] = _affinity(affinities[i, v], scale)
        side, gain = where(places[v] < split, -1.0, 1.0), 0.0
        for i in range(count):
            gain += where(places[v] == i, 0.0, affinities[i, v] * side * where(i < split, 1.0, -1.0))
        move_gain[v] = gain


@inline
def _best_exchange(
    affinities: Floats, move_gain: Floats, split: int, count: int, largest: int
) -> tuple[int, int]:
    """The best move of one vehicle, or swap of two. Returns their places, either of which may be _NOBODY."""
    best, mover, partner = _LEAST_GAIN, _NOBODY, _NOBODY
    for i in range(count):
        other_size = count - split if i < split else split
        if move_gain[i] > best and other_size < largest:
            best, mover, partner = move_gain[i], i, _NOBODY
        for j in range(split if i < split else count, count):
            gain = move_gain[i] + move_gain[j] - 2.0 * affinities[i, j]
            if gain > best:
                best, mover, partner = gain, i, j
    return mover, partner


@kernel
def _improve(
    state: Floats,
    edges: Edges,
    group: Ints,
    scale: float,
    book: _Book,
    both: Ints,
    meeting: _Meeting,
    lanes: _Meeting,
) -> None:
    """``both`` is room for the row at each place. ``lanes`` is ``meeting``, cut into vectors."""
    size, members, changed_at, tried, tried_at = book
    vectors, largest, clock = as_vectors(lanes), members.shape[1], 0
    states, affinities, move_gain = meeting.states, meeting.affinities, meeting.move_gain
    for row in range(len(group)):
        members[group[row], size[group[row]]] = row
        size[group[row]] += 1
    for _ in range(_SWEEPS):
        for edge in range(len(edges.a)):
            left, right = group[edges.a[edge]], group[edges.b[edge]]
            low, high = (left, right) if left < right else (right, left)
            slot = high % _CACHE_SLOTS
            if low == high or (
                tried[low, slot] == high
                and tried_at[low, slot] >= changed_at[low]
                and tried_at[low, slot] >= changed_at[high]
            ):
                continue
            split, count = size[left], size[left] + size[right]
            for i in range(count):
                both[i] = members[left, i] if i < split else members[right, i - split]
            merge, mover, partner = count <= largest, _NOBODY, _NOBODY
            if not merge:
                for i in range(count):
                    for axis in range(len(states)):
                        states[axis, i] = state[both[i], axis]
                _weigh(states, vectors, split, count, scale)
                mover, partner = _best_exchange(affinities, move_gain, split, count, largest)
                if mover == _NOBODY:
                    tried[low, slot], tried_at[low, slot] = high, clock
                    continue
            size[left], size[right], clock = 0, 0, clock + 1
            changed_at[left] = changed_at[right] = clock
            for i in range(count):
                moves = (i == mover) | (i == partner)
                home = left if merge or (i < split) != moves else right
                group[both[i]], members[home, size[home]] = home, both[i]
                size[home] += 1
