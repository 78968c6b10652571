import math
from itertools import permutations

import numpy as np
import pytest
from scipy import stats

from mixlane._numeric.elementary import exp_minus
from mixlane.theory.group import compute_marginals, compute_weights, new_workspace, optimise_points
from mixlane.theory.permanent import sample


def loaded(states, points):
    work = new_workspace(*states.shape)
    work.states[:], work.points[:] = states, points
    return work


def enumerated(states, points, price, limit):
    """Every assignment, its weight and its squared error."""
    squared = np.square(states[:, None] - points).sum(axis=2)
    assignments = np.array(list(permutations(range(len(states)))))
    errors = squared[np.arange(len(states)), assignments]
    return (
        assignments,
        np.exp(-price * errors.sum(axis=1)) * (errors <= limit**2).all(axis=1),
        errors.sum(axis=1),
    )


def scene(size):
    random = np.random.default_rng(size)
    states = random.uniform(0, 10, (size, 2))
    return states, states + random.uniform(-1, 1, (size, 2))


@pytest.mark.parametrize("limit", [math.inf, 6.0])
@pytest.mark.parametrize("size", range(2, 8))
def test_permanent_marginals_and_entropy_agree_with_enumeration(size, limit):
    states, points = scene(size)
    assignments, weights, errors = enumerated(states, points, 0.05, limit)
    chances, work = weights / weights.sum(), loaded(states, points)
    permanent = compute_weights(work, size, 0.05, limit)
    compute_marginals(work, size)
    assert permanent == pytest.approx(weights.sum(), rel=1e-12)
    expected = np.array([np.bincount(sent, chances, size) for sent in assignments.T])
    assert work.marginals == pytest.approx(expected, abs=1e-12)
    assert math.log(permanent) + 0.05 * chances @ errors == pytest.approx(stats.entropy(chances), abs=1e-11)


def test_sampled_permutations_fit_their_distribution():
    states, points = scene(4)
    assignments, weights, _ = enumerated(states, points, 0.02, 5.0)
    work, chosen = loaded(states, points), np.empty((40_000, 4), np.int64)
    compute_weights(work, 4, 0.02, 5.0)
    for draws, row in zip(np.random.default_rng(0).random(chosen.shape), chosen, strict=True):
        sample(work.weights, 4, work.forward, draws, row)
    counts, allowed = (chosen[:, None] == assignments).all(axis=2).sum(axis=0), weights > 0
    assert 4 < allowed.sum() < 24
    assert counts[allowed].sum() == len(chosen)
    assert stats.chisquare(counts[allowed], weights[allowed] / weights.sum() * len(chosen)).pvalue > 0.001


@pytest.mark.parametrize("price", [1e-200, 1e-9, 1e-2, 1.0, 1e3, 1e200])
def test_no_price_underflows(price):
    states = scene(12)[0] * 2
    work = loaded(states, states)
    assert 1.0 <= optimise_points(work, 12, price, 25.0, 1e-6, 1.0) <= math.factorial(12) * (1 + 1e-12)
    assert np.isfinite(work.points).all()


def test_our_exponential_is_right_to_rounding():
    values = np.concatenate((np.linspace(0, 699, 2000), np.logspace(-18, 0, 200)))
    assert [exp_minus(value) for value in values] == pytest.approx(np.exp(-values), rel=1e-15, abs=0)
