"""The one rule for what a trip is: a vehicle's drive until it parks, falls silent for minutes, or jumps."""

import math
from typing import NamedTuple

import numpy as np

from mixlane._numeric.compiled import Floats, Ints, kernel
from mixlane.traffic.rows import MICROSECONDS
from mixlane.traffic.scan_clock import SPARSE_STEP
from mixlane.traffic.table import TOP_SPEED

SPARSE_STEP_S = SPARSE_STEP / MICROSECONDS
"""Fixes that lie further apart are *sparse*: what happened between them is not known."""
UNBROKEN_STEPS = 1.5
"""A step of more than this many usual ones is a gap. It breaks a stretch of a trip, and not the trip."""
PAUSE_S = 300.0
"""A longer silence ends a trip. A shorter one is a tunnel or a lost signal."""
PARKED_S, SPOT_M = 900.0, 30.0
"""A vehicle that has stayed this long within this distance of one point begins a new trip as it leaves."""
_PAUSE_STEPS = 3.0
_FIX_ERROR_M = 5.0


def longest_pause_s(step_s: float) -> float:
    """The longest silence inside a trip, given the usual step between a vehicle's states."""
    return max(PAUSE_S, _PAUSE_STEPS * step_s)


class TripRows(NamedTuple):
    """Per row."""

    trip: Ints
    """Trips are numbered in the order in which their first rows are given."""
    along_m: Floats
    """The distance from the trip's start. The jitter of a standing vehicle does not add to it."""
    stayed_s: Floats
    """For how long the vehicle has been within SPOT_M of one point. It is 0 where it reaches a new one."""


_VEHICLE = np.dtype(
    [
        *((name, np.float64) for name in ("time", "x", "y")),  # of its latest state
        *((f"spot_{name}", np.float64) for name in ("time", "x", "y", "along_m")),
        ("trip", np.int64),
    ]
)


@kernel
def _number(
    time: Floats, vehicle: Ints, state: Floats, vehicles: np.ndarray, trips: int, pause_s: float
) -> tuple[Ints, Floats, Floats]:
    trip, along, stayed = np.empty(len(time), np.int64), np.empty(len(time)), np.empty(len(time))
    for row in range(len(time)):
        last, now, x, y = vehicles[vehicle[row]], time[row], state[row, 0], state[row, 1]
        silent, jump = now - last.time, math.sqrt((x - last.x) ** 2 + (y - last.y) ** 2)
        away = math.sqrt((x - last.spot_x) ** 2 + (y - last.spot_y) ** 2)
        begins = not (silent <= pause_s and jump <= _FIX_ERROR_M + TOP_SPEED * silent)
        begins |= away > SPOT_M and last.time - last.spot_time >= PARKED_S
        if begins:
            last.trip, trips = trips, trips + 1
        if begins or away > SPOT_M:
            last.spot_along_m = 0.0 if begins else last.spot_along_m + away
            last.spot_time, last.spot_x, last.spot_y, away = now, x, y, 0.0
        last.time, last.x, last.y = now, x, y
        trip[row], along[row], stayed[row] = last.trip, last.spot_along_m + away, now - last.spot_time
    return trip, along, stayed


class TripCutter:
    """Cuts true states into trips. It takes them in batches, with each vehicle's in time order."""

    def __init__(self, vehicles: int, pause_s: float) -> None:
        self._vehicles, self._pause_s, self._trips = np.zeros(0, _VEHICLE), float(pause_s), 0
        self.make_room(vehicles)

    def make_room(self, vehicles: int) -> None:
        if vehicles > len(self._vehicles):
            unseen = np.zeros(max(vehicles - len(self._vehicles), len(self._vehicles)), _VEHICLE)
            unseen["time"] = np.nan
            self._vehicles = np.concatenate((self._vehicles, unseen))

    def add(self, time: Floats, vehicle: Ints, state: Floats) -> TripRows:
        rows = TripRows(*_number(time, vehicle, state, self._vehicles, self._trips, self._pause_s))
        self._trips = max(self._trips, int(rows.trip.max(initial=-1)) + 1)
        return rows
