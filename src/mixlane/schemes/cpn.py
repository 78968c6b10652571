"""Cooperative pseudonym change by the number of neighbours."""

from dataclasses import dataclass

import numpy as np

from mixlane._numeric.compiled import Ints, kernel
from mixlane.schemes.rules import CHANGE, KEEP, PseudonymRule, Records, Rows, tick
from mixlane.traffic.neighbours import fill_grid, look_around, new_grid

_RECORD = np.dtype([("slot", np.float64), ("ready", np.bool_)], align=True)


@kernel
def _decide(rows: Rows, records: Records, neighbours: int, radius: float, slot_length: float) -> Ints:
    actions, grid, state = np.full(len(rows.time), KEEP), new_grid(len(rows.time)), rows.state
    was_ready = np.empty(len(rows.time), np.bool_)
    for scan in range(len(rows.starts) - 1):
        first, stop = rows.starts[scan], rows.starts[scan + 1]
        slot, mask = tick(rows.time[first], slot_length), 0
        for row in range(first, stop):
            own = records[rows.vehicle[row]]
            if rows.begins[row]:
                own.slot, own.ready = slot, False
            was_ready[row] = own.ready
        for row in range(first, stop):
            own = records[rows.vehicle[row]]
            if own.slot == slot:
                continue
            if not mask:  # most scans begin no slot, and need no grid
                mask = fill_grid(grid, state, first, stop, radius)
            within = look_around(grid, mask, state, state[row, 0], state[row, 1], radius)  # itself too
            signalled = False
            for i in range(within):
                signalled |= was_ready[grid.found[i]]
            actions[row] = CHANGE if signalled else KEEP
            own.slot, own.ready = slot, not signalled and within - 1 >= neighbours
    return actions


@dataclass(frozen=True, kw_only=True)
class CooperativeChange(PseudonymRule):
    """A vehicle with 2 neighbours within 100 m signals, and all in that range change pseudonyms together.

    Source: the scheme CPN of PREXT (Emara, IEEE VNC 2016), with the settings of its demo. Vehicles decide
    once per slot, and a signal takes effect in the next.
    """

    name = "cpn"
    record = _RECORD

    neighbours: int = 2
    radius_m: float = 100.0
    slot_s: float = 1.0

    def decide(self, rows: Rows, records: Records, rng: np.random.Generator) -> Ints:
        return _decide(rows, records, self.neighbours, self.radius_m, self.slot_s)
