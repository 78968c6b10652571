"""Parquet files."""

import contextlib
import functools
import json
import os
import re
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
_WGS_84 = "OGC:CRS84"
_EXTENSION, _EXTENSION_DATA = b"ARROW:extension:name", b"ARROW:extension:metadata"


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
    """Convert an Arrow column. GeoArrow's types wrap plain ones."""
    if hasattr(column.type, "storage_type"):
        column = getattr(column, "combine_chunks", lambda: column)().storage
    return pl.Series(column)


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


def _geometry(file: Any, schema: Any) -> tuple[str, Any]:
    """Return the column of geometries and its CRS, from GeoParquet, GeoArrow or Parquet's own types."""
    metadata = file.metadata.metadata or {}
    with contextlib.suppress(KeyError, ValueError, TypeError, AttributeError, RecursionError):
        geo = json.loads(metadata[b"geo"])
        name = str(geo["primary_column"])
        return name, geo["columns"][name].get("crs", _WGS_84)
    for field in schema:
        own = field.metadata or {}
        if getattr(field.type, "extension_name", "").startswith("geoarrow."):
            own = {_EXTENSION: b"geoarrow.", _EXTENSION_DATA: field.type.__arrow_ext_serialize__()}
        if own.get(_EXTENSION, b"").startswith(b"geoarrow."):
            with contextlib.suppress(KeyError, ValueError, TypeError, RecursionError):
                return field.name, _crs(json.loads(own[_EXTENSION_DATA])["crs"], metadata)
            return field.name, None
        if field.type in ("binary", "large_binary"):
            for column in file.schema:
                if column.path == field.name and column.logical_type.type in ("GEOMETRY", "GEOGRAPHY"):
                    stated = re.search(r"crs=(.*?)(, algorithm=\w+)?\)$", str(column.logical_type), re.DOTALL)
                    return field.name, _crs(stated and stated[1], metadata) if stated and stated[
                        1
                    ] else _WGS_84
    return "", None


def _crs(stated: Any, metadata: dict[bytes, bytes]) -> Any:
    """Resolve Parquet's forms ``srid:NUMBER`` and ``projjson:KEY``. SRID 0 stands for an unknown system."""
    if not isinstance(stated, str):
        return stated
    kind, _, key = stated.partition(":")
    if kind == "projjson" or stated.encode() in metadata:
        return metadata.get((key or kind).encode(), stated.encode()).decode(errors="replace")
    return (None if key == "0" else f"EPSG:{key}") if kind.lower() == "srid" else stated


def recognises(source: InputFile) -> bool:
    return source.head.startswith(b"PAR1")


def read(source: InputFile) -> list[Table]:
    import pyarrow as pa
    from pyarrow import parquet

    stream = source.cleanup.enter_context(seekable_bytes(source.stream))
    size = stream.seek(0, os.SEEK_END)
    is_small = size <= _BUFFER_BYTES and not stream.seek(0)
    with _parquet_errors():
        # Read through a small buffer, since one row group may be larger than memory.
        data = pa.BufferReader(stream.read()) if is_small else stream
        file = parquet.ParquetFile(data, buffer_size=0 if is_small else _BUFFER_BYTES, pre_buffer=False)
        schema, rows = file.schema_arrow, file.metadata.num_rows
        labels = schema.names
        groups = tuple(file.metadata.row_group(number).num_rows for number in range(file.num_row_groups))
        geometry, crs = _geometry(file, schema)
    if expands_too_far(8 * rows, size):
        raise InputError("the file holds far more rows than its size allows. Write it again, uncompressed.")

    header = Header(labels)

    def batches(indices: Sequence[int]) -> Batches:
        names = [labels[index] for index in indices]
        if len(set(labels)) < len(labels):
            raise InputError("two columns have the same name. Rename one.")
        with _parquet_errors():
            wanted = list(dict.fromkeys(names))
            if rows <= BLOCK_ROWS and source.row_groups is None:
                parts = iter([file.read(wanted, use_threads=False)])
            else:
                ids = [
                    one.label for one in header.usual("vehicle")[:1] if _has_small_dictionary(file, one.label)
                ]
                reader = parquet.ParquetFile(
                    data,
                    metadata=file.metadata,
                    read_dictionary=ids,
                    buffer_size=_BUFFER_BYTES,
                    pre_buffer=False,
                )
                parts = ahead(reader.iter_batches(BLOCK_ROWS, source.row_groups, wanted, use_threads=False))
            for batch in parts:
                batch.validate(full=True)
                yield [_series(batch[name]) for name in names]

    def preview() -> list[pl.Series]:
        with _parquet_errors():
            for batch in file.iter_batches(PREVIEW_ROWS, use_threads=False):
                batch.validate(full=True)
                return [_series_or_blank(column) for column in batch.columns]
        return []

    types = tuple(map(str, schema.types))
    return [
        Table(
            "Parquet",
            header,
            batches,
            functools.cache(preview),
            crs,
            geometry,
            notation=types,
            empty=not rows,
            row_groups=groups,
        )
    ]
