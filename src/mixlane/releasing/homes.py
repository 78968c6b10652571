"""The attack by inference: clustering the ends of tracks over all days, to find homes and workplaces."""

import numpy as np

from mixlane._numeric.compiled import Bools, Floats, Ints
from mixlane.releasing.selection import Spans
from mixlane.releasing.survey import Trips
from mixlane.releasing.trip_ends import SAME_END_M, TripEnds, clusters

FOUND_M = 100.0
_REACHES_M = (SAME_END_M, 100.0, 200.0, 400.0)
"""The attacker tries all of these. A wide one gathers the ends that lie around a trimmed circle."""
_ONWARD_SHARES = (0.0, 0.3, 0.6)
"""Of the trim: how far an attacker tries to extend the trips. The usual trimmed end lacks 0.6."""
_LEAST_ENDS, _LEAST_SHARE = 2, 0.25
"""A cluster points at a door if it holds so many ends from that door, and they make up this share of it."""


def _centres(places: Floats, group: Ints) -> Floats:
    return np.column_stack([np.bincount(group, own) / np.bincount(group).clip(1) for own in places.T])


def doors_found(doors: Floats, places: Floats, door: Ints, reach_m: float) -> Bools:
    """Per door, whether a cluster of ``places`` that points at it has its centre within FOUND_M of it.

    ``door`` says from which door each place comes.
    """
    cluster, found = clusters(places, reach_m), np.zeros(len(doors), np.bool_)
    pairs, ends = np.unique(np.column_stack((door, cluster)), axis=0, return_counts=True)
    own, which = pairs.T
    near = np.hypot(*(_centres(places, cluster)[which] - doors[own]).T) <= FOUND_M
    found[own[near & (ends >= _LEAST_ENDS) & (ends >= _LEAST_SHARE * np.bincount(cluster)[which])]] = True
    return found


class Homes:
    """The *usual ends* of vehicles: each one's private door with the most ends, and any with half as many."""

    def __init__(self, trips: Trips, ends: TripEnds) -> None:
        self._trips, self._ends = trips, ends
        self._doors, visits = (
            _centres(trips.true[ends.row, :2], ends.door),
            np.bincount(ends.door, ends.recurs),
        )
        self._owner = np.arange(len(visits))
        if trips.census.ids_last:
            self._owner[ends.door] = np.tile(trips.vehicle, 2)
        most = np.zeros(self._owner.max(initial=-1) + 1)
        np.maximum.at(most, self._owner, visits)
        self._usual = (visits > 0) & (2 * visits >= most[self._owner])
        self.count = len(np.unique(self._owner[self._usual]))
        """The vehicles that have one. If ids may be per trip, each such door counts as a vehicle."""

    def _found(self, places: Floats, door: Ints) -> float | None:
        if not self.count:
            return None
        found = (doors_found(self._doors, places, door, reach) for reach in _REACHES_M)
        return max(len(np.unique(self._owner[own & self._usual])) for own in found) / self.count

    def found_in_input(self) -> float | None:
        """The share of those vehicles that have a usual end found. None if there is no such vehicle."""
        return self._found(self._trips.true[self._ends.row, :2], self._ends.door)

    def found_in(self, pieces: Spans, onward_m: float = 0.0) -> float | None:
        """The same for published pieces. The attacker is told which of them begin and end their trips.

        It first extends each trip at both ends by ``onward_m``, in a straight line.
        """
        opens, closes = np.diff(pieces.trip, prepend=-1) != 0, np.diff(pieces.trip, append=-1) != 0
        state = self._trips.true[np.append(pieces.first[opens], pieces.stop[closes] - 1)]
        outward = np.repeat([-1.0, 1.0], opens.sum()) / np.maximum(np.hypot(*state[:, 2:].T), 1e-9)
        door = self._ends.door[np.append(pieces.trip[opens], pieces.trip[closes] + len(self._trips))]
        return self._found(state[:, :2] + onward_m * outward[:, None] * state[:, 2:], door)

    def found_by_extending(self, pieces: Spans, trim_m: float) -> float | None:
        """The same for an attacker who knows the trim, and tries to undo it. No target applies to this."""
        found = [self.found_in(pieces, share * trim_m) for share in _ONWARD_SHARES]
        return max(share or 0.0 for share in found) if self.count else None
