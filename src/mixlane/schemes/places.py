"""A user's short table of places, such as mix zones or listeners, from a file or a data frame."""

import csv
import io
import os
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats
from mixlane.errors import InputError, argument, number
from mixlane.io.parsing.source import open_input
from mixlane.schemes.settings import MOST_METRES
from mixlane.traffic.geo import Georeference

_LIMITS = {"x": MOST_METRES, "y": MOST_METRES, "lat": 90.0, "lon": 180.0}
_LONG_NAMES = {"latitude": "lat", "longitude": "lon", "lng": "lon", "long": "lon"}
_LARGEST_BYTES = 1 << 24
_REMEDY = "Give a table with the columns x,y or lat,lon, and a row per place."


class PlaceTable(NamedTuple):
    """Places as rows of x and y in ``metres``, as rows of latitude and longitude in ``degrees``, or both."""

    source: str
    """The file or argument that they came from."""
    metres: Floats | None
    degrees: Floats | None
    rows: dict[str, dict[str, Any]]
    """Each row's cells by column, under the row's name in error messages."""

    def in_frame(self, geo: Georeference | None) -> Floats:
        """Rows of x and y in the frame of the traffic. Degrees are preferred where both are given."""
        if self.degrees is not None and geo is not None:
            places = np.column_stack(geo.to_xy(*self.degrees.T))
            if not np.isfinite(places).all():
                raise InputError(
                    f"{self.source} has a place far from the traffic. Check which column is lat."
                )
            return places
        if self.metres is None:
            raise InputError(
                f"{self.source} gives latitudes and longitudes, but the traffic is only in metres. "
                f"Give the places as x,y, or read it with {argument('origin', (48.1, 11.5))} or the like."
            )
        return self.metres


def read_places(path: str | os.PathLike[str], noun: str) -> PlaceTable:
    """Read a CSV or Parquet file of places. Errors call each place a ``noun``."""
    with open_input(path := os.fspath(path)) as stream:
        data = stream.read(_LARGEST_BYTES + 1)
    if len(data) > _LARGEST_BYTES:
        raise InputError(f"{path} is too large for a list of {noun}s. {_REMEDY}")
    try:
        if data.startswith(b"PAR1"):
            return places_of_table(pl.read_parquet(io.BytesIO(data)), path, noun)
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
        delimiter = max(",;\t", key=text.lstrip().partition("\n")[0].count)
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=True)
        lines = {f"{path}, line {reader.line_num}": cells for cells in reader if "".join(cells).strip()}
    except (csv.Error, pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise InputError(f"{path} cannot be read as CSV or Parquet ({error}). {_REMEDY}") from None
    header = lines.pop(next(iter(lines))) if lines else []
    return _checked(path, noun, header, lines)


def places_of_table(table: Any, source: str, noun: str) -> PlaceTable:
    """Take the places from a Polars or pandas data frame."""
    cells = table.iter_rows() if isinstance(table, pl.DataFrame) else table.itertuples(index=False)
    rows = {f"{source}, data row {index}": row for index, row in enumerate(cells, 1)}
    return _checked(source, noun, list(table.columns), rows)


def _checked(source: str, noun: str, header: list[Any], lines: dict[str, Any]) -> PlaceTable:
    names = [str(name).strip().lower() for name in header]
    names = [name if _LONG_NAMES.get(name) in names else _LONG_NAMES.get(name, name) for name in names]
    if twice := [name for name in (*_LIMITS, "radius") if names.count(name) > 1]:
        raise InputError(f"{source} has the column {twice[0]} twice. Keep one.")
    if not ({"x", "y"} <= set(names) or {"lat", "lon"} <= set(names)):
        raise InputError(f"{source} has no header that names the places' columns. {_REMEDY}")
    if not lines:
        raise InputError(f"{source} lists no {noun}. {_REMEDY}")
    for line, cells in lines.items():
        if len(cells) > len(names) or any(name in (*_LIMITS, "radius") for name in names[len(cells) :]):
            raise InputError(f"{line} has {len(cells)} cells and the header {len(names)}. Mend that line.")
    rows = {line: dict(zip(names, cells, strict=False)) for line, cells in lines.items()}

    def pairs(*axes: str) -> Floats | None:
        if not set(axes) <= set(names):
            return None
        return np.array(
            [
                [number(f"{line}: {a}", row[a], -_LIMITS[a], _LIMITS[a]) for a in axes]
                for line, row in rows.items()
            ]
        )

    return PlaceTable(source, pairs("x", "y"), pairs("lat", "lon"), rows)
