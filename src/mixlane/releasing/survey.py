"""A whole trace trip by trip, with the fine grain of its sensors smoothed away."""

import math
from dataclasses import dataclass

import numpy as np

from mixlane._numeric.compiled import Floats, Ints, kernel
from mixlane.traffic.table import TOP_SPEED, Trace

_VELOCITY_SMOOTHING_S = 0.2
_PATH_SMOOTHING_M = 10.0
_STANDING_SMOOTHING_S = 60.0
_FIX_ERROR_M = 5.0


@dataclass(frozen=True)
class Trips:
    """Trip t holds the rows ``bounds[t]:bounds[t + 1]``. The other arrays but ``vehicle`` are per row."""

    bounds: Ints
    vehicle: Ints
    """Per trip."""
    time: Floats
    true: Floats
    state: Floats
    """Smoothed, and with a velocity that is the derivative of the position."""
    along: Floats
    """The distance driven, which rises through all rows."""

    def __len__(self) -> int:
        return len(self.vehicle)

    def trip_of(self, rows: Ints) -> Ints:
        return np.searchsorted(self.bounds, rows, side="right") - 1


@kernel
def _smooth(values: Floats, weights: Floats) -> None:
    """In place, forwards and then backwards, so that nothing lags. Weight i is for the step to row i."""
    for i in range(1, len(values)):
        for axis in range(2):
            values[i, axis] += (1.0 - weights[i]) * (values[i - 1, axis] - values[i, axis])
    for i in range(len(values) - 2, -1, -1):
        for axis in range(2):
            values[i, axis] += (1.0 - weights[i + 1]) * (values[i + 1, axis] - values[i, axis])


@kernel
def _smooth_trip(time: Floats, true: Floats, state: Floats) -> None:
    """The path is the integral of the velocity, pulled towards the true positions as the car moves.

    Noise, and any steady disagreement between a car's speed and its positions, would mark all its pieces.
    """
    rows = len(time)
    velocity, miss, weights = np.empty((rows, 2)), np.empty((rows, 2)), np.ones(rows)
    for i in range(rows):
        velocity[i, 0], velocity[i, 1] = true[i, 2], true[i, 3]
        if i:
            weights[i] = -math.expm1((time[i - 1] - time[i]) / _VELOCITY_SMOOTHING_S)
    _smooth(velocity, weights)
    for i in range(rows):
        before, step = max(i - 1, 0), time[i] - time[max(i - 1, 0)]
        for axis in range(2):
            travel = step * (velocity[i, axis] + velocity[before, axis]) / 2.0
            state[i, axis] = state[before, axis] + travel if i else true[0, axis]
            miss[i, axis] = true[i, axis] - state[i, axis]
        driven = step * math.sqrt(velocity[i, 0] ** 2 + velocity[i, 1] ** 2)
        weights[i] = -math.expm1(-driven / _PATH_SMOOTHING_M - step / _STANDING_SMOOTHING_S)
    _smooth(miss, weights)
    for i in range(rows):
        before, after = max(i - 1, 0), min(i + 1, rows - 1)
        for axis in range(2):
            pull = (miss[after, axis] - miss[before, axis]) / max(time[after] - time[before], 1e-9)
            state[i, axis] += miss[i, axis]
            state[i, 2 + axis] = velocity[i, axis] + pull


@kernel
def _smooth_all(bounds: Ints, time: Floats, true: Floats) -> tuple[Floats, Floats]:
    state, along = np.empty_like(true), np.zeros(len(time))
    for trip in range(len(bounds) - 1):
        first, stop = bounds[trip], bounds[trip + 1]
        _smooth_trip(time[first:stop], true[first:stop], state[first:stop])
        along[first] = along[first - 1] + 1.0 if first else 0.0
        for i in range(first + 1, stop):
            step = math.sqrt((state[i, 0] - state[i - 1, 0]) ** 2 + (state[i, 1] - state[i - 1, 1]) ** 2)
            along[i] = along[i - 1] + step
    return state, along


@kernel
def _scatter(time: Floats, vehicle: Ints, state: Floats, free: Ints, times: Floats, states: Floats) -> None:
    """Put each row in the next ``free`` place of its vehicle."""
    for row in range(len(time)):
        place = free[vehicle[row]]
        free[vehicle[row]], times[place] = place + 1, time[row]
        for axis in range(4):
            states[place, axis] = state[row, axis]


def gather_trips(trace: Trace, chunk_rows: int) -> Trips:
    """A vehicle starts a new trip where it vanishes or jumps, as in the audit."""
    counts = np.sum(
        [np.bincount(c.vehicle, minlength=len(trace.names)) for c in trace.chunks(1 << 20)], axis=0
    )
    firsts, time, true = counts.cumsum() - counts, np.empty(len(trace)), np.empty((len(trace), 4))
    free = firsts.copy()
    for scans in trace.chunks(chunk_rows):
        _scatter(scans.row_time, scans.vehicle, scans.state, free, time, true)
    step = np.diff(time)
    breaks = step > max(1.001, 1.5 / trace.traffic.summary["rate_hz"])
    breaks |= np.diff(true[:, 0]) ** 2 + np.diff(true[:, 1]) ** 2 > (_FIX_ERROR_M + TOP_SPEED * step) ** 2
    bounds = np.unique(np.concatenate((firsts, np.flatnonzero(breaks) + 1, [len(time)])))
    vehicle = np.searchsorted(firsts, bounds[:-1], side="right") - 1
    return Trips(bounds, vehicle, time, true, *_smooth_all(bounds, time, true))
