"""JSON as a stream of records: one to a line, perhaps after a log's prefix, or one after another."""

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
_BETWEEN = re.compile(r"[\s,\[\]}]*")
_LONG_LIST = re.compile(r'"([^"\\]{1,100})"\s*:\s*(?=\[\s*\{)')
_END_OF_LIST = re.compile(r"[\s,]*\]")
_LOG_PREFIX = re.compile(r'[^{\["]{0,200}(?=\{)')
_DAMAGED = "damaged JSON record"


def text_of(value: Any) -> str | None:
    """A number or string of a record as a cell, and None for anything else."""
    if not isinstance(value, str):
        return None
    return value if value.isascii() else value.encode(errors="backslashreplace").decode()


def _record_on(line: str) -> Record | None:
    try:
        prefix = _LOG_PREFIX.match(line)
        record = _DECODER.decode(line[prefix.end() if prefix else 0 :].strip().removesuffix(","))
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) else None


def _by_line(text: Iterator[str], log: ReadingLog) -> Iterator[Record]:
    for line in filter(str.strip, lines_of(text, 16 * MAX_LINE)):
        if (record := _record_on(line)) is None:
            log.skipped[_DAMAGED] += 1
        else:
            yield record


def _long_list(text: str, at: int) -> tuple[Record, str, int] | None:
    """Find the list that makes the object at ``at`` too long: the members before it, its key, its start."""
    for key in itertools.islice(_LONG_LIST.finditer(text, at, at + MAX_LINE), 10):
        try:
            _DECODER.raw_decode(text, key.end())
        except (ValueError, RecursionError):
            before = text[at : key.start()].rstrip().removesuffix(",")
            outer = _record_on(before + "}" * (before.count("{") - before.count("}")))
            return None if outer is None else (outer, key[1], key.end() + 1)
    return None


def _in_sequence(text: Iterator[str], log: ReadingLog) -> Iterator[Record]:
    """Yield records that follow each other. One with a very long list is yielded once for each entry."""
    held, number, key = "", 0, None
    outer: Record = {}
    for block in itertools.chain(text, [None]):
        held, at = held + (block or ""), 0
        # Stop while a whole record is sure to be at hand, until the text ends.
        while (start := _BETWEEN.match(held, at).end()) < len(held) - (block is not None) * MAX_LINE:  # type: ignore[union-attr]
            if key and (end := _END_OF_LIST.match(held, at)):  # pass over the members after the list
                held, at, key = '{"":0' + held[end.end() :], 0, ""
                continue
            number += 1
            try:
                record, at = _DECODER.raw_decode(held, start)
            except (ValueError, RecursionError):
                if key is not None or not (found := _long_list(held, start)):
                    raise InputError(
                        f"JSON record {number:,} is damaged, cut short, or longer than the limit of "
                        f"{MAX_LINE:,} characters. Write one record to a line."
                    ) from None
                outer, key, at = found
                continue
            if key == "":
                key = None
            elif isinstance(record, dict):
                yield outer | {key: [record]} if key else record
            else:
                log.skipped[_DAMAGED] += 1
        held = held[at:]
    if key:
        raise InputError(
            f"JSON record {number:,} is the last of a list that is cut short. Write the file again."
        )


def json_records(text: Iterator[str], log: ReadingLog) -> Iterator[Record]:
    """Yield the text's records. A damaged one is counted if it has a line to itself, or else refused."""
    start = ""
    for block in text:
        start += block
        if len(start) > MAX_LINE:
            break
    first_lines = start.lstrip()[: 2 * MAX_LINE].split("\n", 3)[:3]
    in_a_list = start.lstrip().startswith("[")
    by_line = not in_a_list and any(line[:1].strip() and _record_on(line) is not None for line in first_lines)
    return (_by_line if by_line else _in_sequence)(itertools.chain([start], text), log)
