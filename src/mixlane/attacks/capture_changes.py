"""Pseudonym changes in a capture: a station falls silent and another carries on in its place."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.spatial import KDTree

from mixlane._numeric.compiled import Bools, Floats, Ints
from mixlane.attacks.learned.rehearsal import LEAST_CUTS, LIKELY, ChosenJoins, Rehearsal
from mixlane.results import PseudonymChange
from mixlane.traffic.geo import Georeference

MARKS = ("length", "width", "station_type")
"""The fields of a CAM that the learned tracker sees beside its motion."""
LONGEST_SILENCE_S = 15.0
_EARTH_RADIUS_M = 6_371_000.0
_FIX_ERROR_M, _SURPRISE_MPS2 = 5.0, 1.5
_CANDIDATES = 32
_METRES_PER_SECOND = 30.0
"""Weighs time against distance in the search for candidates."""


class Stations(NamedTuple):
    """The first and the last CAM of each station. Both tables are sorted by station."""

    starts: pl.DataFrame
    ends: pl.DataFrame

    @classmethod
    def of(cls, blocks: Iterable[pl.DataFrame], columns: Iterable[str]) -> "Stations":
        """From CAMs in time order."""
        starts = ends = pl.DataFrame(schema=dict.fromkeys(columns, pl.Float64))
        for block in blocks:
            starts = pl.concat([starts, block]).unique("station", keep="first")
            ends = pl.concat([ends, block]).unique("station", keep="last")
        return cls(starts.sort("station"), ends.sort("station"))


class ChangeLinker:
    """An identifier that outlasts the station id settles a link. The other stations are linked by motion.

    ChosenJoins are pairs of rows of the stations' tables.
    """

    def __init__(self, stations: Stations) -> None:
        self._stations, self._ids = stations, stations.starts["station"].to_numpy()
        self._first, self._last = (table["time"].to_numpy() for table in stations)
        self._evidence: dict[tuple[int, int], list[str]] = {}
        self._chance: dict[tuple[int, int], float] = {}
        self._settled = 0
        self.learned: ChosenJoins | None = None
        """None if there are too few stations to train on."""

    def _rows(self, stations: pl.Series) -> Ints:
        return np.searchsorted(self._ids, stations.to_numpy())

    def link_by_identifier(self, field: str, blocks: Iterable[pl.DataFrame], column: str) -> None:
        """``blocks`` hold the stations' CAMs, sorted by ``column`` and then by time."""
        pairs: set[tuple[int, int]] = set()
        before: list[pl.DataFrame] = []
        for block in blocks:
            cams = pl.concat([*before, block])
            rows, same = self._rows(cams["station"]), np.diff(cams[column].to_numpy()) == 0
            old, new = rows[:-1], rows[1:]
            follows = same & (self._first[new] > self._last[old])
            pairs.update(zip(old[follows].tolist(), new[follows].tolist(), strict=True))
            before = [block.tail(1)]
        for pair in pairs:
            self._evidence.setdefault(pair, []).append(field)

    def link_by_motion(self, blocks: Iterable[pl.DataFrame], geo: Georeference) -> None:
        """Call it once, after the identifiers. ``blocks`` hold the stations' CAMs in time order."""
        settled = set(self._evidence)
        open_end, open_start = np.ones((2, len(self._ids)), np.bool_)
        for old, new in settled:
            open_end[old] = open_start[new] = False
        self._settled, self.learned = len(settled), self._learn(blocks, geo, open_end, open_start)
        if self.learned:
            for old, new, chance in zip(*(own.tolist() for own in self.learned[:3]), strict=True):
                if chance >= LIKELY and self._first[new] > self._last[old]:
                    self._evidence[old, new], self._chance[old, new] = ["motion"], round(chance, 3)
                    open_end[old] = open_start[new] = False
        starts, ends = (table.with_columns(station=np.arange(len(table))) for table in self._stations)
        for old, new in _by_motion(ends, starts):
            if (old, new) in settled or (not self.learned and open_end[old] and open_start[new]):
                self._evidence.setdefault((old, new), []).append("motion")

    def _learn(
        self, blocks: Iterable[pl.DataFrame], geo: Georeference, open_end: Bools, open_start: Bools
    ) -> ChosenJoins | None:
        rehearsal = Rehearsal(self._first, self._last)
        if rehearsal.planned_cuts < LEAST_CUTS:
            return None
        for block in blocks:
            state = _states(block, geo)
            placed = np.flatnonzero(np.isfinite(state).all(axis=1))
            cams = block[placed]
            marks = cams.select(MARKS).to_numpy(order="c")
            rehearsal.add(cams["time"].to_numpy(), self._rows(cams["station"]), state[placed], marks)
        return rehearsal.links(open_end, open_start)

    def estimate(self) -> float | None:
        """How many changes are linked rightly: the settled ones, and the sum of the others' chances."""
        return round(self._settled + float(np.nansum(self.learned.chance)), 1) if self.learned else None

    def changes(self) -> list[PseudonymChange]:
        """The likely changes, in time order."""
        return [
            {
                "time": float(self._first[new]),
                "old_station": int(self._ids[old]),
                "new_station": int(self._ids[new]),
                "silence_s": round(float(self._first[new] - self._last[old]), 3),
                "linked_by": self._evidence[old, new],
                "chance": self._chance.get((old, new)),
            }
            for old, new in sorted(self._evidence, key=lambda pair: (self._first[pair[1]], pair))
        ]


def _states(cams: pl.DataFrame, geo: Georeference) -> Floats:
    """Rows of x, y, vx and vy. They are not finite for a CAM without a position."""
    lat, lon = cams["lat"].to_numpy(), cams["lon"].to_numpy()
    speed = cams["speed"].fill_null(0).to_numpy() * cams["heading"].is_not_null().to_numpy()
    with np.errstate(invalid="ignore"):
        bearing = np.radians(cams["heading"].fill_null(0).to_numpy() + geo.north(lat, lon))
    return np.column_stack((*geo.to_xy(lat, lon), speed * np.sin(bearing), speed * np.cos(bearing)))


def _motion(cams: pl.DataFrame) -> tuple[Floats, Floats, Floats]:
    """Time, and position and velocity in space."""
    lat, lon, heading = (np.radians(cams[key].fill_null(0).to_numpy()) for key in ("lat", "lon", "heading"))
    up = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    east = np.column_stack([-np.sin(lon), np.cos(lon), np.zeros_like(lon)])
    ahead = east * np.sin(heading)[:, None] + np.cross(up, east) * np.cos(heading)[:, None]
    speed = cams["speed"].fill_null(0).to_numpy() * cams["heading"].is_not_null().to_numpy()
    return cams["time"].to_numpy(), _EARTH_RADIUS_M * up, ahead * speed[:, None]


def _by_motion(ends: pl.DataFrame, starts: pl.DataFrame) -> Iterator[tuple[int, int]]:
    """Pairs whose motion joins up, with no clash of size, and that fit each other better than any other."""
    ends, starts = ends.drop_nulls(["lat", "lon"]), starts.drop_nulls(["lat", "lon"])
    if not len(ends) or not len(starts):
        return
    (end_time, end_place, end_velocity), (time, place, velocity) = _motion(ends), _motion(starts)
    tree = KDTree(np.column_stack([place, time * _METRES_PER_SECOND]))
    nearest = range(1, min(_CANDIDATES, len(starts)) + 1)
    new = tree.query(np.column_stack([end_place, end_time * _METRES_PER_SECOND]), k=nearest)[1].ravel()
    old = np.repeat(np.arange(len(ends)), len(nearest))
    silence = time[new] - end_time[old]
    travel = (end_velocity[old] + velocity[new]) / 2 * silence[:, None]
    miss = np.linalg.norm(place[new] - end_place[old] - travel, axis=1)
    swerve = np.linalg.norm(velocity[new] - end_velocity[old], axis=1)
    allowed = _FIX_ERROR_M + _SURPRISE_MPS2 * silence**2 / 4
    fits = (silence > 0) & (silence <= LONGEST_SILENCE_S) & (miss <= allowed) & (swerve <= 3 + 3 * silence)
    for size in ("length", "width"):
        fits &= ~(np.abs(ends[size].to_numpy()[old] - starts[size].to_numpy()[new]) > 0)
    pairs = pl.DataFrame({"old": ends["station"][old], "new": starts["station"][new], "cost": miss + swerve})
    ranked = pairs.filter(pl.Series(fits)).sort("cost", "old", "new")
    best = ranked.filter(pl.col("old").is_first_distinct() & pl.col("new").is_first_distinct())
    yield from best.select("old", "new").iter_rows()
