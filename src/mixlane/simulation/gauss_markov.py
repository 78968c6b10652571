"""A smooth random drift, used for GNSS error and for a driver's desired speed."""

import numpy as np
from scipy.linalg import expm

from mixlane._numeric.compiled import Floats


class GaussMarkov:
    """A second-order Gauss-Markov process with mean zero, sampled exactly at equal steps.

    It is the usual first-order process with time constant ``correlation_s``, passed through a low-pass
    filter with time constant ``smoothing_s``. The filter gives it a rate of change, with the standard
    deviation ``deviation / sqrt(correlation_s * smoothing_s)``.

    A state is an array whose last axis holds the value and its rate of change.
    """

    def __init__(self, deviation: float, correlation_s: float, smoothing_s: float, step_s: float) -> None:
        stiffness, damping = 1 / (correlation_s * smoothing_s), 1 / correlation_s + 1 / smoothing_s
        unit_covariance = np.diag([1.0, stiffness])
        self._transition = expm(np.array([[0.0, 1.0], [-stiffness, -damping]]) * step_s)
        kept = self._transition @ unit_covariance @ self._transition.T
        self._innovation = deviation * np.linalg.cholesky(unit_covariance - kept)
        self._stationary = deviation * np.sqrt(np.diag(unit_covariance))

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        """Independent states from the stationary distribution."""
        return rng.standard_normal((*shape, 2)) * self._stationary

    def advance(self, states: Floats, rng: np.random.Generator) -> Floats:
        """The states one step later."""
        flat = states.reshape(-1, 2)
        later = flat @ self._transition.T + rng.standard_normal(flat.shape) @ self._innovation.T
        return later.reshape(states.shape)
