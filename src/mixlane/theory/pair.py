"""The mechanism for two vehicles: Algorithm 1 of Zolotavkin et al. (ICISSP 2023), corrected.

In each step both true states are moved toward each other by the share ``inward`` of their distance, which
gives two points. With probability ν, each vehicle then sends the point near the other one. At the optimum
``inward`` equals ν, unless the shift limit forces the points further in. With a *pull* below 1 they stop
short, at pull·ν.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mixlane._numeric.compiled import Bools, Floats, inline, kernel
from mixlane._numeric.elementary import LN2, binary_nats, exp_minus
from mixlane._numeric.randomness import Randomness
from mixlane.errors import InputError
from mixlane.theory.allocation import allocate, finite_array, optimal_confusion

_MOST_NEWTON_STEPS = 64
_CERTAIN_T = 1e3
"""From this βΔ² on, ν is 0 to the last bit."""


@dataclass(frozen=True)
class PairResult:
    """What :func:`obfuscate_pair` returns for N steps with z coordinates. Publish only ``messages``.

    Attributes
    ----------
    messages : numpy.ndarray, shape (N, 2, z)
        The two messages of each step, in order of arrival.
    alice_first : numpy.ndarray of bool, shape (N,)
        The secret: whether Alice sent the first message of each step.
    nu : numpy.ndarray, shape (N,)
        The confusion ν: the probability that the eavesdropper's best guess of the senders is wrong.
    entropy_bits : float
        The origin entropy of the trip: equation (19) of the paper, summed over the steps.
    expected_distortion : float
        The expected squared error, summed over both messages of every step: Σ Δ²ν(1 − ν).

    Examples
    --------
    >>> import mixlane
    >>> result = mixlane.obfuscate_pair(alice=[0.0], bob=[4.0], budget=8.0)
    >>> result.messages.tolist(), result.entropy_bits, result.expected_distortion
    ([[[2.0], [2.0]]], 1.0, 8.0)
    """

    messages: Floats
    alice_first: Bools
    nu: Floats
    entropy_bits: float
    expected_distortion: float


@inline
def step_distortion(delta_sq: float, inward: float, nu: float) -> float:
    """The expected squared error of one step, summed over both messages."""
    return delta_sq * ((1.0 - nu) * inward**2 + nu * (1.0 - inward) ** 2)


@inline
def swap_probability(t: float, inward: float, cap: float) -> float:
    """The best ν at t = βΔ², for points whose ``inward`` is already fixed."""
    odds = exp_minus(t * (1.0 - 2.0 * inward))
    return min(cap, odds / (1.0 + odds))


@inline
def partial_inward(t: float, pull: float, cap: float) -> float:
    """``inward`` at t = βΔ² for a pull below 1: pull·ν, where ν = 1 / (1 + exp(t(1 − 2·pull·ν))).

    The right side is convex in ν, so Newton's steps rise from 0 to the only root, and end when they stall.
    """
    t, nu = min(t, _CERTAIN_T), 0.0
    for _ in range(_MOST_NEWTON_STEPS):
        best = swap_probability(t, pull * nu, 0.5)
        higher = min(nu + (best - nu) / (1.0 - 2.0 * pull * t * best * (1.0 - best)), cap)
        if not higher > nu:
            break
        nu = higher
    return pull * nu


@kernel
def partial_distortions(delta_sq: Floats, price: float, pull: float, cap: float) -> Floats:
    """Each step's expected squared error at this price, for a pull below 1."""
    cost = np.empty(len(delta_sq))
    for i in range(len(delta_sq)):
        inward = partial_inward(price * delta_sq[i], pull, cap)
        cost[i] = step_distortion(delta_sq[i], inward, swap_probability(price * delta_sq[i], inward, cap))
    return cost


@kernel
def limited_inward(t: float, gap: float, max_shift: float, cap: float) -> float:
    """The best ``inward`` at t = βΔ² that keeps both points within ``max_shift`` of both vehicles.

    A vehicle may have to send the farther point, so vehicles whose positions are more than ``max_shift``
    apart must move further than they would like. Beyond twice that they cannot mix, which gives −1.
    """
    # The small margin keeps the points inside the limit despite rounding.
    least = 1.0 - (max_shift - 1e-8) / gap if gap > max_shift else 0.0
    return max(least, min(cap, optimal_confusion(t))) if least <= 0.5 else -1.0


@kernel
def step_gain(t: float, gap: float, max_shift: float, cap: float) -> float:
    """A step's entropy minus β times its distortion, in nats. Mixing pays if this is positive."""
    inward = limited_inward(t, gap, max_shift, cap)
    if inward < 0.0:
        return 0.0
    nu = swap_probability(t, inward, cap)
    return binary_nats(nu) - step_distortion(t, inward, nu)


@inline
def pull_together(a: float, b: float, inward: float) -> tuple[float, float]:
    """One coordinate of the point near Alice and of the point near Bob. Merged points are equal."""
    near_a = a + inward * (b - a)
    return near_a, near_a if inward == 0.5 else b + inward * (a - b)


@inline
def order_probability(nu: float, phi: float) -> float:
    """The probability that the point near Alice arrives first.

    The paper draws the label and then the order of the points. Drawing the order with this probability,
    and independently a swap with probability ν, gives the same joint distribution with no 0/0.
    """
    return (phi - nu) / (1.0 - 2.0 * nu) if nu < 0.5 else 0.5


@kernel
def send_steps(
    alice: Floats, bob: Floats, inward: Floats, nu: Floats, phi: float, draws: Floats
) -> tuple[Floats, Bools]:
    """The messages in arrival order and whether Alice's is first, from two uniform draws per step.

    The points are computed without regard to their senders, so not even a rounding error marks one.
    """
    steps, width = alice.shape
    messages, alice_first = np.empty((steps, 2, width)), np.empty(steps, np.bool_)
    for i in range(steps):
        order_draw, swap_draw = draws[i, 0], draws[i, 1]
        slot = 0 if order_draw < order_probability(nu[i], phi) else 1
        for axis in range(width):
            points = pull_together(alice[i, axis], bob[i, axis], inward[i])
            messages[i, slot, axis], messages[i, 1 - slot, axis] = points
        alice_first[i] = (slot == 0) != (swap_draw < nu[i])
    return messages, alice_first


@kernel
def total_bits(nu: Floats) -> float:
    """The binary entropies of ``nu``, summed, in bits."""
    total = 0.0
    for p in nu:
        total += binary_nats(p)
    return total / LN2


def paired_states(alice: ArrayLike, bob: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """Both trips as (N, z) arrays, and Δ² per step."""
    a, b = finite_array("alice", alice), finite_array("bob", bob)
    if a.shape != b.shape or a.ndim > 2 or 0 in a.shape[1:]:
        raise InputError(
            f"alice has shape {a.shape} and bob {b.shape}. Give both the same shape, (N,) or (N, z)."
        )
    a, b = (states.reshape(len(a), math.prod(a.shape[1:])) for states in (a, b))
    return a, b, 2.0 * np.square(a - b).sum(axis=1)


def obfuscate_pair(
    alice: ArrayLike, bob: ArrayLike, budget: float, phi: float = 0.5, seed: int | None = None
) -> PairResult:
    """Obfuscate a whole trip of two vehicles, with the most origin entropy that the budget can buy.

    This is Algorithm 1 of the paper. For true states a and b, and the confusion ν from :func:`allocate`,
    the two points are a + ν(b − a) and b + ν(a − b), as in equation (18). Each vehicle sends the point near
    the other one with probability ν, which gives the transition probabilities of equation (25).

    Parameters
    ----------
    alice, bob : array_like, shape (N,) or (N, z)
        The two vehicles' true states at N steps, with z coordinates each.
    budget : float
        The most expected squared error, summed over both messages of every step.
    phi : float, default 0.5
        φ, the probability that Alice's message arrives first.
    seed : int, optional
        For repeatable experiments. Whoever knows or guesses it knows every sender.

    Returns
    -------
    PairResult
        The messages, the secret of who sent which, and the entropy and error.

    Examples
    --------
    >>> import mixlane
    >>> result = mixlane.obfuscate_pair(alice=[0, 0, 0, 0, 0], bob=[2, 4, 6, 10, 20], budget=60.0)
    >>> result.messages.shape
    (5, 2, 1)
    >>> round(result.entropy_bits, 3), round(result.expected_distortion, 3)
    (3.722, 60.0)
    """
    a, b, delta_sq = paired_states(alice, bob)
    nu = allocate(delta_sq, budget, phi)
    draws = Randomness.from_seed(seed).uniform("pair", 0, len(a), 2)
    messages, alice_first = send_steps(a, b, nu, nu, float(phi), draws)
    return PairResult(messages, alice_first, nu, total_bits(nu), float(np.sum(delta_sq * nu * (1.0 - nu))))
