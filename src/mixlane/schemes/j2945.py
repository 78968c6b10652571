"""The pseudonym rule of SAE J2945/1, which cars in the United States follow."""

import math
from dataclasses import dataclass

import numpy as np

from mixlane._numeric.compiled import Ints, kernel
from mixlane.schemes.rules import CHANGE, KEEP, PseudonymRule, Records, Rows
from mixlane.schemes.sending import TIME_TOLERANCE_S

_LAST_CHANGE = np.dtype([(name, np.float64) for name in ("time", "x", "y")])


@kernel
def _decide(rows: Rows, records: Records, lifetime: float, distance: float) -> Ints:
    actions = np.full(len(rows.time), KEEP)
    for row in range(len(rows.time)):
        last = records[rows.vehicle[row]]
        time, x, y = rows.time[row], rows.state[row, 0], rows.state[row, 1]
        expired = time - last.time >= lifetime - TIME_TOLERANCE_S
        if rows.begins[row] or (expired and math.hypot(x - last.x, y - last.y) >= distance):
            actions[row] = CHANGE
            last.time, last.x, last.y = time, x, y
    return actions


@dataclass(frozen=True, kw_only=True)
class J2945(PseudonymRule):
    """The US rule: a new pseudonym every 5 minutes, but not within 2 km of the last change.

    Source: SAE J2945/1, section 6.5.3, read second-hand. The distance is a straight line.
    """

    name = "j2945"
    record = _LAST_CHANGE

    lifetime_s: float = 300.0
    distance_m: float = 2000.0

    def decide(self, rows: Rows, records: Records, rng: np.random.Generator) -> Ints:
        return _decide(rows, records, self.lifetime_s, self.distance_m)
