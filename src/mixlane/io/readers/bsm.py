"""Basic Safety Messages (SAE J2735) as the US DOT publishes them, in JSON or flattened into a table.

Values are either decoded to degrees and metres, or still the standard's whole numbers.
"""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats
from mixlane.etsi.its_time import StuckClocks
from mixlane.io.parsing.ids import Ids
from mixlane.io.parsing.json_records import Record, text_of
from mixlane.io.parsing.numbers import NumberStyle, are_tenths_of_microdegrees
from mixlane.io.parsing.times import StampStyle, seconds_of
from mixlane.io.schema.columns import Header, plain
from mixlane.io.schema.dialects import GENERAL, Dialect
from mixlane.io.schema.options import Options
from mixlane.io.schema.table import PREVIEW_ROWS, ReadingLog, Table, record_batches, with_derived_columns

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
_JSON_STAMP = "metadata.recordGeneratedAt"
_TIME = "time of secMark"
_LAST_SEC_MARK = 60_999
"""Milliseconds into a minute with a leap second. Later values are reserved, or say "unavailable"."""


def core_data(value: Any, depth: int = 6) -> Record | None:
    """A BSM's core data, wherever the version of the format puts it."""
    if not isinstance(value, dict) or not depth:
        return None
    if isinstance(core := value.get("coreData"), dict):
        return core
    return next(filter(None, (core_data(inner, depth - 1) for inner in value.values())), None)


def _at(value: Any, path: str) -> str | None:
    for key in path.split("."):
        value = value.get(key) if isinstance(value, dict) else None
    return text_of(value)


def _flattened(records: Iterator[Record], log: ReadingLog) -> Iterator[dict[str, str | None]]:
    for record in records:
        if (core := core_data(record)) is None:
            log.skipped["record that is no BSM"] += 1
            continue
        row = {label: _at(core, paths[0]) or _at(core, paths[-1]) for label, paths in _JSON_PATHS.items()}
        stamps = (
            _at(record, f"metadata.{key}")
            for key in ("recordGeneratedAt", "generatedAt", "odeReceivedAt", "receivedAt")
        )
        yield row | {_JSON_STAMP: next(filter(None, stamps), None)}


def read_bsm_json(records: Iterator[Record], log: ReadingLog) -> Table:
    """The flat table of the records, which :func:`as_bsm` then takes like any other."""
    labels, rows = (*_JSON_PATHS, _JSON_STAMP), _flattened(records, log)
    first = list(itertools.islice(rows, PREVIEW_ROWS))
    preview = [pl.Series([row[label] for row in first], dtype=pl.String) for label in labels]
    return Table(
        "JSON", Header(labels), record_batches(itertools.chain(first, rows), labels), lambda: preview
    )


class _FixTimes:
    """Joins the coarse or late time of the metadata to secMark, the milliseconds within the minute."""

    def __init__(self, stamps: pl.Series, order: str) -> None:
        self._style = StampStyle.of(stamps, order) if stamps.dtype == pl.String else None
        self._ids, self._stuck_clocks = Ids(), StuckClocks()

    def _seconds(self, stamps: pl.Series) -> Floats:
        if self._style or stamps.dtype.is_temporal():
            return self._style.parse(stamps) if self._style else seconds_of(stamps)
        numbers = NumberStyle().parse(stamps)
        return np.where(numbers > 1e11, numbers / 1000, numbers)

    def __call__(self, batch: list[pl.Series]) -> list[pl.Series]:
        if not len(batch[0]):
            return [pl.Series(dtype=pl.Float64)]
        logged, sender = self._seconds(batch[0]), self._ids.codes(batch[1])
        sec_mark, lat, lon = (NumberStyle().parse(cells) for cells in batch[2:])
        fix = np.rint((logged - sec_mark / 1000) / 60) * 60 + sec_mark / 1000
        stuck, first_heard = self._stuck_clocks.find(sender, sec_mark, lat + 1j * lon, logged)
        usable = (sec_mark >= 0) & (sec_mark <= _LAST_SEC_MARK) & ~stuck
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
    dialect = Dialect("BSM", names=roles, units=_RAW_UNITS if raw else _DECODED_UNITS, heading="compass")
    if not stamps:
        labels = [
            ("secMark" if index == where["sec_mark"] else label)
            for index, label in enumerate(table.header.labels)
        ]
        return replace(table, header=Header(labels, dialect))
    order = options.units["time"].name if "time" in options.units else "mdy"
    sources = [stamps[0], *(where[role] for role in ("vehicle", "sec_mark", "lat", "lon"))]
    dialect = replace(dialect, names=roles | {"time": plain(_TIME)})
    return with_derived_columns(table, [_TIME], sources, _FixTimes(cells[stamps[0]], order), dialect)
