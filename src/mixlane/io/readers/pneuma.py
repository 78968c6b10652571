"""pNEUMA's drone data: one line per vehicle, in which the columns from ``lat`` on repeat for each fix."""

import re
from collections.abc import Sequence

import polars as pl

from mixlane.io.parsing.input_file import InputFile
from mixlane.io.parsing.text import lines_of
from mixlane.io.schema.columns import Header
from mixlane.io.schema.dialects import Dialect
from mixlane.io.schema.table import RECORDS_PER_BATCH, Batches, Table

LONGEST_TRACK = 16 << 20
"""Characters in a line. That is about three hours of one vehicle."""
_PNEUMA = Dialect("pNEUMA", names={"acceleration": "lonacc"}, units={"speed": "km/h"}, ids_per_file=True)
_HEADER = re.compile(r"(?i)track_id *([;,\t]) *type *\1(?:[^\n]*\1)? *avg_speed *\1 *lat *\1 *lon *\1")


def recognises(file: InputFile) -> bool:
    return bool(_HEADER.match(file.start))


def read(file: InputFile) -> list[Table]:
    match = _HEADER.match(file.start)
    assert match
    separator, lines = match[1], filter(str.strip, lines_of(file.text(), LONGEST_TRACK))
    labels = [label.strip() for label in next(lines).rstrip(separator + " ").split(separator)]
    fixed = match[0].count(separator) - 2
    repeating = len(labels) - fixed

    def batches(indices: Sequence[int]) -> Batches:
        columns: list[list[str]] = [[] for _ in indices]
        for line in lines:
            cells = [cell.strip() for cell in line.rstrip(separator + " ").split(separator)]
            fixes, rest = divmod(max(len(cells) - fixed, 0), repeating)
            if rest or not fixes:
                file.log.skipped["fix cut short at the end of its line"] += 1
            for column, index in zip(columns, indices, strict=True):
                column += (
                    cells[index : index + 1] * fixes if index < fixed else cells[index::repeating][:fixes]
                )
            if len(columns[0]) >= RECORDS_PER_BATCH:
                yield [pl.Series(column, dtype=pl.String) for column in columns]
                columns = [[] for _ in indices]
        yield [pl.Series(column, dtype=pl.String) for column in columns]

    return [Table("", Header(labels, _PNEUMA), batches)]
