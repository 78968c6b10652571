"""Points as well-known text (WKT), well-known binary (WKB), or pairs of numbers."""

import re
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mixlane._numeric.compiled import Ints

_NUMBER = r"[-+]?[0-9.]+(?:[eE][-+]?[0-9]+)?"
_WKT = (
    rf"(?i)^\s*(?:SRID=[0-9]+;\s*)?POINT\s*(?<kind>ZM|Z|M)?\s*\(\s*(?<x>{_NUMBER})\s+(?<y>{_NUMBER})"
    rf"(?:\s+(?<z>{_NUMBER}))?(?:\s+{_NUMBER})?\s*\)\s*$"
)
_PAIR = (
    rf"^\s*[\[(]\s*(?<x>{_NUMBER})\s*,\s*(?<y>{_NUMBER})"
    rf"(?:\s*,\s*(?<z>{_NUMBER}))?(?:\s*,\s*{_NUMBER})?\s*[\])]\s*$"
)
_LIST_OF_POINTS = (
    rf"(?i)^\s*(?:[\[(]\s*[\[(]+|(?:SRID=[0-9]+;\s*)?LINESTRING[ ZM]*\()\s*{_NUMBER}[\s,]+{_NUMBER}"
)
_HEX_POINT = r"(?i)^(?:01010000[0-9A-F]0|01E9030000|00[0-9A-F]0000001)[0-9A-F]{32,}$"
_OTHER_SHAPES = r"(?i)^\s*(?:SRID=[0-9]+;\s*)?(LINESTRING|POLYGON|MULTI[A-Z]+|GEOMETRYCOLLECTION)\b"
_HAS_Z, _HAS_SRID = 0x8000_0000, 0x2000_0000
"""Flags in the type word of PostGIS's extended WKB."""
_LONGEST_POINT = 41


def _from_wkb(cells: pl.Series) -> list[pl.Series]:
    """Decode WKB points: a byte for the byte order, a word for the type, perhaps an SRID, and x, y, z."""
    padded = b"".join(
        (cell or b"")[:_LONGEST_POINT].ljust(_LONGEST_POINT, b"\xff") for cell in cells.to_list()
    )
    data = np.frombuffer(padded, np.uint8).reshape(-1, _LONGEST_POINT)
    size = cells.bin.size().fill_null(0).to_numpy()
    little = data[:, :1] == 1

    def field(start: Ints | int, dtype: str) -> NDArray[Any]:
        places = np.reshape(start, (-1, 1)) + np.arange(np.dtype(dtype).itemsize)
        raw = np.take_along_axis(data, np.broadcast_to(places, (len(data), places.shape[1])), axis=1)
        return np.ascontiguousarray(np.where(little, raw, raw[:, ::-1])).view(dtype)[:, 0]

    kind = field(1, "<u4")
    start = np.where(kind & _HAS_SRID, 9, 5)
    is_point = np.isin(kind & 0xFFFF, (1, 1001, 2001, 3001)) & (size >= start + 16)
    has_z = is_point & (((kind & _HAS_Z) > 0) | np.isin(kind, (1001, 3001))) & (size >= start + 24)
    return [
        pl.Series(np.where(present, field(start + 8 * axis, "<f8"), np.nan), nan_to_null=True)
        for axis, present in enumerate((is_point, is_point, has_z))
    ]


def coordinates(cells: pl.Series) -> list[pl.Series]:
    """x, y and z of each cell, with null where it is no point or has no z."""
    blank = pl.repeat(None, len(cells), dtype=pl.Float64, eager=True)
    if cells.dtype in (pl.Categorical, pl.Enum):
        cells = cells.cast(pl.String)
    if cells.dtype == pl.Struct:
        fields = {field.name: field for field in cells.struct.unnest() if field.dtype.is_numeric()}
        return [fields.get(axis, blank).cast(pl.Float64) for axis in "xyz"]
    if cells.dtype == pl.Binary:
        return _from_wkb(cells)
    if isinstance(cells.dtype, pl.List | pl.Array) and cells.dtype.inner.is_float():
        lists = cells.cast(pl.List(pl.Float64))
        return [lists.list.get(axis, null_on_oob=True) for axis in range(3)]
    if cells.dtype != pl.String:
        return [blank] * 3
    if cells.head(100).str.contains(_PAIR).any():
        return cells.str.extract_groups(_PAIR).struct.unnest().cast(pl.Float64, strict=False).get_columns()
    if cells.str.contains(_HEX_POINT).any():
        return _from_wkb(cells.str.decode("hex", strict=False))
    parts = cells.str.extract_groups(_WKT).struct.unnest()
    z = pl.when(pl.col("kind").str.to_uppercase().ne_missing("M")).then("z")
    return parts.select("x", "y", z).cast(pl.Float64, strict=False).get_columns()


def holds_lists_of_points(cells: pl.Series) -> bool:
    """Whether cells hold whole tracks: nested lists, the same as text, or WKT lines."""
    if isinstance(cells.dtype, pl.List):
        inner = cells.dtype.inner
        return isinstance(inner, pl.List | pl.Array) and inner.inner.is_numeric()
    return cells.dtype == pl.String and bool(cells.str.contains(_LIST_OF_POINTS).any())


def lists_of_points(cells: pl.Series) -> pl.Series:
    """Return each of those cells as a list of points, and each point as a list of numbers."""
    if cells.dtype != pl.String:
        return cells.cast(pl.List(pl.List(pl.Float64)))
    is_wkt = pl.first().str.contains("(?i)LINESTRING")
    points = pl.when(is_wkt).then(pl.first().str.replace(r"^[^(]*", "").str.split(","))
    lists = cells.to_frame().select(points.otherwise(pl.first().str.extract_all(r"[\[(][^\[\]()]+[\])]")))
    numbers = lists.to_series().list.eval(pl.element().str.extract_all(_NUMBER))
    return numbers.cast(pl.List(pl.List(pl.Float64)), strict=False)


def other_shape(cells: pl.Series) -> str | None:
    """The kind of geometry in a column of WKT that holds something other than points."""
    shapes = cells.str.extract(_OTHER_SHAPES).drop_nulls().to_list() if cells.dtype == pl.String else []
    return shapes[0].upper() if shapes else None


def declared_crs(cells: pl.Series) -> str | None:
    """The coordinate system in the first cell, as PostGIS writes it in either form."""
    first = cells.drop_nulls().first()
    if isinstance(first, str) and (srid := re.match(r"(?i)\s*SRID=([0-9]{1,9});", first)):
        return f"EPSG:{srid[1]}" if int(srid[1]) else None
    if isinstance(first, str) and re.fullmatch(r"([0-9a-fA-F]{2})+", first):
        first = bytes.fromhex(first)
    if isinstance(first, bytes) and len(first) >= 25:
        kind, number = (int.from_bytes(first[at : at + 4], "little" if first[0] else "big") for at in (1, 5))
        return f"EPSG:{number}" if kind & _HAS_SRID and number else None
    return None
