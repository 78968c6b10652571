import numpy as np
import pytest
from scenes import binary_bits, counted_entropy

import mixlane

STEPS, GAP, NU = 200_000, 10.0, 0.1
COST = 2 * GAP**2 * NU * (1 - NU)


def ours(phi):
    result = mixlane.obfuscate_pair(np.zeros(STEPS), np.full(STEPS, GAP), STEPS * COST, phi, seed=1)
    assert result.entropy_bits / STEPS == pytest.approx(binary_bits(NU))
    assert result.expected_distortion / STEPS == pytest.approx(COST)
    return result.messages[:, :, 0], result.alice_first


def as_printed(phi):
    """Algorithm 1 of the paper, line by line."""
    r1, r2 = np.random.default_rng(1).random((2, STEPS))
    alpha, alice_first = (phi + NU - 1) / (2 * NU - 1), r1 <= phi
    chance = np.where(alice_first, NU * alpha / phi, (1 - NU) * alpha / (1 - phi))
    pull = 0.5 + (0.5 - NU) * np.sign(chance - r2)
    messages = np.column_stack((pull * GAP, GAP - pull * GAP))
    return np.where(alice_first[:, None], messages, messages[:, ::-1]), alice_first


def check_promise(messages, alice_first, phi):
    true = np.where(alice_first[:, None], [0.0, GAP], [GAP, 0.0])
    assert np.square(messages - true).sum(axis=1).mean() == pytest.approx(COST, rel=0.02)
    assert counted_entropy(alice_first, messages) == pytest.approx(binary_bits(NU), abs=0.007)
    assert alice_first.mean() == pytest.approx(phi, abs=0.005)


@pytest.mark.parametrize("phi", [0.5, 0.3, 0.8])
def test_sampled_outputs_keep_the_promise(phi):
    check_promise(*ours(phi), phi)


@pytest.mark.parametrize("phi", [0.5, 0.3, 0.8])
def test_the_printed_algorithm_fails_the_same_check(phi):
    with pytest.raises(AssertionError):
        check_promise(*as_printed(phi), phi)


def test_the_points_are_the_same_bits_whoever_sends_them():
    alice, bob = np.random.default_rng(0).normal(0, 3, (2, 500, 3))
    first, *others = (mixlane.obfuscate_pair(alice, bob, 3000.0, seed=seed) for seed in (1, 2, None, None))
    for other in others:
        assert np.sort(other.messages, axis=1).tobytes() == np.sort(first.messages, axis=1).tobytes()
    assert not np.array_equal(others[1].alice_first, others[2].alice_first)
    assert np.array_equal(mixlane.obfuscate_pair(alice, bob, 3000.0, seed=1).messages, first.messages)


def test_merged_points_are_one_point():
    result = mixlane.obfuscate_pair([0.1, 0.3], [0.7, 1e-3], 100.0)
    assert np.array_equal(result.messages[:, 0], result.messages[:, 1])
    assert result.entropy_bits == pytest.approx(2.0)


@pytest.mark.parametrize("phi", [0.0, 1.0])
def test_a_fixed_order_gives_nothing_and_costs_nothing(phi):
    result = mixlane.obfuscate_pair([1.0, 2.0], [3.0, 5.0], 9.0, phi)
    assert (result.entropy_bits, result.expected_distortion) == (0.0, 0.0)
    assert result.messages[:, 1 - int(phi), 0].tolist() == [1.0, 2.0]


def test_trips_of_different_shapes_are_refused():
    with pytest.raises(mixlane.InputError, match=r"shape \(2,\) and bob \(3,\)"):
        mixlane.obfuscate_pair([1, 2], [1, 2, 3], 1.0)
