"""The pieces of a release, and the rules that drop those which must not be published."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from mixlane._numeric.compiled import Bools, Floats, Ints
from mixlane.releasing import reasons
from mixlane.releasing.clock import Clock
from mixlane.releasing.trips import Trips

NOWHERE = -1


class Spans(NamedTuple):
    """Pieces in the order of the trips. Each runs over the rows ``first:stop``."""

    trip: Ints
    first: Ints
    stop: Ints
    entry: Ints
    """The crossing at which a dense piece begins, or NOWHERE."""
    exit: Ints

    def take(self, which: Bools | Ints) -> "Spans":
        return Spans._make(values[which] for values in self)

    @property
    def rows(self) -> int:
        return int((self.stop - self.first).sum())

    def periods(self, trips: Trips, clock: Clock) -> Ints:
        """A piece belongs to the period that holds its middle."""
        return clock.period_at(
            (trips.time[self.first] + trips.time[self.stop - 1]) / 2.0, trips.utc_offset[self.trip]
        )

    def sums(self, values: Floats | Bools) -> Floats:
        """Per piece, the sum of its rows' values."""
        running = np.concatenate(([0.0], np.cumsum(values)))
        return np.asarray(running[self.stop] - running[self.first])


class Selection:
    """The pieces of a bundle that are left, and how many rows each step dropped."""

    def __init__(self, trips: Trips) -> None:
        self._trips, self.dropped = trips, Counter[str]()
        whole = np.full(len(trips), NOWHERE)
        self.pieces = Spans(np.arange(len(trips)), trips.bounds[:-1], trips.bounds[1:], whole, whole)

    def narrow(self, pieces: Spans, reason: str) -> None:
        """Go on with these pieces. A dense one needs two rows to be replayed."""
        before, least = self.pieces.rows, 1 if self._trips.timing.sparse else 2
        self.pieces = pieces.take(pieces.stop - pieces.first >= least)
        self.dropped[reason] += before - self.pieces.rows

    def keep(self, which: Bools, reason: str) -> None:
        self.narrow(self.pieces.take(which), reason)

    def keep_rows(self, first: Ints, stop: Ints, reason: str) -> None:
        """Keep the rows ``first:stop`` of each trip."""
        pieces = self.pieces
        first, stop = first[pieces.trip], stop[pieces.trip]
        narrower = pieces._replace(
            first=np.maximum(pieces.first, first),
            stop=np.minimum(pieces.stop, stop),
            entry=np.where(first > pieces.first, NOWHERE, pieces.entry),
            exit=np.where(stop < pieces.stop, NOWHERE, pieces.exit),
        )
        self.narrow(narrower, reason)

    def split(self, rows: Ints, reason: str) -> None:
        """Begin a new piece at each of these rows that lies inside one."""
        pieces = self.pieces
        holder = np.searchsorted(pieces.first, rows, side="right") - 1
        first = np.union1d(pieces.first, rows[rows < np.append(pieces.stop, 0)[holder]])
        whole = pieces.take(np.searchsorted(pieces.first, first, side="right") - 1)
        stop = np.minimum(np.append(first[1:], len(self._trips.time))[: len(first)], whole.stop)
        entry, exit = (
            np.where(first == whole.first, whole.entry, NOWHERE),
            np.where(stop == whole.stop, whole.exit, NOWHERE),
        )
        self.narrow(Spans(whole.trip, first, stop, entry, exit), reason)

    def drop_stops(self) -> None:
        self.keep(self.pieces.sums(self._trips.stopped) == 0, reasons.STOPPED)
