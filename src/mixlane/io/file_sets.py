"""Reading files that are alike as one table, with further columns for what their paths say."""

import contextlib
import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from mixlane.errors import InputError
from mixlane.io.folders import file_labels, path_columns
from mixlane.io.infer.storing import ROWS_PER_FILE
from mixlane.io.parsing.input_file import InputFile
from mixlane.io.parsing.source import share_read
from mixlane.io.readers.recognition import read_tables, with_known_layout
from mixlane.io.schema.columns import PLACE_IN_FILES, Header, plain
from mixlane.io.schema.options import Options
from mixlane.io.schema.table import PREVIEW_ROWS, Batches, ReadingLog, Section, Table
from mixlane.traffic.rows import BLOCK_ROWS
from mixlane.traffic.site import in_sections

_FIRST_FILES, _SPREAD_FILES = 12, 8
"""The files of which a joined table's preview is made."""
_Key = tuple[str, int]
"""A label, and the number of equal labels before it."""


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


class _Part(NamedTuple):
    """Consecutive rows of one file."""

    file: int
    first_row: int
    rows: int
    cells: dict[_Key, pl.Series]


class _Share(NamedTuple):
    """What one task reads of a group of files."""

    row_groups: dict[int, list[int]]
    """By the number of the file."""
    folder: Path
    """The one from which relative paths start. A worker has another."""


def _kind(table: Table) -> Hashable:
    """Return what files must share to be one table. In JSON, a member may be absent from a whole file."""
    labels = () if table.container == "JSON" and table.notation else tuple(table.header.labels)
    return table.format, labels, str(table.crs), table.notation


class FileSet:
    """The files of one reading. :meth:`groups` yields them in sets that are each read as one table."""

    def __init__(
        self,
        paths: Sequence[str],
        options: Options,
        report: Callable[[float], None],
        share: _Share | None = None,
    ) -> None:
        """``report`` is told how many of the files have been read."""
        self._share = share
        self.paths, self.labels, self._options, self._report = paths, file_labels(paths), options, report
        self._columns = path_columns(paths, self.labels) if paths[1:] else {}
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
            path = str(self._share.folder / self.paths[number]) if self._share else self.paths[number]
            file = InputFile(path, self._options, log, cleanup, self._known)
            file.row_groups = self._share.row_groups.get(number) if self._share else None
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
            yield [replace(self._joined(group, log), sections=functools.partial(self._sections, group))]
            return
        with self._open(group[0], log, final=False) as (file, tables):

            def reported(table: Table, indices: Sequence[int]) -> Batches:
                for batch in table.batches(indices):
                    self._report(len(self._done) + share_read(file.stream))
                    yield batch

            sections = functools.partial(self._sections, group[:1])
            yield [
                replace(one, batches=functools.partial(reported, one), sections=sections) for one in tables
            ]
        self._done.add(group[0])

    def _sections(self, group: list[int]) -> list[Section]:
        """There are none unless the group's files are all of one kind, which can be read in row groups."""
        kinds, row_groups = set(), []
        for number in group:
            if not Path(self.paths[number]).is_file():  # a pipe cannot be opened again
                return []
            with self._open(number, ReadingLog()) as (_, (table, *_)):
                if table.empty:
                    self.empty.add(number)
                    continue
                kinds.add(_kind(table))
                if len(kinds) > 1 or not table.row_groups:
                    return []
                row_groups += [(number, place, rows) for place, rows in enumerate(table.row_groups)]
        self._done.update(group)
        sections, first_row = [], 0
        for own in in_sections(row_groups, lambda row_group: row_group[2]):
            share = _Share(defaultdict(list), Path.cwd())
            for number, place, _ in own:
                share.row_groups[number].append(place)
            opener = functools.partial(_open_share, self.paths, self._options, group, share)
            sections.append(
                Section(opener, first_row, [share.folder / self.paths[n] for n in share.row_groups])
            )
            first_row += sum(rows for *_, rows in own)
        return sections

    def _joined(self, group: list[int], log: ReadingLog) -> Table:
        with self._open(group[0], ReadingLog()) as (_, (first, *_)):
            kind, heads = _kind(first), {}
        for number in dict.fromkeys([*group[:_FIRST_FILES], *group[:: len(group) // _SPREAD_FILES + 1]]):
            with self._open(number, ReadingLog()) as (_, (table, *_)):
                if _kind(table) == kind and not table.empty and (cells := table.preview()):
                    heads[number] = dict(zip(_keys(table), cells, strict=True))
        keys = list(dict.fromkeys(itertools.chain(_keys(first), *heads.values())))
        own = {plain(label) for label, _ in keys}
        added = {label: values for label, values in self._columns.items() if plain(label) not in own}
        labels = [*(label for label, _ in keys), *added, PLACE_IN_FILES]

        def columns(parts: list[_Part], indices: Sequence[int]) -> list[pl.Series]:
            return [
                _stacked(parts, keys[index])
                if index < len(keys)
                else _from_paths(parts, added.get(labels[index]))
                for index in indices
            ]

        def batches(indices: Sequence[int]) -> Batches:
            wanted = list(dict.fromkeys(keys[index] for index in indices if index < len(keys)))
            return (columns(parts, indices) for parts in self._parts(group, kind, wanted, log))

        def preview() -> list[pl.Series]:
            parts = []
            for number, cells in heads.items():
                top = {key: column.head(4 * PREVIEW_ROWS // len(heads)) for key, column in cells.items()}
                parts.append(_Part(number, 0, max(map(len, top.values())), top))
            return columns(parts, range(len(labels))) if parts else []

        header = Header(labels, None if first.header.dialect.generic else first.header.dialect)
        return replace(first, header=header, batches=batches, preview=functools.cache(preview))

    def _parts(
        self, group: list[int], kind: Hashable, keys: list[_Key], log: ReadingLog
    ) -> Iterator[list[_Part]]:
        """Read the group's files of this ``kind``, and yield their cells a block's worth at a time."""
        parts, rows = [], 0
        for number in self._share.row_groups if self._share else group:
            with self._open(number, log) as (file, (table, *_)):
                if table.empty:
                    self.empty.add(number)
                    continue
                if _kind(table) != kind:
                    self._later[_kind(table)][number] = None
                    continue
                present = {key: index for index, key in enumerate(_keys(table)) if key in keys}
                first_row = sum(table.row_groups[: file.row_groups[0]]) if file.row_groups else 0
                all_usable = not log.first_unusable
                for batch in table.batches([*present.values()] or [0]):
                    if all_usable and log.first_unusable.startswith("on line"):
                        log.file_number, all_usable = number + 1, False
                    parts.append(
                        _Part(number, first_row, len(batch[0]), dict(zip(present, batch, strict=False)))
                    )
                    first_row, rows = first_row + len(batch[0]), rows + len(batch[0])
                    if rows >= BLOCK_ROWS:
                        self._report(len(self._done) + share_read(file.stream))
                        yield parts
                        parts, rows = [], 0
            self._done.add(number)
        if parts:
            yield parts


@contextlib.contextmanager
def _open_share(
    paths: Sequence[str], options: Options, group: list[int], share: _Share, log: ReadingLog
) -> Iterator[Table]:
    with FileSet(paths, options, lambda _: None, share).tables(group, log) as tables:
        yield tables[0]


def _keys(table: Table) -> list[_Key]:
    counters: dict[str, Iterator[int]] = defaultdict(itertools.count)
    return [(label, next(counters[label])) for label in table.header.labels]


def _stacked(parts: list[_Part], key: _Key) -> pl.Series:
    """Return one column of all parts, blank where a file lacks it."""
    found = [
        part.cells[key] if key in part.cells else pl.Series([None] * part.rows, dtype=pl.String)
        for part in parts
    ]
    if len({column.dtype for column in found}) > 1:  # only large files' ids come as categories
        found = [column.cast(pl.String) for column in found]
    return pl.concat(found, rechunk=True)


def _from_paths(parts: list[_Part], by_file: list[str | None] | None) -> pl.Series:
    """Return each row's value in ``by_file``, or without that its PLACE_IN_FILES."""
    if by_file is None:
        starts = ((part.file + 1) * ROWS_PER_FILE + part.first_row + 1 for part in parts)
        return pl.Series(
            np.concatenate([at + np.arange(part.rows) for at, part in zip(starts, parts, strict=True)])
        )
    values = pl.Series([by_file[part.file] for part in parts], dtype=pl.Categorical)
    return values.gather(np.repeat(np.arange(len(parts)), [part.rows for part in parts]))
