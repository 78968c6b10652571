"""The coordinated silent period: all vehicles fall silent and change pseudonyms together."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Ints, kernel
from mixlane.schemes.built_in import Disclosure
from mixlane.schemes.rules import CHANGE, KEEP, SILENT, PseudonymRule, Records, Rows, known_silence, tick
from mixlane.schemes.run_info import RunInfo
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

    def send(self, states: pl.DataFrame, rng: np.random.Generator) -> pl.DataFrame:
        rows = self.fleet.rows(states, rng)
        actions = _decide(rows, self.fleet.records, self.lifetime_s, self.silence_s)
        return self.fleet.messages(states, rows, actions)

    @classmethod
    def disclosure(cls, info: RunInfo) -> Disclosure:
        return known_silence(info)
