"""JSON, JSON lines and GeoJSON, as a table whose dotted labels are the paths to the values."""

import functools
import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from mixlane.io.parsing.input_file import InputFile
from mixlane.io.parsing.json_records import Record, json_records, text_of
from mixlane.io.readers import bsm, veremi
from mixlane.io.schema.columns import OF_SOMETHING_ELSE, Header
from mixlane.io.schema.table import MAX_COLUMNS, PREVIEW_ROWS, Table, record_table

_SEARCHED_RECORDS = 1000
_DEEPEST = 12
_POSITION = re.compile(r"(?i:lat(itude)?|x|easting|coordinates|polyline|latlng|latlon)(?:[_A-Z]\w{0,3})?$")
_Row = dict[str, str | None]


def recognises(file: InputFile) -> bool:
    return bool(re.match(r'\{|\[\s*(\{|\[|\]|$)|(.*\n){1,2}\{\s*"|[^{"\n]{1,200}\{\s*"', file.start))


@functools.lru_cache(4096)
def _is_position(label: str) -> bool:
    words = re.sub("(?<=[a-z])(?=[A-Z])", "_", label[-200:])
    found = (
        at for at in range(len(words)) if not words[at - 1 : at].isalpha() and _POSITION.match(words, at)
    )
    return any(not OF_SOMETHING_ELSE.search(words[:at]) for at in found)


def _list_text(values: Any, depth: int = 3) -> str:
    if isinstance(values, list) and depth:
        return f"[{','.join(_list_text(value, depth - 1) for value in values)}]"
    return text_of(values) or ""


def _flatten(record: Record, prefix: str, row: _Row, lists: dict[str, list[Any]]) -> None:
    """Put the record's values in ``row`` under dotted labels, and its lists of records in ``lists``."""
    for key, value in record.items():
        label = prefix + (text_of(key) or "")
        if isinstance(value, dict):
            if label.count(".") < _DEEPEST:
                _flatten(value, label + ".", row, lists)
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            lists[label] = value
        elif value is not None and value != []:
            row[label] = str(value).lower() if isinstance(value, bool) else _list_text(value)


def _rows(record: Record, prefix: str = "") -> list[_Row]:
    """Return the record as one row, or as a row for each entry of the lists that hold its positions."""
    row: _Row = {}
    lists: dict[str, list[Any]] = {}
    _flatten(record, prefix, row, lists)
    if not lists or prefix.count(".") >= _DEEPEST or any(map(_is_position, row)):
        return [row]
    found = {}
    for label, entries in lists.items():
        inner = [one for entry in entries if isinstance(entry, dict) for one in _rows(entry, f"{label}.")]
        if any(_is_position(key) for one in inner for key in one):
            found[label] = inner
    if len(found) > 1:  # such as a list for each vehicle, under its id
        return [
            row
            | {f"{prefix}key": label}
            | {prefix + key[len(label) + 1 :]: cell for key, cell in one.items()}
            for label, inner in found.items()
            for one in inner
        ]
    return [row | one for inner in found.values() for one in inner] or [row]


def _features(record: Record) -> Iterator[Record]:
    """Yield GeoJSON's features with their properties as plain members, and any other record as it is."""
    features = record.get("features") if isinstance(record.get("features"), list) else [record]
    for feature in features or ():
        if not isinstance(feature, dict) or not isinstance(shape := feature.get("geometry"), dict):
            yield feature if isinstance(feature, dict) else {}
            continue
        own = feature.get("properties")
        rest = {key: value for key, value in feature.items() if key not in ("type", "properties", "geometry")}
        outer = {} if feature is record else {"collection": record.get("properties")}
        points = shape.get("coordinates") if shape.get("type") != "Polygon" else None
        yield (own | {"feature": rest} if isinstance(own, dict) else rest) | outer | {"coordinates": points}


def read(file: InputFile) -> list[Table]:
    records = json_records(file.text(), file.log)
    seen = list(itertools.islice(records, 1))
    for number in range(_SEARCHED_RECORDS):
        if number == len(seen):
            break
        for standard in veremi, bsm:
            if standard.is_record(seen[number]):
                return [standard.read_records(itertools.chain(seen, records), file)]
        if not any(_is_position(label) for row in _rows(seen[number]) for label in row):
            seen += itertools.islice(records, 1)
    rows = (
        row for record in itertools.chain(seen, records) for one in _features(record) for row in _rows(one)
    )
    first = list(itertools.islice(rows, PREVIEW_ROWS))
    labels = list(dict.fromkeys(label for row in first for label in row))[:MAX_COLUMNS]
    table = record_table("JSON", Header(labels), itertools.chain(first, rows))
    crs = re.search(r'"crs"\s*:\s*\{[^}]*?"name"\s*:\s*"([^"]*:[^"]*)"', file.start)
    places = frozenset(filter(_is_position, labels))
    return [
        replace(table, crs=crs and crs[1], notation=places, empty=not places and len(first) < PREVIEW_ROWS)
    ]
