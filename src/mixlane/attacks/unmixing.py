"""Tracking through the joint mechanism by undoing it.

Each point that a group sends is a mean of its members' true states, y_j = Σ_k P[k, j] x_k. A filter that
follows the points collapses with them, and loses who is who whenever the groups change. This one keeps an
estimate of each *true* state, works out which points those estimates would give, and corrects them only by
the difference. What merged points leave open is filled in by how cars move: forwards, in their lanes, and
not through each other.

With a pull below 1, each point keeps a part of one true state: y_j = (1 − pull)·x_j + pull·Σ_k P[k, j] x_k.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixlane._numeric.assignment import assign, grown
from mixlane._numeric.compiled import Floats, Ints, inline, kernel
from mixlane.traffic.neighbours import SpatialGrid, fill_grid, look_around, new_grid
from mixlane.traffic.observations import Observations

_TRACK = np.dtype(
    [
        ("state", np.float64, (4,)),  # the estimate of the true x, y, vx, vy
        ("ahead_x", np.float64),  # the direction in which it last moved, or 0 if it never did
        ("ahead_y", np.float64),
        ("scaling", np.float64),  # its factor in Sinkhorn's iteration, from which the next scan starts
        ("time", np.float64),
        ("last_heard", np.float64),
        ("label", np.int64),
    ]
)
_Tracks = NDArray[np.void]
_SINKHORN_ROUNDS = 2
_CAR_LENGTH_M, _LANE_WIDTH_M = 6.0, 3.0
"""The room that a car takes in a queue."""
_MOVING_MPS = 1.0
_SHORTEST_REACH_M, _LONGEST_REACH_M = 6.0, 50.0
_TINY = 1e-30


class UnmixingSettings(NamedTuple):
    price: float
    """The mechanism's β, which is public."""
    coast_s: float
    """A track ends when it has heard nothing for this long."""
    tau: float = 1.0
    pull: float = 1.0
    """The mechanism's pull, which is public too."""
    sharpness: float = 2.0
    """Sinkhorn's scaling stands in for the permanents. At twice the price it is exact for a pair."""
    lane_weight: float = 10.0
    """How much more a miss across the direction of travel counts than one along it."""
    velocity_weight: float = 3.0
    """The same for a miss in velocity, which tells a passing car from a standing one."""
    position_gain: float = 0.3
    """The share of a miss that a mixed track makes up in one scan. The groups are only guessed."""
    lateral_gain: float = 0.3
    """Relative to that, across the road: a lane is kept far longer than a place in it."""
    memory_s: float = 4.0
    """How long merged vehicles are thought to keep their relative velocity."""
    repulsion: float = 0.03
    """The share of their overlap by which two estimates are pushed apart in one scan."""


class _Links(NamedTuple):
    """Track t may have sent ``message[e]``, for e in ``bounds[t]:bounds[t + 1]``."""

    bounds: Ints
    message: Ints
    cost: Floats
    chance: Floats


@kernel
def _link(tracks: _Tracks, points: Floats, grid: SpatialGrid, settings: UnmixingSettings) -> _Links:
    reach = min(max(math.sqrt(8.0 / settings.price), _SHORTEST_REACH_M), _LONGEST_REACH_M)
    mask = fill_grid(grid, points, 0, len(points), reach)
    bounds, count = np.zeros(len(tracks) + 1, np.int64), 0
    message, cost, chance = (
        np.empty(8 * len(tracks), np.int64),
        np.empty(8 * len(tracks)),
        np.empty(8 * len(tracks)),
    )
    for t in range(len(tracks)):
        track = tracks[t]
        found = look_around(grid, mask, points, track.state[0], track.state[1], reach)
        if count + found > len(cost):
            message, cost = grown(message, count + found), grown(cost, count + found)
            chance = grown(chance, count + found)
        for i in range(found):
            m = grid.found[i]
            x, y = points[m, 0] - track.state[0], points[m, 1] - track.state[1]
            vx, vy = points[m, 2] - track.state[2], points[m, 3] - track.state[3]
            by_velocity = settings.tau**2 * (vx * vx + vy * vy)
            squared = x * x + y * y + by_velocity
            if squared < reach**2:
                across = x * track.ahead_y - y * track.ahead_x
                extra = (settings.lane_weight - 1.0) * across**2 + (
                    settings.velocity_weight - 1.0
                ) * by_velocity
                cost[count] = squared + extra - settings.lane_weight * reach**2
                message[count], chance[count] = m, math.exp(-settings.sharpness * settings.price * squared)
                count += 1
        bounds[t + 1] = count
    return _Links(bounds, message, cost, chance)


@kernel
def _balance(tracks: _Tracks, links: _Links, chosen: Ints, sender: Ints) -> None:
    """Scale the chances to P, whose rows and columns sum to 1 over the matched tracks and messages."""
    bounds, message, _, chance = links
    column = np.empty(len(sender))
    for step in range(_SINKHORN_ROUNDS + 1):
        column[:] = _TINY
        for t in range(len(tracks)):
            for e in range(bounds[t], bounds[t + 1]):
                if chosen[t] < 0 or sender[message[e]] < 0:
                    chance[e] = 0.0
                column[message[e]] += tracks[t].scaling * chance[e]
        for t in range(len(tracks)):
            total = _TINY
            for e in range(bounds[t], bounds[t + 1]):
                if step == _SINKHORN_ROUNDS:
                    chance[e] *= tracks[t].scaling / column[message[e]]
                else:
                    total += chance[e] / column[message[e]]
            if step < _SINKHORN_ROUNDS and chosen[t] >= 0:
                tracks[t].scaling = min(max(1.0 / total, 1e-4), 1e4)


@inline
def _repel(track: Any, other: Any, strength: float) -> tuple[float, float]:
    """The step along and across ``track``'s lane that takes it out of the other's room, a rounded box."""
    x, y = track.state[0] - other.state[0], track.state[1] - other.state[1]
    along = (x * track.ahead_x + y * track.ahead_y) / _CAR_LENGTH_M
    across = (x * track.ahead_y - y * track.ahead_x) / _LANE_WIDTH_M
    fourth = along**4 + across**4
    if not 0.0 < fourth < 1.0:
        return 0.0, 0.0
    apart = math.sqrt(math.sqrt(fourth))
    push = strength * (1.0 - apart) / apart**3
    return push * along**3 * _CAR_LENGTH_M, push * across**3 * _LANE_WIDTH_M


@kernel
def _corrections(
    tracks: _Tracks,
    points: Floats,
    links: _Links,
    chosen: Ints,
    sender: Ints,
    step_s: float,
    settings: UnmixingSettings,
) -> tuple[Floats, Floats]:
    """Per track, the change of its state, and how far it is mixed with others, from 0 to 1."""
    bounds, message, _, chance = links
    miss = np.empty((len(points), 4))
    for m in range(len(points)):
        for axis in range(4):
            miss[m, axis] = points[m, axis]
            if sender[m] >= 0:
                miss[m, axis] -= (1.0 - settings.pull) * tracks[sender[m]].state[axis]
    for t in range(len(tracks)):
        for e in range(bounds[t], bounds[t + 1]):
            for axis in range(4):
                miss[message[e], axis] -= settings.pull * chance[e] * tracks[t].state[axis]

    change, mixed = np.zeros((len(tracks), 4)), np.zeros(len(tracks))
    for t in range(len(tracks)):
        track, own = tracks[t], chosen[t]
        if own < 0:
            continue
        total = others = along = across = _TINY
        for e in range(bounds[t], bounds[t + 1]):
            total += chance[e]
        for e in range(bounds[t], bounds[t + 1]):
            if message[e] != own and sender[message[e]] >= 0:
                other, share = tracks[sender[message[e]]], chance[e] / total
                others += share
                for axis in range(2, 4):
                    change[t, axis] += (
                        min(step_s / settings.memory_s, 1.0) * share * (other.state[axis] - track.state[axis])
                    )
                push_along, push_across = _repel(track, other, settings.repulsion)
                along, across = along + push_along, across + push_across
        mixed[t] = min(4.0 * others, 1.0)
        gain = 1.0 + mixed[t] * (settings.position_gain - 1.0)
        sideways = miss[own, 0] * track.ahead_y - miss[own, 1] * track.ahead_x
        across -= gain * mixed[t] * (1.0 - settings.lateral_gain) * sideways
        change[t, 0] = gain * miss[own, 0] + along * track.ahead_x + across * track.ahead_y
        change[t, 1] = gain * miss[own, 1] + along * track.ahead_y - across * track.ahead_x
        change[t, 2] += miss[own, 2]
        change[t, 3] += miss[own, 3]
    return change, mixed


@inline
def _drive_ahead(track: Any, vx: float, vy: float, mixed: float) -> None:
    """Take the direction from the point's velocity, and keep a mixed track from moving sideways or back."""
    speed, forwards = math.sqrt(vx * vx + vy * vy), vx * track.ahead_x + vy * track.ahead_y
    unknown = track.ahead_x == 0.0 and track.ahead_y == 0.0
    if speed > _MOVING_MPS and (mixed < 0.5 or unknown or forwards > 0.7 * speed):
        track.ahead_x, track.ahead_y = vx / speed, vy / speed
    across = mixed * (track.state[2] * track.ahead_y - track.state[3] * track.ahead_x)
    back = mixed * min(track.state[2] * track.ahead_x + track.state[3] * track.ahead_y, 0.0)
    track.state[2] -= across * track.ahead_y + back * track.ahead_x
    track.state[3] += across * track.ahead_x - back * track.ahead_y


@kernel
def _follow(
    heard: Observations, tracks: _Tracks, alive: int, born: int, settings: UnmixingSettings
) -> tuple[Ints, Floats, int, int]:
    """``tracks`` has room for one more per message. Returns labels, estimates, ``alive`` and ``born``."""
    labels, estimates = np.empty(len(heard.state), np.int64), np.empty((len(heard.state), 4))
    grid = new_grid(len(heard.state))
    for scan in range(len(heard.time)):
        first, time = heard.starts[scan], heard.time[scan]
        points, before, alive, step_s = heard.state[first : heard.starts[scan + 1]], alive, 0, 0.0
        for t in range(before):
            if time - tracks[t].last_heard <= settings.coast_s:
                tracks[alive] = tracks[t]
                track, step_s = tracks[alive], time - tracks[t].time
                track.state[0] += step_s * track.state[2]
                track.state[1] += step_s * track.state[3]
                track.time, track.scaling = time, track.scaling**0.95  # so that the factors cannot drift away
                alive += 1

        links = _link(tracks[:alive], points, grid, settings)
        chosen, sender = (
            assign(links.bounds, links.message, links.cost, len(points)),
            np.full(len(points), -1),
        )
        for t in range(alive):
            if chosen[t] >= 0:
                sender[chosen[t]] = t
        _balance(tracks[:alive], links, chosen, sender)
        change, mixed = _corrections(tracks[:alive], points, links, chosen, sender, step_s, settings)

        for m in range(len(points)):
            t = sender[m]
            track = tracks[t if t >= 0 else alive]
            for axis in range(4):
                track.state[axis] = track.state[axis] + change[t, axis] if t >= 0 else points[m, axis]
            if t < 0:
                track.ahead_x = track.ahead_y = 0.0
                track.scaling, track.time, track.label = 1.0, time, born
                alive, born = alive + 1, born + 1
            _drive_ahead(track, points[m, 2], points[m, 3], mixed[t] if t >= 0 else 0.0)
            track.last_heard, labels[first + m] = time, track.label
            for axis in range(4):
                estimates[first + m, axis] = track.state[axis]
    return labels, estimates, alive, born


class Unmixer:
    """Takes messages batch by batch, and holds only the live tracks."""

    def __init__(self, settings: UnmixingSettings) -> None:
        self._settings = UnmixingSettings(*map(float, settings))
        self._tracks, self._born = np.empty(0, _TRACK), 0

    def estimate(self, heard: Observations) -> tuple[Ints, Floats]:
        """Per message, its track's label and estimated true state. Labels count up in order of birth."""
        alive = len(self._tracks)
        tracks = np.empty(alive + len(heard.state), _TRACK)
        tracks[:alive] = self._tracks
        labels, estimates, alive, self._born = _follow(heard, tracks, alive, self._born, self._settings)
        self._tracks = tracks[:alive].copy()
        return labels, estimates
