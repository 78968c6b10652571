import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from platoons import share_of_optimum
from scenes import binary_bits, counted_entropy

import mixlane
from mixlane import OnlineObfuscator, Profile


def drive(online, alice, bob):
    return np.array([online.step(a, b) for a, b in zip(alice, bob, strict=True)])


def test_a_profile_from_one_real_trip_serves_another(data):
    assert share_of_optimum(data / "openacc", "dynamic_part5.csv") >= 0.9


@given(
    exponents=st.lists(st.floats(-9, 9), min_size=1, max_size=40),
    usual=st.floats(-6, 6),
    budget=st.floats(0, 1e6),
    steps=st.integers(0, 60),
    phi=st.floats(0, 1),
)
def test_the_budget_holds_on_any_trip(exponents, usual, budget, steps, phi):
    online, spent = OnlineObfuscator(Profile.fit([0], [10**usual]), budget, steps, phi, seed=0), 0.0
    for gap in 10.0 ** np.array(exponents):
        nu = online.step(0.0, gap).min() / gap
        spent += 2 * gap**2 * nu * (1 - nu)
        assert online.expected_distortion <= budget
    assert spent == pytest.approx(online.expected_distortion, rel=1e-9, abs=1e-200)


def test_steps_depend_on_neither_the_future_nor_the_draws():
    alice, bob = np.random.default_rng(0).normal(0, 5, (2, 60, 2))
    one, other = (OnlineObfuscator(Profile.typical(), 500.0, 60, seed=seed) for seed in (1, 2))
    whole, half = drive(one, alice, bob), drive(other, alice[:30], bob[:30])
    assert np.sort(whole[:30], axis=1).tobytes() == np.sort(half, axis=1).tobytes()
    assert not np.array_equal(whole[:30], half)


def test_a_trip_just_like_its_profile_keeps_the_promise_and_reaches_the_optimum():
    steps = 4000
    online, heard, secrets = (
        OnlineObfuscator(Profile.fit([0], [10]), 18.0 * steps, steps, 0.3, seed=1),
        [],
        [],
    )
    for _ in range(steps):
        heard.append(np.argmin(online.step(0.0, 10.0)))
        secrets.append(online.alice_first)
    assert online.entropy_bits / steps == pytest.approx(binary_bits(0.1), rel=1e-3)
    assert counted_entropy(secrets, heard) == pytest.approx(binary_bits(0.1), abs=0.05)


def test_a_profile_gives_the_price_of_the_offline_optimum():
    gaps = np.random.default_rng(0).uniform(2, 20, 3000)
    nu, delta_sq = mixlane.allocate(2 * gaps**2, 24_000.0), 2 * gaps**2
    some = np.argmin(np.abs(nu - 0.1))
    price = np.log(1 / nu[some] - 1) / (delta_sq[some] * (1 - 2 * nu[some]))
    assert Profile.fit(0 * gaps, gaps).price(24_000.0, 3000) == pytest.approx(price, rel=0.01)


def test_the_best_match_is_the_profile_with_like_gaps():
    gaps = np.random.default_rng(0).uniform(0.8, 1.2, 200)
    profiles = [Profile.fit(0 * gaps, scale * gaps) for scale in (4, 12, 40)]
    assert Profile.best_match(profiles, np.zeros(3), [10, 11, 15]) is profiles[1]
    assert Profile.fit([0], [4]).distance(Profile.fit([0], [16])) == pytest.approx(2)


def test_a_stored_profile_holds_no_positions():
    alice, bob = np.random.default_rng(0).normal(0, 5, (2, 60, 2))
    text = Profile.fit(alice, bob).to_json()
    assert text == Profile.fit(alice[::-1] + 1000, bob[::-1] + 1000).to_json()
    assert Profile.from_json(text) == Profile.fit(alice, bob)
    for change, message in (({"format_version": 99}, "Upgrade"), ({"counts": {"1": -1}}, "damaged")):
        with pytest.raises(mixlane.InputError, match=message):
            Profile.from_json(json.dumps(json.loads(text) | change))
