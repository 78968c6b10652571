"""A partition with its points, and the pair mechanism applied to every pair in it.

A group has as many points as vehicles, and stores them in its vehicles' rows. That says nothing of who sends
which point: only the draw functions decide that, and they never change a point. A group's *leader* is its
first row.
"""

import math
from typing import NamedTuple

import numpy as np

from mixlane._numeric.compiled import Floats, Ints, inline, kernel
from mixlane._numeric.elementary import binary_nats, squared_distance
from mixlane.theory.allocation import fill_confusions
from mixlane.theory.pair import (
    limited_inward,
    order_probability,
    partial_inward,
    pull_together,
    step_distortion,
    step_gain,
    swap_probability,
)

UNMIXED = -1.0
"""The ``inward`` of a row that does not lead a mixing pair."""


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


def draw_pairs(placed: Placement, nu: Floats, draws: Floats) -> Ints:
    """Per point, the row that sends it, from one uniform draw per row."""
    sender, a = np.arange(len(nu)), np.flatnonzero(draws < nu)
    b = placed.order[placed.bounds[a] + 1]
    sender[a], sender[b] = b, a
    return sender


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
