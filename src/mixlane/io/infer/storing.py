"""Turning a table's batches of cells into stored rows of numbers, in one process or in a cluster's tasks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Bools
from mixlane.errors import InputError, argument
from mixlane.io.infer.cells import Batch, Cells, is_optional
from mixlane.io.infer.column_contents import flagged_invalid
from mixlane.io.infer.column_roles import MARK
from mixlane.io.infer.road_users import MotorVehicles
from mixlane.io.parsing.ids import Ids, as_text, text_or_blank
from mixlane.io.parsing.numbers import is_empty
from mixlane.io.readers.recognition import with_known_layout
from mixlane.io.schema.columns import PATH_LABELS, PLACE_IN_FILES, ROLES, InputColumn
from mixlane.io.schema.dialects import Dialect
from mixlane.io.schema.options import Options
from mixlane.io.schema.table import ReadingLog, Section, Table
from mixlane.progress import Progress
from mixlane.traffic.real_fixes import KEPT_ROLES
from mixlane.traffic.row_counts import INVALID
from mixlane.traffic.rows import Rows, Stored, count, take
from mixlane.traffic.site import Shelf, Site
from mixlane.traffic.spool import Spool

_CODED_ROLES = ("vehicle", "pseudonym", "trip", "class")
ROWS_PER_FILE = 2**36
"""A row's PLACE_IN_FILES is its file's number times this, plus its own number."""
ID_SEPARATOR = "\x1f"
"""Joins an id to the cells that tell apart the cars which share it."""


class Storage(NamedTuple):
    """Where a table is read, and where its rows go."""

    site: Site
    shelf: Shelf
    progress: Progress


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
    if PLACE_IN_FILES in batch and not log.first_unusable:
        log.file_number, row = divmod(batch[PLACE_IN_FILES][int(bad.argmax())], ROWS_PER_FILE)
        place = f"data row {row:,}"
    log.first_unusable = log.first_unusable or place
    log.skipped.update({reason: int(which.sum()) for reason, which in unusable.items()})
    return take(rows, ~bad), {role: series.filter(~bad) for role, series in batch.items()}


def batches_of(table: Table, columns: dict[str, InputColumn]) -> Iterator[dict[str, pl.Series]]:
    """Cells by role, without the rows that are empty throughout."""
    by_path = [role for role, column in columns.items() if column.label in PATH_LABELS]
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
            empty = (
                is_empty(series) for role, series in cells.items() if role in ROLES and role not in by_path
            )
            filled = ~pl.select(pl.all_horizontal(*empty)).to_series()
            cells = {role: series.filter(filled) for role, series in cells.items()}
        if len(cells["time"]):
            yield cells


def _as_value(cells: pl.Series) -> pl.Series:
    """A further column in a form whose text reads back as the same numbers."""
    if cells.dtype.is_float():
        return cells.set(~cells.is_finite().fill_null(False), None)
    return cells.cast(pl.Int8) if cells.dtype == pl.Boolean else cells


@dataclass
class StoredRows:
    """The rows of a table so far, and what was learnt from them."""

    motor_vehicles: MotorVehicles
    coded: dict[str, Ids]
    """For the vehicle and the other roles whose cells are stored as codes."""
    blocks: list[Stored] = field(default_factory=list)
    filled: set[str] = field(default_factory=set)
    """The stored columns that are not blank throughout."""
    span: tuple[float, float] = (np.inf, -np.inf)


class _SectionRows(NamedTuple):
    """StoredRows as a task returns them. Its codes mean nothing elsewhere, so their texts come along."""

    blocks: list[Stored]
    filled: set[str]
    span: tuple[float, float]
    texts: dict[str, pl.Series]
    classes: pl.Series
    log: ReadingLog


@dataclass(frozen=True)
class RowReader:
    """Knows which columns are ``wanted`` for which roles, and how their cells are written."""

    wanted: dict[str, InputColumn]
    cells: Cells
    dialect: Dialect
    options: Options
    id_parts: list[str]
    id_separator: str

    def _start(self, log: ReadingLog) -> StoredRows:
        roles = ("vehicle", "pseudonym", "trip", *KEPT_ROLES[: len(self.options.keep)])
        return StoredRows(MotorVehicles(self.wanted, log), {role: Ids() for role in roles})

    def _ids(self, batch: Batch) -> pl.Series:
        if (vehicle := batch.get("vehicle")) is None:
            return pl.zeros(len(batch["time"]), pl.Int64, eager=True)
        if reuse := [role for role in batch if role.startswith("reuse ")]:
            sizes = (pl.lit(pl.Series(self.cells.parse(role, batch))).cast(pl.String) for role in reuse)
            whole = pl.concat_str(pl.lit(as_text(vehicle)), *sizes, separator=ID_SEPARATOR)
            vehicle = pl.select(whole).to_series()
        for role in reversed(self.id_parts):
            vehicle = as_text(batch[role]).fill_null("") + self.id_separator + as_text(vehicle)
        return vehicle

    def store(self, batches: Iterable[Batch], spool: Spool, log: ReadingLog, seen: int = 0) -> StoredRows:
        """``seen`` rows of the table came before these."""
        stored = self._start(log)
        for batch in batches:
            flags = batch.get("valid")
            if (
                flags is not None
                and (bad := flagged_invalid(flags, self.wanted["valid"], self.dialect.valid)).any()
            ):
                log.skipped[INVALID] += int(bad.sum())
                batch = {role: series.filter(~bad) for role, series in batch.items()}
            if not len(batch["time"]):
                continue
            rows, named = self.cells.numbers(batch), batch | {"vehicle": self._ids(batch)}
            named |= {role: _as_value(batch[role]) for role in KEPT_ROLES if role in batch}
            rows |= {role: ids.codes(named[role]) for role, ids in stored.coded.items() if role in named}
            for role in (role for role in batch if role.startswith(MARK)):
                rows[role] = (text_or_blank(batch[role]).hash().to_numpy() >> np.uint64(12)) * 1.0
            (rows, batch), seen = _usable(rows, batch, seen, log), seen + count(rows)
            if count(rows) and count(rows := stored.motor_vehicles.of_batch(rows, batch)):
                stored.filled |= {
                    role for role in rows.keys() - stored.filled if not np.isnan(rows[role]).all()
                }
                stored.blocks.append(Stored.put(spool, rows))
                stored.span = min(stored.span[0], rows["time"].min()), max(stored.span[1], rows["time"].max())
        return stored

    @property
    def divisible(self) -> bool:
        """Whether a batch gives the same rows whatever came before it."""
        return self.cells.settled and not {"edge", "lane"} <= self.wanted.keys()

    def _store_section(self, shelf: Shelf, section: Section) -> _SectionRows:
        with section.open(log := ReadingLog()) as table:
            batches = batches_of(with_known_layout(table, self.options, log), self.wanted)
            stored = self.store(batches, shelf.spool(), log, section.first_row)
        texts = {role: ids.by_code() for role, ids in stored.coded.items()}
        return _SectionRows(
            stored.blocks, stored.filled, stored.span, texts, stored.motor_vehicles.labels, log
        )

    def store_sections(self, sections: list[Section], storage: Storage, log: ReadingLog) -> StoredRows:
        """Have tasks read the table, and join what they learnt."""
        stored, (site, shelf, progress) = self._start(log), storage
        site.check_readable(list(dict.fromkeys(path for section in sections for path in section.paths)))
        for part in site.map(partial(self._store_section, shelf), sections, "Reading", progress):
            recoding = {role: stored.coded[role].codes(own) for role, own in part.texts.items() if len(own)}
            stored.blocks += [replace(block, recoding=recoding) for block in part.blocks]
            stored.filled |= part.filled
            stored.span = min(stored.span[0], part.span[0]), max(stored.span[1], part.span[1])
            stored.motor_vehicles.learn(part.classes)
            log.add(part.log)
        return stored
