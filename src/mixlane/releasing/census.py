"""Counting the vehicles that share a place, whether ids last or are new for every trip."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Bools, Floats, Ints

DAY_S = 86_400.0
_AT_ONCE_S = 900.0
"""Trips that begin within one such slot and pass the same place are taken for different vehicles."""
_TRIPS_A_DAY = 2
"""Over a whole day, this many ids at one place count as one vehicle, which goes out and comes back."""


def ids_last(rows: Ints, first_time: Floats, last_time: Floats) -> bool:
    """Whether most rows belong to ids that span half of the recording. The arrays are per id.

    Ids that change every day or week fail too, since one commuter would count as several vehicles.
    """
    lasting = 2.0 * (last_time - first_time) >= last_time.max() - first_time.min()
    return bool(2 * rows[lasting].sum() > rows.sum())


def grid_cells(places: Floats, side_m: float, offset: float = 0.0) -> Ints:
    """Per row of x and y, a number for its square. The grid is moved by ``offset`` of a side."""
    x, y = np.floor(places[:, :2] / side_m + offset).astype(np.int64).T
    return np.asarray((x << 32) + y)


def _squares(places: Floats, side_m: float) -> Ints:
    """A row of numbers for each of three grids, since a crowd may lie on an edge of one."""
    return np.array([3 * grid_cells(places, side_m, third / 3.0) + third for third in range(3)])


class Tally(NamedTuple):
    """Which groups, such as the squares of a map, are sure to be used by enough vehicles."""

    common: Ints
    """Those that are, in rising order."""
    others: pl.DataFrame
    """Per other ``group``, its ``ids`` in each ``slot`` of some ``length``, and the ids ``needed``."""

    @classmethod
    def of(cls, counts: pl.DataFrame) -> "Tally":
        common = counts.filter(pl.col("ids") >= pl.col("needed")).select("group").unique()
        return cls(np.sort(common["group"].to_numpy()), counts.join(common, "group", "anti"))

    @classmethod
    def sum(cls, tallies: Iterable["Tally"]) -> "Tally":
        """Of at least one tally. No vehicle may be in two."""
        waiting: list[Tally] = []
        for tally in tallies:
            waiting.append(tally)
            sizes = [len(own.common) + len(own.others) for own in waiting]
            if sum(sizes[1:]) > sizes[0]:
                waiting = [cls._merged(waiting)]
        return cls._merged(waiting) if waiting[1:] else waiting[0]

    @classmethod
    def _merged(cls, tallies: list["Tally"]) -> "Tally":
        common = np.unique(np.concatenate([tally.common for tally in tallies]))
        others = pl.concat(tally.others for tally in tallies).join(
            pl.DataFrame({"group": common}), "group", "anti"
        )
        new = cls.of(others.group_by("group", "length", "slot", "needed").agg(pl.sum("ids")))
        return cls(np.union1d(common, new.common), new.others)


def among(common: Ints, group: Ints) -> Bools:
    """Per entry of ``group``, whether it is one of a tally's ``common`` ones."""
    return np.searchsorted(common, group) != np.searchsorted(common, group, side="right")


def near_any(common: Ints, places: Floats, side_m: float) -> Bools:
    """The same for places that were counted by :meth:`Census.tally_near`."""
    return np.asarray(among(common, _squares(places, side_m)).any(axis=0))


@dataclass(frozen=True)
class Census:
    """Arrays are per trip. Its methods take entries that each have a group and a trip."""

    vehicle: Ints
    began: Floats
    """In local time."""
    ids_last: bool

    def _ids(self, group: Ints, trip: Ints, slot_s: float) -> pl.DataFrame:
        """Per group and slot of time, its ids."""
        slot = self.began[trip] // slot_s if np.isfinite(slot_s) else np.zeros(len(trip))
        entries = pl.DataFrame({"group": group.astype(np.int64), "slot": slot, "id": self.vehicle[trip]})
        return entries.unique().group_by("group", "slot").len("ids")

    def tally(self, group: Ints, trip: Ints, enough: int) -> Tally:
        """Find the groups that ``enough`` vehicles are sure to use at all."""
        new = (np.diff(group, prepend=group[:1] - 1) != 0) | (np.diff(trip, prepend=-1) != 0)
        needed = {np.inf: enough} if self.ids_last else {_AT_ONCE_S: enough, DAY_S: _TRIPS_A_DAY * enough}
        counts = (
            self._ids(group[new], trip[new], slot_s).select(
                "group", length=slot_s, slot="slot", needed=pl.lit(ids, pl.Int64), ids="ids"
            )
            for slot_s, ids in needed.items()
        )
        return Tally.of(pl.concat(counts))

    def tally_near(self, places: Floats, trip: Ints, side_m: float, enough: int) -> Tally:
        return self.tally(_squares(places, side_m).ravel(), np.tile(trip, 3), enough)

    def company(self, group: Ints, trip: Ints) -> Ints:
        """Per entry, the vehicles in its group of one period. Ids that may be per trip count within a day."""
        most = self._ids(group, trip, np.inf if self.ids_last else DAY_S).group_by("group").agg(pl.max("ids"))
        own = pl.DataFrame({"group": group.astype(np.int64)}).join(
            most, "group", "left", maintain_order="left"
        )
        return own["ids"].to_numpy().astype(np.int64)
