"""The group mechanism, applied to every group of three or more in a partition.

Groups of one size take the same steps, so the kernels work on several at once, one in each lane of a vector.
No lane affects another. A group's points therefore do not depend on what other groups are in the chunk.
"""

import math
import threading
from typing import NamedTuple

import numpy as np

from mixlane._numeric.compiled import Bools, Floats, Ints, inline, kernel
from mixlane._numeric.elementary import squared_distance
from mixlane._numeric.lanes import LANES, as_vectors, in_lane, where
from mixlane.schemes.joint.mixing import GroupSettings, Placement
from mixlane.theory.group import (
    PRICE,
    STEPS,
    Workspace,
    compute_marginals,
    compute_weights,
    new_workspace,
    search_step,
)
from mixlane.theory.permanent import sample

_FROM_STATES, _FROM_PAIRS, _FROM_CENTRE = range(3)
"""Where the search for a group's points can start."""
_NEGLIGIBLE_EXPONENT = 20.0
"""Two vehicles with β·distance² above this would swap with a probability below exp(−20)."""
_IDLE = -1
"""The group of a lane that has none."""


class Assessment(NamedTuple):
    """Per row. The draws need the same weights as the figures, so both are done in one go."""

    cost: Floats
    nats: Floats
    draws: Floats
    """Uniform numbers. They are empty, like ``sender``, if nothing is to be sent."""
    sender: Ints
    """Of the row's point."""


class _Groups(NamedTuple):
    """Groups in order of size. Group g has the rows ``order[first[g]:first[g] + size[g]]``."""

    order: Ints
    first: Ints
    size: Ints
    price: Floats


class _Workspaces(threading.local):
    """Each thread keeps its own, since making one takes longer than the work on a single scan."""

    def __init__(self) -> None:
        self._kept: dict[tuple[int, int], Workspace] = {}

    def get(self, settings: GroupSettings, state: Floats) -> Workspace:
        if (shape := (settings.largest, state.shape[1])) not in self._kept:
            self._kept[shape] = new_workspace(*shape, LANES)
        return self._kept[shape]


_workspaces = _Workspaces()


def place_groups(
    state: Floats,
    placed: Placement,
    pair_points: Floats,
    wanted: Bools,
    price: Floats,
    settings: GroupSettings,
    gain: Floats,
) -> None:
    """Set the points and the gain, ln perm(W), of every ``wanted`` group.

    The search starts at the true states. From there it cannot bring together two members that are further
    apart than the shift limit. At full pull, it also starts such a group from ``pair_points`` and from
    the group's centre, and keeps the best of the three results.
    """
    lanes, groups = _workspaces.get(settings, state), _by_size(placed, price, wanted)
    _search(lanes, groups, state, pair_points, settings, placed.points, gain)


def assess_groups(
    state: Floats, placed: Placement, price: Floats, settings: GroupSettings, out: Assessment
) -> None:
    """Fill in the groups' rows of ``out``.

    A member's share of the entropy is proportional to the Gini impurity Σ p(1 − p) of the point it sends.
    """
    lanes, groups = _workspaces.get(settings, state), _by_size(placed, price)
    _assess(lanes, groups, state, placed.points, settings.max_shift, out)


def _by_size(placed: Placement, price: Floats, wanted: Bools | bool = True) -> _Groups:
    sizes = (placed.bounds[1:] - placed.bounds[:-1]).astype(np.int8)
    leaders = ((sizes > 2) & wanted).nonzero()[0]
    leaders = leaders[sizes[leaders].argsort(kind="stable")]
    return _Groups(placed.order, placed.bounds[leaders], sizes[leaders].astype(np.int64), price[leaders])


@inline
def _row(groups: _Groups, g: int, member: int) -> int:
    return groups.order[groups.first[g] + member]


@inline
def _load(lanes: Workspace, lane: int, groups: _Groups, g: int, state: Floats, points: Floats) -> None:
    states, own_points = lanes.states, lanes.points
    lanes.search[STEPS, lane], lanes.search[PRICE, lane] = 0.0, groups.price[g]
    for k in range(groups.size[g]):
        row = _row(groups, g, k)
        for axis in range(state.shape[1]):
            states[k, axis, lane], own_points[k, axis, lane] = state[row, axis], points[row, axis]


@inline
def _is_wide(groups: _Groups, g: int, state: Floats, max_shift: float) -> bool:
    """Whether the shift limit alone keeps two of the group's members from swapping."""
    wide = False
    for k in range(groups.size[g]):
        for j in range(k):
            squared = squared_distance(state, _row(groups, g, k), state, _row(groups, g, j), 2)
            wide |= (squared > max_shift**2) & (groups.price[g] * squared < _NEGLIGIBLE_EXPONENT)
    return wide


@inline
def _move_to_centre(states: Floats, points: Floats, lane: int, size: int) -> None:
    for axis in range(states.shape[1]):
        centre = 0.0
        for k in range(size):
            centre += states[k, axis, lane] / size
        for k in range(size):
            points[k, axis, lane] = centre


@kernel
def _search(
    lanes: Workspace,
    groups: _Groups,
    state: Floats,
    pair_points: Floats,
    settings: GroupSettings,
    points: Floats,
    gain: Floats,
) -> None:
    """Searches differ much in length, so each lane begins its next one as soon as its own has ended."""
    work, count = as_vectors(lanes), len(groups.size)
    group_in, next_start, best = np.full(LANES, _IDLE), np.empty(LANES, np.int64), np.empty(LANES)
    begun = finished = size = 0
    while finished < count:
        if finished == begun:
            size = groups.size[begun]
        for lane in range(LANES):
            if group_in[lane] == _IDLE and begun < count and groups.size[begun] == size:
                group_in[lane], next_start[lane], best[lane], begun = begun, _FROM_STATES, 0.0, begun + 1
            elif group_in[lane] == _IDLE or lanes.search[STEPS, lane] > 0.0:
                continue
            start = next_start[lane]
            _load(lanes, lane, groups, group_in[lane], state, pair_points if start == _FROM_PAIRS else state)
            if start == _FROM_CENTRE:
                _move_to_centre(lanes.states, lanes.points, lane, size)
            next_start[lane] = start + 1

        price, max_shift, pull = work.search[PRICE], settings.max_shift, settings.pull
        ended, permanents = search_step(work, size, price, max_shift, settings.tolerance, pull)

        for lane in range(LANES):
            g = group_in[lane]
            if g == _IDLE or not in_lane(ended, lane):
                continue
            if in_lane(permanents, lane) > best[lane]:
                best[lane] = in_lane(permanents, lane)
                for k in range(size):
                    row = _row(groups, g, k)
                    for axis in range(state.shape[1]):
                        points[row, axis] = lanes.points[k, axis, lane]
            if next_start[lane] > _FROM_CENTRE or pull < 1.0 or not _is_wide(groups, g, state, max_shift):
                gain[_row(groups, g, 0)], group_in[lane], finished = math.log(best[lane]), _IDLE, finished + 1


@kernel
def _assess(
    lanes: Workspace, groups: _Groups, state: Floats, points: Floats, max_shift: float, out: Assessment
) -> None:
    work, first, (cost, nats, draws, sender) = as_vectors(lanes), 0, out
    own_draws, chosen = np.empty(len(lanes.states)), np.empty(len(lanes.states), np.int64)
    while first < len(groups.size):
        size, used = groups.size[first], 0
        while used < LANES and first + used < len(groups.size) and groups.size[first + used] == size:
            _load(lanes, used, groups, first + used, state, points)
            used += 1
        permanents = compute_weights(work, size, work.search[PRICE], max_shift)
        compute_marginals(work, size)
        for k in range(size):
            error = impurity = 0.0
            for j in range(size):
                p = work.marginals[k, j]
                error += p * work.squared_distances[k, j]
                impurity += p * where(p < 1.0, 1.0 - p, 0.0)
            for lane in range(used):
                row = _row(groups, first + lane, k)
                cost[row], nats[row] = in_lane(error, lane), in_lane(impurity, lane)
        for lane in range(used):
            rows = groups.order[groups.first[first + lane] :]
            entropy, total = math.log(in_lane(permanents, lane)), 0.0
            for k in range(size):
                entropy += groups.price[first + lane] * cost[rows[k]]
                total += nats[rows[k]]
            per_impurity = max(entropy, 0.0) / total if total > 0.0 else 0.0
            for k in range(size):
                nats[rows[k]] *= per_impurity
            if len(draws):
                for k in range(size):
                    own_draws[k] = draws[rows[k]]
                sample(lanes.weights[:, :, lane], size, lanes.forward[:, lane], own_draws, chosen)
                for k in range(size):
                    sender[rows[chosen[k]]] = rows[k]
        first += used
