"""The replayed pieces as one recording: each at a random time inside its period, in time order."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats, Ints
from mixlane.releasing.clock import Clock
from mixlane.releasing.playback import Samples
from mixlane.releasing.selection import Spans
from mixlane.releasing.survey import Trips
from mixlane.runs.derived_columns import derived_columns, derived_types
from mixlane.schemes.pseudonyms import PSEUDONYM_VALUES
from mixlane.schemes.run_info import TimeKind
from mixlane.schemes.sending import Sent
from mixlane.traffic.table import Scans

_LOT_BITS = 28
"""The order within a scan is by lot. The other bits of a key hold a century of ticks at 10 Hz."""


class ShuffledRecording:
    """``samples`` are the messages of ``pieces``."""

    def __init__(
        self,
        trips: Trips,
        pieces: Spans,
        samples: Samples,
        clock: Clock,
        time_kind: TimeKind | None,
        facts: dict[str, Any],
        rng: np.random.Generator,
    ) -> None:
        self._trips, self._trip, self._samples = trips, pieces.trip, samples
        self._clock, self._time_kind, self._facts = clock, time_kind, facts
        self._pseudonym = rng.integers(PSEUDONYM_VALUES, size=len(pieces.trip))
        first, room = clock.ticks(pieces.periods(trips, clock))
        spare = np.maximum(room - 1 - samples.tick[samples.bounds[1:] - 1], 0)
        self._begins = first + rng.integers(spare, endpoint=True)
        self._piece = np.repeat(np.arange(len(first), dtype=np.int32), np.diff(samples.bounds))

        tick_then_lot = self._ticks(slice(None)) << _LOT_BITS
        tick_then_lot |= rng.integers(1 << _LOT_BITS, size=len(tick_then_lot), dtype=np.uint32)
        self._order = np.argsort(tick_then_lot)
        used = np.bincount(trips.vehicle[pieces.trip], pieces.stop - pieces.first, len(trips.input_rows))
        self.dropped: Floats = (trips.input_rows - used).astype(np.float64)
        """Per vehicle, its true states that no piece covers."""

    def facts(self) -> dict[str, Any]:
        kept = {} if self._trips.kept is None else self._trips.kept.schema
        columns = {"pseudonym": pl.Int64, **kept, **derived_types(self._time_kind)}
        derived = {"time_kind": self._time_kind} if self._time_kind else {}
        return self._facts | derived | {"columns": {name: str(kind) for name, kind in columns.items()}}

    def _ticks(self, messages: Ints | slice) -> Ints:
        return self._begins[self._piece[messages]] + self._samples.tick[messages]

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
        trips, samples, piece = self._trips, self._samples, self._piece[messages]
        row, true_time = samples.true_row[messages], samples.true_time[messages]
        after = row + (true_time > trips.time[row])
        share = (true_time - trips.time[row]) / np.maximum(trips.time[after] - trips.time[row], 1e-9)
        before = trips.true.take(row, axis=0)
        true = before + share[:, None] * (trips.true.take(after, axis=0) - before)
        time = (self._clock.edges[0] + self._ticks(messages) * self._clock.tick_s).astype(np.float64).round(
            6
        ) + 0.0
        trip, state = self._trip[piece], samples.state.take(messages, axis=0)
        return Scans.from_rows(time, trips.vehicle[trip], true, first), Sent(
            state=state,
            sender=np.arange(len(messages)),
            cost=None,
            nats=np.zeros(len(messages)),
            public={
                "pseudonym": self._pseudonym[piece],
                **({} if trips.kept is None else trips.kept[row].to_dict()),
                **derived_columns(time, state, self._time_kind).to_dict(),
            },
            private={"true_time": np.round(true_time, 6), "trip": trip},
        )
