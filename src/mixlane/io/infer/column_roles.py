"""From a recording's numbers to SI units, once it is settled what they mean."""

from dataclasses import dataclass, field

import numpy as np

from mixlane._numeric.compiled import Floats
from mixlane.io.infer.clocks import DAY_S, EXCEL_DAYS_TO_1970, from_packed, its_to_unix
from mixlane.io.infer.placement import from_true_north, to_degrees
from mixlane.io.infer.unavailable import UnavailableCodes
from mixlane.io.schema.columns import QUANTITY_OF
from mixlane.io.schema.units import Unit
from mixlane.traffic.geo import Georeference
from mixlane.traffic.real_fixes import CARRIED_COLUMNS
from mixlane.traffic.row_counts import RowCounts
from mixlane.traffic.rows import MICROSECONDS, Rows
from mixlane.traffic.table import EXTRA_COLUMNS

MARK = "mark "
"""Before a column's name, the stored column of the hashes of its cells."""
LATEST_TIME = 9e9
"""Seconds: the year 2255."""
_FURTHEST = 1e10
_FASTEST = 1e3
"""No speed or acceleration in SI units is larger. Such a value is a code for "unknown"."""


def _outside(values: Floats, low: float, high: float) -> bool:
    return bool(len(values)) and not (low <= values.min() and values.max() <= high)


@dataclass
class ColumnRoles:
    """What one input's columns mean. It converts their numbers to SI units."""

    roles: set[str]
    """The stored columns that are used."""
    units: dict[str, Unit]
    unavailable: UnavailableCodes
    has_codes: bool = False
    """Whether some speed, heading or acceleration in the sample is "unavailable"."""
    heading: str = "compass"
    heading_drift: float = 0.0
    """Radians to add to every heading."""
    source_crs: Georeference | None = None
    """A coordinate system that the positions must be taken out of."""
    true_north_in: Georeference | None = None
    """The grid of x and y, if directions are measured from true north and not from its own."""
    swapped: bool = False
    """Whether the stored x is the latitude, and y the longitude."""
    y_down: bool = False
    """Whether y must be mirrored to point north."""
    offset: tuple[float, float] = (0.0, 0.0)
    """Metres to add to x and y."""
    epoch: float = 0.0
    """The Unix time from which times count."""
    its_time: bool = False
    """Whether times count from 2004 with leap seconds, as ETSI's TimestampIts does."""
    earliest_time: float = -LATEST_TIME
    past_midnight: bool = False
    """Whether clock times before noon belong to the next day."""
    adds_start: bool = False
    """Whether times count from the stored ``start``: their day, or the start of their trip."""
    zero_is_corrupt: bool = False
    speed_only: bool = False
    """Whether ``vx,vy`` lie along axes other than those of the positions."""
    notes: list[str] = field(default_factory=list)

    @property
    def degrees(self) -> bool:
        """Whether :meth:`convert` gives longitude and latitude as x and y."""
        return self.source_crs is not None or self.units["position"].is_degrees

    def seconds(self, time: Floats) -> Floats:
        unit = self.units["time"]
        if unit.name == "excel":  # a count of days is exact only to the millisecond
            return np.round((time - EXCEL_DAYS_TO_1970) * DAY_S, 3)
        time = time if unit.scale == 1 else time * unit.scale
        if unit.name.endswith("hhmmss"):
            time = from_packed(time)
        if self.its_time or self.epoch:
            return its_to_unix(time) if self.its_time else time + self.epoch
        return np.where(time < DAY_S / 2, time + DAY_S, time) if self.past_midnight else time

    def convert(self, stored: Rows, row_counts: RowCounts) -> Rows:
        """Rows in SI units or degrees, timed in seconds, without the fixes that cannot be real."""
        stored = self.unavailable.removed(stored, row_counts)
        stored = stored | {"x": stored["y"], "y": stored["x"]} if self.swapped else stored
        rows = {"vehicle": stored["vehicle"], "time": self.seconds(stored["time"])}
        if self.adds_start:
            rows["time"] = rows["time"] + stored["start"]
        for role in self.roles:
            if role in (*EXTRA_COLUMNS, *CARRIED_COLUMNS) or role.startswith(MARK):
                rows[role] = stored[role]
                continue
            scale = self.units[QUANTITY_OF[role]].scale
            rows[role] = stored[role] if scale == 1 else stored[role] * scale
            if role not in ("x", "y") and _outside(rows[role], -_FASTEST, _FASTEST):
                rows[role] = np.where(np.abs(rows[role]) <= _FASTEST, rows[role], np.nan)
        if "heading" in rows:
            known = np.where(np.abs(rows["heading"]) <= 4 * np.pi, rows["heading"], np.nan)
            rows["heading"] = (np.pi / 2 - known if self.heading == "compass" else known) + self.heading_drift
        if self.y_down:
            mirrored = ["y", "vy", "ay", *(["heading"] if self.heading == "math" else [])]
            rows |= {role: 0.0 - rows[role] for role in mirrored if role in rows}
        if any(self.offset):
            rows["x"], rows["y"] = rows["x"] + self.offset[0], rows["y"] + self.offset[1]
        if self.speed_only:
            rows["speed"] = np.hypot(rows.pop("vx"), rows.pop("vy"))
        if _outside(time := rows["time"], self.earliest_time, LATEST_TIME):
            rows = row_counts.drop(
                rows, ~((time >= self.earliest_time) & (time <= LATEST_TIME)), "impossible time"
            )
        if self.degrees or self.zero_is_corrupt:
            rows = row_counts.drop(rows, (rows["x"] == 0) & (rows["y"] == 0), "corrupt fix at 0,0")
        if self.true_north_in:
            rows = from_true_north(rows, self.true_north_in)
        if self.source_crs:
            rows = to_degrees(rows, self.source_crs)
        x_limit, y_limit = (360.0, 90.0) if self.degrees else (_FURTHEST, _FURTHEST)
        if _outside(rows["x"], -x_limit, x_limit) or _outside(rows["y"], -y_limit, y_limit):
            possible = (np.abs(rows["x"]) <= x_limit) & (np.abs(rows["y"]) <= y_limit)
            rows = row_counts.drop(rows, ~possible, "impossible position")
        return rows


def as_fixes(rows: Rows, roles: set[str]) -> Rows:
    """Converted rows with vectors wherever a size and a heading give one, and blanks for absent ``roles``."""
    rows = rows | {"time": np.rint(rows["time"] * MICROSECONDS)}
    blank = np.broadcast_to(np.nan, len(rows["time"]))
    for prefix, size in ("v", "speed"), ("a", "acceleration"):
        if size in rows and "heading" in rows and prefix + "x" not in rows:
            # Rounding keeps a car that heads due east from drifting north by 1e-16.
            for axis, part in ("x", np.cos), ("y", np.sin):
                rows[prefix + axis] = np.where(
                    rows[size] == 0, 0, rows[size] * part(rows["heading"]).round(15)
                )
    return {name: rows.get(name, blank) for name in ("time", "vehicle", *sorted(roles))}
