"""How a table writes its values, as its first rows show, and those values as numbers."""

import re

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats
from mixlane.errors import InputError, argument
from mixlane.io.infer.clocks import DAY_S, WEEK_S, counts_within_week, gps_to_unix
from mixlane.io.infer.starts import Starts
from mixlane.io.parsing.degrees import DegreeStyle, from_minutes, look_like_minutes, south_or_west
from mixlane.io.parsing.numbers import (
    NumberStyle,
    decimal_beside_thousands,
    decimal_mark,
    is_blank,
    unit_in_cells,
)
from mixlane.io.parsing.times import UNIX_TIME, StampStyle, seconds_of
from mixlane.io.schema.columns import QUANTITY_OF, ROLES, InputColumn
from mixlane.io.schema.dialects import Dialect
from mixlane.io.schema.options import Options
from mixlane.io.schema.table import ReadingLog
from mixlane.io.schema.units import PIXELS, Unit, find_unit, unit
from mixlane.traffic.rows import Rows

HEAD_ROWS = 2000
_SEC_MARK_UNAVAILABLE = 65_535
_POSSIBLE_METRES = {"length": (0.0, 100.0), "width": (0.0, 6.05), "z": (-409.5, 6000.0)}
"""ETSI's and SAE's codes for "out of range" and "unavailable" lie just beyond these bounds."""
_EXTENTS = {"x": "x_extent", "y": "y_extent"}

Batch = dict[str, pl.Series]


def is_optional(role: str) -> bool:
    """Whether a role adds nothing to the state, so that cells which cannot be read do no harm."""
    return role not in (*ROLES, *_EXTENTS.values()) and not role.startswith("reuse")


def _has_numbers(cells: pl.Series) -> bool:
    return bool(cells.cast(pl.String).str.contains(r"\d").any())


def _without_redundant(
    head: Batch, columns: dict[str, InputColumn], options: Options
) -> dict[str, InputColumn]:
    """The columns that are needed where a table says the same thing in two ways."""
    chosen = {role for role, name in options.columns.items() if name}
    spare = set()
    if {"x", "lat"} <= columns.keys():
        # Some sets give latitude in radians under the same name, and no road lies that near 0°, 0°.
        lat, lon = (
            np.abs((DegreeStyle.of(head[role]) or NumberStyle()).parse(head[role])) for role in ("lat", "lon")
        )
        degrees = ((lat > np.pi / 2) | (lon > np.pi)).any() or not _has_numbers(head["x"])
        metric = chosen & {"x", "y"} or options.crs or not degrees
        spare |= {"lat", "lon"} if metric and not chosen & {"lat", "lon"} else {"x", "y"}
    for vector, scalars in (("vx", "vy"), ("speed",)), (("ax", "ay"), ("acceleration",)):
        if chosen & set(scalars) and not chosen & set(vector):
            spare |= set(vector)
        elif vector[0] in columns and _has_numbers(head[vector[0]]):
            spare |= set(scalars)
    if not {"speed", "acceleration"} & (columns.keys() - spare):
        spare.add("heading")
    return {role: column for role, column in columns.items() if role not in spare}


def _units_row(head: Batch) -> dict[str, str]:
    """By role, the cells of a first row that holds units in place of values."""
    first = {
        role: cells[0]
        for role, cells in head.items()
        if role in QUANTITY_OF and role in ROLES and cells.dtype == pl.String
    }
    texts = {role: (text or "").strip().strip("[]()") for role, text in first.items()}
    named = any(find_unit(QUANTITY_OF[role], text) for role, text in texts.items())
    return texts if named and not any(text.lstrip("-")[:1].isdigit() for text in texts.values()) else {}


class Cells:
    """Turns a table's cells into numbers, in the notation that its first rows show."""

    def __init__(
        self,
        head: Batch,
        columns: dict[str, InputColumn],
        dialect: Dialect,
        options: Options,
        log: ReadingLog,
    ) -> None:
        units_row = _units_row(head)
        self.unit_rows = int(bool(units_row))
        head = {role: cells.slice(self.unit_rows) for role, cells in head.items()}
        others = {role: column for role, column in columns.items() if is_optional(role)}
        self.columns = _without_redundant(
            head, {r: c for r, c in columns.items() if r not in others}, options
        )
        self._stamps: StampStyle | None = None
        self.starts: Starts | None = None
        self.in_pixels, time = False, head["time"]
        if time.dtype == pl.String:
            self._stamps = StampStyle.of(
                time, options.units["time"].name if "time" in options.units else None
            )
        # A spreadsheet stores a time of day as a moment in 1899.
        in_1899 = time.dtype == pl.Datetime and (time.dt.year() < 1900).all()
        self._no_date = time.dtype == pl.Time or in_1899 or bool(self._stamps and not self._stamps.dated)
        self.clock_only, timed = self._no_date, self._stamps is not None or time.dtype.is_temporal()
        self._no_date |= time.dtype == pl.Duration
        self.zone = self._stamps.zone if self._stamps else getattr(time.dtype, "time_zone", None)
        self.zone = None if self.zone == "UTC" else self.zone
        if self._stamps and self._stamps.doubtful_zone:
            log.note(
                f"The time zone {self._stamps.doubtful_zone} is unknown or has several meanings, so "
                "all times may be off by the same hours. An offset such as +01:00 leaves no doubt."
            )

        numeric = [role for role in self.columns if role not in ("vehicle", "date", "time" if timed else "")]
        common_mark = decimal_mark([head[role] for role in numeric])
        # Whole positions below 1,000 show what their marks mean only once they pass that.
        self._small = {
            role: head[role].unique()
            for role in ("x", "y")
            if role in numeric and not common_mark and head[role].dtype == pl.String
        }
        self._styles: dict[str, NumberStyle | DegreeStyle] = {}
        self.units = {quantity: unit(quantity, name) for quantity, name in dialect.units.items()}
        if "lat" in self.columns and not self.units.get("position", Unit("m")).is_degrees:
            self.units["position"] = unit("position", "deg")
        stated: dict[str, Unit] = {}
        for role in numeric:
            suffix = unit_in_cells(head[role], QUANTITY_OF[role]) if role in QUANTITY_OF else ""
            self._styles[role] = NumberStyle(decimal_mark([head[role]]) or common_mark, suffix)
            if role in ("lat", "lon") and (marked := DegreeStyle.of(head[role])):
                self._styles[role] = marked
            text = suffix or self.columns[role].unit or units_row.get(role, "")
            if role in ("x", "y") and re.search("pixel|image|img", self.columns[role].name):
                text = text or "px"
            self.in_pixels |= text.casefold() in PIXELS
            if role == "time" and not text and find_unit("time", self.columns[role].name):
                text = self.columns[role].name.removeprefix("seconds")
            if text and role in QUANTITY_OF and QUANTITY_OF[role] not in options.units:
                self._state_unit(role, text, stated, log)
        self.units |= stated | options.units
        if timed:
            self.units["time"] = Unit("clock time" if self.clock_only else "date and time")
        if "lat" in self.columns and not self.units["position"].is_degrees:
            self.units["position"] = unit("position", "deg")
        self._log = log
        self._find_thousands(head)
        if not any(getattr(style, "decimal", None) for style in self._styles.values()) and any(
            head[role].cast(pl.String).str.contains(r"\d,\d").any() for role in numeric
        ):
            log.note("Commas in numbers such as 1,234 were read as decimal marks.")
        self._check_readable(head, log)
        self.columns |= others
        for role in others.keys() & {"length", "width", "z", "week"}:
            suffix = unit_in_cells(head[role], "size")
            self._styles[role] = NumberStyle(decimal_mark([head[role]]) or common_mark, suffix)
        self._scales = {
            role: self._length_unit(role, head, options).scale for role in others.keys() & QUANTITY_OF.keys()
        }
        self._settle_week(head, options)
        self._settle_start(head, options, log)
        self._in_minutes = "position" not in options.units and self._are_minutes(head)
        if self._in_minutes:
            log.note("Latitudes and longitudes were read as degrees and minutes, as in NMEA's 4807.038.")

    @property
    def settled(self) -> bool:
        """Whether the head has shown all, so that no batch changes how later ones are read."""
        return not (self._small or self.starts or self.unit_rows)

    def _find_thousands(self, batch: Batch) -> None:
        for role, earlier in list(self._small.items()):
            if batch[role].str.contains_any([",", "."]).any():
                del self._small[role]
                if decimal := decimal_beside_thousands(pl.concat([earlier, batch[role].unique()])):
                    self._styles[role] = NumberStyle(decimal)
                    self._log.note(
                        "Marks in whole positions such as 1,234 or 1.234 were read as parting thousands."
                    )

    def _length_unit(self, role: str, head: Batch, options: Options) -> Unit:
        """The unit of a length, width or height. If nothing states one, it is that of x and y."""
        quantity = QUANTITY_OF[role]
        own = find_unit(quantity, unit_in_cells(head[role], quantity) or self.columns[role].unit)
        axes = self.units.get("position", Unit("m"))
        return (
            options.units.get(quantity)
            or own
            or self.units.get(quantity)
            or (Unit("m") if axes.is_degrees else axes)
        )

    def _settle_week(self, head: Batch, options: Options) -> None:
        """Keep the column of GPS weeks only if the time counts within the week."""
        self._week_scale = 1.0
        if not (week := self.columns.get("week")):
            return
        time = self.columns["time"]
        paired = "week" in options.columns or counts_within_week(week.name, time.name)
        latest = np.fmax.reduce(self.parse("time", head), initial=0)
        guessed = "ms" if latest > WEEK_S or time.name == "itow" else "s"
        self._week_scale = self.units.get("time", unit("time", guessed)).scale
        if (
            paired
            and "time" in self._styles
            and latest * self._week_scale <= WEEK_S
            and _has_numbers(head["week"])
        ):
            self.units["time"] = Unit("GPS week and time of week")
        else:
            del self.columns["week"]

    def _are_minutes(self, head: Batch) -> bool:
        """Whether degrees are written as NMEA's ddmm.mmmm. Only a table with hemispheres is suspected."""
        if "lat" not in self.columns or not ("lat_side" in self.columns or DegreeStyle.of(head["lat"])):
            return False
        return look_like_minutes(self.parse("lat", head), self.parse("lon", head))

    def _signed(self, role: str, values: Floats, batch: Batch) -> Floats:
        """Latitudes or longitudes, negative where another column or their label says south or west."""
        values = from_minutes(values) if self._in_minutes else values
        if f"{role}_side" in self.columns:
            return np.where(south_or_west(batch[f"{role}_side"], role), -np.abs(values), values)
        labelled = re.fullmatch(r"(?i)(°|deg|degrees)?[ _]?(s|south|w|west)", self.columns[role].unit)
        return -np.abs(values) if labelled else values

    def _settle_start(self, head: Batch, options: Options, log: ReadingLog) -> None:
        """Keep the column ``date`` unless the times are whole by themselves."""
        column, time = self.columns.pop("date", None), self.parse("time", head)
        dated = 2 * (time > UNIX_TIME / 2).sum() > np.isfinite(time).sum()
        if not column or "week" in self.columns or np.isnan(time).all() or not head["date"].count():
            return
        chosen = "date" in options.columns
        starts = Starts(
            head, column, options, log, strict=self.clock_only and (chosen or column.name == "date")
        )
        start = starts.seconds(head)
        if np.isnan(start).all() or (dated and not (chosen and np.nanmax(start) < UNIX_TIME)):
            return
        if head["time"].dtype == pl.String and head["time"].str.contains(r"^0\d{5}(\.\d+)?$").all():
            self.units.setdefault("time", unit("time", "hhmmss"))
        time = time * self.units.get("time", Unit("s")).scale
        starts.whole_days = bool(abs(np.fmin.reduce(time - start % DAY_S)) < np.nanmin(time))
        self.starts, self.columns["date"] = starts, column
        if self.clock_only:
            self.units["time"], self.clock_only = Unit("date and time"), False

    def _state_unit(self, role: str, text: str, stated: dict[str, Unit], log: ReadingLog) -> None:
        quantity, label = QUANTITY_OF[role], self.columns[role].label
        found = find_unit(quantity, text)
        if text.casefold() in PIXELS:
            raise InputError(
                f"{label!r} is in pixels. "
                f"Give the size of one, as in {argument('units', {quantity: '0.05m'})}."
            )
        if found and stated.setdefault(quantity, found) != found:
            raise InputError(
                f"{label!r} is in {found.name} and its partner in {stated[quantity].name}. Convert one."
            )
        if not found and role not in ("time", "lat", "lon"):
            log.note(f"The unit given for {role} is not a known one and was ignored. See --units.")

    def _check_readable(self, head: Batch, log: ReadingLog) -> None:
        for role, column in list(self.columns.items()):
            if role in ("vehicle", "date") or head[role].dtype != pl.String:
                continue
            written = ~is_blank(head[role])
            unreadable = head[role].filter(written & pl.Series(np.isnan(self.parse(role, head))))
            if 2 * len(unreadable) <= written.sum():
                continue
            if role == "heading":  # such as a direction given as "northbound"
                log.note("The heading column holds no numbers and was ignored.")
                del self.columns[role]
                continue
            wanted = "seconds or times as in 2024-05-17T09:30:00.1Z" if role == "time" else "plain numbers"
            raise InputError(
                f"the column {column.label!r} holds {unreadable[0][:40]!r} where {role} is expected. "
                f"Write {wanted}, or name another column with {argument('columns', {role: 'NAME'})}."
            )

    def parse(self, role: str, batch: Batch) -> Floats:
        cells = batch[role]
        if role == "time" and self._stamps:
            return self._stamps.parse(cells)
        if role == "time" and cells.dtype.is_temporal():
            return seconds_of(cells.dt.time() if self._no_date and cells.dtype == pl.Datetime else cells)
        if role == "time" and self.columns[role].name in ("secmark", "dsecond"):
            ticks = self._styles[role].parse(cells)
            return np.where(ticks == _SEC_MARK_UNAVAILABLE, np.nan, ticks)
        if role == "time" and cells.dtype == pl.Float32:
            cells = cells.cast(pl.String)  # 59.9 as it was meant, not 59.900002
        return self._styles[role].parse(cells)

    def numbers(self, batch: Batch) -> Rows:
        """Time and state, with longitude as ``x``, latitude as ``y``, and z in metres as ``level``."""
        self._find_thousands(batch)
        rows, time = {}, batch["time"]
        if self.zone and self._stamps:
            rows["time"], rows["utc_offset"] = self._stamps.with_offsets(time)
        elif self.zone:
            rows["utc_offset"] = seconds_of(time.dt.base_utc_offset() + time.dt.dst_offset())
        for role in self.columns:
            if role in (*QUANTITY_OF, *_EXTENTS.values()) and role not in rows:
                rows[role] = self.parse(role, batch)
        if self.starts and self._no_date:
            rows["time"] = rows["time"] + self.starts.seconds(batch)
        elif self.starts:  # the unit of the times is settled later
            rows["start"] = self.starts.seconds(batch)
            rows["time"] = np.where(np.isnan(rows["start"]), np.nan, rows["time"])
        for role, scale in self._scales.items():
            metres, (low, high) = rows.pop(role) * scale, _POSSIBLE_METRES[role]
            rows["level" if role == "z" else role] = np.where(
                (metres > low) & (metres < high), metres, np.nan
            )
        if "week" in self.columns:
            rows["time"] = gps_to_unix(self.parse("week", batch), rows["time"] * self._week_scale)
        if "lat" in rows:
            rows["x"], rows["y"] = (self._signed(role, rows.pop(role), batch) for role in ("lon", "lat"))
        for axis, extent in _EXTENTS.items():
            if extent in rows:  # the position is the corner of a box
                rows[axis] = rows[axis] + np.nan_to_num(rows.pop(extent)) / 2
        return rows
