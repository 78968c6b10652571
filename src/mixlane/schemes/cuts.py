"""Ways to cut scans into groups, from the true states alone.

A cut is an array that gives each row the first row of its group.
"""

import numpy as np

from mixlane.theory.compiled import Floats, Ints, inline, kernel
from mixlane.theory.elementary import decay, squared_distance
from mixlane.traffic.neighbours import Edges

_SWEEPS = 4
_WORTHWHILE = 1e-6


@inline
def _root(parent: Ints, row: int) -> int:
    while parent[row] != row:
        parent[row] = parent[parent[row]]
        row = parent[row]
    return row


@kernel
def join(rows: int, a: Ints, b: Ints, largest: int) -> Ints:
    """Join the groups of ``a[i]`` and ``b[i]``, in that order, unless they would exceed ``largest``."""
    parent, size = np.empty(rows, np.int32), np.empty(rows, np.int32)
    for row in range(rows):
        parent[row], size[row] = row, 1
    for i in range(len(a)):
        one, other = _root(parent, a[i]), _root(parent, b[i])
        if one != other and size[one] + size[other] <= largest:
            parent[max(one, other)] = min(one, other)
            size[min(one, other)] = size[one] + size[other]
    for row in range(rows):
        parent[row] = parent[parent[row]]
    return parent


@kernel
def members(cut: Ints) -> tuple[Ints, Ints]:
    """The rows in order of group, and ``bounds`` such that row r's group is ``bounds[r]:bounds[r + 1]``.

    That range is empty for every row but the first of its group.
    """
    bounds, order = np.zeros(len(cut) + 2, np.int64), np.empty(len(cut), np.int64)
    for leader in cut:
        bounds[leader + 2] += 1
    for row in range(len(cut)):
        bounds[row + 2] += bounds[row + 1]
    for row in range(len(cut)):
        order[bounds[cut[row] + 1]] = row
        bounds[cut[row] + 1] += 1
    return order, bounds[:-1]


@kernel
def trade(state: Floats, edges: Edges, cut: Ints, largest: int, scale: float) -> Ints:
    """Improve a cut by moving and exchanging vehicles between neighbouring groups.

    Joining nearest neighbours first leaves stragglers between full groups. This raises the sum of
    exp(−(distance / scale)²) within groups, a cheap stand-in for entropy.
    """
    rows, width = state.shape
    group, size, table = cut.copy(), np.zeros(rows, np.int64), np.empty((rows, largest + 1), np.int32)
    for row in range(rows):
        table[cut[row], size[cut[row]]] = row
        size[cut[row]] += 1
    both, ties, pull = (
        np.empty(2 * largest, np.int64),
        np.empty((2 * largest, 2 * largest)),
        np.empty(2 * largest),
    )
    changed_in = np.zeros(rows, np.int64)
    for sweep in range(_SWEEPS):
        for edge in range(len(edges.a)):
            left, right = group[edges.a[edge]], group[edges.b[edge]]
            if left == right or max(changed_in[left], changed_in[right]) < sweep:
                continue
            split, count = size[left], size[left] + size[right]
            for i in range(count):
                both[i] = table[left, i] if i < split else table[right, i - split]
                pull[i] = 0.0  # what vehicle i would gain by crossing over alone
                for j in range(i):
                    ties[j, i] = decay(squared_distance(state, both[i], state, both[j], width) / scale**2)
                    tie = ties[j, i] if j < split <= i else -ties[j, i]
                    pull[i] += tie
                    pull[j] += tie
            best, out, back = _WORTHWHILE, -1, -1
            for i in range(count):
                if pull[i] > best and (count - split if i < split else split) < largest:
                    best, out, back = pull[i], i, -1
                for j in range(split if i < split else count, count):
                    if pull[i] + pull[j] - 2.0 * ties[i, j] > best:
                        best, out, back = pull[i] + pull[j] - 2.0 * ties[i, j], i, j
            if out < 0 and count > largest:
                continue
            size[left] = size[right] = 0
            changed_in[left] = changed_in[right] = sweep + 1
            for i in range(count):
                home = left if count <= largest or (i < split) != (i == out or i == back) else right  # noqa: SIM109
                group[both[i]], table[home, size[home]] = home, both[i]
                size[home] += 1
    return group
