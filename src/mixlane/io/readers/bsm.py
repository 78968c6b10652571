"""Basic Safety Messages (SAE J2735) as the US DOT publishes them, in JSON or flattened into a table.

Values are either decoded to degrees and metres, or still the standard's whole numbers.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats
from mixlane.etsi.its_time import StuckClocks
from mixlane.io.parsing.ids import Ids
from mixlane.io.parsing.input_file import InputFile
from mixlane.io.parsing.json_records import Record, text_of
from mixlane.io.parsing.numbers import NumberStyle, are_tenths_of_microdegrees
from mixlane.io.parsing.times import StampStyle, seconds_of
from mixlane.io.schema.columns import Header, plain
from mixlane.io.schema.dialects import GENERAL, Dialect
from mixlane.io.schema.options import Options
from mixlane.io.schema.table import ReadingLog, Table, record_table, with_derived_columns
from mixlane.traffic.table import TOP_SPEED

_FIELDS = {
    "vehicle": "id",
    "lat": "(position)?lat(itude)?",
    "lon": "(position)?lon(g|gitude)?",
    "speed": "speed",
    "heading": "heading",
    "acceleration": "accelset(accel)?long",
    "length": "(size)?length",
    "width": "(size)?width",
    "sec_mark": "secmark",
}
"""By role, the field's name within the core data, in lower case and without punctuation."""
_STAMPS = ("generatedat", "odereceivedat", "receivedat")
"""The endings of the names of the full times in the metadata, best first."""
_DECODED_UNITS = {"heading": "deg", "size": "cm"}
_RAW_UNITS = {
    "position": "1e-7deg",
    "speed": "0.02m/s",
    "heading": "0.0125deg",
    "acceleration": "0.01m/s2",
    "size": "cm",
}
_JSON_PATHS = {
    "coreData.id": ["id"],
    "coreData.secMark": ["secMark"],
    "coreData.lat": ["position.latitude", "lat"],
    "coreData.long": ["position.longitude", "long"],
    "coreData.speed": ["speed"],
    "coreData.heading": ["heading"],
    "coreData.accelSet.long": ["accelSet.accelLong", "accelSet.long"],
    "coreData.size.length": ["size.length"],
    "coreData.size.width": ["size.width"],
}
_JSON_STAMPS = ("recordGeneratedAt", "generatedAt", "odeReceivedAt", "receivedAt")
_EVENT_PATHS = {
    "id": "id",
    "time": "T_s",
    "x": "X_m",
    "y": "Y_m",
    "speed": "speed_mps",
    "heading": "heading_deg",
    "acceleration": "accelSet.long_mpss",
    "length": "size.length",
    "width": "size.width",
}
_EVENTS = Dialect(
    "BSM events",
    names={"date": "event"},
    units={"time": "s", **_DECODED_UNITS},
    heading="compass",
    fixed_units=True,
)
"""New York's pilot counts time and place from each warning, so each event is put on a day of its own."""
_CLOCK_ERROR_S = 2.0
_TIME = "time of secMark"
_LAST_SEC_MARK = 60_999
"""Milliseconds into a minute with a leap second. Later values are reserved, or say "unavailable"."""


def _core_data(value: Any, depth: int = 6) -> Record | None:
    """A BSM's core data, wherever the version of the format puts it."""
    if not isinstance(value, dict) or not depth:
        return None
    if isinstance(core := value.get("coreData"), dict):
        return core
    return next(filter(None, (_core_data(inner, depth - 1) for inner in value.values())), None)


def _at(value: Any, path: str) -> str | None:
    for key in path.split("."):
        value = value.get(key) if isinstance(value, dict) else None
    return text_of(value)


def is_record(record: Record) -> bool:
    return bool(_core_data(record)) or isinstance(record.get("bsmList"), list)


def _flattened(records: Iterator[Record], log: ReadingLog) -> Iterator[dict[str, str | None]]:
    for record in records:
        if (core := _core_data(record)) is None:
            log.skipped["record that is no BSM"] += 1
            continue
        row = {label: _at(core, paths[0]) or _at(core, paths[-1]) for label, paths in _JSON_PATHS.items()}
        stamps = [_at(record, f"metadata.{key}") for key in _JSON_STAMPS]
        yield row | {"generatedAt": stamps[0] or stamps[1], "receivedAt": stamps[2] or stamps[3]}


def _events(records: Iterator[Record], name: str) -> Iterator[dict[str, str | None]]:
    number, header = 0, None
    for record in records:
        # An event with a very long list comes as one record for each entry, all with the same header.
        number += header is None or record.get("eventHeader") is not header
        header, messages = record.get("eventHeader"), record.get("bsmList")
        for message in messages if isinstance(messages, list) else [None]:
            core = _core_data(message)
            yield {"event": f"{name!a} {number}"} | {
                label: _at(core, at) for label, at in _EVENT_PATHS.items()
            }


def read_records(records: Iterator[Record], file: InputFile) -> Table:
    """Return the flat table of the records, which :func:`as_bsm` then takes like any other."""
    if '"bsmList"' in file.start:
        return record_table("JSON", Header(("event", *_EVENT_PATHS), _EVENTS), _events(records, file.name))
    return record_table(
        "JSON", Header((*_JSON_PATHS, "generatedAt", "receivedAt")), _flattened(records, file.log)
    )


class _FixTimes:
    """Joins the coarse or late time of the metadata to secMark, the milliseconds within the minute."""

    def __init__(self, stamps: pl.Series, order: str, degrees_per_unit: float, *, late: bool) -> None:
        """With ``late``, the stamps are the times at which the messages were received."""
        self._style = StampStyle.of(stamps, order) if stamps.dtype == pl.String else None
        self._ids, self._stuck_clocks = Ids(), StuckClocks()
        self._late, self._metres_per_unit = late, 111_000 * degrees_per_unit
        self._latest = pl.DataFrame()

    def _seconds(self, stamps: pl.Series) -> Floats:
        if self._style or stamps.dtype.is_temporal():
            return self._style.parse(stamps) if self._style else seconds_of(stamps)
        numbers = NumberStyle().parse(stamps)
        return np.where(numbers > 1e11, numbers / 1000, numbers)

    def _followed(self, rows: pl.DataFrame) -> Floats:
        """Follow each sender's secMark for as long as it drives on, and put no fix after its arrival.

        ``fix`` holds the latest time that each message alone allows.
        """
        given = len(rows)
        rows = pl.concat([self._latest, rows], how="diagonal").with_row_index().sort("sender", "index")
        step = (pl.col("fix").diff() + 30) % 60 - 30
        moved = self._metres_per_unit * (pl.col("lat").diff().abs() + pl.col("lon").diff().abs() / 2)
        # Standing still shows nothing, so then the arrivals must agree.
        agrees = (moved > step.abs()) | (pl.col("fix").diff().abs() < 30) | (step.abs() <= _CLOCK_ERROR_S)
        linked = (pl.col("sender").diff() == 0) & (moved <= TOP_SPEED * step.abs() + 20) & agrees
        rows = rows.with_columns(run=(~linked.fill_null(False)).cum_sum(), gone=step.fill_null(0).cum_sum())
        start, earlier = pl.col("fix") - pl.col("gone"), pl.col("index") < len(rows) - given
        start = start.filter(earlier).first().fill_null(start.min()).over("run")
        rows = rows.with_columns(fix=(start + pl.col("gone")).round(3)).sort("index")
        self._latest = rows.select("sender", "fix", "lat", "lon").unique("sender", keep="last")
        return rows["fix"].tail(given).to_numpy()

    def __call__(self, batch: list[pl.Series]) -> list[pl.Series]:
        if not len(batch[0]):
            return [pl.Series(dtype=pl.Float64)]
        logged, sender = self._seconds(batch[0]), self._ids.codes(batch[1])
        sec_mark, lat, lon = (NumberStyle().parse(cells) for cells in batch[2:])
        stuck, first_heard = self._stuck_clocks.find(sender, sec_mark, lat + 1j * lon, logged)
        usable = (sec_mark >= 0) & (sec_mark <= _LAST_SEC_MARK) & ~stuck & ~np.isnan(logged)
        minutes = (logged - sec_mark / 1000) / 60
        if not (logged % 60 > 0).any():  # the stamps have no seconds
            minutes = logged / 60
        elif self._late:
            minutes = np.floor(minutes + _CLOCK_ERROR_S / 60)
        fix = np.rint(minutes) * 60 + sec_mark / 1000
        if self._late and usable.any():
            rows = pl.DataFrame({"sender": sender, "fix": fix, "lat": lat, "lon": lon}, nan_to_null=True)
            fix[usable] = self._followed(rows.filter(usable))
        return [pl.Series(np.where(usable, fix, first_heard))]


def as_bsm(table: Table, options: Options) -> Table:
    """The table with J2735's names, units and time if it holds BSMs, or else as it is."""
    names = [plain(label[:200]) for label in table.header.labels]
    if table.header.dialect is not GENERAL or not any(name.endswith("secmark") for name in names):
        return table
    prefix = ".*coredata" if any("coredata" in name for name in names) else ""
    where = {
        role: index
        for role, field in _FIELDS.items()
        for index, name in reversed(list(enumerate(names)))
        if re.fullmatch(prefix + field, name)
    }
    if not {"vehicle", "lat", "lon", "sec_mark"} <= where.keys() or not (cells := table.preview()):
        return table
    if any(cells[index].dtype.is_nested() or cells[index].dtype == pl.Binary for index in where.values()):
        return table
    raw = are_tenths_of_microdegrees(cells[where["lat"]])
    stamps = [
        i for ending in _STAMPS for i, name in enumerate(names) if name.endswith(ending) and cells[i].count()
    ]
    if not (prefix or raw or stamps):
        return table
    roles = dict.fromkeys(("z", "class", *_FIELDS), "") | {
        role: names[index] for role, index in where.items()
    }
    dialect = Dialect(
        "BSM", names=roles, units=_RAW_UNITS if raw else _DECODED_UNITS, heading="compass", fixed_units=True
    )
    if not stamps:
        labels = [
            ("secMark" if index == where["sec_mark"] else label)
            for index, label in enumerate(table.header.labels)
        ]
        return replace(table, header=Header(labels, dialect))
    order = options.units["time"].name if "time" in options.units else "mdy"
    sources = [stamps[0], *(where[role] for role in ("vehicle", "sec_mark", "lat", "lon"))]
    times = _FixTimes(
        cells[stamps[0]], order, 1e-7 if raw else 1, late=names[stamps[0]].endswith("receivedat")
    )
    dialect = replace(dialect, names=roles | {"time": plain(_TIME)})
    # A fix's time depends on the rows before it, so the table cannot be read in sections.
    return replace(with_derived_columns(table, [_TIME], sources, times, dialect), preview=list, sections=list)
