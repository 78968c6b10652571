"""A log of trips as a weaker eavesdropper's trackers see it: only heard messages have numbers."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mixlane._numeric.compiled import Bools, Floats, Ints
from mixlane.metrics.following import Exposure
from mixlane.metrics.trip_log import GrowingLog
from mixlane.metrics.trips import Sightings
from mixlane.traffic.observations import GroundTruth
from mixlane.traffic.spool import Spool

_LOST, _OUT_OF_RANGE = -1, -2


class Reception(NamedTuple):
    """Per message."""

    in_range: Bools
    heard: Bools
    """In range, and not lost."""


class HeardLog:
    """A trip log of the heard messages. It wraps the log of all, so loss does not change any place."""

    def __init__(self, whole: GrowingLog, receive: Callable[[GroundTruth], Reception]) -> None:
        self._whole, self._receive = whole, receive
        self._number = Spool(np.int32)
        """Per message, its number among those heard, or else _LOST or _OUT_OF_RANGE."""
        self._message = Spool(np.int64)
        """Per heard message, its number among all."""

    def add(self, batch: GroundTruth) -> None:
        self._whole.add(batch)
        in_range, heard = self._receive(batch)
        number = len(self._message) + np.cumsum(heard) - 1
        self._message.append(len(self._number) + np.flatnonzero(heard))
        self._number.append(np.where(heard, number, np.where(in_range, _LOST, _OUT_OF_RANGE)))

    @property
    def vehicle(self) -> Ints:
        return self._whole.vehicle

    @property
    def duration(self) -> Floats:
        return self._whole.duration

    @property
    def heard_share(self) -> float:
        return len(self._message) / max(len(self._number), 1)

    def sightings(self) -> Iterator[tuple[Sightings, range]]:
        """The sightings that were heard, with messages numbered as the trackers saw them.

        A state counts as silent unless both its own message and the one at its place were heard.
        """
        for seen, messages in self._whole.sightings():
            number = self._number.read(messages.start, messages.stop)
            heard = number >= 0
            if not heard.any():
                continue
            row = np.repeat(np.arange(len(seen.time)), np.diff(seen.bounds))
            needed = (np.arange(len(row)) == seen.bounds[row]) | (seen.owner[seen.messages] == seen.trip[row])
            silent = np.zeros(len(seen.time), np.bool_)
            silent[row[needed & ~heard[seen.messages]]] = True
            kept = heard[seen.messages] & ~silent[row]
            bounds = np.concatenate(([0], np.cumsum(kept)))[seen.bounds].astype(seen.bounds.dtype)
            first = int(number[heard][0])
            own = Sightings(
                seen.time, seen.trip, bounds, number[seen.messages[kept]] - first, seen.owner[heard]
            )
            yield own, range(first, first + int(heard.sum()))

    def trip_and_time(self, messages: Ints) -> tuple[Ints, Floats]:
        return self._whole.trip_and_time(self._message.take(messages))

    def along_m(self, messages: Ints) -> Floats:
        return self._whole.along_m(self._message.take(messages))

    def exposure(self) -> Exposure:
        """Per trip, how long it sent, and how much of that lay before it came in range or after it left."""
        first, last = np.full((2, len(self.vehicle)), np.inf), np.full((2, len(self.vehicle)), -np.inf)
        for seen, messages in self._whole.sightings():
            sent = np.flatnonzero(np.diff(seen.bounds))
            number = self._number.read(messages.start, messages.stop)[seen.messages[seen.bounds[sent]]]
            for kind, rows in enumerate((sent, sent[number != _OUT_OF_RANGE])):
                np.minimum.at(first[kind], seen.trip[rows], seen.time[rows])
                np.maximum.at(last[kind], seen.trip[rows], seen.time[rows])
        sending_s, in_range_s = np.maximum(last - first, 0.0)
        return Exposure(np.isfinite(first[0]), sending_s, sending_s - in_range_s)
