"""GeoLife's .plt files: six lines that say nothing, and then one fix to a line, timed in UTC."""

import itertools
import re
from collections.abc import Iterator

from mixlane.io.parsing.input_file import InputFile
from mixlane.io.parsing.text import lines_of
from mixlane.io.schema.columns import Header
from mixlane.io.schema.dialects import Dialect
from mixlane.io.schema.table import ReadingLog, Table, record_batches

_GEOLIFE = Dialect("GeoLife")
_FIELDS = ("lat", "lon", "zero", "feet", "days", "date", "time")
_FIX = re.compile(r"(?m)^-?[0-9.]+,-?[0-9.]+,[0-9],-?[0-9.]+,[0-9.]+,\d{4}-\d\d-\d\d,\d\d:\d\d:\d\d")
_TITLE_LINES = 6


def recognises(file: InputFile) -> bool:
    lines = file.start.split("\n", _TITLE_LINES)
    return file.start.casefold().startswith("geolife trajectory") or (
        len(lines) > _TITLE_LINES and lines[1].startswith("WGS 84") and bool(_FIX.match(lines[_TITLE_LINES]))
    )


def _fixes(text: Iterator[str], log: ReadingLog) -> Iterator[dict[str, str]]:
    for line in itertools.islice(lines_of(text), _TITLE_LINES, None):
        cells = line.split(",")
        if len(cells) == len(_FIELDS) and len(cells[-1].strip()) >= len("00:00:00"):
            yield dict(zip(_FIELDS, cells, strict=True))
        elif line.strip():
            log.skipped["line without its seven fields"] += 1


def read(file: InputFile) -> list[Table]:
    return [Table("", Header(_FIELDS, _GEOLIFE), record_batches(_fixes(file.text(), file.log), _FIELDS))]
