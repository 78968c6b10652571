"""NMEA 0183 logs of one satellite receiver: the RMC and GGA sentences."""

import calendar
import datetime
import functools
import itertools
import operator
import re
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import polars as pl

from mixlane.io.parsing.input_file import InputFile
from mixlane.io.parsing.text import line_blocks
from mixlane.io.schema.columns import Header
from mixlane.io.schema.dialects import Dialect
from mixlane.io.schema.table import ReadingLog, Table, frame_batches

_NMEA = Dialect("NMEA", units={"time": "s", "speed": "kn"}, heading="compass")
_SENTENCE = re.compile(r"\$([A-OQ-Z][A-Z](?:RMC|GGA),[^$*\n]{0,1000})(\*[^\s,$]?[^\s,$]?)?")
_DAY = 86400
_BATCH_ROWS = 1 << 15
_SEARCHED_BYTES = 4 << 20
"""How far into another log to look for sentences."""


class _Fix(NamedTuple):
    time: float
    """Seconds into the day."""
    lat: float
    lon: float
    speed: float | None = None
    course: float | None = None
    midnight: int | None = None
    """Unix seconds at the start of the day, which only RMC gives."""


def recognises(file: InputFile) -> bool:
    return "$" in file.start and bool(
        re.search(r"(?m)^[^,\n]{0,40},?\$[A-Z]{2}(RMC|GGA|GSV|GSA|VTG|GLL|TXT),", file.start)
    )


def _holds_sentences(data: bytes) -> bool:
    """Whether whole sentences with a position stand anywhere in some other log."""
    return bool(re.search(rb"\$[A-Z]{2}(RMC|GGA),[0-9.]*,[ -)+-~]{8,120}\*[0-9A-Fa-f]{2}", data))


def _text_between_binary(stream: BinaryIO) -> Iterator[str]:
    """The stream with a line end for each byte that is not printable ASCII, and before each sentence."""
    while data := stream.read(1 << 20):
        yield re.sub(rb"[^ -~]+", b"\n", data).replace(b"$", b"\n$").decode("ascii")


def _degrees(text: str, side: str, sides: tuple[str, str]) -> float:
    degrees, minutes = divmod(float(text), 100)
    if not (minutes < 60 and degrees >= 0):
        raise ValueError(text)
    return (degrees + minutes / 60) * (1, -1)[sides.index(side)]


def _parse(body: str) -> _Fix | None:
    """The fix in a sentence, or None if the receiver had none. Raises ValueError on a malformed one."""
    kind, clock, *fields = (field.strip() for field in body.split(","))
    if kind.endswith("RMC"):
        status, lat, north, lon, east, speed, course, date, *_ = fields
    else:
        (lat, north, lon, east, status, *_), speed, course, date = fields, "", "", ""
    if status in ("V", "0", "") or not lat:
        return None
    if not re.fullmatch(r"[0-2][0-9][0-5][0-9][0-6][0-9](\.[0-9]*)?", clock):
        raise ValueError(clock)
    return _Fix(
        int(clock[:2]) * 3600 + int(clock[2:4]) * 60 + float(clock[4:]),
        _degrees(lat, north, ("N", "S")),
        _degrees(lon, east, ("E", "W")),
        float(speed) if speed else None,
        float(course) if course else None,
        _midnight(date) if date else None,
    )


@functools.lru_cache(8)
def _midnight(date: str) -> int:
    return calendar.timegm(datetime.datetime.strptime(date, "%d%m%y").timetuple())


def _checked(match: re.Match[str]) -> _Fix | None:
    body, checksum = match.groups()
    if checksum and int(checksum[1:], 16) != functools.reduce(operator.xor, body.encode()):
        raise ValueError(checksum)
    return _parse(body)


def sentence_fix(line: str) -> tuple[bool, _Fix | None]:
    """Whether a line holds an RMC or GGA sentence, and its fix if any. Raises ValueError on a damaged one."""
    match = _SENTENCE.search(line)
    return bool(match), match and _checked(match)


def _sentences(text: Iterator[str], log: ReadingLog) -> Iterator[_Fix]:
    for block in line_blocks(text):
        for match in _SENTENCE.finditer(block):
            try:
                fix = _checked(match)
            except ValueError:
                log.skipped["damaged sentence"] += 1
                continue
            if fix:
                yield fix
            else:
                log.skipped["receiver had no fix"] += 1


def _dated(fixes: Iterator[_Fix]) -> Iterator[tuple[float | None, ...]]:
    """One row per epoch. An epoch without a date takes the day that puts it nearest the one before."""
    epochs = (
        max(same, key=lambda fix: fix.midnight is not None)
        for _, same in itertools.groupby(fixes, operator.attrgetter("time"))
    )
    first = list(itertools.islice(epochs, _BATCH_ROWS))
    dated = (fix.midnight + fix.time for fix in first if fix.midnight is not None)
    latest = next(dated, first[0].time if first else 0.0)
    for fix in itertools.chain(first, epochs):
        midnight = round((latest - fix.time) / _DAY) * _DAY if fix.midnight is None else fix.midnight
        latest = midnight + fix.time
        yield latest, fix.lat, fix.lon, fix.speed, fix.course


def _table(text: Iterator[str], log: ReadingLog) -> Table:
    labels, rows = _Fix._fields[:5], _dated(_sentences(text, log))
    frames = (
        pl.DataFrame(batch, dict.fromkeys(labels, pl.Float64), orient="row")
        for batch in iter(lambda: list(itertools.islice(rows, _BATCH_ROWS)), [])
    )
    return Table("", Header(labels, _NMEA), frame_batches(frames))


def read(file: InputFile) -> list[Table]:
    return [_table(file.text(), file.log)]


def read_within_other_log(file: InputFile) -> list[Table]:
    """Return the table of the sentences that stand in some other log, or no table if there are none."""
    position = file.stream.tell()
    file.stream.seek(0)
    data = file.stream.read(_SEARCHED_BYTES)
    is_wide = file.encoding.startswith(("utf-16", "utf-32")) and not _holds_sentences(data)
    found = _holds_sentences(
        data.decode(file.encoding, "replace").encode(errors="replace") if is_wide else data
    )
    file.stream.seek(0 if found else position)
    return [_table(file.text() if is_wide else _text_between_binary(file.stream), file.log)] if found else []
