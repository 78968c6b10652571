"""Where each trip was at each time, kept on disk until the trackers have joined their tracks."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from mixlane._numeric.compiled import Floats, Ints
from mixlane.metrics.trips import Sightings, TripIndex
from mixlane.traffic.observations import GroundTruth
from mixlane.traffic.spool import Spool

TRUE_END = np.dtype(
    [(name, np.float64) for name in ("trip", "vehicle", "pseudonym", "time", "x", "y", "driven_m")]
)
"""What the key says of a moved piece's first or last message. ``driven_m`` is within the piece."""


class TripLog(Protocol):
    @property
    def vehicle(self) -> Ints:
        """Per trip."""

    @property
    def duration(self) -> Floats:
        """Per trip, in seconds."""

    def sightings(self) -> Iterator[tuple[Sightings, range]]:
        """In each trip's true order, in batches with the numbers of the messages that they refer to."""

    def trip_and_time(self, messages: Ints) -> tuple[Ints, Floats]:
        """For some messages, the trip at whose place each lies, and a number that rises with true time."""

    def along_m(self, messages: Ints) -> Floats:
        """For some messages, how far along that trip each lies."""


class GrowingLog(TripLog, Protocol):
    def add(self, batch: GroundTruth) -> None: ...


class RealTimeLog:
    """For messages that are sent at the time of their true state."""

    def __init__(self, vehicles: int, pause_s: float) -> None:
        self._trips, self._along_m = TripIndex(vehicles, pause_s), Spool(np.float32)
        self._spools = {name: Spool(np.float64 if name == "time" else np.int32) for name in Sightings._fields}
        self._marks = [dict.fromkeys(self._spools, 0)]

    def add(self, batch: GroundTruth) -> None:
        sightings, along_m = self._trips.sightings(batch)
        self._along_m.append(along_m)
        for name, values in sightings._asdict().items():
            self._spools[name].append(values)
        self._marks.append({name: len(spool) for name, spool in self._spools.items()})

    @property
    def vehicle(self) -> Ints:
        return self._trips.vehicle

    @property
    def duration(self) -> Floats:
        return self._trips.last_time - self._trips.first_time

    def sightings(self) -> Iterator[tuple[Sightings, range]]:
        for first, stop in zip(self._marks, self._marks[1:], strict=False):
            parts = {name: spool.read(first[name], stop[name]) for name, spool in self._spools.items()}
            yield Sightings(**parts), range(first["owner"], stop["owner"])

    def trip_and_time(self, messages: Ints) -> tuple[Ints, Floats]:
        return self._spools["owner"].take(messages), messages.astype(np.float64)

    def along_m(self, messages: Ints) -> Floats:
        return self._along_m.take(messages)


class MovedLog:
    """For pieces that were moved in time. It knows only their ends: piece p has the messages 2p and 2p + 1.

    ``ends`` holds a TRUE_END for each. A message is at the place of its own sender, and of no other.
    """

    def __init__(self, ends: NDArray[np.void]) -> None:
        self._time = np.ascontiguousarray(ends["time"])
        _, first, trip = np.unique(ends["trip"], return_index=True, return_inverse=True)
        self._trip, self.vehicle = trip.astype(np.int32), ends["vehicle"][first].astype(np.int32)
        self._order = order = np.lexsort((self._time, trip)).astype(np.int32)
        opens = np.flatnonzero(np.diff(trip[order], prepend=-1))
        self.duration = np.maximum.reduceat(self._time[order], opens) - self._time[order[opens]]
        # What lies between two pieces is not in the key, and counts as a straight line.
        between = np.hypot(*(np.diff(ends[axis][order], prepend=0.0) for axis in "xy"))
        driven = np.where(order % 2 == 1, ends["driven_m"][order], between).cumsum()
        self._along_m = np.empty(len(order))
        self._along_m[order] = driven - driven[opens][trip[order]]

    def sightings(self) -> Iterator[tuple[Sightings, range]]:
        order = self._order
        trip, time = self.trip_and_time(order)
        yield Sightings(time, trip, np.arange(len(order) + 1, dtype=np.int32), order, trip), range(len(order))

    def trip_and_time(self, messages: Ints) -> tuple[Ints, Floats]:
        return self._trip[messages], self._time[messages]

    def along_m(self, messages: Ints) -> Floats:
        return self._along_m[messages]
