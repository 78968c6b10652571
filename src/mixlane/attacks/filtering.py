"""Multi-target tracking scan by scan: Kalman filters, gating, global assignment, birth and death."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixlane._numeric.assignment import assign, grown
from mixlane._numeric.compiled import Floats, Ints, inline, kernel
from mixlane._numeric.components import join
from mixlane._numeric.elementary import squared_distance
from mixlane.traffic.neighbours import SpatialGrid, fill_grid, look_around, look_within, new_grid
from mixlane.traffic.observations import NO_PSEUDONYM, Observations

TRACK = np.dtype(
    [
        ("state", np.float64, (4,)),  # x, y, vx, vy
        ("position_variance", np.float64),  # both axes share one constant-velocity covariance
        ("covariance", np.float64),
        ("velocity_variance", np.float64),
        ("ahead_x", np.float64),  # the direction in which it last moved, or 0 if it never did
        ("ahead_y", np.float64),
        ("time", np.float64),
        ("last_heard", np.float64),
        ("label", np.int64),
        ("pseudonym", np.int64),
    ]
)
Tracks = NDArray[np.void]
Track = Any
_WIDEST_GATE_M, _WIDEST_GATE_MPS = 300.0, 20.0
"""A gate is no wider than the first, or than the second makes it in the time that a track waits."""
_ROUNDING_MARGIN = 1.001
_SAME_PSEUDONYM_REWARD = 1e6
_ANY_MATCH_REWARD = 50.0
"""More than the logarithm of any determinant, so that a track takes a message in its gate if one is free."""
_SIDEWAYS_DAMPING = 0.2
"""The share of its sideways velocity that a standing track loses in each scan."""
_STANDING_PROCESS_NOISE = 0.1
"""As a share of a moving vehicle's."""


class KalmanSettings(NamedTuple):
    position_noise: float
    """The standard deviation of a message's position per axis, in metres."""
    velocity_noise: float
    process_noise: float = 10.0
    """The spectral density of the acceleration, in m²/s³. Turns at junctions need about 10."""
    position_drift: float = 0.1
    """The position's own random walk, in m²/s. Real velocities never quite agree with positions."""
    gate: float = 100.0
    """On the squared Mahalanobis distance. It is wide, because errors have heavy tails."""
    coast_s: float = 1.1
    """A track ends when it has heard nothing for this long."""
    lane_weight: float = 1.0
    """How much more a miss across the direction of travel counts than one along it."""
    merge_radius: float = 0.0
    """Messages this close are taken for merged points. 0 for a tracker that does not know the scheme."""
    memory_s: float = 3.0
    """How long merged vehicles are thought to keep their relative velocity."""
    formation: float = 1.0
    """The most that the tracks of merged points may spread, in metres."""
    moving_mps: float = 1.0
    """Below this speed, a track's velocity is too uncertain to say which way the vehicle points."""
    crawl_mps: float = 0.0
    """Below this speed, a vehicle is thought ever less likely to speed up or to move sideways."""


@inline
def _hold_still(track: Track, settings: KalmanSettings) -> float:
    """Damp the sideways velocity of a slow track. Returns the process noise that suits its speed."""
    speed_squared = track.state[2] ** 2 + track.state[3] ** 2
    if speed_squared >= settings.crawl_mps**2:
        return settings.process_noise
    stillness = 1.0 - speed_squared / settings.crawl_mps**2
    sideways = track.state[2] * track.ahead_y - track.state[3] * track.ahead_x
    track.state[2] -= _SIDEWAYS_DAMPING * stillness * sideways * track.ahead_y
    track.state[3] += _SIDEWAYS_DAMPING * stillness * sideways * track.ahead_x
    return settings.process_noise * (1.0 - stillness * (1.0 - _STANDING_PROCESS_NOISE))


@inline
def _predict(track: Track, time: float, settings: KalmanSettings) -> None:
    dt, q = time - track.time, _hold_still(track, settings)
    track.state[0] += dt * track.state[2]
    track.state[1] += dt * track.state[3]
    track.position_variance += dt * (
        2.0 * track.covariance + dt * track.velocity_variance + q * dt * dt / 3.0 + settings.position_drift
    )
    track.covariance += dt * (track.velocity_variance + q * dt / 2.0)
    track.velocity_variance += dt * q
    track.time = time


@inline
def _precision(track: Track, settings: KalmanSettings) -> tuple[float, float, float, float]:
    """The inverse of the innovation's covariance (position, both, velocity), and its determinant."""
    position = track.position_variance + settings.position_noise**2
    velocity = track.velocity_variance + settings.velocity_noise**2
    determinant = position * velocity - track.covariance**2
    return velocity / determinant, -track.covariance / determinant, position / determinant, determinant


@kernel
def _associate(
    tracks: Tracks, state: Floats, pseudonym: Ints, grid: SpatialGrid, settings: KalmanSettings
) -> Ints:
    """Per track, its message or −1."""
    variance = 0.0
    for t in range(len(tracks)):
        variance = max(variance, tracks[t].position_variance + settings.position_noise**2)
    radius = min(
        math.sqrt(settings.gate * variance), max(_WIDEST_GATE_M, _WIDEST_GATE_MPS * settings.coast_s)
    )
    mask = fill_grid(grid, state, 0, len(state), radius)
    bounds, count = np.zeros(len(tracks) + 1, np.int64), 0
    column, cost = np.empty(8 * len(tracks), np.int64), np.empty(8 * len(tracks))
    for t in range(len(tracks)):
        track = tracks[t]
        reach = radius  # only its own pseudonym can bring a track a message from beyond its own gate
        if track.pseudonym == NO_PSEUDONYM:
            own_variance = track.position_variance + settings.position_noise**2
            reach = min(radius, _ROUNDING_MARGIN * math.sqrt(settings.gate * own_variance))
        found = look_within(grid, mask, state, track.state[0], track.state[1], radius, reach)
        if count + found > len(cost):
            column, cost = grown(column, count + found), grown(cost, count + found)
        pp, pv, vv, determinant = _precision(track, settings)
        base = 2.0 * math.log(determinant) - settings.gate * settings.lane_weight - _ANY_MATCH_REWARD
        for i in range(found):
            m = grid.found[i]
            x, y = state[m, 0] - track.state[0], state[m, 1] - track.state[1]
            vx, vy = state[m, 2] - track.state[2], state[m, 3] - track.state[3]
            miss = pp * (x * x + y * y) + 2.0 * pv * (x * vx + y * vy) + vv * (vx * vx + vy * vy)
            named = pseudonym[m] != NO_PSEUDONYM and pseudonym[m] == track.pseudonym
            if miss <= settings.gate or named:
                across = x * track.ahead_y - y * track.ahead_x
                miss += (settings.lane_weight - 1.0) * pp * across**2
                column[count], cost[count] = m, base + miss - _SAME_PSEUDONYM_REWARD * named
                count += 1
        bounds[t + 1] = count
    return assign(bounds, column, cost, len(state))


@kernel
def _merged(state: Floats, grid: SpatialGrid, radius: float) -> Ints:
    """Per message, the first message of its cluster."""
    mask = fill_grid(grid, state, 0, len(state), radius)
    message, partner = np.empty(len(state), np.int32), np.empty(len(state), np.int32)
    for m in range(len(state)):
        message[m] = partner[m] = m
        for i in range(look_around(grid, mask, state, state[m, 0], state[m, 1], radius)):
            if squared_distance(state, m, state, grid.found[i], 4) <= radius**2:
                partner[m] = grid.found[i] if grid.found[i] < partner[m] else partner[m]
    return join(len(state), message, partner, len(state))


@kernel
def _keep_formation(
    tracks: Tracks, chosen: Ints, cluster: Ints, innovation: Floats, settings: KalmanSettings
) -> None:
    """Merged points tell where a cluster is, and nothing about who is where in it.

    So its tracks are all corrected alike, and keep the offsets and relative velocities with which they
    merged. When the points part, that formation decides which track takes which.
    """
    size, spread = np.zeros(len(cluster)), np.zeros(len(cluster))
    centre, shared = np.zeros((len(cluster), 4)), np.zeros((len(cluster), 4))
    for t in range(len(tracks)):
        if chosen[t] >= 0:
            size[cluster[chosen[t]]] += 1.0
    merged, count = np.empty(len(tracks), np.int64), 0
    for t in range(len(tracks)):
        if chosen[t] >= 0 and size[cluster[chosen[t]]] > 1:
            merged[count], count = t, count + 1
    for t in merged[:count]:
        c = cluster[chosen[t]]
        for axis in range(4):
            centre[c, axis] += tracks[t].state[axis] / size[c]
            shared[c, axis] += innovation[t, axis] / size[c]
    for t in merged[:count]:
        c = cluster[chosen[t]]
        for axis in range(4):
            spread[c] += (tracks[t].state[axis] - centre[c, axis]) ** 2 / size[c]
    for t in merged[:count]:
        track, c = tracks[t], cluster[chosen[t]]
        for axis in range(4):
            kept = min(1.0, settings.formation / max(math.sqrt(spread[c]), 1e-9))
            if axis >= 2:
                kept *= math.exp((track.last_heard - track.time) / settings.memory_s)
            track.state[axis] = centre[c, axis] + kept * (track.state[axis] - centre[c, axis])
            innovation[t, axis] = shared[c, axis]


@inline
def _correct(track: Track, innovation: Floats, t: int, settings: KalmanSettings) -> None:
    pp, pv, vv, _ = _precision(track, settings)
    position, both, velocity = track.position_variance, track.covariance, track.velocity_variance
    position_by_position, position_by_velocity = position * pp + both * pv, position * pv + both * vv
    velocity_by_position, velocity_by_velocity = both * pp + velocity * pv, both * pv + velocity * vv
    for axis in range(2):
        miss, velocity_miss = innovation[t, axis], innovation[t, 2 + axis]
        track.state[axis] += position_by_position * miss + position_by_velocity * velocity_miss
        track.state[2 + axis] += velocity_by_position * miss + velocity_by_velocity * velocity_miss
    track.position_variance = position_by_position * settings.position_noise**2
    track.covariance = position_by_velocity * settings.velocity_noise**2
    track.velocity_variance = velocity_by_velocity * settings.velocity_noise**2


@inline
def _note_message(track: Track, pseudonym: int, settings: KalmanSettings) -> None:
    track.last_heard, track.pseudonym = track.time, pseudonym
    speed = math.sqrt(track.state[2] ** 2 + track.state[3] ** 2)
    if speed > settings.moving_mps:
        track.ahead_x, track.ahead_y = track.state[2] / speed, track.state[3] / speed


@inline
def _begin(track: Track, state: Floats, m: int, time: float, label: int, settings: KalmanSettings) -> None:
    for axis in range(4):
        track.state[axis] = state[m, axis]
    track.position_variance, track.velocity_variance = settings.position_noise**2, settings.velocity_noise**2
    track.covariance = track.ahead_x = track.ahead_y = 0.0
    track.time, track.label = time, label


@kernel
def _follow(
    heard: Observations, tracks: Tracks, alive: int, born: int, settings: KalmanSettings
) -> tuple[Ints, Floats, int, int]:
    """``tracks`` has room for one more per message. Returns labels, estimates, ``alive`` and ``born``."""
    labels, grid = np.full(len(heard.state), -1), new_grid(len(heard.state))
    estimates = np.empty((len(heard.state), 4))
    for scan in range(len(heard.time)):
        first, stop, time = heard.starts[scan], heard.starts[scan + 1], heard.time[scan]
        state, pseudonym, label = heard.state[first:stop], heard.pseudonym[first:stop], labels[first:stop]

        before, alive = alive, 0
        for t in range(before):
            if time - tracks[t].last_heard <= settings.coast_s:
                tracks[alive] = tracks[t]
                _predict(tracks[alive], time, settings)
                alive += 1

        chosen, innovation = (
            _associate(tracks[:alive], state, pseudonym, grid, settings),
            np.zeros((alive, 4)),
        )
        for t in range(alive):
            for axis in range(4 if chosen[t] >= 0 else 0):
                innovation[t, axis] = state[chosen[t], axis] - tracks[t].state[axis]
        if settings.merge_radius > 0.0 and len(state):
            cluster = _merged(state, grid, settings.merge_radius)
            _keep_formation(tracks[:alive], chosen, cluster, innovation, settings)
        for t in range(alive):
            if chosen[t] >= 0:
                _correct(tracks[t], innovation, t, settings)
                _note_message(tracks[t], pseudonym[chosen[t]], settings)
                label[chosen[t]] = tracks[t].label
                for axis in range(4):
                    estimates[first + chosen[t], axis] = tracks[t].state[axis]

        for m in range(len(state)):
            if label[m] < 0:
                _begin(tracks[alive], state, m, time, born, settings)
                _note_message(tracks[alive], pseudonym[m], settings)
                for axis in range(4):
                    estimates[first + m, axis] = state[m, axis]
                label[m], alive, born = born, alive + 1, born + 1
    return labels, estimates, alive, born


class FilterBank:
    """Takes messages batch by batch, and holds only the live tracks."""

    def __init__(self, settings: KalmanSettings) -> None:
        self._settings = KalmanSettings(*map(float, settings))
        self._tracks, self._born = np.empty(0, TRACK), 0

    def follow(self, heard: Observations) -> Ints:
        """Per message, the label of its track. Labels count up from 0 in order of birth."""
        return self.estimate(heard)[0]

    def estimate(self, heard: Observations) -> tuple[Ints, Floats]:
        """Per message, the label and the filtered state of its track."""
        alive = len(self._tracks)
        tracks = np.empty(alive + len(heard.state), TRACK)
        tracks[:alive] = self._tracks
        labels, estimates, alive, self._born = _follow(heard, tracks, alive, self._born, self._settings)
        self._tracks = tracks[:alive].copy()
        return labels, estimates
