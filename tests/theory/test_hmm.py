from collections import defaultdict
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mixlane
from mixlane import hmm

STAY = [[0.9, 0.1], [0.1, 0.9]]


def random_model(seed, phi):
    random = np.random.default_rng(seed)
    channel = hmm.Channel(random.normal(size=(3, 2)), random.dirichlet(np.full(3, 0.5), (4, 2)))
    transitions, start = random.dirichlet(np.full(4, 0.4), 4), random.dirichlet(np.ones(4))
    return hmm.Model([0, 2], [1, 2], transitions, start=start, phi=phi, channel=channel)


def every_trip(model, steps):
    """Hidden states, labels, observable states, and their probability."""
    emission = model.channel.probabilities * np.array([model.phi, 1 - model.phi])[:, None]
    for trip in product(np.argwhere(emission).tolist(), repeat=steps):
        states, labels, heard = zip(*trip, strict=True)
        moves = model.start[states[0]] * model.transitions[states[:-1], states[1:]].prod()
        yield states, labels, heard, moves * emission[states, labels, heard].prod()


def entropy_of(trips, *parts):
    chances = defaultdict(float)
    for trip in trips:
        chances[tuple(trip[part] for part in parts)] += trip[3]
    return stats.entropy(list(chances.values()), base=2)


def test_reference_values():
    model = hmm.Model([0, 1], [0, 1], (STAY, STAY))
    assert model.lower_bound(3) == pytest.approx(1.5)
    assert model.entropy(3) == (pytest.approx(2.257914, abs=1e-6), 0.0)
    assert model.stepwise_sum(3) == pytest.approx(3.0)
    worst = model.worst_case(3)
    assert (worst.rho.tolist(), worst.bits) == ([0, 1, 0, 0], 0.0)


def test_entropies_distributions_and_posteriors_agree_with_enumeration():
    model = random_model(0, 0.3)
    trips = list(every_trip(model, 3))
    assert model.entropy(3).bits == pytest.approx(entropy_of(trips, 1, 2) - entropy_of(trips, 2))
    assert model.lower_bound(3) == pytest.approx(entropy_of(trips, 0, 1, 2) - entropy_of(trips, 0, 2))
    assert model.rho(3)[2] == pytest.approx(np.bincount([t[0][2] for t in trips], [t[3] for t in trips]))
    alike = [trip for trip in trips if trip[2] == (2, 0, 1)]
    expected = np.average([np.equal(t[1], 0) for t in alike], axis=0, weights=[t[3] for t in alike])
    assert model.posteriors(model.channel.messages[[2, 0, 1]]) == pytest.approx(expected)


def test_the_estimate_agrees_with_the_exact_figure():
    model = random_model(1, 0.5)
    estimate = model.entropy(5, trips=20_000, seed=1)
    assert 0 < estimate.standard_error < 0.02
    assert estimate.bits == pytest.approx(model.entropy(5).bits, abs=4 * estimate.standard_error)
    long = model.entropy(200, seed=1)
    assert long.standard_error > 0
    assert model.lower_bound(200) < long.bits < model.stepwise_sum(200) + 4 * long.standard_error


@pytest.mark.parametrize("phi", [0.5, 0.2, 0.9])
def test_the_optimal_channel_is_the_pair_mechanism(phi):
    """Bob steps through five gaps in turn, so the trip is known."""
    gaps, cycle = [2, 4, 6, 10, 20], np.roll(np.eye(5), 1, axis=1)
    model = hmm.Model([0], gaps, cycle, start=np.eye(5)[0], phi=phi).with_optimal_channel(30, 5)
    assert model.lower_bound(5) == pytest.approx(mixlane.obfuscate_pair([0] * 5, gaps, 30, phi).entropy_bits)
    assert model.expected_distortion(5) == pytest.approx(30)


def test_samples_follow_the_model():
    model = hmm.Model([0, 3], [0, 3], (STAY, STAY), phi=0.3).with_optimal_channel(20_000, 20_000)
    trip = model.sample(20_000, seed=1)
    labelled = np.where(trip.alice_first[:, None, None], trip.states, trip.states[:, ::-1])
    assert trip.alice_first.mean() == pytest.approx(0.3, abs=0.012)
    assert (np.diff(trip.states, axis=0) == 0).mean() == pytest.approx(0.9, abs=0.006)
    assert np.square(trip.messages - labelled).sum() == pytest.approx(20_000, rel=0.08)
    assert model.posteriors(trip.messages).mean() == pytest.approx(0.3, abs=0.012)


@given(
    seed=st.integers(0, 10**6),
    phi=st.floats(0, 1),
    steps=st.integers(1, 4),
    budget=st.none() | st.floats(0, 5),
)
def test_the_figures_keep_their_order(seed, phi, steps, budget):
    model = random_model(seed, phi)
    if budget is not None:
        model = model.with_optimal_channel(budget, steps)
        assert model.expected_distortion(steps) <= budget + 1e-9
    figures = model.worst_case(steps).bits, model.lower_bound(steps), model.entropy(steps).bits
    assert (np.diff([*figures, model.stepwise_sum(steps)]) >= -1e-9).all()


def test_bad_models_are_named():
    with pytest.raises(mixlane.InputError, match=r"transitions\[1\]\[0\] sums to 0.7"):
        hmm.Model([0, 1], [0, 1], (STAY, [[0.6, 0.1], [0.5, 0.5]]))
    with pytest.raises(mixlane.InputError, match=r"shape \(4, 4\)"):
        hmm.Model([0, 1], [0, 1], STAY)
    with pytest.raises(mixlane.InputError, match=r"messages\[1\] is not an observable state"):
        hmm.Model([0, 1], [0, 1], (STAY, STAY)).posteriors([[0, 1], [0, 7]])
    with pytest.raises(mixlane.InputError, match=r"messages\[1\] cannot follow"):
        hmm.Model([0, 1], [0, 1], np.eye(4)).posteriors([[0, 0], [1, 1]])
