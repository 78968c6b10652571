"""Long queues with sensor noise, which are made once and kept in build/.

Each lane has a line of cars that stop and go by Newell's model: a car repeats the motion of the one ahead, a
little later and a car's room behind.
"""

import math
from pathlib import Path

import numpy as np
import polars as pl

from mixlane.simulation.gauss_markov import GaussMarkov
from mixlane.simulation.recorder import GNSS_CORRELATION_S, GNSS_SMOOTHING_S

PATH = Path(__file__).resolve().parents[1] / "build" / "queues.parquet"
ROADS, LANES, CARS_PER_LANE, SCANS = 5, 4, 20, 12_000
"""That makes as many messages as the town has."""
GNSS_ERROR_M = 1.5
_STEP_S, _LANE_M, _ROADS_APART_M = 0.1, 3.3, 200.0
_CYCLE_S, _GREEN_S, _TOP_SPEED = 100.0, 35.0, 12.0
_ROOM_M, _REACTION_S = (6.0, 9.0), (1.0, 2.0)


def queues():
    if not PATH.exists():
        PATH.parent.mkdir(exist_ok=True)
        _trace(np.random.default_rng(1)).write_parquet(PATH, row_group_size=1 << 18)
    return PATH


def _first_car(time):
    """The distance and speed of a car that drives while the signal is green, and stands while it is red."""
    cycles, into_cycle = np.divmod(time, _CYCLE_S)
    angle = 2 * math.pi * np.minimum(into_cycle / _GREEN_S, 1.0)
    distance = _TOP_SPEED * _GREEN_S / 2 * (cycles + (angle - np.sin(angle)) / (2 * math.pi))
    return distance, _TOP_SPEED / 2 * (1.0 - np.cos(angle))


def _gnss_error(cars, rng):
    """The drift that `mixlane simulate` adds: x, y, vx and vy, each by scan and car."""
    drift = GaussMarkov(GNSS_ERROR_M / math.sqrt(2), GNSS_CORRELATION_S, GNSS_SMOOTHING_S, _STEP_S)
    states = [drift.draw((cars, 2), rng)]
    for _ in range(SCANS - 1):
        states.append(drift.advance(states[-1], rng))
    (x, vx), (y, vy) = np.array(states).transpose(2, 3, 0, 1)
    return x, y, vx, vy


def _trace(rng):
    shape = ROADS, LANES, CARS_PER_LANE
    road, lane, _ = np.indices(shape).reshape(3, -1)
    behind, later = (rng.uniform(*limits, shape).cumsum(axis=2).ravel() for limits in (_ROOM_M, _REACTION_S))
    time = np.arange(SCANS)[:, None] * _STEP_S
    distance, speed = _first_car(time - later + rng.uniform(0.0, _CYCLE_S, ROADS)[road])
    x, y, vx, vy = _gnss_error(len(road), rng)
    columns = {
        "x": x + distance - behind,
        "y": y + road * _ROADS_APART_M + lane * _LANE_M,
        "vx": vx + speed,
        "vy": vy,
    }
    return pl.DataFrame(
        {
            "time": np.repeat(time.round(1), len(road)),
            "vehicle": pl.Series(np.tile(np.arange(len(road)), SCANS)).cast(pl.String),
            **{name: values.ravel().round(2) for name, values in columns.items()},
        }
    )
