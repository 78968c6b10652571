"""Whether a CSV file is exactly what its own values give when they are written again."""

import io
import math
import re
from collections.abc import Callable, Iterable
from pathlib import Path

import polars as pl

from mixlane.io.writers.tables import CsvWriter
from mixlane.metrics.leaks.findings import Findings

_EXTREME_NUMBER = re.compile(rb"(?<![^,])-?(?:0\.0000\d+|[1-9](?:\.\d+)?e[+-]?\d+|\d{16,}\.0)(?![^,\n])")
"""A cell with a very small or very large number. Only these are written differently by versions of Polars."""


def check_csv(path: Path, read: Callable[[], Iterable[pl.DataFrame]]) -> Findings:
    """Write the rows again and compare the bytes. ``read`` gives them in batches, anew at each call."""
    with path.open("rb") as file:
        if all(file.read(len(text)) == text for text in _written(read())) and not file.read(1):
            return Findings()
    if line := _first_unexplained_line(path, read()):
        mismatch = (
            f"public/{path.name}, line {line:,}: the text is not what mixlane writes for these values. "
            "Spacing, quotes, line ends and the form of a number can all name a sender."
        )
        return Findings([mismatch])
    note = (
        f"public/{path.name} writes very small or large numbers as another version of Polars would, so the "
        "form of those numbers could not be compared byte for byte."
    )
    return Findings(notes=[note])


def _written(batches: Iterable[pl.DataFrame]) -> Iterable[bytes]:
    writer = CsvWriter(io.BytesIO())
    return (writer.encode(batch, first_row=index) for index, batch in enumerate(batches))  # one header


def _first_unexplained_line(path: Path, batches: Iterable[pl.DataFrame]) -> int | None:
    """The first line that differs, unless in extreme numbers of a kind that differs throughout the file."""
    number, differs = 0, dict[tuple[int, bool], bool]()
    with path.open("rb") as file:
        for number, ours in enumerate((line for text in _written(batches) for line in io.BytesIO(text)), 1):
            theirs = file.readline()
            if _EXTREME_NUMBER.sub(b"#", ours) != _EXTREME_NUMBER.sub(b"#", theirs):
                return number
            for own, other in zip(*map(_EXTREME_NUMBER.findall, (ours, theirs)), strict=False):
                kind = math.floor(math.log10(min(abs(float(own)), 1e308) or 1.0)), b"." in own
                if differs.setdefault(kind, own != other) != (own != other):
                    return number
        return number + 1 if file.read(1) else None
