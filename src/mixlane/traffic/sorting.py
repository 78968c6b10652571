"""Sorting more rows than fit in memory: sorted runs go to disk, and are merged a range of keys at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixlane._numeric.compiled import Floats
from mixlane.traffic.rows import Rows, Stored, count, join, sort
from mixlane.traffic.spool import Spool

RUN_ROWS = 1 << 19
FENCE_ROWS = 1 << 9
FENCES_PER_BLOCK = 1 << 9


class _Run(NamedTuple):
    stored: Stored
    fences: NDArray[np.complex128]
    """The keys of every FENCE_ROWS-th row. NumPy orders them by the real part and then the imaginary one."""
    last: float
    """No major key is higher."""


@dataclass(frozen=True)
class Sorted:
    """The rows of some runs whose major key is at least ``low`` and below ``high``."""

    keys: tuple[str, str]
    runs: tuple[_Run, ...]
    low: float = -np.inf
    high: float = np.inf

    @classmethod
    def joined(cls, parts: Iterable["Sorted"]) -> "Sorted":
        """Of at least one sorter's rows."""
        first, *others = parts
        return cls(first.keys, (*first.runs, *(run for part in others for run in part.runs)))

    @property
    def most_rows(self) -> int:
        """Exact unless the range was narrowed."""
        return sum(run.stored.rows for run in self.runs)

    def columns(self, *names: str) -> list[Floats]:
        """Some columns of all runs, in no order. The range must not have been narrowed."""
        return [
            np.concatenate([np.empty(0), *(run.stored.column(name) for run in self.runs)]) for name in names
        ]

    def between(self, low: float, high: float) -> "Sorted":
        """Narrow the range. The result holds only what it needs, so that a task of it is small."""
        runs = []
        for stored, fences, last in self.runs:
            if last >= low and fences[0].real < high:
                first, stop = np.searchsorted(fences.real, (low, high)).tolist()
                first = max(first - 1, 0)
                part = stored.part(first * FENCE_ROWS, min(stop * FENCE_ROWS, stored.rows))
                runs.append(_Run(part, fences[first:stop], last))
        return replace(self, runs=tuple(runs), low=low, high=high)

    def _limits(self, rows: int) -> NDArray[np.complex128]:
        step = max(rows // FENCE_ROWS, 1)
        limits = np.sort(np.concatenate([run.fences for run in self.runs] or [np.empty(0, complex)]))
        return limits[limits.real >= self.low][step::step]

    def sections(self, rows: int) -> list["Sorted"]:
        """Divide the range into at least one part of about so many rows. No major key is in two."""
        edges = np.unique([self.low, *self._limits(rows).real, self.high]).tolist()
        return [self.between(low, high) for low, high in pairwise(edges)]

    def _rows_below(self, run: _Run, limit: complex) -> int:
        if limit.real > run.last or not (fences := int(np.searchsorted(run.fences, limit))):
            return run.stored.rows if limit.real > run.last else 0
        start, stop = (fences - 1) * FENCE_ROWS, min(fences * FENCE_ROWS, run.stored.rows)
        major, minor = (run.stored.column(key, start, stop) for key in self.keys)
        return start + int(np.searchsorted(major + 1j * minor, limit))

    def blocks(self, *, whole: bool = False) -> Iterator[Rows]:
        """The rows in order, in blocks that are not empty.

        Rows with equal keys share a block. With ``whole``, so do all that have the same major key.
        """
        inner = self._limits(FENCES_PER_BLOCK * FENCE_ROWS).tolist()
        limits = [complex(limit.real, -np.inf) for limit in inner] if whole else inner
        starts = [self._rows_below(run, complex(self.low, -np.inf)) for run in self.runs]
        for limit in (*limits, complex(self.high, -np.inf)):
            stops = [self._rows_below(run, limit) for run in self.runs]
            parts = [
                run.stored.get(a, b) for run, a, b in zip(self.runs, starts, stops, strict=True) if b > a
            ]
            starts = stops
            if parts:
                yield sort(join(parts), *self.keys) if len(parts) > 1 else parts[0]


def sorted_rows(blocks: Iterable[Rows], major: str, minor: str, spool: Spool | None = None) -> Sorted:
    """Sort by two columns that have no blanks."""
    spool, runs = Spool(np.float64) if spool is None else spool, []
    for waiting in _in_runs(blocks):
        run = sort(join(waiting), major, minor)
        fences = run[major][::FENCE_ROWS] + 1j * run[minor][::FENCE_ROWS]
        runs.append(_Run(Stored.put(spool, run), fences, float(run[major][-1])))
    return Sorted((major, minor), tuple(runs))


def _in_runs(blocks: Iterable[Rows]) -> Iterator[list[Rows]]:
    waiting: list[Rows] = []
    for rows in filter(count, blocks):
        waiting.append(rows)
        if sum(map(count, waiting)) >= RUN_ROWS:
            yield waiting
            waiting = []
    if waiting:
        yield waiting
