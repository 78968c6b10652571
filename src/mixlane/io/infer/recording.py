"""One input's rows as numbers on disk, still in the units that they came in."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats
from mixlane.errors import argument
from mixlane.io.infer.cells import HEAD_ROWS, Batch, Cells
from mixlane.io.infer.clocks import (
    COUNTERS_MS,
    find_clock_change,
    find_cycle,
    on_one_clock,
    unwrapped,
    vehicles_come_in_turn,
)
from mixlane.io.infer.column_contents import choose_columns
from mixlane.io.infer.column_roles import MARK
from mixlane.io.infer.road_users import NOT_A_MOTOR_VEHICLE
from mixlane.io.infer.storing import ID_SEPARATOR, RowReader, Storage, batches_of
from mixlane.io.parsing.ids import Ids
from mixlane.io.schema.columns import FILE, PATH_LABELS, PLACE_IN_FILES, InputColumn
from mixlane.io.schema.dialects import Dialect
from mixlane.io.schema.options import Options
from mixlane.io.schema.table import ReadingLog, Table
from mixlane.io.schema.units import Unit, unit
from mixlane.traffic.real_fixes import KEPT_ROLES
from mixlane.traffic.row_counts import SUMO_PERSON, nothing_left
from mixlane.traffic.rows import Rows, Stored, sort
from mixlane.traffic.sampling import sample_tracks
from mixlane.traffic.site import Site, in_sections
from mixlane.traffic.spool import Spool

_NEVER_STORED = (
    *("lat", "lon", "lat_side", "lon_side", "class", "valid"),
    *("date", "week", "month", "year", "start clock"),
)
"""Roles whose cells go into other stored columns, or only decide which rows are kept."""


@dataclass(frozen=True)
class RawRecording:
    format: str
    dialect: Dialect
    columns: dict[str, InputColumn]
    """By role. A role whose column is blank throughout is absent."""
    units: dict[str, Unit]
    """By quantity, as far as the user, the file or its format states them."""
    clock_only: bool
    names: pl.Series
    """Sorted. An input without ids has one vehicle, whose name means nothing."""
    rank: Floats
    """From the stored ``vehicle`` to its place in ``names``."""
    stored: list[Stored]
    span: tuple[float, float]
    """The first time and the last."""
    coded: dict[str, pl.Series]
    """For the roles ``pseudonym`` and ``trip``, and for kept columns, the text of each stored code."""
    in_pixels: bool
    zone: str | None
    month_first: bool
    """Whether the dates were misread, because only later ones show that the month comes first."""
    spare: list[InputColumn]
    """The unused columns that may tell vehicles or recordings apart."""
    labels: Sequence[str]
    """Of all the table's columns."""
    site: Site
    """Where tasks can read the stored rows."""

    @property
    def has_ids(self) -> bool:
        """Whether the vehicles have names of their own. If not, there is one, named after the file."""
        column = self.columns.get("vehicle")
        return (
            column is not None
            and column.label != FILE
            and not ((column.tentative or self.dialect.tentative_ids) and len(self.names) == 1)
        )

    def __len__(self) -> int:
        return sum(block.rows for block in self.stored)

    def blocks(self, rank: Floats) -> Iterator[Rows]:
        """The rows, with ``rank`` in place of each vehicle's place in ``names``."""
        return _ranked(self.stored, rank[self.rank.astype(np.intp)])

    def sample(self) -> Rows:
        """Return stretches of track. Where times count from several starts, each start makes a vehicle."""
        sections = [partial(_ranked, own, self.rank) for own in in_sections(self.stored, attrgetter("rows"))]
        rows = sample_tracks(sections, len(self), len(self.names), self.span, self.site)
        if "start" in rows and np.ptp(rows["start"]):
            trip = np.unique(rows["vehicle"] + 1j * rows["start"], return_inverse=True)[1]
            rows = sort(rows | {"vehicle": trip.astype(np.float64)}, "vehicle", "time", "x", "y")
        return rows


def _ranked(stored: Iterable[Stored], rank: Floats) -> Iterator[Rows]:
    for rows in (block.get() for block in stored):
        yield rows | {"vehicle": rank[rows["vehicle"].astype(np.intp)]}


def _numbered_if_reused(names: pl.Series, log: ReadingLog) -> pl.Series:
    """``70`` where that id is one car, and ``70#1``, ``70#2`` where it is several."""
    ids = names.str.split(ID_SEPARATOR).list.first().to_frame("id")
    if reused := ids.filter(pl.col("id").is_duplicated()).n_unique():
        log.note(
            f"{reused:,} ids are each used by several cars, which were told apart by their other columns."
        )
    numbered = pl.format("{}#{}", "id", pl.int_range(1, pl.len() + 1).over("id"))
    return ids.select(pl.when(pl.col("id").is_duplicated()).then(numbered).otherwise("id")).to_series()


def _named_after_files(names: pl.Series) -> pl.Series:
    """Shorten ``file:track`` to ``file`` where the file has only that track."""
    files = pl.first().str.split(ID_SEPARATOR).list.first()
    whole = pl.first().str.replace(ID_SEPARATOR, ":")
    return names.to_frame().select(pl.when(files.is_unique()).then(files).otherwise(whole)).to_series()


def _span(stored: Iterable[Stored]) -> tuple[float, float]:
    ends = [(time.min(), time.max()) for time in (block.column("time") for block in stored)]
    return min(first for first, _ in ends), max(last for _, last in ends)


def _with_running_time(recording: RawRecording, spool: Spool, log: ReadingLog) -> RawRecording:
    """The same recording with a time that keeps counting, if its own returns to zero or is set back."""

    def blocks() -> Iterator[Rows]:
        return (block.get() for block in recording.stored)

    def replaced(new: Iterator[Rows]) -> RawRecording:
        stored = [Stored.put(spool, rows) for rows in new]
        return replace(recording, stored=stored, span=_span(stored))

    if "date" in recording.columns and recording.units.get("time", Unit("")).name != "date and time":
        return recording
    if recording.units.get("time", Unit("")).name == "date and time" and not recording.zone:
        if not (change := find_clock_change(blocks)):
            return recording
        log.note("The clocks change for daylight saving time. Later times were put on the earlier clock.")
        in_turn = vehicles_come_in_turn(blocks(), len(recording.names))
        return replaced(on_one_clock(blocks(), *change, in_turn=in_turn))
    cycle: float | None = COUNTERS_MS.get(recording.columns["time"].name)
    if cycle and "time" not in recording.units:
        recording = replace(recording, units=recording.units | {"time": unit("time", "ms")})
    if not cycle or recording.units["time"].name != "ms" or recording.span[1] > 65_535:
        cycle = None if recording.clock_only else find_cycle(blocks, recording.span)
    if not cycle:
        return recording
    in_turn = vehicles_come_in_turn(blocks(), len(recording.names))
    running = replaced(unwrapped(blocks(), cycle, in_turn=in_turn))
    if running.span != recording.span:
        log.note(f"The time returns to zero at {cycle:,.12g}, and was counted on from there.")
    if in_turn:
        log.note(
            "The rows are sorted by vehicle and the time wraps, so each vehicle was taken to start within "
            "half a cycle of the one before. Rows in the order of their arrival leave no such doubt."
        )
    return running


def _names_in_use(ids: Ids, stored: list[Stored]) -> tuple[pl.Series, Floats]:
    """Like :meth:`Ids.names`, without the ids whose rows were all left out."""
    names, rank = ids.names()
    used = np.zeros(len(names), bool)
    for block in stored:
        used[rank[block.column("vehicle").astype(np.intp)].astype(np.intp)] = True
    return names.filter(used), (np.cumsum(used) - 1.0).clip(0)[rank.astype(np.intp)]


def _head(batches: Iterator[Batch], log: ReadingLog) -> list[Batch]:
    head = []
    for batch in batches:
        head.append(batch)
        if sum(len(batch["time"]) for batch in head) >= HEAD_ROWS:
            break
    if not head:
        raise nothing_left(log.skipped)
    return head


def record(table: Table, options: Options, storage: Storage, log: ReadingLog) -> RawRecording:
    """Read the table once, and store it. Positions go under ``x,y``, even if they are ``lon,lat``."""
    header = table.header
    columns, spare = choose_columns(table, options.columns, log)
    if options.all_road_users:
        columns = {role: column for role, column in columns.items() if role not in ("class", "lane", "edge")}
    paths = {
        label: header.column("", header.labels.index(label))
        for label in PATH_LABELS
        if label in header.labels
    }
    per_file = {"id part 0": paths[FILE]} if FILE in paths and header.dialect.ids_per_file else {}
    columns |= per_file if "vehicle" in columns else {"vehicle": paths[FILE]} if FILE in paths else {}
    if "trip" in columns and columns.get("vehicle", columns["trip"]).index == columns["trip"].index:
        del columns["trip"]
    parts = [role for role in columns if role.startswith("id part")]
    spare = [*(columns[role] for role in parts), *(c for c in spare if c != columns.get("vehicle"))]
    marks = {MARK + column.word: column for column in spare if options.marks}
    kept = (header.require("keep", name, argument("keep")) for name in options.keep)
    keep = dict(zip(KEPT_ROLES, kept, strict=False))
    reuse = {f"reuse {n}": c for n, c in enumerate(table.header.usual("reuse")) if "vehicle" in columns}
    wanted = (
        columns | reuse | keep | marks | {label: paths[label] for label in paths.keys() & {PLACE_IN_FILES}}
    )
    batches, skipped_before = batches_of(table, wanted), log.skipped.copy()
    head = _head(batches, log)
    top = {role: pl.concat([b[role] for b in head], how="vertical").head(HEAD_ROWS) for role in wanted}
    cells = Cells(top, wanted, table.header.dialect, options, log)
    head[0] = {role: series.slice(cells.unit_rows) for role, series in head[0].items()}

    reader = RowReader(wanted, cells, header.dialect, options, parts, ID_SEPARATOR if per_file else ":")
    spool = storage.shelf.spool()
    if storage.site.shared and reader.divisible and (sections := table.sections()):
        log.skipped = skipped_before  # the head is read again
        rows = reader.store_sections(sections, storage, log)
    else:
        rows = reader.store(itertools.chain(head, batches), spool, log)
    ids, motor_vehicles, span = rows.coded.pop("vehicle"), rows.motor_vehicles, rows.span
    filled = {*rows.filled, *_NEVER_STORED, *parts}
    stored = list(motor_vehicles.of_whole(rows.blocks, spool))
    if header.dialect.generic:
        motor_vehicles.note_unknown_classes()
    if not stored:
        raise nothing_left(log.skipped)
    if log.skipped[SUMO_PERSON] or log.skipped[NOT_A_MOTOR_VEHICLE]:
        (names, rank), span = _names_in_use(ids, stored), _span(stored)
    else:
        names, rank = ids.names()
    if reuse or per_file:
        names = _numbered_if_reused(names, log) if reuse else _named_after_files(names)
        names, rank = names.sort(), (names.rank("ordinal").to_numpy() - 1.0)[rank.astype(np.intp)]
    filled |= {"z"} if "level" in filled else set()
    recording = RawRecording(
        format=table.format,
        dialect=table.header.dialect,
        columns={role: column for role, column in cells.columns.items() if role in filled},
        units=cells.units,
        clock_only=cells.clock_only,
        names=names,
        rank=rank,
        stored=stored,
        span=span,
        coded={role: codes.by_code() for role, codes in rows.coded.items()},
        zone=cells.zone,
        month_first=bool(cells.starts and cells.starts.month_comes_first()),
        spare=spare,
        labels=table.header.labels,
        site=storage.site,
        in_pixels=cells.in_pixels,
    )
    return _with_running_time(recording, spool, log)
