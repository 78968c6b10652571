"""From trips and their crossings to the pieces that may be published."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from mixlane._numeric.compiled import Bools, Floats, Ints, kernel
from mixlane.releasing.borders import Crossings, vehicles_per
from mixlane.releasing.survey import Trips

NO_CROSSING = -1
_SHARED_END_M, _SHARED_END_VEHICLES = 30.0, 10
"""A trip end is no one's home if this many vehicles have theirs within this distance."""
_DRIVING_MPS = 2.0
_PATH_CELL_M, _RARE_PATH_M = 25.0, 25.0
_PARKED_S, _PARKED_M = 300.0, 10.0
"""A vehicle that moves no further than this in this time is parked, which shows where its driver went."""
_LEAST_ROWS, _STUB_M = 2, 30.0


class Pieces(NamedTuple):
    """In the order of the trips. A piece runs over the rows ``first:stop``."""

    trip: Ints
    first: Ints
    stop: Ints
    entry: Ints
    """The crossing at which it begins, or NO_CROSSING."""
    exit: Ints

    def take(self, which: Bools | Ints) -> "Pieces":
        return Pieces._make(values[which] for values in self)

    @property
    def rows(self) -> int:
        return int((self.stop - self.first).sum())


class Selection:
    """The pieces that are left, and how many true states each step dropped."""

    def __init__(self, pieces: Pieces, rows: int) -> None:
        self.pieces, self._rows = pieces, rows
        self.dropped: dict[str, int] = {}

    def narrow(self, pieces: Pieces, reason: str) -> None:
        self.pieces = pieces.take(pieces.stop - pieces.first >= _LEAST_ROWS)
        if lost := self._rows - self.pieces.rows:
            self.dropped[reason] = self.dropped.get(reason, 0) + lost
        self._rows = self.pieces.rows

    def keep(self, which: Bools, reason: str) -> None:
        self.narrow(self.pieces.take(which), reason)


def cut(trips: Trips, crossings: Crossings, gap_m: float, rng: np.random.Generator) -> Selection:
    """The gap on each side of a crossing is a little random, so that its edge says nothing of the timing."""
    count, own = len(crossings.row), np.arange(len(trips))
    before, after = (crossings.along + side * gap_m * rng.uniform(1.0, 1.5, count) for side in (-1, 1))
    crossing_trip, none = trips.trip_of(crossings.row), np.full(len(trips), NO_CROSSING)
    # Each trip's own start comes before its crossings, and its end after them.
    opens = np.argsort(np.concatenate((own, crossing_trip)), kind="stable")
    closes = np.argsort(np.concatenate((crossing_trip, own)), kind="stable")
    trip = np.concatenate((own, crossing_trip))[opens]
    first = np.concatenate((trips.bounds[:-1], np.searchsorted(trips.along, after)))[opens]
    stop = np.concatenate((np.searchsorted(trips.along, before), trips.bounds[1:]))[closes]
    entry, exit = (
        np.concatenate((none, np.arange(count)))[opens],
        np.concatenate((np.arange(count), none))[closes],
    )
    pieces = Pieces(trip, first, stop, entry, exit)
    selection = Selection(pieces, len(trips.time))
    selection.narrow(pieces, "beside a border")
    return selection


def _shared_ends(trips: Trips, rows: Ints, edge_time: float) -> Bools:
    """Per trip, whether its end at ``rows`` is one that the coverage or the recording made."""
    places, vehicle = trips.true[rows, :2], trips.vehicle
    most = min(8 * _SHARED_END_VEHICLES, len(rows))
    near = KDTree(places).query(places, range(1, most + 1), distance_upper_bound=_SHARED_END_M)[1]
    others = np.sort(np.append(vehicle, -1)[near], axis=1)
    crowd = (np.diff(others, axis=1, prepend=-1) > 0).sum(axis=1)
    under_way = (trips.time[rows] == edge_time) & (np.hypot(*trips.true[rows, 2:].T) > _DRIVING_MPS)
    return (crowd >= _SHARED_END_VEHICLES) | (under_way & (under_way.sum() >= _SHARED_END_VEHICLES))


def trim(selection: Selection, trips: Trips, trim_m: float, rng: np.random.Generator) -> None:
    """Drop from a quarter of ``trim_m`` to all of it at each trip end that may be a home.

    The distance is as the crow flies, so that a lap round the block does not use it up.
    """
    first, last, pieces = trips.bounds[:-1], trips.bounds[1:] - 1, selection.pieces
    limits = []
    for rows, other, way, edge in ((first, last, 1, trips.time.min()), (last, first, -1, trips.time.max())):
        radius = np.where(_shared_ends(trips, rows, edge), 0.0, trim_m * rng.uniform(0.25, 1.0, len(trips)))
        limits.append(_leaving(trips.true, rows, other, way, radius)[pieces.trip])
    trimmed = pieces._replace(
        first=np.maximum(pieces.first, limits[0]),
        stop=np.minimum(pieces.stop, limits[1] + 1),
        entry=np.where(limits[0] > pieces.first, NO_CROSSING, pieces.entry),
        exit=np.where(limits[1] + 1 < pieces.stop, NO_CROSSING, pieces.exit),
    )
    selection.narrow(trimmed, "near the end of a trip")


@kernel
def _leaving(true: Floats, rows: Ints, other: Ints, way: int, radius: Floats) -> Ints:
    """Per trip, the first row from ``rows`` towards ``other`` that lies ``radius`` away, or one past that."""
    found = rows.copy()
    for trip in range(len(rows)):
        x, y = true[rows[trip], 0], true[rows[trip], 1]
        while found[trip] != other[trip] + way:
            if (true[found[trip], 0] - x) ** 2 + (true[found[trip], 1] - y) ** 2 >= radius[trip] ** 2:
                break
            found[trip] += way
    return found


def _rare_metres(trips: Trips, least_vehicles: int) -> Floats:
    """Per row, the distance driven so far on roads that few vehicles use, measured about every 5 m."""
    rows = np.flatnonzero(np.diff(trips.along // 5.0, prepend=-1.0) > 0)
    vehicle, rare = trips.vehicle[trips.trip_of(rows)], np.ones(len(rows), np.bool_)
    for offset in (0.0, 0.5):  # on two grids, since a busy road may clip the corner of a cell
        x, y = np.floor(trips.state[rows, :2] / _PATH_CELL_M + offset).astype(np.int64).T
        rare &= vehicles_per((x << 32) + y, vehicle) < least_vehicles
    metres = np.zeros(len(trips.time))
    metres[rows] = rare * np.diff(trips.along[rows], prepend=0.0)
    return metres.cumsum(out=metres)


def drop_rare_paths(selection: Selection, trips: Trips, crossings: Crossings, least_vehicles: int) -> None:
    """A path is rare if few vehicles use its road, or go from its first gate to its last."""
    pieces, metres = selection.pieces, _rare_metres(trips, least_vehicles)
    gate = np.append(crossings.gate, NO_CROSSING)
    through = (pieces.entry != NO_CROSSING) & (pieces.exit != NO_CROSSING)
    alike = vehicles_per((gate[pieces.entry] << 32) + gate[pieces.exit], trips.vehicle[pieces.trip])
    common = (metres[pieces.stop - 1] - metres[pieces.first] < _RARE_PATH_M) & ~(
        through & (alike < least_vehicles)
    )
    selection.keep(common, "on a path that few vehicles take")


def drop_parking(selection: Selection, trips: Trips) -> None:
    pieces, parked = selection.pieces, np.zeros(len(selection.pieces.trip), np.bool_)
    for index in np.flatnonzero(trips.time[pieces.stop - 1] - trips.time[pieces.first] > _PARKED_S):
        own = slice(pieces.first[index], pieces.stop[index])
        time, place = trips.time[own], trips.state[own, :2]
        later = np.searchsorted(time, time[time <= time[-1] - _PARKED_S] + _PARKED_S - 1e-6)
        parked[index] = (np.hypot(*(place[later] - place[: len(later)]).T) < _PARKED_M).any()
    selection.keep(~parked, "in a piece in which the vehicle parks")


def drop_stubs(selection: Selection, trips: Trips) -> None:
    """A stub is of no use, and would make a trip count as lost although nearly all of it can be followed."""
    pieces = selection.pieces
    long_enough = trips.along[pieces.stop - 1] - trips.along[pieces.first] >= _STUB_M
    selection.keep(long_enough, f"in a piece of under {_STUB_M:g} m")


def drop_lone_pieces(selection: Selection) -> None:
    """A trip of one piece would be followed from end to end by anyone."""
    trip = selection.pieces.trip
    selection.keep(np.bincount(trip)[trip] > 1, "in a trip that would be a single piece")
