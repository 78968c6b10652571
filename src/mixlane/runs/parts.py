"""The format ``parquet-parts``: each long table of a run is a folder of files with the same numbers.

A part ends with the first scan at which it has PART_MESSAGES messages. For pieces that were moved in time, it
ends with the first such period. So the cuts follow from the public messages, and give nothing else away.
"""

import secrets
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import groupby
from operator import itemgetter
from pathlib import Path

import polars as pl

from mixlane.files import cannot_write, private_file
from mixlane.io.writers.tables import ParquetWriter
from mixlane.traffic.site import SECTION_ROWS

PART_MESSAGES = SECTION_ROWS
"""A scheme that sends every state thus makes one part from each section of its trace."""
Tables = dict[str, pl.DataFrame]


def parts_folder(folder: Path, table: str) -> Path:
    return folder / ("public" if table == "messages" else "private") / table


def part_name(number: int) -> str:
    return f"part-{number:06}.parquet"


def write_part(folder: Path, number: int, batches: Iterable[Tables], shared: Path | None = None) -> None:
    """Write one file for each table of at least one batch.

    A worker writes them in the ``shared`` folder and then moves them, so its death leaves nothing in the run.
    """
    drafts: dict[str, Path] = {}
    try:
        with ExitStack() as stack:
            writers: dict[str, ParquetWriter] = {}
            for tables in batches:
                for name, rows in tables.items():
                    if name not in writers:
                        drafts[name] = (shared or folder) / secrets.token_hex(12)
                        file = drafts[name].open("xb") if name == "messages" else private_file(drafts[name])
                        writers[name] = ParquetWriter(stack.enter_context(file))
                        stack.callback(writers[name].finish)
                    writers[name].write(writers[name].encode(rows, 0))
        for name, draft in drafts.items():
            draft.replace(parts_folder(folder, name) / part_name(number))
    except OSError as error:
        if shared:
            raise cannot_write(shared.parent, error) from None
        raise


def _numbered(batches: Iterable[Tables]) -> Iterator[tuple[int, Tables]]:
    number = held = 0
    for tables in batches:
        # A full part is closed only when a further message comes, since an empty one would show a silence.
        while len(time := tables["messages"]["time"]):
            last = time[PART_MESSAGES - held - 1] if 0 < PART_MESSAGES - held <= len(time) else None
            if held >= PART_MESSAGES:
                number, held = number + 1, 0
            elif last is None or last == time[-1]:
                break
            else:
                yield number, {name: rows.filter(pl.col("time") <= last) for name, rows in tables.items()}
                tables = {name: rows.filter(pl.col("time") > last) for name, rows in tables.items()}
                held = PART_MESSAGES
        held += len(time)
        yield number, tables


def in_parts(batches: Iterable[Tables]) -> Iterator[tuple[int, Iterator[Tables]]]:
    """Divide batches of whole scans into the parts, each with its number."""
    for number, own in groupby(_numbered(batches), itemgetter(0)):
        yield number, map(itemgetter(1), own)
