"""Append-only arrays that move to disk when they grow large."""

import bisect
import math
import secrets
import tempfile
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mixlane.files import no_temporary_room, private_file

IN_MEMORY_BYTES = 16 << 20
"""Per array. Small traces never touch the disk, and a dozen arrays still take little memory."""
_BLOCK_ROWS = 1 << 20


def _discard(file: IO[bytes]) -> None:
    with suppress(OSError):  # closing tries once more to write what a full disk refused
        file.close()


class Spool:
    """An array that grows at its end. Its temporary file has no name, so a killed run leaves none behind.

    In a ``folder`` the file has a name. The spool can then be pickled, and read by any process that sees it.
    """

    def __init__(self, dtype: DTypeLike, shape: tuple[int, ...] = (), folder: Path | None = None) -> None:
        self._dtype, self._shape = np.dtype(dtype), shape
        self._row_bytes, self._rows = self._dtype.itemsize * math.prod(shape), 0
        self._path = folder / secrets.token_hex(12) if folder else None
        if self._path:
            private_file(self._path).close()
        else:
            self._file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES)  # noqa: SIM115
            self._lock = threading.Lock()
            weakref.finalize(self, _discard, self._file)

    def __len__(self) -> int:
        return self._rows

    @contextmanager
    def _open(self, mode: str) -> Iterator[IO[bytes]]:
        if self._path:
            with self._path.open(mode) as file:
                yield file
        else:
            with self._lock:
                yield self._file

    def append(self, rows: NDArray[Any]) -> int:
        """Return the number of the first new row. Several threads may append to a spool without a name."""
        data = np.ascontiguousarray(rows, self._dtype).reshape(-1).view(np.uint8)
        try:
            with self._open("r+b") as file:
                file.seek(self._rows * self._row_bytes)
                file.write(data.data)
                file.flush()  # or a full disk would show only at a later read
                self._rows += len(rows)
                return self._rows - len(rows)
        except OSError as error:
            raise no_temporary_room(error, self._path) from None

    def read(self, start: int, stop: int) -> NDArray[Any]:
        rows = np.empty((stop - start, *self._shape), self._dtype)
        with self._open("rb") as file:
            file.seek(int(start) * self._row_bytes)
            if file.readinto(rows.reshape(-1).view(np.uint8).data) < rows.nbytes:  # type: ignore[attr-defined]
                raise OSError(f"the working file {self._path} is cut short")
        return rows

    def take(self, indices: NDArray[Any]) -> NDArray[Any]:
        """Gather the rows with these numbers, reading one block at a time."""
        rows, block = np.empty((len(indices), *self._shape), self._dtype), indices // _BLOCK_ROWS
        for first in np.unique(block) * _BLOCK_ROWS:
            inside = block == first // _BLOCK_ROWS
            rows[inside] = self.read(first, min(first + _BLOCK_ROWS, self._rows))[indices[inside] - first]
        return rows


class SpooledArrays:
    """Several arrays with an entry per row, such as a trace's states, or the points that a pass found.

    They are appended together, or joined from *segments* that other processes wrote into a shared folder.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder
        self._segments: list[list[Spool]] = []
        self._bounds = [0]

    def __len__(self) -> int:
        return self._bounds[-1]

    def clear(self) -> None:
        self._segments, self._bounds = [], [0]

    def append(self, arrays: Sequence[NDArray[Any]]) -> None:
        if not self._segments:
            self._segments.append([Spool(array.dtype, array.shape[1:], self._folder) for array in arrays])
            self._bounds.append(0)
        for spool, array in zip(self._segments[-1], arrays, strict=True):
            spool.append(array)
        self._bounds[-1] += len(arrays[0])

    def extend(self, other: "SpooledArrays") -> None:
        self._segments += other._segments
        self._bounds += [self._bounds[-1] + bound for bound in other._bounds[1:]]

    def around(self, start: int, stop: int) -> "SpooledArrays":
        """The same arrays with only the segments that hold these rows, which makes a task small."""
        first, last = bisect.bisect_right(self._bounds, start) - 1, bisect.bisect_left(self._bounds, stop)
        some = SpooledArrays()
        some._segments, some._bounds = self._segments[first:last], self._bounds[first : last + 1]
        return some

    def read(self, start: int, stop: int) -> tuple[NDArray[Any], ...]:
        some = self.around(start, stop)
        parts = [
            [spool.read(max(start - first, 0), min(stop - first, len(spool))) for spool in segment]
            for first, segment in zip(some._bounds, some._segments, strict=False)
        ]
        return tuple(map(np.concatenate, zip(*parts, strict=True))) if parts[1:] else tuple(parts[0])
