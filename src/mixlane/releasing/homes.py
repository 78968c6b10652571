"""The attack by inference: clustering the ends of tracks over all days, to find homes and workplaces."""

import numpy as np

from mixlane._numeric.compiled import Bools, Floats, Ints
from mixlane.releasing.shuffling import Cut, CutBundle
from mixlane.releasing.trip_ends import SAME_END_M, TripEnds, clusters
from mixlane.releasing.trips import Survey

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


def _published_ends(cut: CutBundle) -> Floats:
    """The true state in which each trip's first piece begins, and in a second row where its last ends."""
    pieces = cut.pieces()
    opens, closes = np.diff(pieces.trip, prepend=-1) != 0, np.diff(pieces.trip, append=-1) != 0
    return cut.bundle.rows.get().true[np.array([pieces.first[opens], pieces.stop[closes] - 1])]


class Homes:
    """The *usual ends* of vehicles: each one's private door with the most ends, and any with half as many."""

    def __init__(self, survey: Survey, ends: TripEnds) -> None:
        self._survey, self._ends = survey, ends
        self._doors, visits = _centres(ends.place, ends.door), np.bincount(ends.door, ends.recurs)
        self._owner = np.arange(len(visits))
        if survey.census.ids_last:
            self._owner[ends.door] = np.tile(survey.census.vehicle, 2)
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
        return self._found(self._ends.place, self._ends.door)

    def found_in(self, made: Cut, onward_shares: tuple[float, ...] = (0.0,)) -> float | None:
        """The same for published pieces. The attacker is told which of them begin and end their trips.

        It tries extending each trip at both ends in a straight line, by these shares of the trim.
        """
        if not self.count:
            return None
        state = np.concatenate(list(self._survey.site.map(_published_ends, made.bundles)), axis=1).reshape(
            -1, 4
        )
        outward = np.repeat([-1.0, 1.0], len(state) // 2) / np.maximum(np.hypot(*state[:, 2:].T), 1e-9)
        trim, door = (
            made.settings.trim_m * outward[:, None] * state[:, 2:],
            self._ends.door[np.tile(made.per_trip > 0, 2)],
        )
        return max(self._found(state[:, :2] + share * trim, door) or 0.0 for share in onward_shares)

    def found_by_extending(self, made: Cut) -> float | None:
        """The same for an attacker who knows the trim, and tries to undo it. No target applies to this."""
        return self.found_in(made, _ONWARD_SHARES)
