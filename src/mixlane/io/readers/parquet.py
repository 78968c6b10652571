"""Parquet files."""

import contextlib
import functools
import json
import os
from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from mixlane.errors import InputError
from mixlane.io.parsing.input_file import InputFile
from mixlane.io.parsing.source import expands_too_far, seekable_bytes
from mixlane.io.schema.columns import Header
from mixlane.io.schema.table import PREVIEW_ROWS, Batches, Table
from mixlane.traffic.rows import BLOCK_ROWS, ahead

_BUFFER_BYTES = 1 << 20
_SMALL_DICTIONARY_BYTES = 1 << 17


@contextlib.contextmanager
def _parquet_errors() -> Iterator[None]:
    import pyarrow as pa

    try:
        yield
    except (pa.ArrowException, OSError, ValueError, pl.exceptions.PolarsError) as error:
        cause = str(error).strip().partition("\n")[0][:200]
        raise InputError(
            f"the Parquet data is damaged or cut short ({cause}). Write the file again."
        ) from None


def _series(column: Any) -> pl.Series:
    return pl.Series(getattr(column, "storage", column))  # GeoArrow's types wrap plain ones


def _series_or_blank(column: Any) -> pl.Series:
    """Convert a column, or return blanks if Polars lacks its type."""
    try:
        return _series(column)
    except (TypeError, ValueError, pl.exceptions.PolarsError, pl.exceptions.PanicException):
        return pl.repeat(None, len(column), dtype=pl.String, eager=True)


def _has_small_dictionary(file: Any, name: str) -> bool:
    """Whether a column of text is stored as indices into a short list, which are much quicker to read."""
    if not file.metadata.num_row_groups:
        return False
    group = file.metadata.row_group(0)
    return any(
        chunk.path_in_schema == name
        and chunk.physical_type == "BYTE_ARRAY"
        and "RLE_DICTIONARY" in chunk.encodings
        and chunk.total_uncompressed_size < _SMALL_DICTIONARY_BYTES + 3 * chunk.num_values
        for chunk in map(group.column, range(group.num_columns))
    )


def _geo_metadata(metadata: dict[bytes, bytes]) -> tuple[str, Any]:
    """GeoParquet's column of geometries and its coordinate system, which is WGS 84 if none is given."""
    try:
        geo = json.loads(metadata[b"geo"])
        name = str(geo["primary_column"])
        return name, geo["columns"][name].get("crs", "OGC:CRS84")
    except (KeyError, ValueError, TypeError, AttributeError, RecursionError):
        return "", None


def recognises(source: InputFile) -> bool:
    return source.head.startswith(b"PAR1")


def read(source: InputFile) -> list[Table]:
    from pyarrow import parquet

    stream = source.cleanup.enter_context(seekable_bytes(source.stream))
    with _parquet_errors():
        # Read through a small buffer, since one row group may be larger than memory.
        file = parquet.ParquetFile(stream, buffer_size=_BUFFER_BYTES, pre_buffer=False)
        labels = file.schema_arrow.names
    if expands_too_far(8 * file.metadata.num_rows, stream.seek(0, os.SEEK_END)):
        raise InputError("the file holds far more rows than its size allows. Write it again, uncompressed.")

    header = Header(labels)

    def batches(indices: Sequence[int]) -> Batches:
        names = [labels[index] for index in indices]
        if len(set(labels)) < len(labels):
            raise InputError("two columns have the same name. Rename one.")
        with _parquet_errors():
            wanted = list(dict.fromkeys(names))
            ids = [
                column.label
                for column in header.usual("vehicle")[:1]
                if _has_small_dictionary(file, column.label)
            ]
            reader = parquet.ParquetFile(
                stream,
                metadata=file.metadata,
                read_dictionary=ids,
                buffer_size=_BUFFER_BYTES,
                pre_buffer=False,
            )
            for batch in ahead(reader.iter_batches(BLOCK_ROWS, columns=wanted, use_threads=False)):
                batch.validate(full=True)
                yield [_series(batch[name]) for name in names]

    def preview() -> list[pl.Series]:
        with _parquet_errors():
            for batch in file.iter_batches(PREVIEW_ROWS, use_threads=False):
                batch.validate(full=True)
                return [_series_or_blank(column) for column in batch.columns]
        return []

    geometry, crs = _geo_metadata(file.schema_arrow.metadata or {})
    return [Table("Parquet", header, batches, functools.cache(preview), crs, geometry)]
