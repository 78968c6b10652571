"""The pseudonym rule of the CAR 2 CAR Communication Consortium, which European cars follow."""

import math
from dataclasses import dataclass

import numpy as np

from mixlane._numeric.compiled import Floats, Ints, kernel
from mixlane.schemes.rules import CHANGE, KEEP, PseudonymRule, Records, Rows, within
from mixlane.schemes.sending import TIME_TOLERANCE_S

_RECORD = np.dtype(
    [
        ("changes", np.int64),
        ("metres_left", np.float64),  # to drive before the next change
        ("seconds_left", np.float64),  # to wait after that
        *((name, np.float64) for name in ("time", "x", "y", "speed")),  # at the scan before
    ]
)
_LONGEST_STEP_S = 1.5
_TOLERANCE_M = 1e-3


@kernel
def _decide(rows: Rows, records: Records, distances: Floats, second_wait: Floats) -> Ints:
    """Choose each row's action. ``distances`` has a range for the first, second, third and later changes."""
    actions = np.full(len(rows.time), KEEP)
    for row in range(len(rows.time)):
        own, time = records[rows.vehicle[row]], rows.time[row]
        x, y = rows.state[row, 0], rows.state[row, 1]
        speed = math.hypot(rows.state[row, 2], rows.state[row, 3])
        step = time - own.time
        if own.metres_left <= _TOLERANCE_M:
            own.seconds_left -= step
        elif step <= _LONGEST_STEP_S:  # an odometer, to which the jitter of positions adds nothing
            own.metres_left -= step * (speed + own.speed) / 2.0
        else:
            own.metres_left -= math.hypot(x - own.x, y - own.y)
        own.time, own.x, own.y, own.speed = time, x, y, speed
        if rows.begins[row] or (own.metres_left <= _TOLERANCE_M and own.seconds_left <= TIME_TOLERANCE_S):
            actions[row] = CHANGE
            own.changes = 0 if rows.begins[row] else own.changes + 1
            own.metres_left = within(distances[min(own.changes, len(distances) - 1)], rows.draw[row])
            own.seconds_left = within(second_wait, rows.draw[row]) if own.changes == 1 else 0.0
    return actions


@dataclass(frozen=True, kw_only=True)
class Car2Car(PseudonymRule):
    """Europe's rule: a new pseudonym after about 1 km, again some minutes later, then every 10 to 35 km.

    Source: CAR 2 CAR Communication Consortium, Basic System Profile 1.5.1, RS_BSP_521 to RS_BSP_524, read
    second-hand. A pair of numbers is the range of a uniform draw.
    """

    name = "c2c-cc"
    record = _RECORD

    first_m: tuple[float, float] = (800.0, 1500.0)
    second_m: float = 800.0
    second_wait_s: tuple[float, float] = (120.0, 360.0)
    third_m: tuple[float, float] = (10_000.0, 20_000.0)
    later_m: tuple[float, float] = (25_000.0, 35_000.0)

    def decide(self, rows: Rows, records: Records, rng: np.random.Generator) -> Ints:
        distances = np.array([self.first_m, (self.second_m, self.second_m), self.third_m, self.later_m])
        return _decide(rows, records, distances, np.array(self.second_wait_s))
