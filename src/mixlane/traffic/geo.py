"""Where a metric frame lies on the earth."""

from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from mixlane._numeric.compiled import Floats
from mixlane.errors import InputError

if TYPE_CHECKING:
    import geopandas
    import polars as pl
    import pyproj

_SAME_PLACE_M = 5.0


@cache
def _projection(crs: str) -> "pyproj.Transformer":
    import pyproj  # slow to load, and metric input never needs it

    return pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True)


@dataclass(frozen=True)
class Georeference:
    """A conformal projection in metres, with x to the grid's east and y to its north."""

    crs: str

    @classmethod
    def around(cls, lat: float, lon: float) -> "Georeference":
        """The frame whose point (0, 0) lies at the given place, with true scale and north there."""
        return cls(f"+proj=tmerc +lat_0={float(lat)!r} +lon_0={float(lon)!r} +k=1 +datum=WGS84 +units=m")

    @classmethod
    def fitted(cls, table: "pl.DataFrame") -> "Georeference | None":
        """Find the local frame or UTM zone in which a table's ``x,y`` are its ``lat,lon``, if there is one."""
        if not {"lat", "lon"} <= set(table.columns):
            return None
        places = table.select("x", "y", "lat", "lon").cast(float, strict=False).drop_nans().drop_nulls()
        x, y, lat, lon = places.gather_every(len(places) // 1000 + 1).to_numpy().T
        if not len(x) or np.abs(lat).max() > 90 or np.abs(lon).max() > 180:
            return None
        local = cls.around(lat[0], lon[0])
        for _ in range(4):  # move the origin until the first row lies where it should
            origin = local.to_lat_lon(*(np.array(local.to_xy(lat[:1], lon[:1])) - [x[:1], y[:1]]))
            local = cls.around(origin[0][0], origin[1][0]) if np.isfinite(origin).all() else local
        utm = cls(f"EPSG:{(32601 if lat[0] >= 0 else 32701) + int((lon[0] + 180) // 6 % 60)}")
        misses = {geo: np.abs(np.array(geo.to_xy(lat, lon)) - [x, y]).max() for geo in (utm, local)}
        return next((geo for geo, miss in misses.items() if miss < _SAME_PLACE_M), None)

    def to_xy(self, lat: Floats, lon: Floats) -> tuple[Floats, Floats]:
        x, y = _projection(self.crs).transform(lon, lat)
        return np.asarray(x), np.asarray(y)

    def to_lat_lon(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        lon, lat = _projection(self.crs).transform(x, y, direction="INVERSE")
        return np.asarray(lat), np.asarray(lon)

    def north(self, lat: Floats, lon: Floats) -> Floats:
        """The grid bearing of true north in degrees: grid bearing = true heading + this."""
        x0, y0 = self.to_xy(np.maximum(lat - 1e-5, -90.0), lon)
        x1, y1 = self.to_xy(np.minimum(lat + 1e-5, 90.0), lon)
        return np.degrees(np.arctan2(x1 - x0, y1 - y0))


def geodataframe(table: "pl.DataFrame") -> "geopandas.GeoDataFrame":
    """States or messages with a point for each row: at ``lon,lat`` if they have those, or else at ``x,y``."""
    try:
        import geopandas
    except ImportError:
        raise InputError(
            "A GeoDataFrame needs GeoPandas. Install it with: pip install 'mixlane[geo]'"
        ) from None
    x, y, crs = ("lon", "lat", "EPSG:4326") if "lat" in table.columns else ("x", "y", None)
    points = geopandas.points_from_xy(table[x].to_numpy(), table[y].to_numpy())
    return geopandas.GeoDataFrame(table.to_pandas(), geometry=points, crs=crs)
