"""A satellite receiver's own output as states: NMEA 0183 sentences, and gpsd's JSON."""

import datetime
import json
import math
import re
import time
from typing import NamedTuple

from mixlane.io.readers.nmea import sentence_fix
from mixlane.live.earth import State, in_metres

_RECEIVERS_LINE = re.compile(r"[$!][A-Z0-9]{4,6},|\*[0-9A-Fa-f]{2}\s*$|^\s*\{|\}\s*$")
_KNOT_MPS = 1852 / 3600
_DAY_S = 86400
_STANDING_MPS = 0.5
"""A receiver gives no course at a lower speed."""
_LONGEST_STEP_S = 2.5
"""A velocity is worked out from two fixes only if they are no further apart."""


class NoFix(Exception):
    """The receiver says that it does not know where it is."""


class _Fix(NamedTuple):
    time: float
    lat: float
    lon: float
    speed: float | None
    course: float | None


def is_from_receiver(line: str) -> bool:
    """Whether a line is a sentence or a report, or the end of one that was cut off."""
    return bool(_RECEIVERS_LINE.search(line))


def _gpsd_fix(line: str) -> _Fix:
    try:
        report = json.loads(line)
        if report.get("mode", 2) < 2 or not {"time", "lat", "lon"} <= report.keys():
            raise NoFix
        stamp = report["time"]
        if isinstance(stamp, str):
            moment = datetime.datetime.fromisoformat(stamp)
            stamp = moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()
        speed, course = (
            None if report.get(key) is None else float(report[key]) for key in ("speed", "track")
        )
        return _Fix(float(stamp), float(report["lat"]), float(report["lon"]), speed, course)
    except (AttributeError, TypeError, OverflowError, RecursionError):
        raise ValueError(line) from None


class Receiver:
    """Turns a receiver's lines into states. It takes RMC, or else GGA sentences, and gpsd's TPV reports."""

    def __init__(self) -> None:
        self._before: _Fix | None = None
        self._has_dates, self._given = False, math.nan

    def read(self, line: str) -> tuple[float, State] | None:
        """The Unix time and the state in a line, or None if it holds nothing new.

        Raises NoFix, or ValueError for a damaged line.
        """
        fix = _gpsd_fix(line) if '"TPV"' in line else self._nmea_fix(line)
        if fix is None or fix.time == self._given:
            return None
        if not (math.isfinite(fix.time) and State(fix.lat, fix.lon, 0.0, 0.0).possible):
            raise ValueError(line)
        velocity, self._before = self._velocity(fix), fix
        if velocity is None:
            return None
        self._given = fix.time
        return fix.time, State(fix.lat, fix.lon, *velocity)

    def _nmea_fix(self, line: str) -> _Fix | None:
        """A GGA sentence has no date or velocity, so it counts only until an RMC has been seen."""
        is_sentence, fix = sentence_fix(line)
        if is_sentence and not fix:
            raise NoFix
        if not fix or (fix.midnight is None and self._has_dates):
            return None
        self._has_dates = fix.midnight is not None
        midnight = fix.midnight
        if midnight is None or not math.isnan(self._given):  # a date that comes late must not make time jump
            near = self._before.time if self._before else time.time()
            midnight = round((near - fix.time) / _DAY_S) * _DAY_S
        speed = None if fix.speed is None else fix.speed * _KNOT_MPS
        return _Fix(midnight + fix.time, fix.lat, fix.lon, speed, fix.course)

    def _velocity(self, fix: _Fix) -> tuple[float, float] | None:
        """Toward the east and the north: as the receiver gives it, or else from the fix before."""
        if fix.speed is not None and fix.course is not None:
            return fix.speed * math.sin(math.radians(fix.course)), fix.speed * math.cos(
                math.radians(fix.course)
            )
        if fix.speed is not None and fix.speed < _STANDING_MPS:
            return 0.0, 0.0
        if self._before and 0.0 < (seconds := fix.time - self._before.time) <= _LONGEST_STEP_S:
            here, before = (State(one.lat, one.lon, 0.0, 0.0) for one in (fix, self._before))
            east, north, _, _ = (in_metres([here], before)[0] / seconds).tolist()
            return east, north
        return None
