"""The ends of trips: which of them may be someone's door, and trimming those."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from mixlane._numeric.compiled import Bools, Floats, Ints, kernel
from mixlane.releasing.census import DAY_S, near_any
from mixlane.releasing.survey import SHARED_M, SHARED_VEHICLES
from mixlane.releasing.trips import Survey, Trips

SAME_END_M = 50.0
_DRIVING_MPS = 2.0
_CLUSTER_GRAIN = 5.0
"""Places are rounded to this fraction of the reach before they are clustered, which bounds the work."""
_SPOTS_AT_ONCE = 1 << 15
_RADIUS, _OFF_CENTRE = 0.625, 0.375
"""Of the trim. The circle that is dropped reaches from a quarter of the trim to all of it from the end."""


def clusters(places: Floats, reach_m: float, owner: Ints | None = None) -> Ints:
    """Per place, the number of its cluster, from 0. Places of different owners never share one.

    The place with the most others within reach takes them, and then the next one takes of those left.
    """
    apart = np.zeros(len(places)) if owner is None else owner * 2.0 * _CLUSTER_GRAIN
    points = np.column_stack((np.round(places * _CLUSTER_GRAIN / reach_m), apart))
    spots, spot, count = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    tree, leader, within = KDTree(spots), np.full(len(spots), -1), np.zeros(len(spots), np.int64)
    for first in range(0, len(spots), _SPOTS_AT_ONCE):
        some = slice(first, first + _SPOTS_AT_ONCE)
        pairs = KDTree(spots[some]).sparse_distance_matrix(tree, _CLUSTER_GRAIN, output_type="ndarray")
        within[some] = np.bincount(pairs["i"], count[pairs["j"]])
    leader[within == count] = np.flatnonzero(within == count)
    for densest in np.argsort(-within, kind="stable"):
        if leader[densest] < 0:
            near = np.array(tree.query_ball_point(spots[densest], _CLUSTER_GRAIN))
            leader[near[leader[near] < 0]] = densest
    return np.unique(leader[spot], return_inverse=True)[1]


@dataclass(frozen=True)
class TripEnds:
    """Arrays hold the starts of all trips, and then their ends."""

    place: Floats
    private: Bools
    """Whether it may be someone's door, and is not one that the coverage or the recording made."""
    door: Ints
    """A number from 0 that it shares with the private ends of the same vehicle at the same place.

    If ids may be per trip, all private ends at one place are taken for one vehicle's.
    """
    recurs: Bools
    """Whether that vehicle comes to that door again."""

    @classmethod
    def of(cls, survey: Survey) -> "TripEnds":
        census, place = survey.census, survey.end_state.reshape(-1, 4)[:, :2]
        trip, private = np.tile(np.arange(len(survey)), 2), ~_shared(survey, SHARED_M)
        # Each shared end gets an owner of its own, so that it joins no door.
        owner = np.where(private, census.vehicle[trip] * census.ids_last, -1 - np.arange(len(trip)))
        door = clusters(place, SAME_END_M, owner)
        visit = np.arange(len(trip)) if census.ids_last else census.began[trip] // DAY_S
        recurs = np.bincount(np.unique(np.column_stack((door, visit)), axis=0)[:, 0].astype(int))[door] > 1
        if survey.timing.sparse:  # an end that does not recur lies anywhere within a step of the true one
            private &= recurs | ~_shared(survey, max(survey.step_m, SHARED_M))
        return cls(place, private, door, recurs)

    def circles(self, trim_m: float, rng: np.random.Generator) -> Floats:
        """For the starts and then the ends, per trip: the x, y and radius of the circle that is dropped.

        The circle lies off centre, by one draw per door. Draws per trip would average out over the days.
        """
        turn, reach = rng.random((2, self.door.max(initial=-1) + 1))[:, self.door]
        offset = (
            _OFF_CENTRE
            * trim_m
            * np.sqrt(reach)
            * np.array([np.cos(2 * np.pi * turn), np.sin(2 * np.pi * turn)])
        )
        return np.column_stack((self.place + offset.T, _RADIUS * trim_m * self.private)).reshape(2, -1, 3)


def _shared(survey: Survey, side_m: float) -> Bools:
    """Per start and end, whether many vehicles have theirs at that place, or as the recording does."""
    (first, last), shared = survey.span, []
    for time, state in zip(survey.end_time, survey.end_state, strict=True):
        common = survey.census.tally_near(state, np.arange(len(time)), side_m, SHARED_VEHICLES).common
        at_an_edge = np.minimum(time - first, last - time) < survey.timing.step_s - 1e-6
        under_way = at_an_edge & (np.hypot(*state[:, 2:].T) > _DRIVING_MPS)
        shared.append(near_any(common, state, side_m) | (under_way & (under_way.sum() >= SHARED_VEHICLES)))
    return np.concatenate(shared)


@kernel
def _leaving(true: Floats, rows: Ints, other: Ints, way: int, circles: Floats) -> Ints:
    """Per trip, the first row from ``rows`` towards ``other`` outside its circle, or one past ``other``."""
    found = rows.copy()
    for trip in range(len(rows)):
        x, y, radius = circles[trip, 0], circles[trip, 1], circles[trip, 2]
        while found[trip] != other[trip] + way:
            if (true[found[trip], 0] - x) ** 2 + (true[found[trip], 1] - y) ** 2 >= radius**2:
                break
            found[trip] += way
    return found


def trimmed(trips: Trips, circles: Floats) -> tuple[Ints, Ints]:
    """Per trip, the rows ``first:stop`` that are left outside its :meth:`TripEnds.circles`."""
    first, last, (at_first, at_last) = (
        trips.bounds[:-1],
        trips.bounds[1:] - 1,
        map(np.ascontiguousarray, circles),
    )
    return _leaving(trips.true, first, last, 1, at_first), _leaving(trips.true, last, first, -1, at_last) + 1
