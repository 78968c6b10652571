"""Trips, and the messages that count as being at each vehicle's place."""

from typing import NamedTuple

import numpy as np

from mixlane._numeric.compiled import Floats, Ints, kernel
from mixlane._numeric.elementary import squared_distance
from mixlane.metrics.matching import match_nearby
from mixlane.traffic.neighbours import fill_grid, look_around, new_grid
from mixlane.traffic.observations import GroundTruth, Observations
from mixlane.traffic.trips import TripCutter

SAME_PLACE_M = 1.0
MOST_AT_ONE_PLACE = 16
_MATCH_REWARD = 1e6
"""Above any squared distance, so that the matching leaves no message out."""
_WIDEST_SEARCH_M = 100.0
"""A message that is further than this from every vehicle stays with its sender."""


class Sightings(NamedTuple):
    """Per true state: its time and trip, and the messages ``messages[bounds[row]:bounds[row + 1]]``.

    A state's own message comes first. It alone counts by sender, and all of them count by place.
    """

    time: Floats
    trip: Ints
    bounds: Ints
    messages: Ints
    owner: Ints
    """Per message, the trip of the vehicle at whose place it lies."""


@kernel
def _messages_at_places(heard: Observations, place: Ints, own: Ints) -> tuple[Ints, Ints]:
    """Per true state: its ``own`` message, then all within SAME_PLACE_M of the one at its ``place``."""
    state, grid, rows = heard.state, new_grid(len(heard.state)), len(own)
    bounds, messages = np.zeros(rows + 1, np.int64), np.empty(rows * MOST_AT_ONE_PLACE, np.int64)
    scan, mask = -1, 0
    for row in range(rows):
        m, count = own[row], bounds[row]
        if m >= 0:
            while m >= heard.starts[scan + 1]:
                scan += 1
                mask = fill_grid(grid, state, heard.starts[scan], heard.starts[scan + 1], SAME_PLACE_M)
            at, messages[count], count = place[m], m, count + 1
            for i in range(look_around(grid, mask, state, state[at, 0], state[at, 1], SAME_PLACE_M)):
                other = grid.found[i]
                near = other != m and squared_distance(state, at, state, other, 4) <= SAME_PLACE_M**2
                if near and count < bounds[row] + MOST_AT_ONE_PLACE:
                    messages[count], count = other, count + 1
        bounds[row + 1] = count
    return bounds, messages


def match_places(batch: GroundTruth) -> tuple[Ints, Ints]:
    """Per message: the message at its sender's place, and the row of the vehicle at whose place it lies."""
    heard, true = batch.heard, batch.truth.state[batch.sender]
    place, owner = np.arange(len(true)), batch.sender.copy()
    if not np.array_equal(heard.state[:, :4], true[:, :4]):
        radius = min(np.hypot(*(heard.state[:, :2] - true[:, :2]).T).max() + 1e-3, _WIDEST_SEARCH_M)
        matched = match_nearby(true, heard.starts, heard.state, heard.starts, radius, 4, _MATCH_REWARD)
        place = np.where(matched >= 0, matched, place)
        owner[place] = batch.sender
    return place, owner


class TripIndex:
    """Takes a run batch by batch, and finds the trip at whose place each message lies."""

    def __init__(self, vehicles: int, pause_s: float) -> None:
        self._cutter = TripCutter(vehicles, pause_s)
        self.vehicle, self.first_time, self.last_time = np.empty(0, np.int32), np.empty(0), np.empty(0)
        """Per trip."""

    def __len__(self) -> int:
        return len(self.vehicle)

    def sightings(self, batch: GroundTruth) -> tuple[Sightings, Floats]:
        """Return the batch's sightings, and per message how far along its trip it lies, in metres."""
        truth, heard, time = batch.truth, batch.heard, batch.truth.row_time
        trip, along_m, _ = self._cutter.add(time, truth.vehicle, truth.state)
        new = (0, max(int(trip.max()) + 1 - len(self), 0))
        self.vehicle, self.last_time = np.pad(self.vehicle, new), np.pad(self.last_time, new)
        self.first_time = np.pad(self.first_time, new, constant_values=np.inf)
        self.vehicle[trip], self.last_time[trip] = truth.vehicle, time
        np.minimum.at(self.first_time, trip, time)

        own, (place, owner) = np.full(len(truth), -1), match_places(batch)
        own[batch.sender] = np.arange(len(place))
        bounds, messages = _messages_at_places(heard, place, own)
        return Sightings(time, trip, bounds, messages[: bounds[-1]].copy(), trip[owner]), along_m[owner]
