import math

import numpy as np
import polars as pl
import pytest
from scenes import JUNCTION, STATE, TRUE_STATE, counted_entropy, drifting, frame, read, shifts, standing
from uncut import share_of_uncut

import mixlane

REFERENCE = [
    ([(0, 0), (4, 0), (8, 0)], 12, 0.052666, [(0.8377, 0), (4, 0), (7.1623, 0)], 1.455245),
    (
        [(0, 0), (3, 0), (7, 0), (12, 0)],
        16,
        0.047679,
        [(1.8737, 0), (1.8737, 0), (6.6364, 0), (11.6162, 0)],
        2.133218,
    ),
    (
        [(0, 0), (7, 0), (1, 3.5), (9, 3.5)],
        16,
        0.055136,
        [(0.5419, 1.7382), (0.5419, 1.7382), (7.9581, 1.7618), (7.9581, 1.7618)],
        2.117183,
    ),
]


@pytest.fixture(scope="module")
def junction():
    return mixlane.read(JUNCTION)


@pytest.mark.parametrize(("places", "distortion", "price", "points", "bits"), REFERENCE)
def test_reference_values(places, distortion, price, points, bits):
    run = mixlane.obfuscate(read(standing(places, 1)), math.sqrt(distortion / len(places)))
    assert run.summary["entropy_bits"] == pytest.approx(bits, abs=1e-6)
    assert run.key["price"][0] == pytest.approx(price, abs=1e-6)
    assert run.messages.sort("x").select("x", "y").to_numpy() == pytest.approx(np.array(points), abs=1e-4)


@pytest.mark.parametrize("size", [2, 5, 12])
def test_equal_states_mix_fully_for_nothing(size):
    summary = mixlane.obfuscate(read(standing([(5, 5)] * size, 1)), 0.0, group_size=12).summary
    assert summary["entropy_bits"] == pytest.approx(math.log2(math.factorial(size)))
    assert summary["rms_realised"] == 0.0


@pytest.mark.parametrize(("group_size", "phi"), [(2, 0.5), (6, 0.5), (6, 0.3), (2, 0.9)])
def test_two_vehicles_reproduce_obfuscate_pair(group_size, phi):
    table = drifting(3, 2, 40, side=8)
    alice, bob = (table[k::2].select(STATE).to_numpy() for k in range(2))
    pair = mixlane.obfuscate_pair(alice, bob, 80 * 1.2**2, phi)
    run = mixlane.obfuscate(read(table), 1.2, group_size=group_size, phi=phi)
    sent = run.messages.select(STATE).to_numpy().reshape(-1, 2, 4)
    assert run.summary["entropy_bits"] == pytest.approx(pair.entropy_bits, rel=1e-6)
    assert np.sort(sent, axis=1) == pytest.approx(np.sort(pair.messages, axis=1), abs=1e-4)
    assert any("in pairs" in note for note in run.summary["notes"]) == (group_size > 2 and phi != 0.5)


@pytest.mark.parametrize(
    ("places", "options"),
    [
        (REFERENCE[0][0], {}),
        (REFERENCE[1][0], {}),
        (REFERENCE[2][0], {}),
        (REFERENCE[0][0], {"max_shift": 3.5}),
        ([(0, 0), (10, 0)], {"phi": 0.3}),
        ([(0, 0), (10, 0)], {"phi": 0.8}),
        ([(0, 0), (6, 0)], {"max_shift": 4.0}),
    ],
)
def test_entropy_counted_from_the_output_files_matches_the_summary(places, options, tmp_path):
    scans = 40_000
    summary = mixlane.obfuscate(read(standing(places, scans)), 2.0, seed=1, out=tmp_path, **options).summary
    messages, key = (pl.read_csv(tmp_path / name) for name in ("public/messages.csv", "private/key.csv"))
    senders = key["vehicle"].str.slice(3).cast(int).to_numpy().reshape(scans, -1)
    # Scans that lie on a jump in the price differ in the sixth digit, whoever sends.
    heard = messages.select(STATE).to_numpy().round(2)
    assert counted_entropy(senders, heard) == pytest.approx(summary["entropy_bits"] / scans, abs=0.025)
    error = np.square(messages.select(STATE).to_numpy() - key.select(TRUE_STATE).to_numpy()).sum(axis=1)
    assert math.sqrt(error.mean()) == pytest.approx(summary["rms_realised"])
    assert summary["rms_realised"] == pytest.approx(summary["rms_expected"], rel=0.02)


@pytest.mark.parametrize(
    "options", [{}, {"group_size": 2}, {"phi": 0.3}, {"profile": mixlane.Profile.typical()}]
)
def test_the_points_of_a_scan_are_the_same_bits_for_any_seed(options):
    traffic = read(drifting(1, 15, 30))
    runs = [mixlane.obfuscate(traffic, 2.0, seed=seed, **options) for seed in (1, 2, None, None)]
    assert len({run.messages.sort(pl.all()).to_numpy().tobytes() for run in runs}) == 1
    assert not runs[2].key.equals(runs[3].key)


@pytest.mark.parametrize(
    ("group_size", "rms", "least"), [(2, 2, 0.23), (2, 3, 0.34), (6, 2, 0.26), (6, 3, 0.43)]
)
def test_bits_on_a_real_motorway(data, group_size, rms, least):
    summary = mixlane.obfuscate(mixlane.read(data / "ngsim/us101.csv"), rms, group_size=group_size).summary
    assert summary["entropy_bits_per_message"] >= least
    assert 0.999 * rms**2 <= summary["rms_expected"] ** 2 <= rms**2


def test_groups_never_give_less_than_pairs_on_a_real_motorway(data):
    traffic = mixlane.read(data / "ngsim/us101.csv")
    for rms in (0.01, 0.1, 0.25, 0.5, 1, 1.5, 4, 8, 50):
        pairs, groups = (
            mixlane.obfuscate(traffic, rms, group_size=k).summary["entropy_bits"] for k in (2, 6)
        )
        assert groups >= pairs * (1 - 1e-6)


def test_cutting_twelve_neighbours_loses_little(junction):
    assert share_of_uncut(junction, scenes=6) >= 0.93


def test_cutting_twelve_real_neighbours_loses_little(data):
    assert share_of_uncut(mixlane.read(data / "ngsim/us101.csv"), scenes=6) >= 0.93


def test_saturation_is_said():
    summary = mixlane.obfuscate(read(standing([(0, 0), (4, 0), (500, 0)], 5)), 100.0).summary
    assert summary["saturated"]
    assert "saturated" in summary["notes"][0]
    assert summary["entropy_bits"] == pytest.approx(5.0)
    assert summary["rms_expected"] == pytest.approx(math.sqrt(8 / 3))
    assert summary["no_cover"] == {"alone": 1}


def test_target_bits_finds_the_least_error(junction):
    summary = mixlane.obfuscate(junction, target_bits=0.25).summary
    assert 0.25 <= summary["entropy_bits_per_message"] < 0.2503
    assert (
        mixlane.obfuscate(junction, 0.995 * summary["rms_expected"]).summary["entropy_bits_per_message"]
        < 0.25
    )
    with pytest.raises(mixlane.InputError, match=r"No error reaches 0\.6 bits .* The most is 0\.5,"):
        mixlane.obfuscate(read(standing([(0, 0), (4, 0)], 3)), target_bits=0.6)


def test_a_profile_sets_prices_without_looking_ahead(junction):
    table, profile = junction.to_frame(), mixlane.Profile.typical()
    whole, start = (
        mixlane.obfuscate(read(part), 2.0, profile=profile, seed=1)
        for part in (table, table.filter(pl.col("time") < 9))
    )
    assert whole.messages.head(len(start.messages)).equals(start.messages)
    assert max(whole.summary["rms_expected"], start.summary["rms_expected"]) <= 2.0
    assert whole.summary["entropy_bits"] > 0.85 * mixlane.obfuscate(junction, 2.0).summary["entropy_bits"]


def test_accelerations_are_part_of_the_state():
    table = standing([(0, 0), (0, 0)], 4).with_columns(ax=pl.Series([0.0, 4.0] * 4), ay=0.0)
    run = mixlane.obfuscate(read(table), 5.0, tau=2.0)
    assert run.messages["ax"].to_list() == [2.0] * 8
    assert run.summary["rms_expected"] == pytest.approx(2.0 * 2.0**2 / 2)


def test_vehicles_beyond_twice_the_shift_limit_never_mix():
    run = mixlane.obfuscate(read(frame([[(0, 0), (10.1, 0)]] * 3)), 50.0, max_shift=5.0)
    assert run.summary["entropy_bits"] == shifts(run).max() == 0.0
