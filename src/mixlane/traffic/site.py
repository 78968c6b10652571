"""Where the tasks of a long job run, and where they leave their results for each other.

A task is a function and an item, both of which can be pickled. It puts what is large on a :class:`Shelf`, and
returns only a handle and a summary. So the same code runs on threads, and on a cluster with a shared disk.
"""

import pickle
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from mixlane.files import private_folder
from mixlane.pools import cores, thread_pool
from mixlane.progress import Progress, silent
from mixlane.traffic.spool import Spool

Value = TypeVar("Value")
SECTION_ROWS = 1 << 20
"""About so many rows make one task."""
MOST_THREADS = 4
"""Each task holds some hundred megabytes, so this bounds the memory on a machine with many cores."""


@dataclass(frozen=True)
class Shelved(Generic[Value]):
    """A handle to a value on a shelf."""

    spool: Spool
    extents: tuple[tuple[int, int], ...]
    """Of the pickle and then of each array in it: the first row in the spool, and the number of bytes."""

    def get(self) -> Value:
        head, *arrays = (
            self.spool.read(first, first - (-size // 8)).view(np.uint8)[:size].data
            for first, size in self.extents
        )
        value: Value = pickle.loads(head, buffers=arrays)
        return value


class Shelf:
    """Room for the results of tasks: one temporary file, or a folder that a cluster's workers share."""

    def __init__(self, shared: Path | None = None) -> None:
        self.folder = private_folder(shared / secrets.token_hex(6)) if shared else None
        self._spool = None if shared else Spool(np.float64)

    def spool(self) -> Spool:
        """A spool of floats for one task."""
        return Spool(np.float64, folder=self.folder) if self._spool is None else self._spool

    def put(self, value: Value) -> Shelved[Value]:
        arrays: list[pickle.PickleBuffer] = []
        head, spool, extents = pickle.dumps(value, 5, buffer_callback=arrays.append), self.spool(), []
        for data in (np.frombuffer(own.raw(), np.uint8) for own in (pickle.PickleBuffer(head), *arrays)):
            padded = np.pad(data, (0, -len(data) % 8)) if len(data) % 8 else data
            extents.append((spool.append(padded.view(np.float64)), len(data)))
        return Shelved(spool, tuple(extents))

    def discard(self) -> None:
        """Free a folder's room now. A temporary file goes by itself with its last handle."""
        if self.folder:
            shutil.rmtree(self.folder, ignore_errors=True)


def in_sections(items: Iterable[Value], rows: Callable[[Value], int]) -> list[list[Value]]:
    """Group consecutive items until each group has SECTION_ROWS ``rows``."""
    sections: list[list[Value]] = []
    filled = SECTION_ROWS
    for item in items:
        if filled >= SECTION_ROWS:
            sections.append([])
            filled = 0
        sections[-1].append(item)
        filled += rows(item)
    return sections


def _on_threads(function: Callable[[Any], Value], items: Iterable[Any]) -> Iterator[Value]:
    with thread_pool(min(cores(), MOST_THREADS)) as pool:
        yield from pool.map(function, items)


def _quietly(function: Callable[[Any], Value], settings: Any, item: Any) -> Value:
    with np.errstate(**settings):
        return function(item)


@dataclass(frozen=True)
class Site:
    """By default, this machine's threads and its temporary folder."""

    run: Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]] = _on_threads
    shared: Path | None = None
    """The folder that a cluster's workers share."""
    check_readable: Callable[[Sequence[Path]], None] = lambda _: None
    """Refuses files that some worker cannot read."""

    def map(
        self,
        function: Callable[[Any], Value],
        items: Sequence[Any],
        stage: str = "",
        progress: Progress = silent,
    ) -> Iterator[Value]:
        """Yield the tasks' results in order. NumPy treats their overflows as it treats the caller's."""
        for done, result in enumerate(self.run(partial(_quietly, function, np.geterr()), items), 1):
            progress(stage, done, len(items))
            yield result

    def one_by_one(self) -> "Site":
        """For tasks so large that a machine has room for only one. On a cluster, each worker takes one."""
        return self if self.shared else Site(map)

    def shelf(self) -> Shelf:
        return Shelf(self.shared)
