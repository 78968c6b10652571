"""The coordinated silent period: all vehicles fall silent and change pseudonyms together."""

from dataclasses import dataclass

import numpy as np

from mixlane._numeric.compiled import Ints, kernel
from mixlane.schemes.rules import CHANGE, KEEP, SILENT, PseudonymRule, Records, Rows, tick
from mixlane.schemes.sending import TIME_TOLERANCE_S

_RECORD = np.dtype([("cycle", np.float64)])


@kernel
def _decide(rows: Rows, records: Records, lifetime: float, silence: float) -> Ints:
    actions = np.full(len(rows.time), KEEP)
    for row in range(len(rows.time)):
        own, cycle = records[rows.vehicle[row]], tick(rows.time[row], lifetime + silence)
        if rows.time[row] - cycle * (lifetime + silence) >= lifetime - TIME_TOLERANCE_S:
            actions[row] = SILENT
        elif cycle != own.cycle:
            actions[row], own.cycle = CHANGE, cycle
    return actions


@dataclass(frozen=True, kw_only=True)
class CoordinatedSilence(PseudonymRule):
    """All vehicles send for 60 s, are silent together for 5 s, and return under new pseudonyms.

    Source: the scheme CSP of PREXT (Emara, IEEE VNC 2016), with the settings of its demo. The first cycle
    begins at time 0.
    """

    name = "csp"
    record = _RECORD

    lifetime_s: float = 60.0
    silence_s: float = 5.0

    def decide(self, rows: Rows, records: Records, rng: np.random.Generator) -> Ints:
        return _decide(rows, records, self.lifetime_s, self.silence_s)
