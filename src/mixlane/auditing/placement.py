"""Placing listeners greedily: each where it hears the most traffic that no earlier one hears."""

import math
from collections.abc import Iterable

import numpy as np

from mixlane._numeric.compiled import Floats, Ints

_CELLS_PER_RANGE = 10
_REACH_CELLS = _CELLS_PER_RANGE - math.sqrt(0.5)
"""A cell whose centre is this near to a listener lies wholly within its range."""
_ROW = 1 << 32
"""A cell's key is its row times this, plus its column."""
_FURTHEST_CELL = 1 << 30
_DISC = [
    (row * _ROW, int(math.sqrt(_REACH_CELLS**2 - row**2)))
    for row in range(-int(_REACH_CELLS), int(_REACH_CELLS) + 1)
]
"""The cells in reach: per row, the offset of its key and the columns to either side."""


def _traffic_per_cell(positions: Iterable[Floats], cell_m: float) -> tuple[Ints, Ints]:
    """The sorted keys of the cells that hold any position, and how many each holds."""
    keys, counts = np.empty(0, np.int64), np.empty(0, np.int64)
    for batch in positions:
        column, row = np.clip(np.round(batch / cell_m), -_FURTHEST_CELL, _FURTHEST_CELL).astype(np.int64).T
        new_keys, new_counts = np.unique(row * _ROW + column, return_counts=True)
        keys, cell = np.unique(np.concatenate((keys, new_keys)), return_inverse=True)
        counts = np.bincount(cell, np.concatenate((counts, new_counts))).astype(np.int64)
    return keys, counts


def _traffic_in_reach(centres: Ints, keys: Ints, counts: Ints) -> Ints:
    before = np.concatenate(([0], np.cumsum(counts)))
    total = np.zeros(len(centres), np.int64)
    for offset, columns in _DISC:
        total += before[np.searchsorted(keys, centres + offset + columns, side="right")]
        total -= before[np.searchsorted(keys, centres + offset - columns)]
    return total


def _cells_in_reach(centre: int, keys: Ints) -> Ints:
    bounds = (
        np.searchsorted(keys, (centre + offset - columns, centre + offset + columns + 1))
        for offset, columns in _DISC
    )
    return np.concatenate([np.arange(first, stop) for first, stop in bounds])


def greedy_places(positions: Iterable[Floats], count: int, range_m: float) -> Floats:
    """Place up to ``count`` listeners, and return their x and y in order. It stops once all is heard.

    ``positions`` come in batches. Listeners stand at the centres of grid cells that hold traffic.
    """
    cell_m = range_m / _CELLS_PER_RANGE
    keys, unheard = _traffic_per_cell(positions, cell_m)
    gain = _traffic_in_reach(keys, keys, unheard)
    chosen: list[int] = []
    while len(chosen) < count and gain.any():
        chosen.append(int(keys[gain.argmax()]))
        heard = _cells_in_reach(chosen[-1], keys)
        margin = (2 * _CELLS_PER_RANGE + 1) * _ROW
        near = slice(*np.searchsorted(keys, (chosen[-1] - margin, chosen[-1] + margin)))
        gain[near] -= _traffic_in_reach(keys[near], keys[heard], unheard[heard])
        unheard[heard] = 0
    row, column = np.divmod(np.array(chosen, np.int64) + _ROW // 2, _ROW)
    return np.column_stack((column - _ROW // 2, row)) * cell_m
