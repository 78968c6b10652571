"""Sharing a distortion budget over the steps of two vehicles: the paper's `solve`.

Zolotavkin et al., "Improving unlinkability in C-ITS", ICISSP 2023, section "Optimal obfuscation".
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from mixlane._numeric.compiled import Floats, inline, kernel
from mixlane._numeric.elementary import exp_minus
from mixlane._numeric.search import FREE, Found, find_price
from mixlane.errors import InputError, number

LARGEST_COORDINATE = 1e75
"""Up to this size, squares and their sums stay finite."""
_SUM_BLOCK = 4096
_SAMPLE_STEPS = 1 << 17


@inline
def _newton_step(s: float, t: float) -> float:
    """One step of Newton's method from ``s`` toward a root of s = tanh(t·s / 2)."""
    e = exp_minus(t * s)
    return s - (1.0 + e) * (s * (1.0 + e) - (1.0 - e)) / ((1.0 + e) ** 2 - 2.0 * t * e)


@inline
def optimal_confusion(t: float) -> float:
    """The best ν at t = βΔ²: ν = 1 / (1 + exp(t·s)), where s is the largest root of s = tanh(t·s / 2).

    It has no branches or loops, so that the compiler can work on several steps at once.
    """
    excess = min(max(t - 2.0, 0.0), 40.0)
    odds = excess * (1.5 + excess * (0.9 + excess * (0.3 + excess * 0.11)))
    # Near t = 2 Newton's steps are 0/0, but there this first guess is already right to second order.
    guess = math.sqrt(odds / (1.0 + odds))
    s = _newton_step(_newton_step(guess, 2.0 + excess), 2.0 + excess)
    e = exp_minus(t * (s if excess > 1e-4 else guess))
    return e / (1.0 + e)


@kernel
def fill_confusions(delta_sq: Floats, price: float, cap: float, nu: Floats) -> float:
    """Fill ``nu`` for one price and return the expected distortion."""
    total = 0.0
    for first in range(0, len(nu), _SUM_BLOCK):  # summing in blocks keeps the rounding error small
        steps, block = delta_sq[first : first + _SUM_BLOCK], nu[first : first + _SUM_BLOCK]
        for i in range(len(block)):
            block[i] = min(cap, optimal_confusion(price * steps[i]))
        subtotal = 0.0
        for i in range(len(block)):
            subtotal += steps[i] * block[i] * (1.0 - block[i])
        total += subtotal
    return total


def confusion_cap(phi: float) -> float:
    """The highest useful ν. No mechanism can make the label less certain than its prior, φ."""
    phi = number("phi", phi, 0.0, 1.0)
    return min(phi, 1.0 - phi)


def finite_array(
    name: str, values: ArrayLike, low: float = -LARGEST_COORDINATE, high: float = LARGEST_COORDINATE
) -> Floats:
    """Convert ``values`` to a contiguous array of floats, and refuse any outside the given range."""
    try:
        array = np.require(np.ascontiguousarray(values, np.float64), requirements="W")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if array.size and not (array.min() >= low and array.max() <= high):
        place = np.argwhere(~((array >= low) & (array <= high)))[0]
        raise InputError(
            f"{name}{place.tolist()} is {array[tuple(place)]}. "
            f"Give finite values from {low:g} to {high:g}, or leave that step out."
        )
    return array


def _solve(delta_sq: Floats, budget: float, cap: float, nu: Floats) -> Found:
    """Fill ``nu`` with the optimum, and return the price that gives it."""
    total = float(delta_sq.sum())
    if cap * (1.0 - cap) * total <= budget:
        nu.fill(cap)
        return Found(FREE, cap * (1.0 - cap) * total, None, -1.0)
    start, slope, tried = 2.0 * len(nu) / total, -1.0, math.nan
    if len(nu) > 4 * _SAMPLE_STEPS:  # on a long trip, a sample of the steps gives a good first price
        sample = delta_sq[:: len(nu) // _SAMPLE_STEPS].copy()
        rough = _solve(sample, budget * len(sample) / len(nu), cap, np.empty_like(sample))
        start, slope = rough.price, rough.slope

    def cost(price: float) -> float:
        nonlocal tried
        tried = price
        return fill_confusions(delta_sq, price, cap, nu)

    found = find_price(cost, budget, start=start, slope=slope)
    if found.cost > budget:  # the gaps are so small that even the highest price overspends
        nu[:] = np.where(delta_sq == 0.0, cap, 0.0)
    elif tried != found.price:
        cost(found.price)
    return found


def allocate(delta_sq: ArrayLike, budget: float, phi: float = 0.5) -> Floats:
    """Share a budget over the steps of two vehicles, so that the total origin entropy is highest.

    This is the paper's ``solve``, equation (26). It finds the confusion ν of each step: the probability
    that the eavesdropper's best guess of the senders is wrong. The result maximises Σ h(ν), where h is the
    binary entropy of equation (19), subject to Σ Δ²ν(1 − ν) ≤ budget and ν ≤ min(φ, 1 − φ).

    Parameters
    ----------
    delta_sq : array_like
        For each step, Δ² = 2‖a − b‖², where a and b are the two vehicles' true states.
    budget : float
        The most expected squared error, summed over both messages of every step.
    phi : float, default 0.5
        φ, the probability that Alice's message arrives first.

    Returns
    -------
    numpy.ndarray
        ν for each step, in the shape of ``delta_sq``.

    Examples
    --------
    Close vehicles merge (ν = ½), and distant ones are hardly moved:

    >>> import mixlane
    >>> gaps = [2, 4, 6, 10, 20]
    >>> mixlane.allocate([2 * gap**2 for gap in gaps], budget=60.0).round(4).tolist()
    [0.5, 0.5, 0.5, 0.1994, 0.0001]
    """
    steps = finite_array("delta_sq", delta_sq, 0.0, LARGEST_COORDINATE**2 * 1e6)
    nu = np.empty_like(steps)
    _solve(steps.reshape(-1), number("budget", budget), confusion_cap(phi), nu.reshape(-1))
    return nu
