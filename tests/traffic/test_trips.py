import numpy as np
import pytest

from mixlane.traffic.trips import TripCutter, longest_pause_s


def trips(*legs, step=1.0):
    """One vehicle along x. A leg is (seconds, speed), or (seconds, speed, False) if nothing is recorded."""
    rows, time, x = [], 0.0, 0.0
    for seconds, speed, *unheard in legs:
        for _ in range(round(seconds / step)):
            time, x = time + step, x + speed * step
            rows += [] if unheard else [(time, x, 0.0)]
    table = np.array(rows)
    cutter, vehicle = TripCutter(1, longest_pause_s(step)), np.zeros(len(table), np.int32)
    parts = [
        cutter.add(own[:, 0].copy(), vehicle[: len(own)], own[:, 1:].copy())
        for own in np.array_split(table, 7)
    ]
    return np.concatenate([part.trip for part in parts]), np.concatenate([part.along_m for part in parts])


@pytest.mark.parametrize(
    ("middle", "step", "count"),
    [
        ((290, 10, False), 1, 1),  # a tunnel
        ((310, 0, False), 1, 2),
        ((310, 0), 1, 1),  # a stop
        ((910, 0), 1, 2),
        ((1, 500), 1, 2),  # a jump
        ((240, 10, False), 120, 1),  # two lost fixes
        ((360, 10, False), 120, 2),
    ],
)
def test_a_trip_ends_where_its_vehicle_parks_falls_silent_or_jumps(middle, step, count):
    trip = trips((600, 10), middle, (600, 10), step=step)[0]
    assert trip.max() + 1 == count and (np.diff(trip) >= 0).all()


def test_the_distance_along_a_trip_ignores_the_jitter_of_a_stop():
    jitter = [(1, 3), (1, -3)] * 100
    assert trips((101, 10), *jitter, (100, 10))[1][-1] == pytest.approx(2000)
