"""The trace's file, which appears whole or not at all."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import polars as pl

from mixlane.errors import InputError, argument
from mixlane.files import cannot_write, draft_beside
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
def _writing(file: BinaryIO, format_: str) -> Iterator[Callable[[pl.DataFrame], None]]:
    if format_ == "csv":

        def write_csv(batch: pl.DataFrame) -> None:
            text = spreadsheet_csv(batch)
            file.write((text.partition("\n")[2] if file.tell() else text).encode())  # one header only

        yield write_csv
        return
    writer = ParquetWriter(file)
    try:
        yield lambda batch: writer.write(batch.to_arrow())
    finally:
        writer.finish()  # also on an error, or Arrow would write to the closed file later


@contextmanager
def whole_trace(out: Path, force: bool) -> Iterator[Callable[[pl.DataFrame], None]]:
    """A function that appends rows to a hidden file, which becomes ``out`` if the block ends well."""
    target = Path(os.path.realpath(out))
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with draft_beside(target) as draft:
            with draft.open("xb") as file:
                with _writing(file, _format(out)) as write:
                    yield write
                file.flush()
                os.fsync(file.fileno())
            check_place(out, force)
            draft.replace(target)
    except OSError as error:
        raise cannot_write(out, error) from None
