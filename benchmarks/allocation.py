"""`allocate` against numpy.exp and against cvxpy."""

import cvxpy
import numpy as np
from results import Row, best_time

import mixlane

PIECES = 16


def bits(nu):
    nu = np.clip(nu, 1e-300, 0.5)
    return -nu * np.log2(nu) - (1 - nu) * np.log2(1 - nu)


def problem(steps):
    """Gaps from 2 to 30 m, at 2 m RMS."""
    return 2 * np.random.default_rng(0).uniform(2, 30, steps) ** 2, 8.0 * steps


def with_cvxpy(delta_sq, budget):
    """Entropy is concave in a step's cost ν(1 − ν), so its chords make a linear programme."""
    knots = np.concatenate(([0], np.geomspace(1e-4, 0.5, PIECES)))
    widths = np.diff(knots * (1 - knots))
    filled = cvxpy.Variable((len(delta_sq), PIECES), bounds=[0, 1])
    limit = [delta_sq @ (filled @ widths) <= budget]
    cvxpy.Problem(cvxpy.Maximize(cvxpy.sum(filled @ np.diff(bits(knots)))), limit).solve()
    return 0.5 - np.sqrt(np.maximum(0.25 - filled.value @ widths, 0))


def measure():
    delta_sq, budget = problem(10**7)
    small = delta_sq / 100  # numpy.exp is slower where it overflows, which would flatter us
    ratio = best_time(lambda: mixlane.allocate(delta_sq, budget)) / best_time(lambda: np.exp(small))
    yield Row("`allocate`, 10⁷ steps", f"{ratio:.1f}× the time of `numpy.exp`", "at most 30×", ratio <= 30)

    delta_sq, budget = problem(10**4)
    theirs = []
    ratio = best_time(lambda: theirs.append(with_cvxpy(delta_sq, budget)), 2) / best_time(
        lambda: mixlane.allocate(delta_sq, budget), 20
    )
    gain = bits(mixlane.allocate(delta_sq, budget)).sum() / bits(theirs[0]).sum() - 1
    yield Row(
        "`allocate`, 10⁴ steps",
        f"{ratio:,.0f}× as fast as cvxpy with {PIECES} pieces, {gain:.2%} more entropy",
        "at least 1,000×, no less entropy",
        ratio >= 1000 and gain >= 0,
    )
