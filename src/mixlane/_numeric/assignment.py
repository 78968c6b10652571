"""Optimal assignment on a sparse graph, by shortest augmenting paths."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mixlane._numeric.compiled import Floats, Ints, kernel


@kernel
def grown(values: NDArray[Any], needed: int) -> NDArray[Any]:
    """Return ``values``, or a longer copy if it has fewer than ``needed`` entries."""
    if needed <= len(values):
        return values
    longer = np.empty(2 * needed, values.dtype)
    for i in range(len(values)):
        longer[i] = values[i]
    return longer


@kernel
def assign(bounds: Ints, column: Ints, cost: Floats, columns: int) -> Ints:
    """Match rows to columns at the least total cost, and return each row's column, or −1 at no cost.

    Row r may take ``column[e]`` at ``cost[e]`` for e in ``bounds[r]:bounds[r + 1]``.
    """
    rows = len(bounds) - 1
    taken, paid = np.full(rows, -1), np.zeros(rows)
    owner, toll = np.full(columns, -1), np.zeros(columns)
    distance, seen_for, settled_for = np.zeros(columns), np.full(columns, -1), np.full(columns, -1)
    via_row, via_cost, reached = np.full(columns, -1), np.zeros(columns), np.full(columns, -1)
    for start in range(rows):
        # Most rows find their cheapest column free. The search below would give the same, more slowly.
        least, cheapest = 0.0, -1
        for edge in range(bounds[start], bounds[start + 1]):
            through = cost[edge] + toll[column[edge]]
            least, cheapest = (through, edge) if through < least else (least, cheapest)
        if cheapest >= 0 and owner[column[cheapest]] < 0:
            owner[column[cheapest]], taken[start], paid[start] = start, column[cheapest], cost[cheapest]
            continue
        # reached[:settled] have their final distance; reached[settled:count] are the frontier.
        row, base, settled, count = start, 0.0, 0, 0
        length, leaver, end = 0.0, start, -1
        while True:
            for edge in range(bounds[row], bounds[row + 1]):
                c = column[edge]
                through = base + cost[edge] + toll[c]
                if seen_for[c] != start:
                    seen_for[c], reached[count] = start, c
                    count += 1
                elif through >= distance[c] or settled_for[c] == start:
                    continue
                distance[c], via_row[c], via_cost[c] = through, row, cost[edge]
            nearest = settled
            for i in range(settled, count):
                nearest = i if distance[reached[i]] < distance[reached[nearest]] else nearest
            if settled == count or distance[reached[nearest]] >= length:
                break
            c = reached[nearest]
            reached[nearest], reached[settled] = reached[settled], c
            settled, settled_for[c] = settled + 1, start
            if owner[c] < 0:
                length, end = distance[c], c
                break
            row = owner[c]
            base = distance[c] - paid[row] - toll[c]
            if base < length:
                length, leaver = base, row
        for i in range(settled):
            toll[reached[i]] += length - distance[reached[i]]
        if end < 0:
            end, taken[leaver] = taken[leaver], -1
        while end >= 0:
            row = via_row[end]
            owner[end], paid[row] = row, via_cost[end]
            end, taken[row] = taken[row], end
    return taken
