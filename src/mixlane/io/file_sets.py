"""Many files as input: finding them in folders, and reading those that are alike as one table.

What a file's path says becomes further columns of that table: Hive's ``key=value`` folders, a date, and the
names of the folder and the file.
"""

import contextlib
import functools
import itertools
import os
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import unquote

import numpy as np
import polars as pl

from mixlane.errors import InputError
from mixlane.files import MARKER
from mixlane.io.infer.recording import ROWS_PER_FILE
from mixlane.io.parsing.input_file import InputFile
from mixlane.io.parsing.source import share_read
from mixlane.io.readers.recognition import read_tables, with_known_layout
from mixlane.io.schema.columns import FILE, FOLDER, PATH_DATE, PLACE_IN_FILES, QUANTITY_OF, Header, plain
from mixlane.io.schema.options import Options
from mixlane.io.schema.table import PREVIEW_ROWS, Batches, ReadingLog, Table
from mixlane.traffic.rows import BLOCK_ROWS

_NO_DATA = re.compile(
    r"(?i)^[._~]|^(readme|licen[cs]e|thumbs\.db|desktop\.ini)|\.(md|pdf|html?|png|jpe?g|svg|crc|vci|sca)$"
)
_DATE = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_/]?(0[1-9]|1[0-2])[-_/]?([0-3]\d)(?:\d{6})?(?!\d)")
_FIRST_FILES, _SPREAD_FILES = 12, 8
"""The files of which a joined table's preview is made."""


class _PlacedError(InputError):
    """An error that already names its file."""


@contextlib.contextmanager
def naming(place: str, *, final: bool = False) -> Iterator[None]:
    """Put ``place`` in front of each InputError raised inside. No other goes before a ``final`` one."""
    try:
        yield
    except _PlacedError:
        raise
    except InputError as error:
        message = str(error) if str(error).startswith(f"{place}:") else f"{place}: {error}"
        raise (_PlacedError if final else InputError)(message) from None


def _in_natural_order(name: str) -> list[Any]:
    return [int(part) if place % 2 else part for place, part in enumerate(re.split("([0-9]+)", name))]


def files_in(folder: str, log: ReadingLog) -> list[str]:
    """Return the files at any depth, without hidden and empty ones, documents, and mixlane's own output."""

    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename}: {error.strerror}. Check the path and its permissions.")

    found = []
    for place, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = [
            name for name in folders if name[0] not in "._" and not Path(place, name, MARKER).exists()
        ]
        found += [str(Path(place, name)) for name in names]
    paths = [
        p
        for p in found
        if not _NO_DATA.search(Path(p).name) and (not Path(p).is_file() or Path(p).stat().st_size)
    ]
    if not paths:
        raise InputError(f"{folder}: this folder holds no files of data. Give one with trajectories.")
    if others := len(found) - len(paths):
        log.note(f"Files in the folder that are hidden, empty or documents, and were not read: {others:,}.")
    return sorted(paths, key=_in_natural_order)


def file_labels(paths: Sequence[str]) -> list[str]:
    """Return each file's name without its ending, and with as many folders as it takes to tell them apart."""
    parts = [Path(path).absolute().parts for path in paths]
    for depth in range(max(map(len, parts), default=1)):
        labels = [
            "/".join(one[-depth:]) if depth else PurePath(one[-1].removesuffix(".gz")).stem for one in parts
        ]
        if len(set(labels)) == len(set(parts)):
            break
    return [label.encode(errors="backslashreplace").decode() for label in labels]


def _path_columns(paths: Sequence[str], labels: list[str]) -> dict[str, list[str | None]]:
    whole = [Path(path).absolute().as_posix().encode(errors="backslashreplace").decode() for path in paths]
    common = len(os.path.commonprefix(whole).rpartition("/")[0])  # noqa: RUF071
    keys = [dict(re.findall(r"/([^/=]+)=([^/]*)(?=/)", path)) for path in whole]
    columns: dict[str, list[str | None]] = {
        key: [
            None if one.get(key) in (None, "__HIVE_DEFAULT_PARTITION__") else unquote(one[key])
            for one in keys
        ]
        for key in dict.fromkeys(key for one in keys for key in one)
        if not any(Header([key]).usual(role) for role in QUANTITY_OF)  # such as a simulation's speed=50
    }
    dates = [_DATE.findall(path) for path in whole]
    if all(dates) and len({found[-1] for found in dates}) > 1:
        columns[PATH_DATE] = ["-".join(found[-1]) for found in dates]
    if len(set(folders := [path[common + 1 :].rpartition("/")[0] or "." for path in whole])) > 1:
        columns[FOLDER] = [*folders]
    return columns | {FILE: [*labels]}


def _kind(table: Table) -> Hashable:
    """Return what files must share to be one table. In JSON, a member may be absent from a whole file."""
    labels = () if table.container == "JSON" and table.notation else tuple(table.header.labels)
    return table.format, labels, str(table.crs), table.notation


class FileSet:
    """The files of one reading. :meth:`groups` yields them in sets that are each read as one table."""

    def __init__(self, paths: Sequence[str], options: Options, report: Callable[[float], None]) -> None:
        """``report`` is told how many of the files have been read."""
        self.paths, self.labels, self._options, self._report = paths, file_labels(paths), options, report
        self._columns = _path_columns(paths, self.labels) if paths[1:] else {}
        self._known: dict[str, Any] = {}
        self._later: dict[Hashable, dict[int, None]] = defaultdict(dict)
        self._done: set[int] = set()
        self._can_lead = functools.cache(self._is_joinable)
        self.empty: set[int] = set()

    @contextlib.contextmanager
    def _open(
        self, number: int, log: ReadingLog, *, final: bool = True
    ) -> Iterator[tuple[InputFile, list[Table]]]:
        with naming(self.paths[number], final=final), contextlib.ExitStack() as cleanup:
            file = InputFile(self.paths[number], self._options, log, cleanup, self._known)
            yield file, read_tables(file)

    def groups(self) -> Iterator[list[int]]:
        """Yield numbers of files. While a group is read, those of another kind go to a later one."""
        waiting = [list(range(len(self.paths)))]
        while waiting:
            group = waiting.pop(0)
            for place, number in enumerate(group):
                if not self.paths[1:] or self._can_lead(number):
                    yield group[place:]
                    break
                if number not in self.empty:
                    yield [number]
            waiting += map(list, self._later.values())
            self._later.clear()
        if not self._done:  # reading the first of only empty files says what it lacks
            yield [0]

    def _is_joinable(self, number: int) -> bool:
        """Whether other files can be joined to this one. Separate recordings and workbooks stay apart."""
        with self._open(number, log := ReadingLog()) as (_, tables):
            if tables[0].empty:
                self.empty.add(number)
                return False
            dialect = with_known_layout(tables[0], self._options, log).header.dialect
            return tables[0].container != "xlsx" and (dialect.tentative_ids or not dialect.ids_per_file)

    @contextlib.contextmanager
    def tables(self, group: list[int], log: ReadingLog) -> Iterator[list[Table]]:
        """Open a group as one table, or a workbook as one for each sheet. This may be done again."""
        log.file_number = group[0] + 1
        if self.paths[1:] and self._can_lead(group[0]):
            yield [self._joined(group, log)]
            return
        with self._open(group[0], log, final=False) as (file, tables):

            def reported(table: Table, indices: Sequence[int]) -> Batches:
                for batch in table.batches(indices):
                    self._report(len(self._done) + share_read(file.stream))
                    yield batch

            yield [replace(table, batches=functools.partial(reported, table)) for table in tables]
        self._done.add(group[0])

    def _joined(self, group: list[int], log: ReadingLog) -> Table:
        previews: dict[int, dict[Any, pl.Series]] = {}
        with self._open(group[0], ReadingLog()) as (_, (first, *_)):
            kind = _kind(first)
        for number in dict.fromkeys([*group[:_FIRST_FILES], *group[:: len(group) // _SPREAD_FILES + 1]]):
            with self._open(number, ReadingLog()) as (_, (table, *_)):
                if _kind(table) == kind and not table.empty:
                    previews[number] = dict(zip(_keys(table), table.preview(), strict=False))
        keys = list(dict.fromkeys([*_keys(first), *(key for cells in previews.values() for key in cells)]))
        own = {plain(label) for label, _ in keys}
        added = {
            label: pl.Series(values, dtype=pl.Categorical)
            for label, values in self._columns.items()
            if plain(label) not in own
        }
        labels = [*(label for label, _ in keys), *added, PLACE_IN_FILES]

        def assembled(
            parts: list[tuple[int, int, int, dict[Any, pl.Series]]], indices: Sequence[int]
        ) -> list[pl.Series]:
            """Join parts, each given by its file, its first row, its length, and its cells."""
            numbers, starts, sizes, cells = zip(*parts, strict=True)
            file = np.repeat(numbers, sizes)
            row = np.arange(len(file)) + np.repeat(np.add(starts, sizes) - np.cumsum(sizes), sizes) + 1

            def column(index: int) -> pl.Series:
                if index >= len(keys):
                    label = labels[index]
                    return (
                        added[label].gather(file)
                        if label in added
                        else pl.Series((file + 1) * ROWS_PER_FILE + row)
                    )
                found = [one.get(keys[index]) for one in cells]
                found = [
                    _blanks(size) if one is None else one for one, size in zip(found, sizes, strict=True)
                ]
                if len({one.dtype for one in found}) > 1:  # only some files' ids come as categories
                    found = [one.cast(pl.String) for one in found]
                return pl.concat(found, rechunk=True)

            return [column(index) for index in indices]

        def batches(indices: Sequence[int]) -> Batches:
            parts, rows = [], 0
            for number in group:
                clean = not log.first_unusable
                with self._open(number, log) as (file, (table, *_)):
                    if table.empty or _kind(table) != kind:
                        self.empty.add(number) if table.empty else self._later[_kind(table)].setdefault(
                            number
                        )
                        continue
                    place = {key: index for index, key in enumerate(_keys(table))}
                    wanted = [
                        key
                        for key in dict.fromkeys(keys[i] for i in indices if i < len(keys))
                        if key in place
                    ]
                    start = 0
                    for batch in table.batches([place[key] for key in wanted] or [0]):
                        if clean and log.first_unusable.startswith("on line"):
                            log.file_number, clean = number + 1, False
                        parts.append(
                            (number, start, size := len(batch[0]), dict(zip(wanted, batch, strict=False)))
                        )
                        start, rows = start + size, rows + size
                        if rows >= BLOCK_ROWS:
                            self._report(len(self._done) + share_read(file.stream))
                            yield assembled(parts, indices)
                            parts, rows = [], 0
                self._done.add(number)
            if parts:
                yield assembled(parts, indices)

        def preview() -> list[pl.Series]:
            most = 4 * PREVIEW_ROWS // len(previews)
            heads = {
                number: {key: one.head(most) for key, one in cells.items()}
                for number, cells in previews.items()
                if cells
            }
            parts = [(number, 0, len(next(iter(cells.values()))), cells) for number, cells in heads.items()]
            return assembled(parts, range(len(labels))) if parts else []

        dialect = None if first.header.dialect.generic else first.header.dialect
        return replace(
            first, header=Header(labels, dialect), batches=batches, preview=functools.cache(preview)
        )


def _keys(table: Table) -> list[tuple[str, int]]:
    """Return each label with the number of equal labels before it, which tells twins apart."""
    counters: dict[str, Iterator[int]] = defaultdict(itertools.count)
    return [(label, next(counters[label])) for label in table.header.labels]


def _blanks(rows: int) -> pl.Series:
    return pl.repeat(None, rows, dtype=pl.String, eager=True)
