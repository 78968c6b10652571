"""Append-only arrays that move to disk when they grow large."""

import math
import tempfile
import threading
import weakref
from collections.abc import Sequence
from contextlib import suppress
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mixlane.files import no_temporary_room

IN_MEMORY_BYTES = 16 << 20
"""Per array. Small traces never touch the disk, and a dozen arrays still take little memory."""
_BLOCK_ROWS = 1 << 20


def _discard(file: IO[bytes]) -> None:
    with suppress(OSError):  # closing tries once more to write what a full disk refused
        file.close()


class Spool:
    """An array that grows at its end. Its temporary file has no name, so a killed run leaves none behind."""

    def __init__(self, dtype: DTypeLike, shape: tuple[int, ...] = ()) -> None:
        self._dtype, self._shape = np.dtype(dtype), shape
        self._row_bytes = self._dtype.itemsize * math.prod(shape)
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES)  # noqa: SIM115
        self._lock = threading.Lock()
        self._rows = 0
        weakref.finalize(self, _discard, self._file)

    def __len__(self) -> int:
        return self._rows

    def append(self, rows: NDArray[Any]) -> None:
        data = np.ascontiguousarray(rows, self._dtype).reshape(-1).view(np.uint8)
        with self._lock:
            try:
                self._file.seek(self._rows * self._row_bytes)
                self._file.write(data.data)
                self._file.flush()  # or a full disk would show only at a later read
            except OSError as error:
                raise no_temporary_room(error) from None
            self._rows += len(rows)

    def read(self, start: int, stop: int) -> NDArray[Any]:
        rows = np.empty((stop - start, *self._shape), self._dtype)
        with self._lock:
            self._file.seek(int(start) * self._row_bytes)
            self._file.readinto(rows.reshape(-1).view(np.uint8).data)
        return rows

    def take(self, indices: NDArray[Any]) -> NDArray[Any]:
        """Gather the rows with these numbers, reading one block at a time."""
        rows, block = np.empty((len(indices), *self._shape), self._dtype), indices // _BLOCK_ROWS
        for first in np.unique(block) * _BLOCK_ROWS:
            inside = block == first // _BLOCK_ROWS
            rows[inside] = self.read(first, min(first + _BLOCK_ROWS, self._rows))[indices[inside] - first]
        return rows


class PointCache:
    """Results of one pass over a trace, such as each group's points, kept for later passes to reuse.

    It holds several arrays, each with an entry per row of the trace.
    """

    def __init__(self) -> None:
        self._spools: list[Spool] = []

    def __len__(self) -> int:
        return len(self._spools[0]) if self._spools else 0

    def clear(self) -> None:
        self._spools = []

    def append(self, arrays: Sequence[NDArray[Any]]) -> None:
        self._spools = self._spools or [Spool(array.dtype, array.shape[1:]) for array in arrays]
        for spool, array in zip(self._spools, arrays, strict=True):
            spool.append(array)

    def read(self, start: int, stop: int) -> tuple[NDArray[Any], ...]:
        return tuple(spool.read(start, stop) for spool in self._spools)
