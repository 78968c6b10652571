"""The first step of a release: the whole recording trip by trip, with its roads and its parking."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Bools, Floats, Ints
from mixlane.releasing.census import Census, ids_last
from mixlane.releasing.fixes import SourceRows, Timing
from mixlane.releasing.reasons import PARKED, RARE_PATH, SINGLE_PIECE
from mixlane.releasing.settings import ShuffleSettings
from mixlane.releasing.smoothing import smoothed
from mixlane.traffic.trips import PARKED_S, PAUSE_S, UNBROKEN_STEPS, TripCutter, longest_pause_s

SHARED_M, SHARED_VEHICLES = 40.0, 10
"""A place is no one's home if this many vehicles stop within a square of this size."""
_ROAD_CELL_M, _ROAD_SAMPLE_M = 25.0, 5.0


@dataclass(frozen=True)
class Trips:
    """Trip t holds the rows ``bounds[t]:bounds[t + 1]``. Arrays are per row, unless they say otherwise."""

    bounds: Ints
    resumes: Ints
    """The rows of dense trips that follow a gap."""
    time: Floats
    true: Floats
    state: Floats
    """Dense rows are smoothed, with a velocity that is the derivative of the position. Others are true."""
    along: Floats
    """The distance driven, which rises through all rows."""
    rare: Bools
    """Whether few vehicles use the road there."""
    stopped: Bools
    """Whether the vehicle stands for minutes where few others do, which shows where its driver went."""
    kept: pl.DataFrame | None
    """The further columns that are to be published."""
    census: Census
    timing: Timing
    input_rows: Ints
    """Per vehicle, with those that the survey dropped."""
    dropped: dict[str, int]
    found: int
    """The trips of the input, with those that the survey dropped."""

    def __len__(self) -> int:
        return len(self.vehicle)

    @property
    def vehicle(self) -> Ints:
        """Per trip."""
        return self.census.vehicle

    @property
    def utc_offset(self) -> Floats:
        """Per trip, the seconds that lead from its times to local time."""
        return self.census.began - self.time[self.bounds[:-1]]

    @property
    def rows(self) -> int:
        """The rows of the input."""
        return len(self.time) + sum(self.dropped.values())

    def trip_of(self, rows: Ints) -> Ints:
        return np.searchsorted(self.bounds, rows, side="right") - 1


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


def _on_rare_roads(census: Census, places: Floats, trip: Ints, along_m: Floats, least_vehicles: int) -> Bools:
    sampled = (np.diff(along_m // _ROAD_SAMPLE_M, prepend=-1.0) != 0) | (np.diff(trip, prepend=-1) != 0)
    rare = census.users_near(places[sampled], trip[sampled], _ROAD_CELL_M) < least_vehicles
    return rare[sampled.cumsum() - 1]


def _stays(census: Census, places: Floats, trip: Ints, stayed_s: Floats) -> tuple[Bools, Bools]:
    """Per row, whether the vehicle is parked at the end of a trip, and whether it has stopped in private."""
    arrivals = np.flatnonzero(stayed_s == 0.0)
    rows = np.diff(arrivals, append=len(trip))
    seconds = stayed_s[arrivals + rows - 1]
    stops, private = np.flatnonzero(seconds >= PAUSE_S), np.zeros(len(arrivals), np.bool_)
    middle = arrivals[stops] + rows[stops] // 2
    private[stops] = census.users_near(places[middle], trip[middle], SHARED_M) < SHARED_VEHICLES
    parked = seconds >= PARKED_S
    return parked.repeat(rows) & (stayed_s > 0.0), (private & ~parked).repeat(rows)


def survey(fixes: SourceRows, vehicles: int, settings: ShuffleSettings) -> Trips:
    """Find the trips, and drop parking and the trips that share no road, so that nothing depends on them."""
    timing, time, true = fixes.timing, fixes.time, fixes.state
    trip, along_m, stayed_s = TripCutter(vehicles, longest_pause_s(timing.step_s)).add(
        time, fixes.vehicle, true
    )
    _fill_velocities(fixes, trip)
    first = np.flatnonzero(np.diff(trip, prepend=-1))
    began = time[first] + (0.0 if fixes.utc_offset is None else fixes.utc_offset[first])
    lasting = ids_last(fixes.vehicle, time) if settings.ids == "auto" else settings.ids == "vehicles"
    census = Census(fixes.vehicle[first], began, lasting)
    rare = _on_rare_roads(census, true, trip, along_m, settings.least_vehicles)
    parked, stopped = _stays(census, true, trip, stayed_s)

    shares_a_road = np.bincount(trip[~rare & ~parked], minlength=len(first)) > 0
    rows = shares_a_road[trip] & ~parked
    dropped = {PARKED: int(parked.sum()), RARE_PATH: int((~rows & ~parked).sum()), SINGLE_PIECE: fixes.unused}
    kept = fixes.kept
    if not rows.all():
        time, true, trip, rare, stopped = time[rows], true[rows], trip[rows], rare[rows], stopped[rows]
        kept = None if kept is None else kept.filter(rows)
    bounds = np.append(np.flatnonzero(np.diff(trip, prepend=-1)), len(trip))
    after_a_gap = (
        np.flatnonzero(np.diff(time) > (np.inf if timing.sparse else UNBROKEN_STEPS * timing.step_s)) + 1
    )
    state = true if timing.sparse else smoothed(np.union1d(bounds, after_a_gap), time, true)
    steps = np.hypot(*np.diff(state[:, :2], axis=0, prepend=state[:1, :2]).T)
    steps[bounds[1:-1]] = 1.0
    return Trips(
        bounds=bounds,
        resumes=np.setdiff1d(after_a_gap, bounds),
        time=time,
        true=true,
        state=state,
        along=steps.cumsum(out=steps),
        rare=rare,
        stopped=stopped,
        kept=kept,
        census=Census(census.vehicle[shares_a_road], began[shares_a_road], lasting),
        timing=timing,
        input_rows=np.bincount(fixes.vehicle, minlength=vehicles),
        dropped={reason: count for reason, count in dropped.items() if count},
        found=len(first),
    )
