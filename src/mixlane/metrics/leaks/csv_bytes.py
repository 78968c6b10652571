"""Whether a CSV file is exactly what its own values give when they are written again."""

import io
from collections.abc import Callable, Iterable
from itertools import zip_longest
from pathlib import Path

import polars as pl

from mixlane.io.writers.tables import CsvWriter
from mixlane.metrics.leaks.findings import Findings


def check_csv(path: Path, read: Callable[[], Iterable[pl.DataFrame]]) -> Findings:
    """Write the rows again and compare the bytes. ``read`` gives them in batches.

    A CSV file does not name its writer, so another writer's notation cannot be told from a mark.
    """
    if not (line := _first_differing_line(path, read())):
        return Findings()
    mismatch = (
        f"public/{path.name}, line {line:,}: the text is not what mixlane writes for these values. "
        "Spacing, quotes, line ends and the form of a number can all name a sender. If a version of Polars "
        f"other than {pl.__version__} wrote the file, its notation may be the cause: audit with that version."
    )
    return Findings([mismatch])


def _first_differing_line(path: Path, batches: Iterable[pl.DataFrame]) -> int | None:
    writer, line = CsvWriter(io.BytesIO()), 1
    with path.open("rb") as file:
        for index, batch in enumerate(batches):
            ours = writer.encode(batch, first_row=index)  # only the first has a header
            if (theirs := file.read(len(ours))) != ours:
                pairs = zip_longest(io.BytesIO(ours), io.BytesIO(theirs))
                return next(number for number, (own, other) in enumerate(pairs, line) if own != other)
            line += ours.count(b"\n")
        return line if file.read(1) else None
