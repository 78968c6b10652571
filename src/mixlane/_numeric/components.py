"""Connected components of a graph, by union-find.

A *partition* is an array that gives each row the first row of its component.
"""

import numpy as np

from mixlane._numeric.compiled import Ints, inline, kernel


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
def members(partition: Ints) -> tuple[Ints, Ints]:
    """The rows in order of group, and ``bounds`` such that row r's group is ``bounds[r]:bounds[r + 1]``.

    That range is empty for every row but the first of its group.
    """
    bounds, order = np.zeros(len(partition) + 2, np.int64), np.empty(len(partition), np.int64)
    for leader in partition:
        bounds[leader + 2] += 1
    for row in range(len(partition)):
        bounds[row + 2] += bounds[row + 1]
    for row in range(len(partition)):
        order[bounds[partition[row] + 1]] = row
        bounds[partition[row] + 1] += 1
    return order, bounds[:-1]
