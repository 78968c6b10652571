"""The group mechanism, applied to every group of three or more in a partition.

Groups of one size take the same steps, so the kernels work on several at once, one in each lane of a vector.
No lane affects another. A group's points therefore do not depend on what other groups are in the chunk.
"""

import math
from collections.abc import Iterator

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

_NEGLIGIBLE_EXPONENT = 20.0
"""Two vehicles with β·distance² above this would swap with a probability below exp(−20)."""
_IDLE = -1
"""The group of a lane that has none."""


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
    best = np.zeros(len(state))
    for groups, work in _by_size(placed, settings, wanted):
        _search(work, groups, state, state, price, settings, best, placed.points, gain)
        if settings.pull == 1.0 and len(wide := groups[_are_wide(groups, state, price, settings.max_shift)]):
            centres = np.empty_like(state)
            centres[wide.T] = sum(state[rows] / len(wide.T) for rows in wide.T)
            for start in pair_points, centres:
                _search(work, wide, state, start, price, settings, best, placed.points, gain)


def assess_groups(
    state: Floats, placed: Placement, price: Floats, settings: GroupSettings, cost: Floats, nats: Floats
) -> None:
    """Fill in each member's expected squared error and its share of the entropy.

    That share is proportional to the Gini impurity Σ p(1 − p) of the point that it sends.
    """
    for groups, work in _by_size(placed, settings):
        _assess(work, groups, state, placed.points, price, settings.max_shift, cost, nats)


def draw_groups(
    state: Floats, placed: Placement, price: Floats, settings: GroupSettings, draws: Floats, sender: Ints
) -> None:
    """Fill in the ``sender`` of each of the groups' points, from one uniform draw per row."""
    for groups, work in _by_size(placed, settings):
        chosen = np.empty_like(groups)
        _draw(work, groups, state, placed.points, price, settings.max_shift, draws.take(groups), chosen)
        sender[np.take_along_axis(groups, chosen, axis=1)] = groups


def _by_size(
    placed: Placement, settings: GroupSettings, wanted: Bools | bool = True
) -> Iterator[tuple[Ints, Workspace]]:
    """For each size that occurs: a table with each group's rows, leader first, and a workspace for them."""
    sizes = placed.bounds[1:] - placed.bounds[:-1]
    leaders = np.flatnonzero((sizes > 2) & wanted)
    sizes, firsts = sizes.take(leaders), placed.bounds.take(leaders)
    for size in range(3, settings.largest + 1):
        if len(chosen := firsts[sizes == size]):
            groups = placed.order.take(chosen[:, None] + np.arange(size))
            yield groups, new_workspace(size, placed.points.shape[1], LANES)


@kernel
def _are_wide(groups: Ints, state: Floats, price: Floats, max_shift: float) -> Bools:
    """Per group, whether the shift limit alone keeps two of its members from swapping."""
    wide = np.zeros(len(groups), np.bool_)
    for g in range(len(groups)):
        for k in range(groups.shape[1]):
            for j in range(k):
                squared = squared_distance(state, groups[g, k], state, groups[g, j], 2)
                wide[g] |= (squared > max_shift**2) & (price[groups[g, 0]] * squared < _NEGLIGIBLE_EXPONENT)
    return wide


@inline
def _load(
    lanes: Workspace, lane: int, groups: Ints, g: int, state: Floats, points: Floats, price: Floats
) -> None:
    states, own_points = lanes.states, lanes.points
    lanes.search[STEPS, lane], lanes.search[PRICE, lane] = 0.0, price[groups[g, 0]]
    for k in range(groups.shape[1]):
        row = groups[g, k]
        for axis in range(state.shape[1]):
            states[k, axis, lane], own_points[k, axis, lane] = state[row, axis], points[row, axis]


@kernel
def _search(
    lanes: Workspace,
    groups: Ints,
    state: Floats,
    start: Floats,
    price: Floats,
    settings: GroupSettings,
    best: Floats,
    points: Floats,
    gain: Floats,
) -> None:
    """Search from ``start``. Where a group beats the permanent in ``best``, store its points and its gain.

    Searches differ much in length, so a lane takes the next group as soon as its own search has ended.
    """
    work, size, group_in = as_vectors(lanes), groups.shape[1], np.full(LANES, _IDLE)
    begun = finished = 0
    while finished < len(groups):
        for lane in range(LANES):
            if group_in[lane] == _IDLE and begun < len(groups):
                _load(lanes, lane, groups, begun, state, start, price)
                group_in[lane], begun = begun, begun + 1
        ended, permanents = search_step(
            work, size, work.search[PRICE], settings.max_shift, settings.tolerance, settings.pull
        )
        for lane in range(LANES):
            g = group_in[lane]
            if g == _IDLE or not in_lane(ended, lane):
                continue
            leader, permanent = groups[g, 0], in_lane(permanents, lane)
            if permanent > best[leader]:
                best[leader], gain[leader] = permanent, math.log(permanent)
                for k in range(size):
                    row = groups[g, k]
                    for axis in range(state.shape[1]):
                        points[row, axis] = lanes.points[k, axis, lane]
            group_in[lane], finished = _IDLE, finished + 1


@kernel
def _assess(
    lanes: Workspace,
    groups: Ints,
    state: Floats,
    points: Floats,
    price: Floats,
    max_shift: float,
    cost: Floats,
    nats: Floats,
) -> None:
    work, size = as_vectors(lanes), groups.shape[1]
    for first in range(0, len(groups), LANES):
        used = min(LANES, len(groups) - first)
        for lane in range(used):
            _load(lanes, lane, groups, first + lane, state, points, price)
        permanents = compute_weights(work, size, work.search[PRICE], max_shift)
        compute_marginals(work, size)
        for k in range(size):
            error = impurity = 0.0
            for j in range(size):
                p = work.marginals[k, j]
                error += p * work.squared_distances[k, j]
                impurity += p * where(p < 1.0, 1.0 - p, 0.0)
            for lane in range(used):
                row = groups[first + lane, k]
                cost[row], nats[row] = in_lane(error, lane), in_lane(impurity, lane)
        for lane in range(used):
            g, entropy, total = first + lane, math.log(in_lane(permanents, lane)), 0.0
            for k in range(size):
                entropy += price[groups[g, 0]] * cost[groups[g, k]]
                total += nats[groups[g, k]]
            for k in range(size):
                nats[groups[g, k]] *= max(entropy, 0.0) / total if total > 0.0 else 0.0


@kernel
def _draw(
    lanes: Workspace,
    groups: Ints,
    state: Floats,
    points: Floats,
    price: Floats,
    max_shift: float,
    draws: Floats,
    chosen: Ints,
) -> None:
    """``draws`` and ``chosen`` have the shape of ``groups``. The latter gets each member's point."""
    work, size = as_vectors(lanes), groups.shape[1]
    for first in range(0, len(groups), LANES):
        used = min(LANES, len(groups) - first)
        for lane in range(used):
            _load(lanes, lane, groups, first + lane, state, points, price)
        compute_weights(work, size, work.search[PRICE], max_shift)
        for lane in range(used):
            weights, forward = lanes.weights[:, :, lane], lanes.forward[:, lane]
            sample(weights, size, forward, draws[first + lane], chosen[first + lane])
