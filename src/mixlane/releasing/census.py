"""Counting the vehicles that share a place, whether ids last or are new for every trip."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats, Ints

DAY_S = 86_400.0
_AT_ONCE_S = 900.0
"""Trips that begin within one such slot and pass the same place are taken for different vehicles."""
_TRIPS_A_DAY = 2
"""Over a whole day, this many ids at one place count as one vehicle, which goes out and comes back."""


def ids_last(vehicle: Ints, time: Floats) -> bool:
    """Whether most rows belong to ids that span half of the recording. Rows are sorted by vehicle and time.

    Ids that change every day or week fail too, since one commuter would count as several vehicles.
    """
    first = np.flatnonzero(np.diff(vehicle, prepend=-1))
    rows = np.diff(first, append=len(time))
    return bool(2 * rows[2.0 * (time[first + rows - 1] - time[first]) >= np.ptp(time)].sum() > len(time))


def grid_cells(places: Floats, side_m: float, offset: float = 0.0) -> Ints:
    """Per row of x and y, a number for its square. The grid is moved by ``offset`` of a side."""
    x, y = np.floor(places[:, :2] / side_m + offset).astype(np.int64).T
    return np.asarray((x << 32) + y)


@dataclass(frozen=True)
class Census:
    """Arrays are per trip. Its methods take entries of a group and a trip, and give a count per entry."""

    vehicle: Ints
    began: Floats
    """In local time."""
    ids_last: bool

    def _most_ids(self, group: Ints, trip: Ints, slot_s: float) -> Ints:
        """The ids in the group's busiest slot of time."""
        slot = self.began[trip] // slot_s if np.isfinite(slot_s) else np.zeros(len(trip))
        entries = pl.DataFrame({"group": group, "slot": slot, "id": self.vehicle[trip]})
        most = entries.unique().group_by("group", "slot").len().group_by("group").agg(pl.max("len"))
        return entries.join(most, "group", "left", maintain_order="left")["len"].to_numpy().astype(np.int64)

    def users(self, group: Ints, trip: Ints) -> Ints:
        """How many vehicles are sure to use a place at all."""
        if self.ids_last:
            return self._most_ids(group, trip, np.inf)
        at_once, in_a_day = (self._most_ids(group, trip, slot_s) for slot_s in (_AT_ONCE_S, DAY_S))
        return np.maximum(at_once, in_a_day // _TRIPS_A_DAY)

    def users_near(self, places: Floats, trip: Ints, side_m: float) -> Ints:
        """The users of each place's square, on the best of three grids, since a crowd may lie on an edge."""
        return np.max(
            [self.users(grid_cells(places, side_m, third / 3.0), trip) for third in range(3)], axis=0
        )

    def company(self, group: Ints, trip: Ints) -> Ints:
        """How many vehicles a group of one period has. Ids that may be per trip count only within a day."""
        return self._most_ids(group, trip, np.inf if self.ids_last else DAY_S)
