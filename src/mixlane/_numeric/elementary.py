"""Small functions for the inner loops. All but :func:`binary_nats` also take vectors of lanes."""

import math

from mixlane._numeric.compiled import Floats, inline
from mixlane._numeric.lanes import power_of_two, where

LN2 = math.log(2.0)
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # ln 2, split to keep precision
_TAYLOR = tuple(1.0 / math.factorial(n) for n in range(13, -1, -1))
_ROUNDER = 1.5 * 2.0**52
"""Adding this to a float leaves the nearest integer in the low bits of the sum."""
_UNDERFLOW = 700.0


@inline
def split_exp_minus(x: float) -> tuple[float, float]:
    """The first half of :func:`exp_minus`: ``rest`` and ``scale`` such that exp(−x) = exp(rest)·scale."""
    bounded = where(x < _UNDERFLOW, x, _UNDERFLOW)
    shifted = _ROUNDER - bounded * (1.0 / LN2)
    power = shifted - _ROUNDER
    rest = (-bounded - power * _LN2_HIGH) - power * _LN2_LOW
    return rest, where(x < _UNDERFLOW, power_of_two(shifted), 0.0)


@inline
def exp_series(rest: float) -> float:
    """The second half of :func:`exp_minus`: exp(rest), for a ``rest`` within ½ ln 2 of 0."""
    square, odd, even = rest * rest, _TAYLOR[0], _TAYLOR[1]
    for n in range(2, len(_TAYLOR), 2):
        odd = odd * square + _TAYLOR[n]
        even = even * square + _TAYLOR[n + 1]
    return even + odd * rest


@inline
def exp_minus(x: float) -> float:
    """exp(−x) for x ≥ 0, correct to rounding. The result is 0 for x ≥ 700.

    The C library's exp differs between machines in the last bit, and cannot be vectorised. Two cars, a
    cluster's workers and a later audit must all compute the same points, so this uses only + and ×.
    It writes −x as power·ln 2 + rest, sums the Taylor series of exp(rest), and scales by 2**power.
    """
    rest, scale = split_exp_minus(x)
    return exp_series(rest) * scale


@inline
def binary_nats(p: float) -> float:
    """The binary entropy of a probability ``p`` ≤ ½, in nats."""
    return -p * math.log(p) - (1.0 - p) * math.log1p(-p) if p > 0.0 else 0.0


@inline
def squared_distance(a: Floats, i: int, b: Floats, j: int, width: int) -> float:
    """The squared distance between rows ``a[i]`` and ``b[j]``, over their first ``width`` columns."""
    total = 0.0
    for axis in range(width):
        gap = a[i, axis] - b[j, axis]
        total += gap * gap
    return total
