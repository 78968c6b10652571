"""Split and gap: the usual treatment of recorded probe data, as a baseline."""

import math
from dataclasses import dataclass

import numpy as np

from mixlane._numeric.compiled import Floats, Ints, kernel
from mixlane.schemes.rules import CHANGE, KEEP, SILENT, PseudonymRule, Records, Rows, within
from mixlane.schemes.run_info import RunInfo
from mixlane.schemes.sending import TIME_TOLERANCE_S

_RECORD = np.dtype([(name, np.float64) for name in ("time", "speed", "to_trim", "piece_end", "gap_end")])
_Range = tuple[float, float]


@kernel
def _trim(rows: Rows, records: Records, trim: _Range, draws: Floats, actions: Ints) -> None:
    """Silence the start of each journey, and then, walking backwards, its end."""
    count = len(rows.time)
    driven = np.zeros(count)  # since the vehicle's previous state
    for row in range(count):
        own, speed = records[rows.vehicle[row]], math.hypot(rows.state[row, 2], rows.state[row, 3])
        if rows.begins[row]:
            own.to_trim = within(trim, draws[row, 0])
        else:
            driven[row] = (rows.time[row] - own.time) * (speed + own.speed) / 2.0
        own.time, own.speed, own.to_trim = rows.time[row], speed, own.to_trim - driven[row]
        if own.to_trim > 0.0:
            actions[row] = SILENT
    ends_next = np.ones(len(records), np.bool_)
    for row in range(count - 1, -1, -1):
        own = records[rows.vehicle[row]]
        if ends_next[rows.vehicle[row]]:
            own.to_trim = within(trim, draws[row, 1])
        if own.to_trim > 0.0:
            actions[row] = SILENT
        own.to_trim -= driven[row]
        ends_next[rows.vehicle[row]] = rows.begins[row]


@kernel
def _split(rows: Rows, records: Records, piece: _Range, gap: _Range, draws: Floats, actions: Ints) -> None:
    """Divide what trimming has left into pieces and gaps."""
    for row in range(len(rows.time)):
        own, time = records[rows.vehicle[row]], rows.time[row]
        if rows.begins[row]:
            own.gap_end = -np.inf
        if actions[row] == SILENT:
            continue
        if time >= own.gap_end - TIME_TOLERANCE_S:
            actions[row] = CHANGE
            own.piece_end = time + within(piece, draws[row, 0])
            own.gap_end = own.piece_end + within(gap, draws[row, 1])
        elif time >= own.piece_end - TIME_TOLERANCE_S:
            actions[row] = SILENT


@dataclass(frozen=True, kw_only=True)
class SplitGap(PseudonymRule):
    """For recorded data: trip ends are trimmed, and the rest is split into pieces with gaps between."""

    name = "split-gap"
    record = _RECORD
    chunked = False  # the end of a journey can be trimmed only once it is known

    piece_s: tuple[float, float] = (60.0, 180.0)
    silence_s: tuple[float, float] = (10.0, 30.0)
    trim_m: tuple[float, float] = (50.0, 200.0)

    def decide(self, rows: Rows, records: Records, rng: np.random.Generator) -> Ints:
        actions, shape = np.full(len(rows.time), KEEP), (len(rows.time), 2)
        _trim(rows, records, self.trim_m, rng.random(shape), actions)
        _split(rows, records, self.piece_s, self.silence_s, rng.random(shape), actions)
        return actions

    @classmethod
    def likelihood(cls, info: RunInfo) -> None:
        """Give no likelihood, since the reader of a recording does not know the true states."""
