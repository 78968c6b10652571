"""Smoothing away the fine grain of a vehicle's sensors, which would mark all its pieces."""

import math

import numpy as np

from mixlane._numeric.compiled import Floats, Ints, kernel

_VELOCITY_SMOOTHING_S = 0.2
_PATH_SMOOTHING_M = 10.0
_STANDING_SMOOTHING_S = 60.0


@kernel
def _smooth(values: Floats, weights: Floats) -> None:
    """In place, forwards and then backwards, so that nothing lags. Weight i is for the step to row i."""
    for i in range(1, len(values)):
        for axis in range(2):
            values[i, axis] += (1.0 - weights[i]) * (values[i - 1, axis] - values[i, axis])
    for i in range(len(values) - 2, -1, -1):
        for axis in range(2):
            values[i, axis] += (1.0 - weights[i + 1]) * (values[i + 1, axis] - values[i, axis])


@kernel
def _smooth_stretch(time: Floats, true: Floats, state: Floats) -> None:
    """Fill ``state`` with the integral of the velocity, pulled towards the true positions as the car moves.

    That also removes any steady disagreement between a car's speed and its positions.
    """
    rows = len(time)
    velocity, miss, weights = np.empty((rows, 2)), np.empty((rows, 2)), np.ones(rows)
    for i in range(rows):
        velocity[i, 0], velocity[i, 1] = true[i, 2], true[i, 3]
        if i:
            weights[i] = -math.expm1((time[i - 1] - time[i]) / _VELOCITY_SMOOTHING_S)
    _smooth(velocity, weights)
    for i in range(rows):
        before, step = max(i - 1, 0), time[i] - time[max(i - 1, 0)]
        for axis in range(2):
            travel = step * (velocity[i, axis] + velocity[before, axis]) / 2.0
            state[i, axis] = state[before, axis] + travel if i else true[0, axis]
            miss[i, axis] = true[i, axis] - state[i, axis]
        driven = step * math.sqrt(velocity[i, 0] ** 2 + velocity[i, 1] ** 2)
        weights[i] = -math.expm1(-driven / _PATH_SMOOTHING_M - step / _STANDING_SMOOTHING_S)
    _smooth(miss, weights)
    for i in range(rows):
        before, after = max(i - 1, 0), min(i + 1, rows - 1)
        for axis in range(2):
            pull = (miss[after, axis] - miss[before, axis]) / max(time[after] - time[before], 1e-9)
            state[i, axis] += miss[i, axis]
            state[i, 2 + axis] = velocity[i, axis] + pull


@kernel
def smoothed(bounds: Ints, time: Floats, true: Floats) -> Floats:
    """The states, smoothed within each unbroken stretch of rows ``bounds[i]:bounds[i + 1]``."""
    state = np.empty_like(true)
    for i in range(len(bounds) - 1):
        first, stop = bounds[i], bounds[i + 1]
        _smooth_stretch(time[first:stop], true[first:stop], state[first:stop])
    return state
