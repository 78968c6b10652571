"""The mechanism for a group of vehicles.

Vehicle k sends point σ(k). The permutation σ is drawn with Pr(σ) ∝ Π W[k, σ(k)], where the weights are
W[k, j] = exp(−β‖x_k − y_j‖²) for true states x, points y and price β. Whatever the points are, the entropy
is exactly ln perm(W) + βD, where perm is the permanent and D the expected distortion. The best points
maximise the permanent, and :func:`optimise_points` finds a local maximum.

With a *pull* below 1, the points stop part of the way: y_j = x_j + pull·(Σ_k P[k, j] x_k − x_j). Those points
maximise ln perm(W) − β·(1/pull − 1)·Σ‖y_j − x_j‖², as if each were tied to its own true state by a spring.

Vehicles with budgets of their own have prices of their own. Row k of W then has the price β_k, and the
entropy is ln perm(W) + Σ β_k D_k.
"""

import math
from typing import NamedTuple

import numpy as np

from mixlane._numeric.compiled import Floats, inline, kernel
from mixlane._numeric.elementary import exp_minus, squared_distance
from mixlane.theory.permanent import marginals, permanent

_MAX_ITERATIONS = 2000
_MAX_STEP_SIZE = 50.0
_NEGLIGIBLE_PERMANENT = 1e-100
_USUAL_WIDTH = 4
"""A state of position and velocity."""
_VECTOR = 4
"""The floats that a processor usually works on at once."""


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
    """Working space for W, row after row with no gaps."""
    price_factors: Floats
    """Each vehicle's price as a multiple of the group's. They are 1 unless the caller changes them."""


@kernel
def new_workspace(size: int, width: int) -> Workspace:
    """Allocate room for groups of up to ``size`` vehicles whose states have ``width`` coordinates."""
    rows, square, subsets = np.zeros((4, size, width)), np.zeros((3, size, size)), np.zeros((2, 1 << size))
    return Workspace(
        states=rows[0],
        points=rows[1],
        squared_distances=square[0],
        weights=square[1],
        marginals=square[2],
        forward=subsets[0],
        backward=subsets[1],
        best_points=rows[2],
        direction=rows[3],
        exponents=np.zeros(size * size + _VECTOR),
        price_factors=np.ones(size),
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
            exponents[k * size + j] = own_price * squared[k, j] if allowed else math.inf
    # The exponentials get one flat loop over whole vectors, which the compiler can vectorise.
    for i in range((size * size + _VECTOR - 1) // _VECTOR * _VECTOR):
        exponents[i] = exp_minus(abs(exponents[i]))
    for k in range(size):
        for j in range(size):
            weights[k, j] = exponents[k * size + j]
    return permanent(weights, size, work.forward)


@kernel
def compute_marginals(work: Workspace, size: int) -> None:
    """After :func:`compute_weights`, fill in the probability that each vehicle sends each point."""
    marginals(work.weights, size, work.forward, work.backward, work.marginals)


@kernel
def optimise_points(
    work: Workspace, size: int, price: float, max_shift: float, tolerance: float, pull: float
) -> float:
    """Move the workspace's points to a local maximum of the permanent, and return that permanent.

    With a pull below 1, the permanent is lowered by the springs' term. With a pull of 0, no point moves.

    The fixed-point step takes y_j to the mean of the states x_k, weighted by P[k, j] and their prices. It
    never lowers the permanent, but it is slow where points merge. So the step is lengthened by the
    Barzilai-Borwein rule, and taken back if the permanent falls.
    The search ends when a step would gain less than ``tolerance`` nats. A search that starts at y = x
    starts with a permanent of at least 1, so it cannot underflow at any price.
    """
    states, points, best, direction = work.states, work.points, work.best_points, work.direction
    probability, factors, width = work.marginals, work.price_factors, states.shape[1]
    best_permanent, step_size = _NEGLIGIBLE_PERMANENT, 0.0
    spread = 0.0
    for k in range(size):
        for j in range(k):
            spread += squared_distance(states, k, states, j, width) / size
    # At a low price one nat is worth much distortion, so the step must also be small beside the group.
    small_step = tolerance * min(1.0 / price, spread)
    for _ in range(_MAX_ITERATIONS):
        value = compute_weights(work, size, price, max_shift)
        if pull == 0.0:
            return value
        if pull < 1.0:
            stretch = 0.0
            for k in range(size):
                stretch += factors[k] * work.squared_distances[k, k]
            value *= exp_minus(price * stretch / pull * (1.0 - pull))
        if value >= best_permanent:
            best_permanent = value
            compute_marginals(work, size)
            old_norm = dot = new_norm = 0.0  # of the last direction and the new one; norms are squared
            for j in range(size):
                total = 1.0  # of the weights, in a form that is exactly 1 if all prices are equal
                for k in range(size):
                    total += probability[k, j] * (factors[k] - 1.0)
                spring = (1.0 - pull) * factors[j]
                scale = 1.0 / (pull * total + spring)
                for axis in range(width):
                    step = 0.0
                    for k in range(size):
                        step += probability[k, j] * factors[k] * (states[k, axis] - points[j, axis])
                    if pull < 1.0:
                        step = pull * step + spring * (states[j, axis] - points[j, axis])
                    step *= scale
                    old_norm += direction[j, axis] ** 2
                    dot += direction[j, axis] * step
                    new_norm += step**2
                    direction[j, axis], best[j, axis] = step, points[j, axis]
            if step_size == 0.0:
                step_size = 1.0
            else:
                step_size = step_size * old_norm / (old_norm - dot) if dot < old_norm else 2.0 * step_size
                step_size = min(max(step_size, 1.0), _MAX_STEP_SIZE)
            if new_norm * step_size <= small_step:
                return best_permanent
        elif step_size > 1.0:
            step_size = max(0.25 * step_size, 1.0)
        else:
            break
        for j in range(size):
            for axis in range(width):
                points[j, axis] = best[j, axis] + step_size * direction[j, axis]
    for j in range(size):
        for axis in range(width):
            points[j, axis] = best[j, axis]
    return best_permanent
