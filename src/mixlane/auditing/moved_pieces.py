"""Describing pieces that were moved in time, and dealing their trips into sets that fit in memory.

Such a piece is the messages of one pseudonym, and lies inside one period. So each period can be described by
itself, and an attack needs nothing per message.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Bools, Floats, Ints
from mixlane.attacks.learned.first_pass import ByPseudonym
from mixlane.attacks.learned.pieces import CuttingRule, PieceCutter, Records
from mixlane.attacks.streaming import Knowledge
from mixlane.metrics.trip_log import TRUE_END
from mixlane.traffic.observations import Observations
from mixlane.traffic.site import Shelf, Shelved
from mixlane.traffic.table import cuts_after
from mixlane.traffic.trips import TripCutter

MOST_PIECES = {False: 40_000, True: 400_000}
"""In one attack, by whether they are sparse. A dense piece is paired with many more others."""
_TABLE_PIECES = 1 << 16
"""Once a table has so many, it is closed at the end of a period."""
_BATCH_ROWS = 1 << 15
"""The cutter sets room aside as if each message of a batch could begin a piece."""
_AXES = ("period", "x", "y")


class MovedPieces(NamedTuple):
    """Per piece, in order of its start: what an attacker knows of it, and what the key says of its ends."""

    starts: Records
    ends: Records
    styles: Records
    true_starts: Records
    true_ends: Records

    def take(self, which: Bools) -> "MovedPieces":
        return MovedPieces._make(records[which] for records in self)


class Described(NamedTuple):
    """A table of the pieces of some periods."""

    pieces: Shelved[MovedPieces]
    trips: pl.DataFrame
    """Per ``trip``: its ``pieces`` in this table, and the ``low`` and ``high`` of their period, x and y."""
    further: int


class PieceDescriber:
    """Takes moved messages in time order, and puts tables of their pieces on a shelf."""

    def __init__(self, knowledge: Knowledge, shelf: Shelf) -> None:
        self._knowledge, self._shelf, self._edges = knowledge, shelf, np.array(knowledge.scheme.periods)
        self._tables: list[Described] = []
        self._messages = 0
        self._begin_table()

    def _begin_table(self) -> None:
        step_s = self._knowledge.interval_s if self._knowledge.sparse else 0.0
        self._cutter = PieceCutter(CuttingRule(doubt_m=0.0, jump_m=np.inf, sparse_step_s=step_s))
        self._follow, self._odometer = ByPseudonym(), TripCutter(0, np.inf)
        self._true_starts, self._true_ends = np.zeros((2, 0), TRUE_END)
        self._first_message, self._period = self._messages, 0

    def add(self, heard: Observations, truth: dict[str, Floats]) -> None:
        """``truth`` has a value per message for each field of TRUE_END but ``driven_m``."""
        period = np.searchsorted(self._edges, heard.time, side="right")
        new_period = np.flatnonzero(np.diff(period, prepend=self._period))
        for first, stop in pairwise(np.union1d(cuts_after(heard.starts, _BATCH_ROWS), new_period[-1:])):
            if first in new_period[-1:] and self._cutter.segments >= _TABLE_PIECES:
                self._close_table()
            rows = slice(heard.starts[first], heard.starts[stop])
            self._add(_scans(heard, first, stop), {name: values[rows] for name, values in truth.items()})
        self._period = period[-1] if len(period) else self._period

    def _add(self, heard: Observations, truth: dict[str, Floats]) -> None:
        (tracks, state), known = self._follow(heard), self._cutter.segments
        piece, count = self._cutter.add(heard, state, tracks[None]), self._cutter.segments
        self._odometer.make_room(count)
        driven = self._odometer.add(truth["time"], piece, np.column_stack((truth["x"], truth["y"]))).along_m
        if count > len(self._true_ends):
            self._true_starts, self._true_ends = (
                np.resize(own, 2 * count) for own in (self._true_starts, self._true_ends)
            )
        # Pieces are numbered as they begin.
        first = np.flatnonzero(np.diff(np.maximum.accumulate(np.append(known - 1, piece))))
        last = np.full(count, -1)
        np.maximum.at(last, piece, np.arange(len(piece)))
        heard_now = np.flatnonzero(last >= 0)
        for name, values in (truth | {"driven_m": driven}).items():
            self._true_starts[name][known:count] = values[first]
            self._true_ends[name][heard_now] = values[last[heard_now]]
        self._messages += len(piece)

    def _close_table(self) -> None:
        if count := self._cutter.segments:
            found = self._cutter.pieces()
            for records in (found.starts, found.ends):
                records["message"] += self._first_message
            true = self._true_starts[:count].copy(), self._true_ends[:count].copy()
            period = np.searchsorted(self._edges, found.starts["time"], side="right")
            places = pl.DataFrame(
                {
                    "trip": true[0]["trip"],
                    "period": period * 1.0,
                    "x": found.starts["x"],
                    "y": found.starts["y"],
                }
            )
            trips = places.group_by("trip").agg(
                pl.col(_AXES).min().name.prefix("low_"),
                pl.col(_AXES).max().name.prefix("high_"),
                pieces=pl.len(),
            )
            pieces = self._shelf.put(MovedPieces(found.starts, found.ends, found.styles, *true))
            self._tables.append(Described(pieces, trips, found.further))
        self._begin_table()

    def tables(self) -> list[Described]:
        self._close_table()
        return self._tables


def _scans(heard: Observations, first: int, stop: int) -> Observations:
    starts, rows = heard.starts[first : stop + 1], slice(heard.starts[first], heard.starts[stop])
    return Observations(
        heard.time[first:stop],
        starts - starts[0],
        heard.state[rows],
        heard.pseudonym[rows],
        heard.further[rows],
    )


def dealt(low: Floats, high: Floats, pieces: Ints, most: int) -> list[Ints]:
    """Divide trips into the fewest sets of about equal size with about ``most`` pieces at most.

    ``low`` and ``high`` have a row per trip, with the bounds of its period, x and y. A set is halved along
    the axis on which it is longest beside a usual trip, so that trips stay with their rivals.
    """
    usual = (high - low).mean(axis=0) + np.array([1.0, 100.0, 100.0])
    middle = (low + high) / 2.0 / usual

    def divided(trips: Ints, sets: int) -> list[Ints]:
        if sets < 2 or len(trips) < 2:
            return [np.sort(trips)]
        axis = int(middle[trips].std(axis=0).argmax())
        trips = trips[np.lexsort((middle[trips, (axis + 1) % 3], middle[trips, axis]))]
        below = pieces[trips].cumsum()
        cut = int(np.clip(np.searchsorted(below, below[-1] * (sets // 2) / sets, "right"), 1, len(trips) - 1))
        return divided(trips[:cut], sets // 2) + divided(trips[cut:], sets - sets // 2)

    return divided(np.arange(len(pieces)), math.ceil(pieces.sum() / most))


class TripSet(NamedTuple):
    """Whole trips that are attacked together, and the tables that hold their pieces."""

    trips: Floats
    tables: Sequence[Shelved[MovedPieces]]

    def pieces(self) -> MovedPieces:
        own = (
            table.take(np.isin(table.true_starts["trip"], self.trips))
            for table in map(Shelved.get, self.tables)
        )
        return MovedPieces._make(map(np.concatenate, zip(*own, strict=True)))


def trip_sets(tables: Iterable[Described], sparse: bool) -> list[TripSet]:
    """There is none if there is no piece."""
    if not (tables := list(tables)):
        return []
    found = pl.concat(table.trips.with_columns(table=number) for number, table in enumerate(tables))
    trips = found.group_by("trip").agg(
        pl.col("^low_.*$").min(), pl.col("^high_.*$").max(), pl.sum("pieces"), "table"
    )
    trips = trips.sort("trip")
    low, high = (trips.select(f"{bound}_{axis}" for axis in _AXES).to_numpy() for bound in ("low", "high"))
    return [
        TripSet(
            trips["trip"][own].to_numpy(),
            [tables[number].pieces for number in trips["table"][own].explode().unique().sort()],
        )
        for own in dealt(low, high, trips["pieces"].to_numpy().astype(np.int64), MOST_PIECES[sparse])
    ]
