"""Finding the vehicles near each other, in time proportional to their number."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mixlane._numeric.compiled import Bools, Floats, Ints, inline, kernel
from mixlane._numeric.elementary import squared_distance

MOST_NEIGHBOURS = 16
"""Listed per vehicle by :func:`near_pairs`. It is more than the largest group needs."""
_HASH_STRIDE = 0x9E3779B5
"""A cell's hash is its x plus this times its y. It is 5 modulo 8, so a query's four cells never collide."""
_INDEX_BITS = 24
"""Pairs are sorted with this many low bits of their distance ignored, which leaves room for their index."""
_BLOCK_ROWS = 2048
"""Pairs are sorted in blocks of whole scans with about this many rows, which then fit a processor's cache."""
_END = -1
"""Ends a bucket's list of rows."""
_LEAST_RADIUS, _LAST_CELL = 1e-6, 1e15
"""They keep a cell's number within an integer's range, whatever the radius and the position."""
_TIE_SHARE, _TIE_SCALE_M = 1e-5, 100.0
"""A tie-breaker is less than 1 by at most this share, and by half of it this far from the scan's centre."""
_ROW_GAP_WEIGHT, _ROW_GAP_ALLOWANCE = 1e-250, 1e-240
"""Too small to change any distance but 0. The allowance exceeds the weight times any number of rows."""


class SpatialGrid(NamedTuple):
    """A spatial hash of one scan's positions. Each bucket is a linked list of rows.

    Cells are twice as wide as the radius of a query, so a query touches at most four of them.
    """

    first_in_bucket: Ints
    next_in_bucket: Ints
    """Per row."""
    found: Ints
    """Where :func:`look_around` leaves its result."""


@kernel
def new_grid(rows: int) -> SpatialGrid:
    return SpatialGrid(np.empty(8 * rows + 16, np.int32), np.empty(rows, np.int32), np.empty(rows, np.int64))


@inline
def _cell(coordinate: float, radius: float, offset: float) -> int:
    return int(
        np.floor(min(max(coordinate / (2.0 * max(radius, _LEAST_RADIUS)) + offset, -_LAST_CELL), _LAST_CELL))
    )


@inline
def cell_hash(x: float, y: float, radius: float) -> int:
    """Of the cell that holds this position, in a grid for queries of ``radius``."""
    return _cell(x, radius, 0.0) + _cell(y, radius, 0.0) * _HASH_STRIDE


@kernel
def fill_grid(grid: SpatialGrid, points: Floats, first: int, stop: int, radius: float) -> int:
    """Index ``points[first:stop]`` for queries of one radius. Returns the hash mask for those queries."""
    mask = 15  # the number of buckets less 1: a power of two, with at least four buckets per row
    while mask < 4 * (stop - first):
        mask = 2 * mask + 1
    for bucket in range(mask + 1):
        grid.first_in_bucket[bucket] = _END
    for row in range(first, stop):
        bucket = cell_hash(points[row, 0], points[row, 1], radius) & mask
        grid.next_in_bucket[row], grid.first_in_bucket[bucket] = grid.first_in_bucket[bucket], row
    return mask


@inline
def look_around(grid: SpatialGrid, mask: int, points: Floats, x: float, y: float, radius: float) -> int:
    """Put the indexed rows within ``radius`` of (x, y) in ``grid.found``, and return their number."""
    return look_within(grid, mask, points, x, y, radius, radius)


@inline
def look_within(
    grid: SpatialGrid, mask: int, points: Floats, x: float, y: float, radius: float, reach: float
) -> int:
    """Like :func:`look_around`, for a ``reach`` that may be less than the grid's ``radius``."""
    corner, count = _cell(x, radius, -0.5) + _cell(y, radius, -0.5) * _HASH_STRIDE, 0
    for cell in range(4):
        row = grid.first_in_bucket[(corner + (cell & 1) + (cell >> 1) * _HASH_STRIDE) & mask]
        while row > _END:
            grid.found[count] = row
            count += (points[row, 0] - x) ** 2 + (points[row, 1] - y) ** 2 <= reach * reach
            row = grid.next_in_bucket[row]
    return count


@kernel
def has_neighbour(state: Floats, starts: Ints, radius: float, known: Bools) -> Bools:
    """Per row, whether another vehicle is within ``radius``. Rows ``known`` to have one are not checked."""
    grid, result = new_grid(len(state)), known.copy()
    for scan in range(len(starts) - 1):
        mask = fill_grid(grid, state, starts[scan], starts[scan + 1], radius)
        for row in range(starts[scan], starts[scan + 1]):
            if not known[row]:
                result[row] = look_around(grid, mask, state, state[row, 0], state[row, 1], radius) > 1
    return result


class Edges(NamedTuple):
    """Pairs of rows. Those of one scan are in order of distance, nearest first."""

    a: Ints
    b: Ints
    squared: Floats
    """The squared distance between their states, changed very slightly to break ties."""


@kernel
def _tie_breakers(state: Floats, starts: Ints) -> Floats:
    """Per row, a factor just under 1 that falls with distance from the scan's centre.

    Equal gaps are common in synthetic traffic. These factors put the outermost of them first. That order does
    not change if the vehicles are renamed, or if the scene is moved or turned.
    """
    factors = np.empty(len(state))
    for scan in range(len(starts) - 1):
        first, stop = starts[scan], starts[scan + 1]
        x = y = 0.0
        for row in range(first, stop):
            x += state[row, 0] / (stop - first)
            y += state[row, 1] / (stop - first)
        for row in range(first, stop):
            from_centre = np.sqrt((state[row, 0] - x) ** 2 + (state[row, 1] - y) ** 2)
            factors[row] = 1.0 - _TIE_SHARE * from_centre / (from_centre + _TIE_SCALE_M)
    return factors


@inline
def _ranked_distance(state: Floats, factors: Floats, a: int, b: int) -> float:
    """The squared distance with ties broken.

    Among vehicles in the very same state, nearby rows count as nearer. Otherwise all of them would list the
    same few neighbours, and most would find no group.
    """
    squared = squared_distance(state, a, state, b, state.shape[1])
    return squared * (factors[a] * factors[b]) + _ROW_GAP_WEIGHT * abs(a - b)


@kernel
def _near_pairs(state: Floats, starts: Ints, radius: float, reach: Floats) -> Edges:
    rows, factors = len(state), _tie_breakers(state, starts)
    grid, ranks = new_grid(rows), np.empty(rows)
    a, b = np.empty(rows * MOST_NEIGHBOURS, np.int32), np.empty(rows * MOST_NEIGHBOURS, np.int32)
    squared, count, farthest = np.empty(rows * MOST_NEIGHBOURS), 0, np.empty(rows)
    found = grid.found
    for scan in range(len(starts) - 1):
        within, limit = min(radius, reach[scan]), reach[scan] ** 2 + _ROW_GAP_ALLOWANCE
        mask = fill_grid(grid, state, starts[scan], starts[scan + 1], within)
        for row in range(starts[scan], starts[scan + 1]):
            kept = 0
            for i in range(look_around(grid, mask, state, state[row, 0], state[row, 1], within)):
                other = found[i]
                found[kept], ranks[kept] = other, _ranked_distance(state, factors, row, other)
                kept += (other != row) & (ranks[kept] <= limit)
            farthest[row] = limit
            if kept > MOST_NEIGHBOURS:  # a partial selection sort brings the nearest to the front
                for i in range(MOST_NEIGHBOURS):
                    least = i
                    for j in range(i + 1, kept):
                        least = j if ranks[j] < ranks[least] else least
                    found[i], found[least] = found[least], found[i]
                    ranks[i], ranks[least] = ranks[least], ranks[i]
                kept, farthest[row] = MOST_NEIGHBOURS, ranks[MOST_NEIGHBOURS - 1]
            for i in range(kept):
                a[count], b[count], squared[count] = row, found[i], ranks[i]
                # Keep the pair unless the other vehicle came earlier and has listed it already.
                count += (found[i] > row) | (ranks[i] > farthest[found[i]])
    return Edges(a[:count], b[:count], squared[:count])


def near_pairs(state: Floats, starts: Ints, radius: float, reach: Floats) -> Edges:
    """Each vehicle's nearest neighbours in its scan, by distance between states.

    Neighbours have positions within ``radius`` and states within that scan's ``reach``. The order of a
    scan's pairs does not depend on what other scans are passed with it.
    """
    edges = _near_pairs(state, starts, radius, reach)
    coarse = edges.squared.view(np.int64) >> _INDEX_BITS
    if len(coarse) < 1 << _INDEX_BITS:  # sorting keys with their index packed in is faster than argsort
        order = coarse << _INDEX_BITS
        order |= np.arange(len(order))
        borders = starts[starts.searchsorted(range(0, len(state), _BLOCK_ROWS))]
        for first, stop in pairwise([*edges.a.searchsorted(borders.astype(np.int32)), len(order)]):
            order[first:stop].sort()
        order &= (1 << _INDEX_BITS) - 1
    else:
        order = np.argsort(coarse, kind="stable")
    return Edges(edges.a.take(order), edges.b.take(order), edges.squared.take(order))
