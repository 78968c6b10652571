"""The replayed pieces as one recording: each at a random time inside its period, in time order."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mixlane._numeric.compiled import Floats, Ints
from mixlane.schemes.pseudonyms import PSEUDONYM_VALUES
from mixlane.schemes.sending import Sent
from mixlane.releasing.cutting import Pieces
from mixlane.releasing.playback import Samples
from mixlane.releasing.survey import Trips
from mixlane.traffic.table import Scans, Trace

_PADDED = 1.6
"""Traffic with this many messages per fix was interpolated, and is released at the rate of its fixes."""
_LOT_BITS = 28
"""The order within a scan is by lot. The other bits of a key hold a century of ticks at 10 Hz."""


@dataclass(frozen=True)
class Clock:
    """Message k is at ``start + k * step``. Period p runs from ``edges[p]`` up to ``edges[p + 1]``."""

    start: float
    step: float
    edges: Floats

    @classmethod
    def of(cls, trace: Trace, window_s: float) -> "Clock":
        """Periods begin at multiples of the window. A short one at either end joins its neighbour."""
        read = trace.traffic.summary
        fixes = read.get("rows_read", len(trace)) - sum(read.get("left_out", {}).values())
        padding = len(trace) / max(fixes, 1)
        step = (round(padding) if padding >= _PADDED else 1) / read["rate_hz"]
        start, end = float(trace.time[0]), float(trace.time[-1]) + 1.0 / read["rate_hz"]
        inner = (
            np.arange(math.ceil(start / window_s + 0.5), math.floor(end / window_s - 0.5 + 1e-9) + 1)
            * window_s
        )
        return cls(start, step, np.array([start, *inner, end], np.float64).round(6))

    def period(self, time: Floats) -> Ints:
        return np.searchsorted(self.edges[1:-1], time, side="right")

    def ticks(self, period: Ints) -> tuple[Ints, Ints]:
        """The first message of each period, and how many it has room for."""
        bounds = np.ceil((self.edges - self.start) / self.step - 1e-4).astype(np.int64)
        return bounds[period], bounds[period + 1] - bounds[period]


class Recording:
    """``pieces`` are those of ``samples``, and only the ``kept`` ones are published."""

    def __init__(
        self,
        trips: Trips,
        pieces: Pieces,
        samples: Samples,
        kept: Ints,
        period: Ints,
        clock: Clock,
        facts: dict[str, Any],
        rng: np.random.Generator,
    ) -> None:
        self._time, self._true, self._vehicle = trips.time, trips.true, trips.vehicle
        self._trip, self._samples, self._clock, self._facts = pieces.trip, samples, clock, facts
        self._pseudonym = rng.integers(PSEUDONYM_VALUES, size=len(pieces.trip))
        lengths, (first, room) = np.diff(samples.bounds), clock.ticks(period)
        published = np.isin(np.arange(len(lengths)), kept)
        begins = first + rng.integers(np.maximum(room - lengths, 0), endpoint=True)
        self._piece = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
        self._tick_offset = begins - samples.bounds[:-1]

        messages = np.flatnonzero(published[self._piece])
        tick_then_lot = self._ticks(messages) << _LOT_BITS
        tick_then_lot |= rng.integers(1 << _LOT_BITS, size=len(messages), dtype=np.uint32)
        self._order = messages[np.argsort(tick_then_lot)]
        rows = np.bincount(trips.vehicle, np.diff(trips.bounds))
        used = np.bincount(trips.vehicle[pieces.trip[kept]], (pieces.stop - pieces.first)[kept], len(rows))
        self.dropped: Floats = (rows - used).astype(np.float64)
        """Per vehicle, its true states that no piece covers."""

    def facts(self) -> dict[str, Any]:
        return self._facts

    def _ticks(self, messages: Ints) -> Ints:
        return messages + self._tick_offset[self._piece[messages]]

    def chunks(self, rows: int) -> Iterator[tuple[Scans, Sent]]:
        """Whole scans, at least one chunk. The scans hold the true state behind each message."""
        ticks, first = self._ticks(self._order), 0
        while True:
            last = min(first + rows, len(ticks)) - 1
            stop = int(np.searchsorted(ticks, ticks[last], side="right")) if len(ticks) else 0
            yield self._chunk(self._order[first:stop], first)
            if (first := stop) == len(ticks):
                return

    def _chunk(self, messages: Ints, first: int) -> tuple[Scans, Sent]:
        samples, piece = self._samples, self._piece[messages]
        row, true_time = samples.true_row[messages], samples.true_time[messages]
        share = (true_time - self._time[row]) / (self._time[row + 1] - self._time[row])
        before = self._true.take(row, axis=0)
        true = before + share[:, None] * (self._true.take(row + 1, axis=0) - before)
        time = (
            np.round(self._clock.start + self._ticks(messages) * self._clock.step, 6).astype(np.float64) + 0.0
        )
        trip = self._trip[piece]
        return Scans.from_rows(time, self._vehicle[trip], true, first), Sent(
            state=samples.state.take(messages, axis=0),
            sender=np.arange(len(messages)),
            cost=None,
            nats=np.zeros(len(messages)),
            public={"pseudonym": self._pseudonym[piece]},
            private={"true_time": np.round(true_time, 6), "trip": trip},
        )
