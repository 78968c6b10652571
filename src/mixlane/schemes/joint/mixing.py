"""The pair and group mechanisms, applied to every group of a partition.

A group has as many points as vehicles, and stores them in its vehicles' rows. That says nothing of who sends
which point: only the draw functions decide that, and they never change a point. A group's *leader* is its
first row.
"""

import math
from typing import NamedTuple

import numpy as np

from mixlane._numeric.compiled import Bools, Floats, Ints, inline, kernel
from mixlane._numeric.elementary import binary_nats, squared_distance
from mixlane.theory.allocation import fill_confusions
from mixlane.theory.group import Workspace, compute_marginals, compute_weights, new_workspace, optimise_points
from mixlane.theory.pair import (
    limited_inward,
    order_probability,
    partial_inward,
    pull_together,
    step_distortion,
    step_gain,
    swap_probability,
)
from mixlane.theory.permanent import sample

UNMIXED = -1.0
"""The ``inward`` of a row that does not lead a mixing pair."""
_FROM_STATES, _FROM_PAIRS, _FROM_CENTRE = range(3)
"""Where the search for a group's points can start."""
_NEGLIGIBLE_EXPONENT = 20.0
"""Two vehicles with β·distance² above this would swap with a probability below exp(−20)."""


class GroupSettings(NamedTuple):
    """The mechanism's parameters, in a form that compiled code can take."""

    largest: int
    """The most vehicles in a group."""
    max_shift: float
    cap: float
    """The highest confusion ν of a pair: min(φ, 1 − φ)."""
    tolerance: float
    pull: float


class Placement(NamedTuple):
    """A partition, as :func:`mixlane._numeric.components.members` lists it, with its points."""

    order: Ints
    bounds: Ints
    points: Floats
    inward: Floats
    """At a pair's leader, the share of the gap by which each point moves inward. Elsewhere UNMIXED."""


@inline
def _load(work: Workspace, state: Floats, points: Floats, rows: Ints) -> None:
    for k in range(len(rows)):
        for axis in range(state.shape[1]):
            work.states[k, axis], work.points[k, axis] = state[rows[k], axis], points[rows[k], axis]


@inline
def _delta_sq(state: Floats, a: int, b: int) -> float:
    return 2.0 * squared_distance(state, a, state, b, state.shape[1])


@kernel
def place_pairs(
    state: Floats, placed: Placement, cut_price: Floats, price: Floats, settings: GroupSettings, gain: Floats
) -> None:
    """Set the points of every pair, and its gain at ``price`` unless ``gain`` is empty.

    A pair further apart than the shift limit mixes only if that gains anything at ``cut_price``, and only at
    full pull. The gain counts the springs of :mod:`mixlane.theory.group`, as that of a larger group does.
    """
    order, bounds, points, inwards = placed
    leaders, pairs = np.empty(len(state), np.int64), 0
    for row in range(len(state)):
        leaders[pairs] = row
        pairs += bounds[row + 1] - bounds[row] == 2
    # Within the shift limit and at full pull, ``inward`` is the best confusion. It is found for all at once.
    t, confusion = np.empty(pairs), np.empty(pairs)
    for pair in range(pairs):
        a = leaders[pair]
        t[pair] = price[a] * _delta_sq(state, a, order[bounds[a] + 1])
    fill_confusions(t, 1.0, settings.cap, confusion)
    for pair in range(pairs):
        a, inward = leaders[pair], confusion[pair]
        b = order[bounds[a] + 1]
        gap = math.sqrt(squared_distance(state, a, state, b, 2))
        if settings.pull < 1.0:
            if gap > settings.max_shift:
                continue
            inward = partial_inward(t[pair], settings.pull, settings.cap)
        elif gap > settings.max_shift:
            if step_gain(cut_price[a] * _delta_sq(state, a, b), gap, settings.max_shift, settings.cap) <= 0.0:
                continue
            inward = limited_inward(t[pair], gap, settings.max_shift, settings.cap)
        inwards[a] = inward
        for axis in range(state.shape[1]):
            points[a, axis], points[b, axis] = pull_together(state[a, axis], state[b, axis], inward)
        if len(gain):
            nu = swap_probability(t[pair], inward, settings.cap)
            gain[a] = binary_nats(nu) - step_distortion(t[pair], inward, nu)
            if 0.0 < settings.pull < 1.0:
                gain[a] -= t[pair] * inward**2 / settings.pull * (1.0 - settings.pull)


@kernel
def place_groups(
    state: Floats,
    placed: Placement,
    pair_points: Floats,
    wanted: Bools,
    price: Floats,
    settings: GroupSettings,
    gain: Floats,
) -> None:
    """Set the points and the gain, ln perm(W), of every ``wanted`` group of three or more.

    The search starts at the true states. From there it cannot bring together two members that are further
    apart than the shift limit. At full pull, it also starts such a group from ``pair_points`` and from
    the group's centre, and keeps the best of the three results.
    """
    order, bounds, points, _ = placed
    width = state.shape[1]
    work = new_workspace(settings.largest, width)
    for leader in range(len(state)):
        size = bounds[leader + 1] - bounds[leader]
        if size < 3 or not wanted[leader]:
            continue
        rows, last_start, best = order[bounds[leader] : bounds[leader + 1]], _FROM_STATES, 0.0
        for k in range(size if settings.pull == 1.0 else 0):
            for j in range(k):
                squared_gap = squared_distance(state, rows[k], state, rows[j], 2)
                if squared_gap > settings.max_shift**2 and price[leader] * squared_gap < _NEGLIGIBLE_EXPONENT:
                    last_start = _FROM_CENTRE
        for start in range(last_start + 1):
            _load(work, state, pair_points if start == _FROM_PAIRS else state, rows)
            for axis in range(width if start == _FROM_CENTRE else 0):
                centre = 0.0
                for k in range(size):
                    centre += state[rows[k], axis] / size
                for k in range(size):
                    work.points[k, axis] = centre
            value = optimise_points(
                work, size, price[leader], settings.max_shift, settings.tolerance, settings.pull
            )
            if value > best:
                best = value
                for k in range(size):
                    for axis in range(width):
                        points[rows[k], axis] = work.points[k, axis]
        gain[leader] = math.log(best)


@kernel
def assess_pairs(
    state: Floats, placed: Placement, price: Floats, settings: GroupSettings
) -> tuple[Floats, Floats, Floats]:
    """Per row: the expected squared error, the share of the entropy in nats, and at a pair's leader its ν."""
    order, bounds, _, inwards = placed
    cost, nats, nu = np.zeros(len(state)), np.zeros(len(state)), np.zeros(len(state))
    for a in range(len(state)):
        if inwards[a] >= 0.0:
            b = order[bounds[a] + 1]
            delta_sq = _delta_sq(state, a, b)
            nu[a] = swap_probability(price[a] * delta_sq, inwards[a], settings.cap)
            cost[a] = cost[b] = step_distortion(delta_sq, inwards[a], nu[a]) / 2.0
            nats[a] = nats[b] = binary_nats(nu[a]) / 2.0
    return cost, nats, nu


@kernel
def assess_groups(
    state: Floats, placed: Placement, price: Floats, settings: GroupSettings, cost: Floats, nats: Floats
) -> None:
    """Fill in ``cost`` and ``nats`` for groups of three or more.

    A member's share of the entropy is proportional to the Gini impurity Σ p(1 − p) of the point it sends.
    """
    order, bounds, points, _ = placed
    work = new_workspace(settings.largest, state.shape[1])
    marginals, squared = work.marginals, work.squared_distances
    for leader in range(len(state)):
        size = bounds[leader + 1] - bounds[leader]
        if size < 3:
            continue
        rows = order[bounds[leader] : bounds[leader + 1]]
        _load(work, state, points, rows)
        entropy, impurity = math.log(compute_weights(work, size, price[leader], settings.max_shift)), 0.0
        compute_marginals(work, size)
        for k in range(size):
            for j in range(size):
                cost[rows[k]] += marginals[k, j] * squared[k, j]
                nats[rows[k]] += marginals[k, j] * max(1.0 - marginals[k, j], 0.0)
            entropy += price[leader] * cost[rows[k]]
            impurity += nats[rows[k]]
        for row in rows:
            nats[row] *= max(entropy, 0.0) / impurity if impurity > 0.0 else 0.0


@kernel
def draw_pairs(placed: Placement, nu: Floats, draws: Floats) -> Ints:
    """Per point, the row that sends it, from one uniform draw per row."""
    sender = np.arange(len(nu))
    for a in range(len(nu)):
        if draws[a] < nu[a]:
            b = placed.order[placed.bounds[a] + 1]
            sender[a], sender[b] = b, a
    return sender


@kernel
def draw_groups(
    state: Floats, placed: Placement, price: Floats, settings: GroupSettings, draws: Floats, sender: Ints
) -> None:
    """Fill in ``sender`` for the points of groups of three or more."""
    order, bounds, points, _ = placed
    work = new_workspace(settings.largest, state.shape[1])
    own_draws, chosen = np.empty(settings.largest), np.empty(settings.largest, np.int64)
    for leader in range(len(state)):
        size = bounds[leader + 1] - bounds[leader]
        if size < 3:
            continue
        rows = order[bounds[leader] : bounds[leader + 1]]
        _load(work, state, points, rows)
        compute_weights(work, size, price[leader], settings.max_shift)
        for k in range(size):
            own_draws[k] = draws[rows[k]]
        sample(work.weights, size, work.forward, own_draws, chosen)
        for k in range(size):
            sender[rows[chosen[k]]] = rows[k]


@kernel
def bias_arrival(arrival: Ints, placed: Placement, nu: Floats, phi: float, draws: Floats) -> None:
    """Reorder each pair's two places in ``arrival``, so that its leader is first with probability φ."""
    slot = np.empty_like(arrival)
    for place in range(len(arrival)):
        slot[arrival[place]] = place
    for a in range(len(nu)):
        if placed.bounds[a + 1] - placed.bounds[a] == 2:
            b = placed.order[placed.bounds[a] + 1]
            early, late = min(slot[a], slot[b]), max(slot[a], slot[b])
            arrival[early], arrival[late] = (a, b) if draws[b] < order_probability(nu[a], phi) else (b, a)
