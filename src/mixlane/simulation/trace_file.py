"""The trace's file, which appears whole or not at all."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from mixlane.errors import InputError, argument
from mixlane.files import whole_file
from mixlane.io.writers.tables import WRITERS, ParquetWriter, spreadsheet_csv


def _format(out: Path) -> str:
    return out.suffix.lower().removeprefix(".")


def check_place(out: Path, force: bool) -> None:
    if _format(out) not in WRITERS:
        raise InputError(f"{out}: a trace's name ends in .parquet or .csv. Choose such a name.")
    if out.exists() and not out.is_file():
        raise InputError(f"{out} exists and is not a file. Choose another name.")
    if out.exists() and not force:
        raise InputError(
            f"{out} exists. Add {argument('force', True)} to replace it, or choose another name."
        )


@contextmanager
def whole_trace(out: Path, force: bool) -> Iterator[Callable[[pl.DataFrame], object]]:
    """Yield a function that appends rows to a hidden file, which becomes ``out`` if the block ends well."""
    with whole_file(Path(os.path.realpath(out)) if out.is_symlink() else out) as file:
        if _format(out) == "csv":
            yield lambda batch: file.write(_csv(batch, with_header=not file.tell()))
        else:
            writer = ParquetWriter(file)
            try:
                yield lambda batch: writer.write(batch.to_arrow())
            finally:
                writer.finish()  # also on an error, or Arrow would write to the closed file later
        check_place(out, force)


def _csv(batch: pl.DataFrame, *, with_header: bool) -> bytes:
    text = spreadsheet_csv(batch)
    return (text if with_header else text.partition("\n")[2]).encode()
