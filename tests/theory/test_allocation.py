import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import binary_bits
from scipy import optimize

import mixlane

GAPS = np.array([2.0, 4.0, 6.0, 10.0, 20.0])
REFERENCE = [
    (10, 0.5, [0.5, 0.347433683, 0.010447388, 2.47e-6, 0.0], 2.015549450),
    (60, 0.5, [0.5, 0.5, 0.5, 0.199358248, 9.6375e-5], 3.722067503),
    (30, 0.2, [0.2, 0.2, 0.2, 0.064547843, 4.645e-6], 2.511112936),
    (30, 0.1, [0.1, 0.1, 0.1, 0.1, 0.00240579], 1.900377624),
]


@pytest.mark.parametrize(("budget", "phi", "nu", "bits"), REFERENCE)
def test_reference_values(budget, phi, nu, bits):
    assert mixlane.allocate(2 * GAPS**2, budget, phi) == pytest.approx(nu, abs=1e-8)
    assert mixlane.allocate(2 * GAPS**2, budget, 1 - phi) == pytest.approx(nu, abs=1e-8)
    assert mixlane.obfuscate_pair(0 * GAPS, GAPS, budget, phi).entropy_bits == pytest.approx(bits, abs=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_a_general_optimiser_finds_the_same_optimum(seed):
    random = np.random.default_rng(seed)
    delta_sq, phi = 2 * random.uniform(1, 8, 7) ** 2, [0.5, 0.3, 0.85][seed % 3]
    cap = min(phi, 1 - phi)
    budget = random.uniform(0.2, 0.8) * delta_sq.sum() * cap * (1 - cap)
    found = optimize.minimize(
        lambda nu: -binary_bits(nu).sum(),
        np.full(7, 0.01),
        method="SLSQP",
        bounds=[(1e-12, cap)] * 7,
        constraints={"type": "ineq", "fun": lambda nu: budget - delta_sq @ (nu * (1 - nu))},
        options={"ftol": 1e-13, "maxiter": 1000},
    )
    assert binary_bits(mixlane.allocate(delta_sq, budget, phi)).sum() == pytest.approx(-found.fun, abs=1e-6)


@pytest.mark.parametrize(("phi", "price"), [(0.5, 0.07), (0.5, 0.045), (0.3, 0.08), (0.8, 0.1)])
def test_blahut_arimoto_finds_the_same_step(phi, price):
    """The rate-distortion optimum over a grid of every pair of messages, with nothing else assumed."""
    labelled, source = np.array([[0.0, 5.0], [5.0, 0.0]]), np.array([phi, 1 - phi])
    axis = np.linspace(0, 5, 51)
    outputs = np.stack(np.meshgrid(axis, axis), axis=2).reshape(-1, 2)
    error = np.square(labelled[:, None] - outputs).sum(axis=2)
    kernel, heard = np.exp(-price * error), np.full(len(outputs), 1 / len(outputs))
    for _ in range(4000):
        joint = kernel * heard * (source / (kernel @ heard))[:, None]
        heard = np.maximum(joint.sum(axis=0), 1e-200)
    bits = heard @ binary_bits(joint[0] / heard)
    ours = mixlane.obfuscate_pair([0.0], [5.0], (joint * error).sum(), phi).entropy_bits
    assert 0.05 < bits < binary_bits(phi) - 0.01
    assert bits - 1e-9 <= ours <= bits + 2e-3


@given(
    exponents=st.lists(st.floats(-9, 9), min_size=1, max_size=30),
    phi=st.floats(0, 1),
    share=st.floats(1e-12, 1.5),
)
def test_the_budget_is_kept_and_used_for_gaps_of_any_size(exponents, phi, share):
    delta_sq, cap = 2 * 100.0 ** np.array(exponents), min(phi, 1 - phi)
    most = delta_sq.sum() * cap * (1 - cap)
    nu = mixlane.allocate(delta_sq, share * most, phi)
    spent = delta_sq @ (nu * (1 - nu))
    assert ((nu >= 0) & (nu <= cap)).all()
    assert spent <= share * most * (1 + 1e-14)
    assert spent >= 0.999 * min(share, 1) * most or most < 1e-200


def test_edge_cases():
    assert mixlane.allocate([0.0, 8.0], 0.0).tolist() == [0.5, 0.0]
    assert mixlane.allocate([2.0, 8.0], 1e9, 0.7) == pytest.approx([0.3, 0.3])
    assert mixlane.allocate([2.0, 8.0], 5.0, 0.0).tolist() == [0.0, 0.0]
    assert mixlane.allocate([], 5.0).shape == (0,)


def test_long_trips_take_a_short_cut_to_the_same_result():
    delta_sq = 2 * np.random.default_rng(0).uniform(1, 30, 1000) ** 2
    long = mixlane.allocate(np.tile(delta_sq, 600), 600 * 8000.0)
    assert long[-1000:] == pytest.approx(mixlane.allocate(delta_sq, 8000.0), abs=1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1.0, np.nan], 1.0), r"delta_sq\[1\] is nan"),
        (([-1.0], 1.0), r"delta_sq\[0\] is -1"),
        (([1.0], -1.0), "budget is -1"),
        (([1.0], 1.0, 1.5), "phi is 1.5"),
        ((["far"], 1.0), "not an array of numbers"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(mixlane.InputError, match=message):
        mixlane.allocate(*arguments)
