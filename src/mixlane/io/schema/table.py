"""What every reader of trajectories hands over: labelled columns of cells, in batches."""

import functools
import itertools
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from mixlane.io.schema.columns import ROLES, Header
from mixlane.io.schema.dialects import Dialect

FORMATS = (
    "a table (CSV, TSV, xlsx, Parquet, JSON, GeoJSON), SUMO floating car data, GPX, NMEA, GeoLife, "
    "ns-2 mobility, OMNeT++ vectors, or a pcap or pcapng capture"
)
MAX_TITLE_ROWS = 100
MAX_COLUMNS = 2000
PREVIEW_ROWS = 2000
RECORDS_PER_BATCH = 1 << 14
_DATA = re.compile(r'":|\d[.:]\d.*\d[.:]\d')
"""Shows a piece of JSON, or several numbers, and so no label."""

Batches = Iterator[list[pl.Series]]


@dataclass
class ReadingLog:
    """What reading has to tell the user."""

    skipped: Counter[str] = field(default_factory=Counter)
    """Rows that never became fixes, by reason."""
    notes: list[str] = field(default_factory=list)
    """Plain sentences with no path, position or id."""
    first_unusable: str = ""
    """The place of the first row that was left out as damaged or blank."""
    file_number: int = 1
    """Which of all the input files that row is in."""

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def add(self, later: "ReadingLog") -> None:
        """Take over the log of a later section of the same table."""
        self.skipped += later.skipped
        self.notes += [note for note in later.notes if note not in self.notes]
        if later.first_unusable and not self.first_unusable:
            self.first_unusable, self.file_number = later.first_unusable, later.file_number


class Section(NamedTuple):
    """Consecutive rows of a table, which another process can read by itself."""

    open: Callable[[ReadingLog], AbstractContextManager["Table"]]
    """Gives the table as its reader does, with only these rows in its batches."""
    first_row: int
    paths: list[Path]


@dataclass(frozen=True)
class Table:
    container: str
    """The kind of file, such as CSV. It is empty where the dialect's name says it all."""
    header: Header
    batches: Callable[[Sequence[int]], Batches]
    """Reads the columns with the given indices, as text or typed. It is called once."""
    preview: Callable[[], list[pl.Series]] = list
    """The first rows of every column, where the format leaves open what its columns are."""
    crs: Any = None
    """The coordinate system that the input declares, in a form that pyproj takes."""
    geometry: str = ""
    """The label of the column of points, if the input says which it is."""
    part: str = ""
    """Its name, if it is one of several tables in a file."""
    notation: Hashable = None
    """How it writes its values. Files are read as one table only if they agree in this and their labels."""
    empty: bool = False
    """Whether it is known to hold no fix. Among other files, it is then passed over."""
    row_groups: tuple[int, ...] = ()
    """The sizes of the runs of rows that its reader can read singly. Empty if it can only read them all."""
    sections: Callable[[], list[Section]] = list
    """Divides it for a cluster. There are none if that cannot be done."""

    @property
    def format(self) -> str:
        return (
            f"{self.header.dialect.name} ({self.container})" if self.container else self.header.dialect.name
        )


def frame_batches(frames: Iterator[pl.DataFrame]) -> Callable[[Sequence[int]], Batches]:
    return lambda indices: ([frame.to_series(index) for index in indices] for frame in frames)


def record_table(container: str, header: Header, rows: Iterator[Mapping[str, str | None]]) -> Table:
    """Return a table with a preview, from one mapping of label to text per row."""
    first = list(itertools.islice(rows, PREVIEW_ROWS))

    def preview() -> list[pl.Series]:
        return [pl.Series([row.get(label) for row in first], dtype=pl.String) for label in header.labels]

    batches = record_batches(itertools.chain(first, rows), header.labels)
    return Table(container, header, batches, functools.cache(preview), empty=not first)


def record_batches(
    records: Iterator[Mapping[str, str | None]], labels: Sequence[str]
) -> Callable[[Sequence[int]], Batches]:
    """Batches from one mapping of label to text per row."""

    def batches(indices: Sequence[int]) -> Batches:
        keys = [labels[index] for index in indices]
        while rows := list(itertools.islice(records, RECORDS_PER_BATCH)):
            yield [pl.Series([row.get(key) for row in rows], dtype=pl.String) for key in keys]

    return batches


def reshaped(
    table: Table,
    header: Header,
    sources: Callable[[int], Sequence[int]],
    reshape: Callable[[dict[int, pl.Series], Sequence[int]], list[pl.Series]],
) -> Table:
    """Return the table with other columns, and perhaps with other rows.

    ``sources`` gives the indices of the old columns that a new one needs. ``reshape`` takes those by index,
    and returns the new columns with the given indices.
    """

    def batches(indices: Sequence[int]) -> Batches:
        old = list(dict.fromkeys(source for index in indices for source in sources(index)))
        return (reshape(dict(zip(old, batch, strict=True)), indices) for batch in table.batches(old))

    def preview() -> list[pl.Series]:
        cells = dict(enumerate(table.preview()))
        return (
            [new.head(4 * PREVIEW_ROWS) for new in reshape(cells, range(len(header.labels)))] if cells else []
        )

    return replace(table, header=header, batches=batches, preview=functools.cache(preview))


def with_derived_columns(
    table: Table,
    labels: Sequence[str],
    sources: Sequence[int],
    derive: Callable[[list[pl.Series]], list[pl.Series]],
    dialect: Dialect,
) -> Table:
    """The table with further columns, which ``derive`` makes from those with the indices ``sources``."""
    width = len(table.header.labels)

    def reshape(old: dict[int, pl.Series], indices: Sequence[int]) -> list[pl.Series]:
        columns = old | dict(enumerate(derive([old[index] for index in sources]), width))
        return [columns[index] for index in indices]

    header = Header([*table.header.labels, *labels], dialect)
    return reshaped(table, header, lambda index: [*sources, index] if index < width else sources, reshape)


def best_header(rows: Sequence[Sequence[str]], chosen: Mapping[str, str]) -> tuple[int, int]:
    """The score and the index of the row that most looks like the header."""
    best, budget = (0, 0), 2 * MAX_COLUMNS
    for index, cells in enumerate(rows[:MAX_TITLE_ROWS]):
        words = [
            cell for cell in cells[:MAX_COLUMNS] if re.search(r"[^\W\d]", cell) and not _DATA.search(cell)
        ]
        # Without their numbers, OpenACC's Lat1 and Speed1 are usual names.
        forms = {frozenset(words), frozenset(word.rstrip("0123456789 ") for word in words)}
        if (
            len(words) > best[0]
            and (score := max(Header(list(form)).score(chosen) for form in forms)) > best[0]
        ):
            best = score, index
        budget -= len(words)
        if budget < 0 or (best[0] >= 4 and index > best[1] + 4):
            break
    return best


def numbered_only(chosen: Mapping[str, str]) -> bool:
    """Whether the user chose columns by number alone, as for a table without a header."""
    return "time" in chosen and all(not chosen.get(role) or chosen[role].isdecimal() for role in ROLES)
