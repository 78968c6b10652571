"""Sorting more rows than fit in memory."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from mixlane.traffic.rows import Rows, Stored, count, join, sort
from mixlane.traffic.spool import Spool

RUN_ROWS = 1 << 19
FENCE_ROWS = 1 << 9
FENCES_PER_BLOCK = 1 << 9


class Sorter:
    """Sorts by two columns: sorted runs go to disk, and are merged one range of keys at a time."""

    def __init__(self, major: str, minor: str) -> None:
        self._keys = major, minor
        self._spool = Spool(np.float64)
        self._waiting: list[Rows] = []
        self._runs: list[Stored] = []
        self._fences: list[NDArray[np.complex128]] = []

    def __len__(self) -> int:
        return sum(run.rows for run in self._runs) + sum(map(count, self._waiting))

    def add(self, rows: Rows) -> None:
        if count(rows):
            self._waiting.append(rows)
        if sum(map(count, self._waiting)) >= RUN_ROWS:
            self._write_run()

    def _write_run(self) -> None:
        run, self._waiting = sort(join(self._waiting), *self._keys), []
        self._runs.append(Stored.put(self._spool, run))
        # NumPy orders complex numbers by the real part and then the imaginary one.
        major, minor = (run[key][::FENCE_ROWS] for key in self._keys)
        self._fences.append(major + 1j * minor)

    def _rows_below(self, index: int, limit: complex) -> int:
        run, fences_below = self._runs[index], int(np.searchsorted(self._fences[index], limit))
        start, stop = max(fences_below - 1, 0) * FENCE_ROWS, min(fences_below * FENCE_ROWS, run.rows)
        major, minor = (run.column(key, start, stop) for key in self._keys)
        return start + int(np.searchsorted(major + 1j * minor, limit))

    def blocks(self) -> Iterator[Rows]:
        """All rows in order, in blocks that are not empty. Rows with equal keys share a block."""
        if self._waiting:
            self._write_run()
        if not self._runs:
            return
        limits = np.sort(np.concatenate(self._fences))[FENCES_PER_BLOCK::FENCES_PER_BLOCK]
        starts = [0] * len(self._runs)
        for limit in (*limits, complex(np.inf, 0)):
            stops = [self._rows_below(index, limit) for index in range(len(self._runs))]
            parts = [run.get(a, b) for run, a, b in zip(self._runs, starts, stops, strict=True) if b > a]
            starts = stops
            if parts:
                yield sort(join(parts), *self._keys) if len(parts) > 1 else parts[0]
