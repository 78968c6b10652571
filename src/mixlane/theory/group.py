"""The mechanism for a group of vehicles.

Vehicle k sends point σ(k). The permutation σ is drawn with Pr(σ) ∝ Π W[k, σ(k)], where the weights are
W[k, j] = exp(−β‖x_k − y_j‖²) for true states x, points y and price β. Whatever the points are, the entropy
is exactly ln perm(W) + βD, where perm is the permanent and D the expected distortion. The best points
maximise the permanent, and :func:`optimise_points` finds a local maximum.

With a *pull* below 1, the points stop part of the way: y_j = x_j + pull·(Σ_k P[k, j] x_k − x_j). Those points
maximise ln perm(W) − β·(1/pull − 1)·Σ‖y_j − x_j‖², as if each were tied to its own true state by a spring.

Vehicles with budgets of their own have prices of their own. Row k of W then has the price β_k, and the
entropy is ln perm(W) + Σ β_k D_k.

The kernels work on one group, or on several of one size at once, each in its own lane of a vector. See
:mod:`mixlane._numeric.lanes`. A group's results are the same either way, to the last bit.
"""

import math
from typing import NamedTuple

import numpy as np

from mixlane._numeric.compiled import Floats, inline, kernel
from mixlane._numeric.elementary import exp_minus, exp_series, split_exp_minus, squared_distance
from mixlane._numeric.lanes import aligned_zeros, any_lane, where
from mixlane.theory.permanent import marginals, permanent

_MAX_ITERATIONS = 2000
_MAX_STEP_SIZE = 50.0
_NEGLIGIBLE_PERMANENT = 1e-100
_USUAL_WIDTH = 4
"""A state of position and velocity."""
_VECTOR = 4
"""The floats that a processor usually works on at once."""
PRICE, STEPS, _BEST_PERMANENT, _STEP_SIZE, _SMALL_STEP = range(5)
"""The entries of ``Workspace.search``. A caller may keep the price there, and set the steps to 0 to begin."""


class Workspace(NamedTuple):
    """Arrays that are reused for one group after another. The caller fills ``states`` and ``points``."""

    states: Floats
    """The true states x, one row per vehicle."""
    points: Floats
    """The points y that the group sends, one row per point."""
    squared_distances: Floats
    """‖x_k − y_j‖² at [k, j]."""
    weights: Floats
    """W[k, j]."""
    marginals: Floats
    """At [k, j], the probability that vehicle k sends point j."""
    forward: Floats
    """The table over subsets that :func:`mixlane.theory.permanent.permanent` fills."""
    backward: Floats
    """The table over subsets that :func:`mixlane.theory.permanent.marginals` fills."""
    best_points: Floats
    """The points with the highest permanent so far."""
    direction: Floats
    """The fixed-point step from ``best_points``, which points uphill."""
    exponents: Floats
    scales: Floats
    """Both are working space for W, row after row with no gaps."""
    price_factors: Floats
    """Each vehicle's price as a multiple of the group's. They are 1 unless the caller changes them."""
    search: Floats
    """What :func:`search_step` keeps from one step to the next."""


def new_workspace(size: int, width: int, *lanes: int) -> Workspace:
    """Allocate room for groups of up to ``size`` vehicles whose states have ``width`` coordinates.

    Given a number of ``lanes``, each array has a last axis of that length.
    """
    states, points, best_points, direction = aligned_zeros(4, size, width, *lanes)
    squared_distances, weights, probabilities = aligned_zeros(3, size, size, *lanes)
    forward, backward = aligned_zeros(2, 1 << size, *lanes)
    exponents, scales = aligned_zeros(2, size * size + _VECTOR, *lanes)
    return Workspace(
        states=states,
        points=points,
        squared_distances=squared_distances,
        weights=weights,
        marginals=probabilities,
        forward=forward,
        backward=backward,
        best_points=best_points,
        direction=direction,
        exponents=exponents,
        scales=scales,
        price_factors=np.ones((size, *lanes)),
        search=aligned_zeros(5, *lanes),
    )


@inline
def _shift_and_distance(states: Floats, k: int, points: Floats, j: int, width: int) -> tuple[float, float]:
    """The squared distances from vehicle k to point j: over the position, and over the whole state."""
    return squared_distance(states, k, points, j, min(2, width)), squared_distance(
        states, k, points, j, width
    )


@kernel
def compute_weights(work: Workspace, size: int, price: float, max_shift: float) -> float:
    """Fill in W for the workspace's points, and return its permanent.

    A point whose position (its first two columns) is more than ``max_shift`` from a vehicle's gets weight 0.
    """
    states, points, squared, weights = work.states, work.points, work.squared_distances, work.weights
    width, exponents = states.shape[1], work.exponents
    for k in range(size):
        own_price = price * work.price_factors[k]
        for j in range(size):
            if width == _USUAL_WIDTH:  # the same sums, but the compiler unrolls loops of a constant length
                shift, squared[k, j] = _shift_and_distance(states, k, points, j, _USUAL_WIDTH)
            else:
                shift, squared[k, j] = _shift_and_distance(states, k, points, j, width)
            allowed = shift <= max_shift * max_shift
            exponents[k * size + j] = where(allowed, own_price * squared[k, j], math.inf)
    # The exponentials get flat loops over whole vectors, which the compiler can vectorise. They are taken in
    # two halves, since a processor overlaps the rounds of a short loop better than those of a long one.
    entries, scales = (size * size + _VECTOR - 1) // _VECTOR * _VECTOR, work.scales
    for i in range(entries):
        exponents[i], scales[i] = split_exp_minus(abs(exponents[i]))
    for i in range(entries):
        exponents[i] = exp_series(exponents[i])
    for k in range(size):
        for j in range(size):
            weights[k, j] = exponents[k * size + j] * scales[k * size + j]
    return permanent(weights, size, work.forward)


@kernel
def compute_marginals(work: Workspace, size: int) -> None:
    """After :func:`compute_weights`, fill in the probability that each vehicle sends each point."""
    marginals(work.weights, size, work.forward, work.backward, work.marginals)


@inline
def _small_step(states: Floats, size: int, price: float, tolerance: float) -> float:
    """The squared length of a step that ends the search."""
    spread = 0.0
    for k in range(size):
        for j in range(k):
            spread += squared_distance(states, k, states, j, states.shape[1]) / size
    # At a low price one nat is worth much distortion, so the step must also be small beside the group.
    return tolerance * where(spread < 1.0 / price, spread, 1.0 / price)


@inline
def _turn_uphill(work: Workspace, size: int, pull: float, better: bool) -> tuple[float, float, float]:
    """Where the points are ``better``, keep them as the best, with the fixed-point step as the direction.

    Returns the squared norm of the last direction, its product with the new one, and the new squared norm.
    """
    states, points, best, direction = work.states, work.points, work.best_points, work.direction
    probability, factors = work.marginals, work.price_factors
    old_norm = dot = new_norm = 0.0
    for j in range(size):
        total = 1.0  # of the weights, in a form that is exactly 1 if all prices are equal
        for k in range(size):
            total += probability[k, j] * (factors[k] - 1.0)
        spring = (1.0 - pull) * factors[j]
        scale = 1.0 / (pull * total + spring)
        for axis in range(states.shape[1]):
            point, last, step = points[j, axis], direction[j, axis], 0.0
            for k in range(size):
                step += probability[k, j] * factors[k] * (states[k, axis] - point)
            if pull < 1.0:
                step = pull * step + spring * (states[j, axis] - point)
            step *= scale
            old_norm += last * last
            dot += last * step
            new_norm += step * step
            direction[j, axis], best[j, axis] = where(better, step, last), where(better, point, best[j, axis])
    return old_norm, dot, new_norm


@inline
def search_step(
    work: Workspace, size: int, price: float, max_shift: float, tolerance: float, pull: float
) -> tuple[bool, float]:
    """Take one step of :func:`optimise_points`. Return whether the search has ended, and the best permanent.

    Once it has ended, the next step begins a new search from whatever the workspace then holds.
    """
    value, search = compute_weights(work, size, price, max_shift), work.search
    first = search[STEPS] == 0.0
    if pull == 0.0:
        return first, value
    if pull < 1.0:
        stretch = 0.0
        for k in range(size):
            stretch += work.price_factors[k] * work.squared_distances[k, k]
        value *= exp_minus(price * stretch / pull * (1.0 - pull))
    if any_lane(first):  # in the other lanes it comes out as before
        search[_SMALL_STEP] = _small_step(work.states, size, price, tolerance)
    best, step_size = where(first, _NEGLIGIBLE_PERMANENT, search[_BEST_PERMANENT]), search[_STEP_SIZE]
    better, old_norm, dot, new_norm = value >= best, 0.0, 0.0, 0.0
    if any_lane(better):
        compute_marginals(work, size)
        old_norm, dot, new_norm = _turn_uphill(work, size, pull, better)

    longer = where(dot < old_norm, step_size * old_norm / (old_norm - dot), 2.0 * step_size)
    next_size = where(better, longer, 0.25 * step_size)
    next_size = where(first | (next_size < 1.0), 1.0, next_size)
    next_size = where(next_size > _MAX_STEP_SIZE, _MAX_STEP_SIZE, next_size)
    converged = better & (new_norm * next_size <= search[_SMALL_STEP])
    stuck = ~better & (first | (step_size <= 1.0))
    steps, best = search[STEPS] + 1.0, where(better, value, best)
    ended = converged | stuck | (steps >= _MAX_ITERATIONS)
    search[STEPS], search[_BEST_PERMANENT], search[_STEP_SIZE] = where(ended, 0.0, steps), best, next_size

    points, best_points, direction = work.points, work.best_points, work.direction
    for j in range(size):
        for axis in range(points.shape[1]):
            point = best_points[j, axis]
            points[j, axis] = where(ended, point, point + next_size * direction[j, axis])
    return ended, best


@kernel
def optimise_points(
    work: Workspace, size: int, price: float, max_shift: float, tolerance: float, pull: float
) -> float:
    """Move one group's points to a local maximum of the permanent, and return that permanent.

    With a pull below 1, the permanent is lowered by the springs' term. With a pull of 0, no point moves.

    The fixed-point step takes y_j to the mean of the states x_k, weighted by P[k, j] and their prices. It
    never lowers the permanent, but it is slow where points merge. So the step is lengthened by the
    Barzilai-Borwein rule, and taken back if the permanent falls.
    The search ends when a step would gain less than ``tolerance`` nats. A search that starts at y = x
    starts with a permanent of at least 1, so it cannot underflow at any price.
    """
    while True:
        ended, best = search_step(work, size, price, max_shift, tolerance, pull)
        if ended:
            return best
