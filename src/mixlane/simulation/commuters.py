"""Weeks of commuters, as a telematics export has them. docs/simulate.md describes the model."""

import math
from collections.abc import Iterator
from datetime import UTC, datetime

import numpy as np
import polars as pl
from pyproj import Proj

from mixlane._numeric.compiled import Floats
from mixlane.simulation.commuter_roads import LANE_KMH, RoadMap
from mixlane.simulation.gauss_markov import GaussMarkov
from mixlane.simulation.recorder import GNSS_CORRELATION_S, GNSS_SMOOTHING_S
from mixlane.simulation.town_roads import MAIN, SIDE

DAY_S = 86_400
_FIRST_MONDAY_MS = round(datetime(2024, 5, 6, tzinfo=UTC).timestamp() * 1000)
_FRAME = "+proj=tmerc +lat_0=54.7 +lon_0=2 +ellps=WGS84"
"""In the North Sea, so that no made-up home is a real one, and UTC is the local time."""
_VEHICLES_PER_WORKPLACE, _NEIGHBOURS, _SHIFT_WORKERS = 5, 0.3, 0.15
_OTHER_WAY, _NEW_PLACE = 0.2, 0.25
_WEEKEND_WORK, _WEEKDAY_OUTING, _WEEKEND_OUTING = 0.04, 0.12, 0.35
_SHORTEST_STAY_S = 600.0
_RUSH_HOURS, _RUSH_SLOWDOWN = (8.0, 17.0), 0.15


class Driver:
    """One driver's places, habits and style, and the phase of the vehicle's fixes as a share of a step."""

    def __init__(self, roads: RoadMap, home: int, places: list[int], rng: np.random.Generator) -> None:
        popularity = 1 / np.arange(1, len(places) + 1)
        work, *self.haunts = rng.choice(places, 4, replace=False, p=popularity / popularity.sum()).tolist()
        self.roads, self.home, self.work, self.places, self.rng = roads, home, work, places, rng
        self.usual_way, self.other_way = roads.way_to(home, rng), roads.way_to(home, rng)
        self.leaves_h = rng.uniform(5, 14) if rng.random() < _SHIFT_WORKERS else rng.normal(7.7, 0.7)
        self.works_h, self.scatter_h = rng.normal(8.7, 0.8), rng.uniform(0.05, 0.35)
        self.commutes = rng.uniform(0.2, 1.0)
        self.pace, self.acceleration = rng.normal(1, 0.1), rng.uniform(1.0, 2.2)
        self.phase = rng.random()
        self.parked_s = -math.inf

    def _outings(self, weekend: bool) -> Iterator[tuple[int, float, float]]:
        """One day's visits from home: the place, and the hours of leaving for it and from it."""
        rng, free_h = self.rng, 9.0
        if rng.random() < (_WEEKEND_WORK if weekend else self.commutes):
            free_h = rng.normal(self.leaves_h + self.works_h, 2 * self.scatter_h)
            yield self.work, rng.normal(self.leaves_h, self.scatter_h), free_h
        if rng.random() < (_WEEKEND_OUTING if weekend else _WEEKDAY_OUTING) and free_h < 20:
            leaves_h = rng.triangular(free_h, free_h + 1, 22)
            place = rng.choice(self.places if rng.random() < _NEW_PLACE else self.haunts)
            yield int(place), leaves_h, leaves_h + rng.uniform(0.3, 3)

    def trips(self, day: int) -> Iterator[tuple[Floats, Floats]]:
        """The times and true positions of each trip of a day. Call it for each day in order."""
        for place, there_h, back_h in self._outings(weekend=day % 7 >= 5):
            for hour, direction in ((there_h, -1), (back_h, 1)):
                way, route = self.other_way if self.rng.random() < _OTHER_WAY else self.usual_way, [place]
                while route[-1] != self.home:
                    route.append(int(way[route[-1]]))
                rush = sum(math.exp(-((hour - peak) ** 2)) for peak in _RUSH_HOURS) if day % 7 < 5 else 0.0
                pace = self.pace * (1 - _RUSH_SLOWDOWN * rush)
                times, path = self.roads.drive(route[::direction], pace, self.acceleration, self.rng)
                times += max(day * DAY_S + 3600 * hour, self.parked_s + _SHORTEST_STAY_S)
                self.parked_s = times[-1]
                yield times, path


def populate(vehicles: int, rng: np.random.Generator) -> list[Driver]:
    """Lay out the roads, the workplaces and shops, and a home for each driver."""
    roads = RoadMap(rng)
    limits = rng.choice([MAIN.speed_kmh, SIDE.speed_kmh], 4 + vehicles // _VEHICLES_PER_WORKPLACE)
    places = [roads.add_lane(limit, rng.uniform(30, 100), rng) for limit in limits]
    homes = [
        roads.add_lane(LANE_KMH, rng.uniform(10, 30), rng)
        if rng.random() < _NEIGHBOURS
        else roads.add_lane(SIDE.speed_kmh, rng.uniform(30, 140), rng)
        for _ in range(vehicles)
    ]
    return [Driver(roads, home, places, rng) for home in homes]


def daily_fixes(
    days: int, vehicles: int, step_s: float, gnss_error: float, seed: int
) -> Iterator[pl.DataFrame]:
    """Each day's fixes in order of time. The step and the error leave the traffic the same."""
    traffic_rng, gnss_rng = np.random.default_rng(seed).spawn(2)
    drivers, frame = populate(vehicles, traffic_rng), Proj(_FRAME)
    gnss = GaussMarkov(gnss_error / math.sqrt(2), GNSS_CORRELATION_S, GNSS_SMOOTHING_S, step_s)
    waiting = np.empty((0, 4))  # the time, vehicle, x and y of fixes that fall after midnight
    for day in range(days):
        trips = []
        for number, driver in enumerate(drivers):
            for times, path in driver.trips(day):
                first, end = np.ceil(times[[0, -1]] / step_s - driver.phase)
                at = (np.arange(first, end) + driver.phase) * step_s
                x, y = (np.interp(at, times, axis) for axis in path.T)
                trips.append(np.column_stack([at, np.full(len(at), number), x, y]))
        drift = [gnss.draw((len(trips), 2), gnss_rng)]
        for _ in range(max(map(len, trips), default=0)):
            drift.append(gnss.advance(drift[-1], gnss_rng))
        for trip, error in zip(trips, np.stack(drift, axis=1)[..., 0], strict=True):
            trip[:, 2:] += error[: len(trip)]
        fixes = np.concatenate([waiting, *trips])
        fixes = fixes[fixes[:, 0].argsort(kind="stable")]
        today, waiting = np.split(fixes, [fixes[:, 0].searchsorted((day + 1) * DAY_S)])
        lon, lat = frame(today[:, 2], today[:, 3], inverse=True)
        milliseconds = _FIRST_MONDAY_MS + (1000 * today[:, 0]).astype(np.int64)
        yield pl.select(
            timestamp=pl.Series(milliseconds).cast(pl.Datetime("ms", "UTC")),
            vehicle="v" + pl.Series(today[:, 1].astype(np.int64)).cast(pl.String),
            lat=pl.Series(lat).round(6),
            lon=pl.Series(lon).round(6),
        )
