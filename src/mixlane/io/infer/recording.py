"""One input's rows as numbers on disk, still in the units that they came in."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Bools, Floats
from mixlane.errors import InputError, argument
from mixlane.io.infer.cells import HEAD_ROWS, Batch, Cells, is_optional
from mixlane.io.infer.clocks import COUNTERS_MS, find_cycle, unwrapped, vehicles_come_in_turn
from mixlane.io.infer.column_contents import choose_columns
from mixlane.io.infer.road_users import NOT_A_MOTOR_VEHICLE, MotorVehicles
from mixlane.io.parsing.ids import Ids, as_text
from mixlane.io.parsing.numbers import is_empty
from mixlane.io.schema.columns import InputColumn
from mixlane.io.schema.dialects import Dialect
from mixlane.io.schema.options import Options
from mixlane.io.schema.table import ReadingLog, Table
from mixlane.io.schema.units import Unit, unit
from mixlane.traffic.real_fixes import KEPT_ROW
from mixlane.traffic.row_counts import SUMO_PERSON, nothing_left
from mixlane.traffic.rows import Rows, Stored, count, take
from mixlane.traffic.sampling import sample_tracks
from mixlane.traffic.spool import Spool

_CODED_ROLES = ("vehicle", "pseudonym", "trip", "class")
_ID_SEPARATOR = "\x1f"
"""Joins an id to the cells that tell apart the cars which share it."""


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
    """For the roles ``pseudonym`` and ``trip``, the text of each stored code."""
    in_pixels: bool
    zone: str | None
    labels: Sequence[str]
    """Of all the table's columns."""
    kept: list[pl.DataFrame]
    """The cells of the further columns that were asked for. A fix's KEPT_ROW counts through them."""

    @property
    def has_ids(self) -> bool:
        """Whether the vehicles have names of their own. If not, there is one, named after the file."""
        column = self.columns.get("vehicle")
        return column is not None and not (
            (column.tentative or self.dialect.tentative_ids) and len(self.names) == 1
        )

    def __len__(self) -> int:
        return sum(block.rows for block in self.stored)

    def blocks(self, rank: Floats) -> Iterator[Rows]:
        """The rows, with ``rank`` in place of each vehicle's place in ``names``."""
        by_code = rank[self.rank.astype(np.intp)]
        for block in self.stored:
            rows = block.get()
            yield rows | {"vehicle": by_code[rows["vehicle"].astype(np.intp)]}

    def sample(self) -> Rows:
        vehicles = len(self.names)
        return sample_tracks(lambda: self.blocks(np.arange(float(vehicles))), len(self), vehicles, self.span)


def _numbered_if_reused(names: pl.Series, log: ReadingLog) -> pl.Series:
    """``70`` where that id is one car, and ``70#1``, ``70#2`` where it is several."""
    ids = names.str.split(_ID_SEPARATOR).list.first().to_frame("id")
    if reused := ids.filter(pl.col("id").is_duplicated()).n_unique():
        log.note(
            f"{reused:,} ids are each used by several cars, which were told apart by their other columns."
        )
    numbered = pl.format("{}#{}", "id", pl.int_range(1, pl.len() + 1).over("id"))
    return ids.select(pl.when(pl.col("id").is_duplicated()).then(numbered).otherwise("id")).to_series()


def _unusable(rows: Rows) -> dict[str, Bools]:
    """By reason, the rows that lack a time, a position or a vehicle. Empty if none does."""
    no_time, no_place = np.isnan(rows["time"]), np.isnan(rows["x"]) | np.isnan(rows["y"])
    no_id = np.isnan(rows["vehicle"])
    if not (no_time | no_place | no_id).any():
        return {}
    return {
        "time blank or unreadable": no_time,
        "position blank or not a finite number": no_place & ~no_time,
        "vehicle id blank": no_id & ~no_place & ~no_time,
    }


def _usable(rows: Rows, batch: Batch, before: int, log: ReadingLog) -> tuple[Rows, Batch]:
    """The rows and cells with a time, a vehicle and a position. ``before`` rows came earlier."""
    if not (unusable := _unusable(rows)):
        return rows, batch
    bad = np.logical_or.reduce(list(unusable.values()))
    place = f"data row {before + int(bad.argmax()) + 1:,}, not counting empty ones"
    log.first_unusable = log.first_unusable or place
    log.skipped.update({reason: int(which.sum()) for reason, which in unusable.items()})
    return take(rows, ~bad), {role: series.filter(~bad) for role, series in batch.items()}


def _batches(table: Table, columns: dict[str, InputColumn]) -> Iterator[dict[str, pl.Series]]:
    """Cells by role, without the rows that are empty throughout."""
    for batch in table.batches([column.index for column in columns.values()]):
        cells = dict(zip(columns, batch, strict=True))
        for role, series in cells.items():
            unreadable = series.dtype.is_nested() or series.dtype in (pl.Binary, pl.Object)
            if role == "pseudonym" and series.dtype == pl.Binary:
                cells[role] = series.bin.encode("hex")
            elif (unreadable or series.dtype == pl.Duration) and is_optional(role):
                cells[role] = pl.repeat(None, len(series), dtype=pl.String, eager=True)
            elif unreadable:
                raise InputError(
                    f"the column {columns[role].label!r} holds {series.dtype.base_type()} values. "
                    f"Name one with numbers or text, as in {argument('columns', {role: 'NAME'})}."
                )
            if series.dtype == pl.Null or (
                role not in _CODED_ROLES and series.dtype in (pl.Categorical, pl.Enum)
            ):
                cells[role] = series.cast(pl.String)
        if is_empty(cells["time"]).any():
            empty = (is_empty(series) for role, series in cells.items() if not is_optional(role))
            filled = ~pl.select(pl.all_horizontal(*empty)).to_series()
            cells = {role: series.filter(filled) for role, series in cells.items()}
        if len(cells["time"]):
            yield cells


def _span(stored: Iterable[Stored]) -> tuple[float, float]:
    ends = [(time.min(), time.max()) for time in (block.column("time") for block in stored)]
    return min(first for first, _ in ends), max(last for _, last in ends)


def _with_running_time(recording: RawRecording, spool: Spool, log: ReadingLog) -> RawRecording:
    """The same recording with a time that keeps counting, if its own returns to zero."""

    def blocks() -> Iterator[Rows]:
        return (block.get() for block in recording.stored)

    cycle: float | None = COUNTERS_MS.get(recording.columns["time"].name)
    if cycle and "time" not in recording.units:
        recording = replace(recording, units=recording.units | {"time": unit("time", "ms")})
    if not cycle or recording.units["time"].name != "ms" or recording.span[1] > 65_535:
        cycle = None if recording.clock_only else find_cycle(blocks, recording.span)
    if not cycle:
        return recording
    in_turn = vehicles_come_in_turn(blocks(), len(recording.names))
    stored = [Stored.put(spool, rows) for rows in unwrapped(blocks(), cycle, in_turn=in_turn)]
    span = _span(stored)
    if span != recording.span:
        log.note(f"The time returns to zero at {cycle:,.12g}, and was counted on from there.")
    if in_turn:
        log.note(
            "The rows are sorted by vehicle and the time wraps, so each vehicle was taken to start within "
            "half a cycle of the one before. Rows in the order of their arrival leave no such doubt."
        )
    return replace(recording, stored=stored, span=span)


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


def record(
    table: Table, options: Options, spool: Spool, log: ReadingLog, report: Callable[[], None]
) -> RawRecording:
    """Read the table once, into ``spool``. Positions go under ``x,y``, even if they are ``lon,lat``."""
    columns = choose_columns(table, options.columns, log)
    if options.all_road_users:
        columns = {role: column for role, column in columns.items() if role not in ("class", "lane", "edge")}
    if "trip" in columns and columns.get("vehicle", columns["trip"]).index == columns["trip"].index:
        del columns["trip"]
    keep = {f"keep {name}": table.header.require("keep", name, argument("keep")) for name in options.keep}
    reuse = {f"reuse {n}": c for n, c in enumerate(table.header.usual("reuse")) if "vehicle" in columns}
    wanted = columns | reuse | keep
    batches = _batches(table, wanted)
    head = _head(batches, log)
    top = {role: pl.concat([b[role] for b in head], how="vertical").head(HEAD_ROWS) for role in wanted}
    cells = Cells(top, wanted, table.header.dialect, options, log)
    head[0] = {role: series.slice(cells.unit_rows) for role, series in head[0].items()}

    ids, motor_vehicles = Ids(), MotorVehicles(columns, log)
    coded = {"pseudonym": Ids(), "trip": Ids()}
    kept: list[pl.DataFrame] = []
    stored, span, seen = [], (np.inf, -np.inf), 0
    filled = {"lat", "lon", "date", "week", "class", "lat_side", "lon_side"}
    for batch in itertools.chain(head, batches):
        if not len(batch["time"]):
            continue
        rows, vehicle = cells.numbers(batch), batch.get("vehicle")
        if vehicle is None:
            rows["vehicle"] = ids.codes(pl.Series([0])).repeat(len(batch["time"]))
        else:
            if reuse:
                marks = (pl.lit(pl.Series(cells.parse(role, batch))).cast(pl.String) for role in reuse)
                vehicle = pl.select(
                    pl.concat_str(pl.lit(as_text(vehicle)), *marks, separator=_ID_SEPARATOR)
                ).to_series()
            rows["vehicle"] = ids.codes(vehicle)
        rows |= {role: codes.codes(batch[role]) for role, codes in coded.items() if role in batch}
        if keep:
            rows[KEPT_ROW] = seen + np.arange(float(count(rows)))
            kept.append(pl.DataFrame(dict(zip(options.keep, (batch[role] for role in keep), strict=True))))
        (rows, batch), seen = _usable(rows, batch, seen, log), seen + count(rows)
        if count(rows) and count(rows := motor_vehicles.of_batch(rows, batch)):
            filled |= {role for role in rows.keys() - filled if not np.isnan(rows[role]).all()}
            stored.append(Stored.put(spool, rows))
            span = min(span[0], rows["time"].min()), max(span[1], rows["time"].max())
        report()
    stored = list(motor_vehicles.of_whole(stored, spool))
    if not stored:
        raise nothing_left(log.skipped)
    if log.skipped[SUMO_PERSON] or log.skipped[NOT_A_MOTOR_VEHICLE]:
        (names, rank), span = _names_in_use(ids, stored), _span(stored)
    else:
        names, rank = ids.names()
    if reuse:
        names = _numbered_if_reused(names, log)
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
        coded={role: codes.by_code() for role, codes in coded.items()},
        zone=cells.zone,
        labels=table.header.labels,
        kept=kept,
        in_pixels=cells.in_pixels,
    )
    return _with_running_time(recording, spool, log)
