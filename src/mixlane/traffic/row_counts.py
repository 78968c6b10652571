"""The account of what became of the rows that were read."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from mixlane._numeric.compiled import Bools
from mixlane.errors import InputError, argument
from mixlane.traffic.rows import Rows, take

DUPLICATE = "duplicate of another row"
CONFLICT = "conflicting rows for one vehicle and time"
SPIKE = "corrupt fix, far from the fixes before and after it"
HELD = "position held over from an earlier fix"
INVALID = "flagged as no valid fix"
BETWEEN_SCANS = "between scans"
SUMO_PERSON = "person or container, not a vehicle"


def nothing_left(left_out: Counter[str]) -> InputError:
    """The error for input of which no row could be used."""
    reasons = "; ".join(f"{rows:,}: {reason}" for reason, rows in (+left_out).items())
    if not reasons:
        return InputError("there are no rows of data. Give a file with trajectories.")
    remedy = f"Give vehicles' ids, times and positions, or name their columns with {argument('columns')}"
    if any("not a motor vehicle" in reason or "not a vehicle" in reason for reason in +left_out):
        remedy = f"To read road users of every kind, give {argument('all_road_users', True)}"
    if left_out[INVALID]:
        remedy = f"To ignore the flag, give {argument('columns', {'valid': None})}"
    if left_out[BETWEEN_SCANS]:
        remedy = f"Raise {argument('rate')} or {argument('max_gap')}"
    return InputError(f"no row is usable ({reasons}). {remedy}.")


@dataclass
class RowCounts:
    left_out: Counter[str] = field(default_factory=Counter)
    interpolated: int = 0
    """Messages at times for which the input has no fix."""
    gaps: int = 0
    """Steps of a vehicle that miss a scan and are too long to interpolate across."""
    jumps: int = 0
    """Steps that no vehicle could drive."""
    velocities_derived: int = 0
    without_motion: int = 0
    """Fixes with no speed, and no other fix of their vehicle within reach."""
    without_direction: int = 0
    """Fixes with a speed but no way to tell where it points."""
    accelerations_derived: int = 0
    unavailable: int = 0
    """Speeds, headings and accelerations that held a code for "unavailable"."""
    slow_steps: int = 0
    """Steps above the default gap that were bridged, as their sender's usual ones."""
    stuck_speeds: int = 0
    """Fixes with a speed of 0 while their vehicle drives on."""
    rolled_over: int = 0
    """Fixes that were moved forward by a multiple of 1,024 weeks."""

    def add(self, other: "RowCounts") -> None:
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) + value)

    def drop(self, rows: Rows, which: Bools, reason: str) -> Rows:
        """``rows`` without those marked, which are counted."""
        if not which.any():
            return rows
        self.left_out[reason] += int(np.count_nonzero(which))
        return take(rows, ~which)
