"""Tables whose positions are one column of points: WKT, pairs of numbers, GeoParquet and GeoDataFrames."""

import re
from collections.abc import Mapping
from dataclasses import replace

import polars as pl

from mixlane.errors import InputError, argument
from mixlane.io.parsing.points import coordinates, declared_crs, other_shape
from mixlane.io.schema.columns import OF_SOMETHING_ELSE, POINT_X, POINT_Y, plain
from mixlane.io.schema.table import ReadingLog, Table, with_derived_columns

_LABELS = ("point x", "point y", "point z")


def _is_needed(table: Table, chosen: Mapping[str, str]) -> bool:
    """Whether to use the points. Plain columns come first, except x and y beside points with a CRS."""
    header = table.header
    if "geometry" in chosen:
        return bool(chosen["geometry"])
    if named := [chosen[role] for role in ("x", "y", "lat", "lon") if chosen.get(role)]:
        return any(plain(name) in (POINT_X, POINT_Y) for name in named)
    if not header.dialect.generic or (header.names_position and header.usual("lat") and header.usual("lon")):
        return False
    return table.crs is not None or not header.names_position


def with_points(table: Table, chosen: Mapping[str, str], log: ReadingLog) -> Table:
    """The table with its points split into columns of x, y and z, or as it is if it has none to use."""
    if not _is_needed(table, chosen):
        return replace(table, crs=None)
    cells, wanted = table.preview(), chosen.get("geometry") or table.geometry
    column = table.header.require("geometry", wanted, argument("columns")) if wanted else None
    indices = [column.index] if column and cells else range(len(cells))
    labels = table.header.labels
    found = [index for index in indices if coordinates(cells[index])[0].count()]
    found = [index for index in found if column or not OF_SOMETHING_ELSE.search(labels[index])] or found
    if found and not column and cells[found[0]].dtype != pl.Binary and table.header.usual("lat"):
        found = [index for index in found if "POINT" in str(cells[index].drop_nulls()[0]).upper()]
    if not found:
        shape = next(filter(None, (other_shape(cells[index]) for index in indices)), None)
        if shape or (column and cells and cells[column.index].count()):
            raise InputError(
                f"the geometries are not points{f' but of type {shape}' if shape else ''}. "
                "Give one row for each fix, with its time and its point."
            )
        return replace(table, crs=None)
    points = cells[found[0]]
    dialect = table.header.dialect
    axes = 3 if coordinates(points)[2].count() else 2
    names = dict(zip("xyz", map(plain, _LABELS[:axes]), strict=False)) | {"lat": "", "lon": ""}
    if re.search("lat(itude)?l(o?ng?|ongitude)", plain(labels[found[0]])):
        names |= {"lat": POINT_X, "lon": POINT_Y, "x": "", "y": ""}
    elif str(points.drop_nulls()[0]).startswith("(") and not chosen.keys() & {"lat", "x"}:
        log.note("Pairs were read as x or longitude first. If not, give --columns lat=pointx,lon=pointy.")
    table = replace(table, crs=table.crs or declared_crs(points))
    return with_derived_columns(
        table,
        _LABELS[:axes],
        found[:1],
        lambda batch: coordinates(batch[0])[:axes],
        replace(dialect, names={**dialect.names, **names}),
    )
