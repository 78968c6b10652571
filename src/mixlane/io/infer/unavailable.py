"""Numbers that stand for "no value", which must go before any unit or convention is inferred."""

from dataclasses import dataclass

import numpy as np

from mixlane._numeric.compiled import Bools, Floats
from mixlane.io.schema.units import Unit
from mixlane.traffic.row_counts import RowCounts
from mixlane.traffic.rows import Rows
from mixlane.traffic.table import TOP_SPEED

NO_POSITION = 'position holds a code for "unavailable"'
_TRACI_INVALID = -(2.0**30)
_ETSI_LONGITUDE = 180.0000001

_MARKERS = (
    -99,
    -999,
    -999.9,
    -1001,
    -9999,
    -99999,
    255,
    327.67,
    655.35,
    999,
    999.9,
    9999,
    32767,
    65535,
    99999,
)
"""What programs commonly write for a missing number."""
_STANDARD_CODES = {
    # ETSI and then SAE J2735: as sent, and as decoded. Last, ETSI's and SAE's speed in km/h.
    "speed": (16383, 163.83, 8191, 163.82, 589.788, 589.752),
    "heading": (3601, 360.1, 28800, 361, 511),
    "acceleration": (161, 16.1, 2001, 20.01),
}
_QUANTITIES = {
    "speed": ("speed", "vx", "vy"),
    "heading": ("heading",),
    "acceleration": ("acceleration", "ax", "ay"),
}
_LIMITS = {"speed": TOP_SPEED * 0.99, "heading": 2 * np.pi * 0.99999, "acceleration": 15.0}
"""In SI units: no real value reaches these."""
_BOTH_AXES = (-1, -99, -999, -999.9, -1001, -9999, -99999, 999, 9999, 99999, 999999)
_CLEAR_OF_TRAFFIC = 100.0
"""Metres."""


def _equal(values: Floats, code: float) -> Bools:
    """Equal to within the precision of a 32-bit float."""
    return np.abs(values - code) <= abs(code) * 2e-7


def _value_codes(values: Floats, quantity: str, scale: float, *, signed: bool) -> list[float]:
    """The candidates that no real value could be: too large for the unit, and far from all the others."""
    values = np.unique(values[~np.isnan(values)])
    candidates = [*_STANDARD_CODES[quantity], *_MARKERS]
    if quantity == "speed" and not signed and len(values) > 2:
        candidates.append(float(values[-1]))
    candidates = [code for code in candidates if abs(code) * scale >= _LIMITS[quantity]]
    real = values[~np.logical_or.reduce([_equal(values, code) for code in [*candidates, -1]])]
    if quantity == "heading":  # some count on past a full turn
        beyond = real[np.abs(real) * scale > 2 * np.pi * 1.00001]
        codes = [code for code in candidates if not (beyond * code > 0).any()]
        minus_one = not (real < 0).any() and (real > 2 * np.pi).any()
    else:
        codes = [code for code in candidates if not (np.abs(real / code - 1) < 0.33).any()]
        minus_one = quantity == "speed" and not signed and not (real < -0.3).any()
    return [*codes, -1.0] if minus_one else codes


def _position_codes(sample: Rows, degrees: bool) -> list[float]:
    """The markers that lie clear of the traffic when both x and y hold them."""
    marked = (sample["x"] == sample["y"]) & np.isin(sample["x"], _BOTH_AXES)
    marked |= sample["x"] == _TRACI_INVALID
    if marked.all():
        return []
    margin = 0.1 if degrees else _CLEAR_OF_TRAFFIC
    x, y = sample["x"][~marked], sample["y"][~marked]
    parked_there = sample["x"][marked & ~np.isin(sample["vehicle"], sample["vehicle"][~marked])]
    return [
        code
        for code in _BOTH_AXES
        if np.maximum(np.abs(x - code), np.abs(y - code)).min() > margin
        and (degrees or abs(code) > 99 or code not in parked_there)
    ]


@dataclass
class UnavailableCodes:
    """The numbers that mean "unavailable" in one input, in the units that it came in."""

    values: dict[str, list[float]]
    """By role."""
    positions: list[float]
    """Each counts where both x and y hold it."""
    degrees: bool

    @classmethod
    def find(cls, sample: Rows, units: dict[str, Unit]) -> "UnavailableCodes":
        values = {
            role: _value_codes(sample[role], quantity, units[quantity].scale, signed=role != quantity)
            for quantity, roles in _QUANTITIES.items()
            for role in roles
            if role in sample
        }
        if "heading" in values and "speed" in values and -1 in values["speed"]:
            # Phones write -1 for both at once.
            both = (sample["speed"] == -1) & (sample["heading"] == -1)
            values["heading"] += [-1.0] if both.any() and -1 not in values["heading"] else []
        degrees = units["position"].is_degrees
        return cls(values, _position_codes(sample, degrees), degrees)

    def removed(self, rows: Rows, row_counts: RowCounts) -> Rows:
        """The rows that have a position, with blanks in place of the other codes."""
        x, y = rows["x"], rows["y"]
        if (diagonal := x == y).any():
            rows = row_counts.drop(rows, diagonal & np.isin(x, self.positions), NO_POSITION)
        if len(x) and min(x.min(), y.min()) <= _TRACI_INVALID * 0.9999:  # it may be printed to six digits
            invalid = [np.abs(rows[axis] / _TRACI_INVALID - 1) < 1e-5 for axis in "xy"]
            rows = row_counts.drop(rows, invalid[0] | invalid[1], NO_POSITION)
        if self.degrees:
            rows = row_counts.drop(rows, np.abs(rows["x"] - _ETSI_LONGITUDE) < 1e-9, NO_POSITION)
        for role, codes in self.values.items():
            values = rows[role]
            low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
            for code in codes:
                if low - 0.01 <= code <= high + 0.01 and (coded := _equal(values, code)).any():
                    values = np.where(coded, np.nan, values)
                    row_counts.unavailable += int(coded.sum())
            rows = rows | {role: values}
        return rows
