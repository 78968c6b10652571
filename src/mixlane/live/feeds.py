"""Where a vehicle's own states come from: a recorded trip, or lines on a pipe."""

import math
import os
import re
import select
from abc import ABC, abstractmethod
from collections import deque
from typing import NamedTuple

import numpy as np

from mixlane.errors import InputError, argument
from mixlane.live.earth import State, from_grid
from mixlane.live.receivers import NoFix, Receiver, is_from_receiver
from mixlane.live.replay_clock import LONGEST_PAUSE_S
from mixlane.live.transport.network import Notify
from mixlane.traffic.geo import Georeference
from mixlane.traffic.table import Trace, Traffic

READING_STDIN = "Waiting for the first state on stdin."
_ROUNDING_S = 0.001
_LONGEST_LINE = 4096
_LINES_AT_ONCE = 2000
_NOTICES = 5
_HOLD_S, _RECEIVERS_HOLD_S = 1.0, 2.0
"""How long a state is carried forward. A receiver may give one fix a second, and each of them late."""
_METRIC, _GEOGRAPHIC = ("time", "x", "y", "vx", "vy"), ("time", "lat", "lon", "speed", "heading")


class _TimedState(NamedTuple):
    time: float
    state: State


class Feed(ABC):
    """A source of one vehicle's true states, by trace time."""

    first_time: float
    last_time: float
    bad_lines = 0

    @abstractmethod
    def state_at(self, time: float) -> State | None:
        """The state at a trace time, if it is known. Times must not go back."""

    @abstractmethod
    def over(self, time: float) -> bool:
        """Whether there is no state at this time or later."""

    def scans_from(self, time: float) -> int | None:
        """How many states are still to come, if that is known."""
        return None


class RecordedTrip(Feed):
    """One vehicle of a Traffic that was read at the rate of the scans."""

    def __init__(self, traffic: Traffic, vehicle: str | None, name: str) -> None:
        trace = Trace(traffic)
        names = trace.names.to_list()
        if vehicle not in names and (vehicle is not None or len(names) > 1):
            found = f"holds {len(names):,} vehicles" if vehicle is None else f"has no vehicle {vehicle!r}"
            raise InputError(
                f"{name} {found}. Choose one with {argument('id')}, "
                f"such as {', '.join(map(repr, names[:5]))}."
            )
        if trace.geo is None:
            raise InputError(
                f"{name} is in metres, and a CAM needs latitude and longitude. "
                f"Read it with {argument('origin', (48.137, 11.575))}, or with {argument('crs')}."
            )
        index = 0 if vehicle is None else names.index(vehicle)
        parts = [
            np.column_stack([scans.row_time, scans.state[:, :4]])[scans.vehicle == index]
            for scans in trace.chunks(1 << 18)
        ]
        rows = np.concatenate(parts)
        self._times, self._states = rows[:, 0].copy(), from_grid(rows[:, 1:], trace.geo)
        if not len(rows) or not all(State(*row).possible for row in self._states.tolist()):
            raise InputError(
                f"{name}: the vehicle has no state, or one near a pole, off the earth or above 100 m/s. "
                f"Check {argument('id')}, {argument('origin')} and {argument('units')}."
            )
        self._period = 1 / traffic.summary["rate_hz"]
        self.first_time, self.last_time = float(self._times[0]), float(self._times[-1])

    def _index(self, time: float) -> int:
        return int(self._times.searchsorted(time + _ROUNDING_S - self._period))

    def state_at(self, time: float) -> State | None:
        index = self._index(time)
        if index == len(self._times) or self._times[index] > time + _ROUNDING_S:
            return None
        return State(*self._states[index].tolist()).after(time - float(self._times[index]))

    def over(self, time: float) -> bool:
        return self.scans_from(time) == 0

    def scans_from(self, time: float) -> int:
        return len(self._times) - self._index(time)


class Lines(Feed):
    """Reads states from lines of text, and carries the latest forward to each scan for a short while.

    The lines are a table's rows, or a satellite receiver's own output. The first that is either decides.
    """

    last_time = math.inf

    def __init__(self, descriptor: int, geo: Georeference | None, period: float, notify: Notify) -> None:
        """Start reading ``descriptor``, and wait for the first state."""
        self._descriptor, self._geo, self._period, self._notify = descriptor, geo, period, notify
        self._lines: deque[bytes] = deque()
        self._partial, self._closed, self._number = b"", False, 0
        self._roles: tuple[str, ...] = _METRIC
        self._columns: list[int] | None = None
        self._width = len(_METRIC)
        self._receiver: Receiver | None = None
        self._said: set[str] = set()
        self._latest: _TimedState | None = None
        self._next: _TimedState | None = None
        while self._next is None:
            if self._drained or self.bad_lines >= _LINES_AT_ONCE:
                raise InputError(
                    f"stdin holds no usable state. Give lines of {','.join(self._roles)}, "
                    "or NMEA's RMC or GGA "
                    "sentences or gpsd's TPV reports with a fix."
                )
            self._advance(wait=True)
        self.first_time = self._next.time

    def state_at(self, time: float) -> State | None:
        for _ in range(_LINES_AT_ONCE):
            if self._next is None and not self._advance(wait=False):
                break
            if self._next is None:
                continue
            if self._latest and self._next.time > time + LONGEST_PAUSE_S:
                self._skip(f"its time is over {LONGEST_PAUSE_S:g} s ahead")
            elif self._next.time <= time + _ROUNDING_S:
                self._latest = self._next
            else:
                break
            self._next = None
        if self._latest is None or self.over(time):
            return None
        if time - self._latest.time > (hold := _RECEIVERS_HOLD_S if self._receiver else _HOLD_S):
            self._say_once(
                f"no CAM is sent while the latest state is over {hold:g} s old. "
                "If that lasts, compare the source's clock with this machine's"
            )
            return None
        return self._latest.state.after(time - self._latest.time)

    def over(self, time: float) -> bool:
        sent = self._latest is not None and time + _ROUNDING_S - self._period > self._latest.time
        return sent and self._drained and self._next is None

    @property
    def _drained(self) -> bool:
        return self._closed and not self._lines

    def _advance(self, *, wait: bool) -> bool:
        """Take one step through the input. Returns False if there is nothing to read now."""
        if self._lines:
            self._number += 1
            self._take(self._lines.popleft())
        elif self._closed or not select.select([self._descriptor], [], [], None if wait else 0)[0]:
            return False
        else:
            more = os.read(self._descriptor, 1 << 14)
            self._closed = not more
            *lines, partial = (self._partial + (more or b"\n")).split(b"\n")
            self._lines.extend(lines)
            self._partial = partial[: _LONGEST_LINE + 1]
            if len(partial) > _LONGEST_LINE and self._columns is None and not self._receiver:
                raise InputError(
                    f"stdin: the first line is over {_LONGEST_LINE:,} bytes. Give one state a line."
                )
        return True

    def _take(self, line: bytes) -> None:
        text = line.decode("utf-8-sig", "replace").strip()
        if self._columns is None and is_from_receiver(text):
            self._receiver = self._receiver or Receiver()
        try:
            found = self._receiver.read(text) if self._receiver else self._row(text.lower())
        except NoFix:
            return self._say_once("the receiver has no fix, and no CAM is sent until it has one")
        except InputError:
            raise
        except ValueError:
            roles = ",".join(self._roles)
            return self._skip("it is damaged" if self._receiver else f"it does not hold numbers for {roles}")
        if found is None:
            return None
        time, state = found
        if not (abs(time) < 1e10 and state.possible):
            self._skip("its time, place or speed is impossible")
        elif self._latest and time <= self._latest.time:
            self._skip("its time does not advance")
        else:
            self._next = _TimedState(time, state)
        return None

    def _row(self, text: str) -> tuple[float, State] | None:
        """The time and state in a table's row. None for a blank line or the header, and else ValueError."""
        if not text:
            return None
        cells = re.split(r"\s*[,;]\s*|\s+", text)
        if self._columns is None:
            if "time" not in cells and len([float(cell) for cell in cells]) != self._width:
                raise ValueError(text)  # perhaps a receiver's first line, of which the beginning was lost
            self._columns = self._choose_columns(cells)
            if "time" in cells:
                self._width = len(cells)
                return None
        if len(cells) != self._width or len(text) > _LONGEST_LINE:
            raise ValueError(text)
        time, *values = (float(cells[column]) for column in self._columns)
        return time, self._state(values)

    def _choose_columns(self, cells: list[str]) -> list[int]:
        header = cells if "time" in cells else list(_METRIC)
        if set(_GEOGRAPHIC) <= set(header):
            self._roles = _GEOGRAPHIC
        if not set(self._roles) <= set(header) or "vehicle" in header:
            raise InputError(
                f"stdin, line {self._number}: the header does not describe one vehicle's states. "
                f"Give {','.join(_METRIC)} or {','.join(_GEOGRAPHIC)}, and no vehicle column."
            )
        if self._roles == _METRIC and self._geo is None:
            raise InputError(
                "stdin is in metres, and a CAM needs latitude and longitude. "
                "Say where on the earth x=0, y=0 lies with --origin LAT,LON."
            )
        return [header.index(role) for role in self._roles]

    def _state(self, values: list[float]) -> State:
        if self._roles == _METRIC and self._geo:
            return State(*from_grid(np.array([values]), self._geo)[0].tolist())
        lat, lon, speed, heading = values
        return State(
            lat, lon, speed * math.sin(math.radians(heading)), speed * math.cos(math.radians(heading))
        )

    def _say_once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self._notify(f"stdin: {text}.")

    def _skip(self, cause: str) -> None:
        self.bad_lines += 1
        if self.bad_lines <= _NOTICES:
            more = " Further bad lines are only counted." if self.bad_lines == _NOTICES else ""
            self._notify(f"stdin, line {self._number}: skipped, as {cause}.{more}")
