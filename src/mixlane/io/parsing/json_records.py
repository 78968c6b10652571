"""JSON as a stream of records: one to a line, one after another, or in one outer list."""

import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

from mixlane.errors import InputError
from mixlane.io.parsing.text import MAX_LINE, lines_of
from mixlane.io.schema.table import ReadingLog

Record = dict[str, Any]
"""Its numbers are kept as text, like the cells of any other table."""

_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
_BETWEEN = re.compile(r"[\s,\[\]]*")
_DAMAGED = "damaged JSON record"


def text_of(value: Any) -> str | None:
    """A number or string of a record as a cell, and None for anything else."""
    if not isinstance(value, str):
        return None
    return value if value.isascii() else value.encode(errors="backslashreplace").decode()


def _record_on(line: str) -> Record | None:
    try:
        record = _DECODER.decode(line.strip().removesuffix(","))
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) else None


def _by_line(text: Iterator[str], log: ReadingLog) -> Iterator[Record]:
    for line in filter(str.strip, lines_of(text)):
        if (record := _record_on(line)) is None:
            log.skipped[_DAMAGED] += 1
        else:
            yield record


def _in_sequence(text: Iterator[str], log: ReadingLog) -> Iterator[Record]:
    held, number = "", 0
    for block in itertools.chain(text, [None]):
        held, at = held + (block or ""), 0
        # Stop while a whole record is sure to be at hand, until the text ends.
        stop = len(held) - (0 if block is None else MAX_LINE)
        while (at := _BETWEEN.match(held, at).end()) < stop:  # type: ignore[union-attr]
            number += 1
            try:
                record, at = _DECODER.raw_decode(held, at)
            except (ValueError, RecursionError):
                raise InputError(
                    f"JSON record {number:,} is damaged, cut short, or longer than the limit of {MAX_LINE:,} "
                    "characters. Write one record to a line."
                ) from None
            if isinstance(record, dict):
                yield record
            else:
                log.skipped[_DAMAGED] += 1
        held = held[at:]


def json_records(text: Iterator[str], log: ReadingLog) -> Iterator[Record]:
    """Yield the text's records. A damaged one is counted if it has a line to itself, or else refused."""
    start = ""
    for block in text:
        start += block
        if len(start) > MAX_LINE:
            break
    first_lines = start.lstrip()[: 2 * MAX_LINE].split("\n", 3)[:3]
    in_a_list = start.lstrip().startswith("[")
    by_line = not in_a_list and any(
        line.startswith("{") and _record_on(line) is not None for line in first_lines
    )
    return (_by_line if by_line else _in_sequence)(itertools.chain([start], text), log)
