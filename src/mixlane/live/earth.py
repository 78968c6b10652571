"""A vehicle's state on the earth, in a form that needs no frame agreed with other vehicles."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mixlane._numeric.compiled import Floats
from mixlane.traffic.geo import Georeference
from mixlane.traffic.table import TOP_SPEED

_EQUATOR_RADIUS_M, _ECCENTRICITY_SQ = 6_378_137.0, 6.69437999014e-3  # WGS 84
_HIGHEST_LATITUDE = 89.0


def wrapped(degrees: float) -> float:
    """The same angle, between −180° and 180°."""
    return degrees - 360.0 * round(degrees / 360.0)


def _metres_per_degree(lat: float) -> tuple[float, float]:
    """The length of a degree of latitude and of a degree of longitude, at this latitude."""
    w_sq = 1.0 - _ECCENTRICITY_SQ * math.sin(math.radians(lat)) ** 2
    prime_vertical = math.radians(_EQUATOR_RADIUS_M) / math.sqrt(w_sq)
    return prime_vertical * (1.0 - _ECCENTRICITY_SQ) / w_sq, prime_vertical * math.cos(math.radians(lat))


class State(NamedTuple):
    """A position in degrees, and a velocity toward the east and the north in m/s."""

    lat: float
    lon: float
    east: float
    north: float

    @property
    def possible(self) -> bool:
        """Whether a road vehicle can be in this state. NaN is not possible."""
        placed = abs(self.lat) <= _HIGHEST_LATITUDE and abs(self.lon) <= 180.0
        return placed and math.hypot(self.east, self.north) <= TOP_SPEED

    def after(self, seconds: float) -> "State":
        """The state after driving straight on for this long."""
        north, east = _metres_per_degree(self.lat)
        lon = wrapped(self.lon + self.east * seconds / east)
        return self._replace(lat=self.lat + self.north * seconds / north, lon=lon)

    def gap(self, other: "State") -> float:
        """The distance to a nearby position in metres."""
        north, east = _metres_per_degree((self.lat + other.lat) / 2)
        return math.hypot((self.lat - other.lat) * north, wrapped(self.lon - other.lon) * east)

    def squared_error(self, other: "State") -> float:
        """The squared distance to another state in m², with velocity counted as one second's travel."""
        return self.gap(other) ** 2 + (self.east - other.east) ** 2 + (self.north - other.north) ** 2


def in_metres(states: Sequence[State], origin: State) -> Floats:
    """States near ``origin`` as rows of x, y, vx, vy, with x toward the east of it and y toward the north."""
    north, east = _metres_per_degree(origin.lat)
    return np.array(
        [(wrapped(s.lon - origin.lon) * east, (s.lat - origin.lat) * north, *s[2:]) for s in states], float
    )


def from_metres(rows: Floats, origin: State) -> list[State]:
    """The inverse of :func:`in_metres`."""
    north, east = _metres_per_degree(origin.lat)
    return [
        State(origin.lat + y / north, wrapped(origin.lon + x / east), vx, vy)
        for x, y, vx, vy in rows.tolist()
    ]


def from_grid(state: Floats, geo: Georeference) -> Floats:
    """Convert rows of x, y, vx, vy in ``geo``'s frame to rows of State. A place off the earth gives NaN."""
    with np.errstate(all="ignore"):
        lat, lon = geo.to_lat_lon(state[:, 0], state[:, 1])
        velocity = (state[:, 2] + 1j * state[:, 3]) * np.exp(1j * np.radians(geo.north(lat, lon)))
    return np.column_stack([lat, lon, velocity.real, velocity.imag])
