"""The first step of a release: finding the recording's trips, its common roads, and its parking."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from mixlane._numeric.compiled import Bools, Floats, Ints
from mixlane.metrics.cell_traffic import MOVING_MPS
from mixlane.progress import Progress, silent
from mixlane.releasing.census import Census, Tally, ids_last, near_any
from mixlane.releasing.fixes import Source, SourceRows, Timing
from mixlane.releasing.reasons import PARKED, RARE_PATH, SINGLE_PIECE
from mixlane.releasing.settings import ShuffleSettings
from mixlane.releasing.smoothing import smoothed
from mixlane.releasing.trips import Bundle, Survey, Trips
from mixlane.traffic.rows import take
from mixlane.traffic.site import Shelf, Shelved
from mixlane.traffic.table import TOP_SPEED, Trace
from mixlane.traffic.trips import PARKED_S, PAUSE_S, UNBROKEN_STEPS, TripCutter, longest_pause_s

SHARED_M, SHARED_VEHICLES = 40.0, 10
"""A place is no one's home if this many vehicles stop within a square of this size."""
_ROAD_CELL_M, _ROAD_SAMPLE_M = 25.0, 5.0
_SPEED_BIN_MPS = 0.1


def _fill_velocities(fixes: SourceRows, trip: Ints) -> None:
    """Derive each missing velocity from the trip's fix before and its fix after. A given speed is kept."""
    rows = np.flatnonzero(np.isnan(fixes.state[:, 2:]).any(axis=1))
    before, after = np.maximum(rows - 1, 0), np.minimum(rows + 1, len(trip) - 1)
    before, after = (np.where(trip[other] == trip[rows], other, rows) for other in (before, after))
    move, seconds = fixes.state[after, :2] - fixes.state[before, :2], fixes.time[after] - fixes.time[before]
    speed = (metres := np.hypot(*move.T)) / np.maximum(seconds, 1e-9)
    if fixes.speed is not None:
        speed = np.where(np.isnan(fixes.speed[rows]), speed, fixes.speed[rows])
    fixes.state[rows, 2:] = move * (speed / np.maximum(metres, 1e-9))[:, None]


def _gathered(shelf: Shelf, read: Callable[[], SourceRows]) -> tuple[Shelved[SourceRows], Ints, Ints, Floats]:
    """Shelve a bundle's rows. Also return each vehicle's number, its rows, and its first and last time."""
    fixes = read()
    first = np.flatnonzero(np.diff(fixes.vehicle, prepend=-1))
    rows = np.diff(first, append=len(fixes.time))
    return shelf.put(fixes), fixes.vehicle[first], rows, fixes.time[np.array([first, first + rows - 1])]


class _Drives:
    """A bundle's rows as trips, before any is dropped."""

    def __init__(self, fixes: SourceRows, timing: Timing, lasting: bool) -> None:
        own = fixes.vehicle - fixes.vehicle[0]
        cutter = TripCutter(int(own[-1]) + 1, longest_pause_s(timing.step_s))
        self.trip, along_m, self._stayed_s = cutter.add(fixes.time, own, fixes.state)
        opens = np.diff(self.trip, prepend=-1) != 0
        began = fixes.time[opens] + (0.0 if fixes.utc_offset is None else fixes.utc_offset[opens])
        self.census = Census(fixes.vehicle[opens], began, lasting)
        self.on_road = opens | (np.diff(along_m // _ROAD_SAMPLE_M, prepend=-1.0) != 0)
        """The rows by which the use of roads is counted."""
        arrivals = np.flatnonzero(self._stayed_s == 0.0)
        self._stay_rows = np.diff(arrivals, append=len(own))
        self._stay_s = self._stayed_s[arrivals + self._stay_rows - 1]
        self.at_stops = (arrivals + self._stay_rows // 2)[self._stay_s >= PAUSE_S]
        """The middle row of each stop of minutes."""

    def stays(self, shared: Bools) -> tuple[Bools, Bools]:
        """Per row, whether the vehicle is parked at the end of a trip, and whether it has stopped in private.

        ``shared`` says of each stop whether many vehicles stop there.
        """
        parked, private = self._stay_s >= PARKED_S, np.zeros(len(self._stay_s), np.bool_)
        private[self._stay_s >= PAUSE_S] = ~shared
        return parked.repeat(self._stay_rows) & (self._stayed_s > 0.0), (private & ~parked).repeat(
            self._stay_rows
        )


class _Surveyed(NamedTuple):
    """One bundle's part of a Survey."""

    rows: Shelved[Trips]
    census: Census
    end_time: Floats
    end_state: Floats
    off_the_second: Bools
    speeds: Ints
    """A histogram of those of moving vehicles."""
    dropped: dict[str, int]
    rows_left: int
    found: int


@dataclass(frozen=True)
class _Surveyor:
    """The tasks of the two passes over the bundles."""

    timing: Timing
    lasting: bool
    least_vehicles: int

    def tallies(self, bundle: Shelved[SourceRows]) -> tuple[Tally, Tally]:
        """Count the vehicles on each road, and those that stop at each place."""
        drives = _Drives(fixes := bundle.get(), self.timing, self.lasting)
        tally, roads, stops = drives.census.tally_near, drives.on_road, drives.at_stops
        return (
            tally(fixes.state[roads], drives.trip[roads], _ROAD_CELL_M, self.least_vehicles),
            tally(fixes.state[stops], drives.trip[stops], SHARED_M, SHARED_VEHICLES),
        )

    def surveyed(
        self, common: Shelved[tuple[Ints, Ints]], shelf: Shelf, bundle: Shelved[SourceRows]
    ) -> _Surveyed:
        """Drop parking and the trips that share no road, so that nothing depends on them."""
        (roads, stops), fixes, timing = common.get(), bundle.get(), self.timing
        drives = _Drives(fixes, timing, self.lasting)
        time, true, trip, census, kept = fixes.time, fixes.state, drives.trip, drives.census, fixes.kept
        _fill_velocities(fixes, trip)
        rare = ~near_any(roads, true[drives.on_road], _ROAD_CELL_M)[drives.on_road.cumsum() - 1]
        parked, stopped = drives.stays(near_any(stops, true[drives.at_stops], SHARED_M))
        shares_a_road = np.bincount(trip[~rare & ~parked], minlength=len(census.vehicle)) > 0
        rows = shares_a_road[trip] & ~parked
        dropped = {
            PARKED: int(parked.sum()),
            RARE_PATH: int((~rows & ~parked).sum()),
            SINGLE_PIECE: fixes.unused,
        }
        if not rows.all():
            time, true, trip, rare, stopped = time[rows], true[rows], trip[rows], rare[rows], stopped[rows]
            kept = take(kept, rows)
        bounds = np.append(np.flatnonzero(np.diff(trip, prepend=-1)), len(trip))
        longest_s = np.inf if timing.sparse else UNBROKEN_STEPS * timing.step_s
        after_a_gap = np.flatnonzero(np.diff(time) > longest_s) + 1
        state = true if timing.sparse else smoothed(np.union1d(bounds, after_a_gap), time, true)
        steps = np.hypot(*np.diff(state[:, :2], axis=0, prepend=state[:1, :2]).T)
        steps[bounds[1:-1]] = 1.0
        census = Census(census.vehicle[shares_a_road], census.began[shares_a_road], self.lasting)
        resumes, ends = np.setdiff1d(after_a_gap, bounds), np.array([bounds[:-1], bounds[1:] - 1])
        trips = Trips(bounds, resumes, time, true, state, steps.cumsum(), rare, stopped, kept, census, timing)
        speed = np.minimum(np.sqrt(true[:, 2] ** 2 + true[:, 3] ** 2), TOP_SPEED)
        bins = np.rint(speed[speed > MOVING_MPS] / _SPEED_BIN_MPS).astype(np.int64)
        return _Surveyed(
            rows=shelf.put(trips),
            census=census,
            end_time=time[ends],
            end_state=true[ends],
            off_the_second=np.logical_or.reduceat(time != np.floor(time), bounds[:-1]),
            speeds=np.bincount(bins, minlength=round(TOP_SPEED / _SPEED_BIN_MPS) + 1),
            dropped=dropped,
            rows_left=len(time),
            found=len(shares_a_road),
        )


def survey(trace: Trace, source: Source, settings: ShuffleSettings, progress: Progress = silent) -> Survey:
    site, gathering, shelf = trace.site, trace.site.shelf(), trace.site.shelf()
    bundles, *per_vehicle = zip(
        *site.map(partial(_gathered, gathering), source.bundles, "Gathering", progress), strict=True
    )
    vehicle, rows, times = (np.concatenate(own, axis=-1) for own in per_vehicle)
    source.shelf.discard()
    lasting = ids_last(rows, *times) if settings.ids == "auto" else settings.ids == "vehicles"
    surveyor = _Surveyor(source.timing, lasting, settings.least_vehicles)

    def roads() -> Iterator[Tally]:
        for on_roads, at_stops in site.map(surveyor.tallies, bundles, "Surveying roads", progress):
            stops.append(at_stops)
            yield on_roads

    stops: list[Tally] = []
    common = gathering.put((Tally.sum(roads()).common, Tally.sum(stops).common))
    parts = list(site.map(partial(surveyor.surveyed, common, shelf), bundles, "Surveying trips", progress))
    gathering.discard()
    firsts = list(accumulate((len(part.census.vehicle) for part in parts), initial=0))
    dropped = sum((Counter(part.dropped) for part in parts), Counter[str]())
    slower = np.sum([part.speeds for part in parts], axis=0).cumsum()
    return Survey(
        site=site,
        bundles=[Bundle(n, part.rows, slice(firsts[n], firsts[n + 1])) for n, part in enumerate(parts)],
        census=Census(
            np.concatenate([part.census.vehicle for part in parts]),
            np.concatenate([part.census.began for part in parts]),
            lasting,
        ),
        timing=source.timing,
        end_time=np.concatenate([part.end_time for part in parts], axis=1),
        end_state=np.concatenate([part.end_state for part in parts], axis=1),
        off_the_second=np.concatenate([part.off_the_second for part in parts]),
        step_m=float(np.searchsorted(slower, slower[-1] / 2.0)) * _SPEED_BIN_MPS * source.timing.step_s,
        input_rows=np.bincount(vehicle, rows, len(trace.names)).astype(np.int64),
        dropped=dict(dropped),
        rows=sum(part.rows_left for part in parts) + dropped.total(),
        found=sum(part.found for part in parts),
    )
