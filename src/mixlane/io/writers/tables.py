"""Long tables as CSV or Parquet, written and read a batch at a time."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, Protocol

import polars as pl
import pyarrow as pa

from mixlane.errors import InputError
from mixlane.io.writers.geoparquet import GEOMETRY, geometry_only_repeats, with_geometry

_ROW_GROUP = 1 << 18
_REPEATING = ["time", "vehicle", "price"]
_FORMULA_STARTS = r"^([\s]*[=+\-@]|[\t\r'])"


class Writer(Protocol):
    """Writes a table batch by batch. The file's bytes do not depend on how the rows were divided."""

    def encode(self, rows: pl.DataFrame, first_row: int) -> Any:
        """Prepare a batch for writing. Any thread may do this, in any order."""

    def write(self, encoded: Any) -> None: ...

    def finish(self) -> None: ...


class CsvWriter:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def encode(self, rows: pl.DataFrame, first_row: int) -> bytes:
        text = io.BytesIO()
        rows.write_csv(text, include_header=first_row == 0)
        return text.getvalue()

    def write(self, encoded: bytes) -> None:
        self._file.write(encoded)

    def finish(self) -> None:
        pass


class ParquetWriter:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._writer: Any = None
        self._waiting: list[pa.Table] = []

    def encode(self, rows: pl.DataFrame, first_row: int) -> pa.Table:
        return with_geometry(rows.to_arrow())

    def write(self, encoded: pa.Table) -> None:
        if self._writer is None:
            from pyarrow import parquet

            self._writer = parquet.ParquetWriter(
                self._file,
                encoded.schema,
                use_dictionary=_REPEATING,
                write_statistics=["time"],
                write_batch_size=1 << 14,
            )
        self._waiting.append(encoded)
        self._write_groups(_ROW_GROUP)

    def _write_groups(self, least: int) -> None:
        table = pa.concat_tables(self._waiting)
        while len(table) >= least:
            self._writer.write_table(table.slice(0, _ROW_GROUP).combine_chunks())
            table = table.slice(_ROW_GROUP)
        self._waiting = [table]

    def finish(self) -> None:
        if self._writer is not None:
            self._write_groups(1)
            self._writer.close()


WRITERS: dict[str, type[CsvWriter | ParquetWriter]] = {"csv": CsvWriter, "parquet": ParquetWriter}


@contextmanager
def _reading(path: Path) -> Iterator[BinaryIO]:
    try:
        with path.open("rb") as file:
            yield file
    except (OSError, UnicodeError, pa.ArrowException, pl.exceptions.PolarsError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read ({cause}). Restore it, or make the run again.") from None


def rows_in(path: Path) -> int:
    """Of a Parquet file."""
    from pyarrow import parquet

    with _reading(path) as file:
        return int(parquet.read_metadata(file).num_rows)


def read_batches(path: Path, types: dict[str, Any]) -> Iterator[pl.DataFrame]:
    """At least one batch. ``types`` gives the Arrow type of every column that a CSV file may have.

    A column of points that only repeats ``lat,lon`` is left out. Any other stays, for the audit to see.
    """
    from pyarrow import csv, parquet

    with _reading(path) as file:
        if path.suffix == ".parquet":
            table = parquet.ParquetFile(file, pre_buffer=False)
            schema, names = table.schema_arrow, None
            if geometry_only_repeats(table):
                schema = schema.remove(schema.get_field_index(GEOMETRY))
                names = schema.names
            batches = table.iter_batches(columns=names)
        else:
            batches = csv.open_csv(
                file,
                parse_options=csv.ParseOptions(newlines_in_values=True),
                convert_options=csv.ConvertOptions(column_types=types),
            )
            schema = batches.schema
        yield pl.DataFrame(pa.Table.from_batches([], schema))
        for batch in batches:
            yield pl.DataFrame(batch)


def as_spreadsheet_text() -> pl.Expr:
    """All text, with an apostrophe put before any that a spreadsheet would run as a formula."""
    return pl.col(pl.String).str.replace(_FORMULA_STARTS, "'$1")


def spreadsheet_csv(table: pl.DataFrame) -> str:
    return table.with_columns(as_spreadsheet_text()).write_csv()


def unquote_spreadsheet(table: pl.DataFrame) -> pl.DataFrame:
    """Undo :func:`spreadsheet_csv`."""
    return table.with_columns(pl.col(pl.String).str.strip_prefix("'"))
