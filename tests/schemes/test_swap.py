"""A pull below 1, and the scheme `swap`."""

import itertools
import math
import re

import numpy as np
import polars as pl
import pytest
from scenes import JUNCTION, STATE, TRUE_STATE, counted_entropy, drifting, read, shifts, standing
from scipy import stats
from typer.testing import CliRunner

import mixlane
from mixlane.cli.app import app

pytestmark = pytest.mark.usefixtures("few_trees")
PAIR, TRIPLE = [(0, 0), (5, 0)], [(0, 0), (4, 1), (9, 0)]


def joint(pull):
    return mixlane.Scheme.named("joint", pull=pull)


@pytest.fixture(scope="module")
def junction():
    table = pl.read_parquet(JUNCTION).filter(pl.col("time").is_between(20, 24))
    return read(table, origin=(48.1, 11.5))


def enumerated(places, points, price):
    """Each way to share out the points, its probability, and its squared error."""
    orders = np.array(list(itertools.permutations(range(len(places)))))
    errors = np.square(points[orders] - places).sum(axis=(1, 2))
    return orders, np.exp(-price * errors) / np.exp(-price * errors).sum(), errors


@pytest.mark.parametrize("pull", [0, 0.5, 0.9])
@pytest.mark.parametrize("places", [PAIR, TRIPLE])
def test_entropy_error_and_points_agree_with_enumeration_and_with_sampled_frequencies(places, pull):
    scans, places = 3000, np.array(places, float)
    run = mixlane.obfuscate(read(standing(places, scans)), 2.0, scheme=joint(pull), seed=1)
    sent = np.empty((scans * len(places), 2))
    sent[np.lexsort((run.key["vehicle_index"], run.key["time"])).argsort()] = run.messages.select("x", "y")
    points = np.unique(sent, axis=0)
    orders, chances, errors = enumerated(places, points, run.key["price"][0])
    assert run.summary["entropy_bits"] / scans == pytest.approx(stats.entropy(chances, base=2), rel=1e-9)
    assert run.summary["rms_expected"] ** 2 * len(places) == pytest.approx(chances @ errors, rel=1e-9)
    assert run.summary["rms_expected"] == pytest.approx(2.0, rel=1e-6)
    means = np.tensordot(chances, places[orders.argsort(axis=1)], 1)
    assert points == pytest.approx(places + pull * (means - places), abs=1e-4)

    drawn = np.searchsorted(points[:, 0], sent[:, 0]).reshape(scans, 1, -1)
    counts = (drawn == orders).all(axis=2).sum(axis=0)
    assert counts.sum() == scans
    assert min(stats.binomtest(n, scans, p).pvalue for n, p in zip(counts, chances, strict=True)) > 0.001


@pytest.mark.parametrize("phi", [0.3, 0.9])
def test_with_a_biased_order_the_counted_entropy_is_the_promised_one(phi):
    scans = 9000
    run = mixlane.obfuscate(read(standing(PAIR, scans)), 2.0, scheme="swap", phi=phi, seed=1)
    senders = run.key["vehicle_index"].to_numpy().reshape(scans, 2)
    counted = counted_entropy(senders, run.messages["x"].to_numpy())
    assert counted == pytest.approx(run.summary["entropy_bits"] / scans, abs=0.025)
    assert (senders[:, 0] == 0).mean() == pytest.approx(phi, abs=0.015)


@pytest.mark.parametrize(
    ("rms", "bits"),
    [
        (1, (0.108, 0.103, 0.097)),
        (2, (0.266, 0.254, 0.238)),
        (3, (0.435, 0.414, 0.386)),
        (5, (0.766, 0.724, 0.669)),
    ],
)
def test_bits_on_a_real_motorway_by_pull(data, rms, bits):
    traffic = mixlane.read(data / "ngsim/us101.csv")
    runs = (mixlane.obfuscate(traffic, rms, scheme=joint(pull)) for pull in (1, 0.5, 0))
    assert [run.summary["entropy_bits_per_message"] for run in runs] == pytest.approx(bits, abs=0.01)


def bits_by_scan(table, columns):
    rows = table.select("time", *columns).to_numpy(order="c").view(np.int64)
    return rows[np.lexsort(rows.T)].tobytes()


@pytest.mark.parametrize(
    "options",
    [
        {"rms": 3, "tau": 0.7},
        {"rms": 3, "tau": 3.0, "phi": 0.3},
        {"rms": 3, "tau": 0.3, "max_shift": 4.0},
        {"target_bits": 0.3, "tau": 0.7},
        {"rms": 3, "tau": 0.7, "profile": mixlane.Profile.typical()},
        {"rms": 3, "tau": 0.7, "adoption": 0.6},
    ],
)
def test_swap_sends_the_true_states_bit_for_bit_and_passes_its_audit(options):
    table = drifting(2, 12, 20, side=15).with_columns(ax=(pl.col("x") / 7).sin(), ay=-0.0)
    run = mixlane.obfuscate(read(table), scheme="swap", seed=1, **options)
    assert bits_by_scan(run.messages, [*STATE, "ax", "ay"]) == bits_by_scan(
        run.key, [*TRUE_STATE, "true_ax", "true_ay"]
    )
    assert 0.0 < shifts(run).max() <= options.get("max_shift", 25.0)
    assert run.summary["rms_expected"] <= options.get("rms", math.inf)
    result = mixlane.audit(run)
    assert result["mismatches"] == []
    assert result["entropy_bits_measured"] > 0.5 * run.summary["entropy_bits"] > 5


@pytest.mark.parametrize("format", ["csv", "pcap"])
def test_to_receivers_and_trackers_swap_is_no_defence_at_all(junction, format, tmp_path):
    results, heard = [], []
    for name in ("none", "swap"):
        run = mixlane.obfuscate(
            junction, 4.0, scheme=name, tau=0.7, seed=1, out=tmp_path / name, format=format
        )
        results.append(mixlane.audit(run))
        heard.append((tmp_path / name / f"public/messages.{format}").read_bytes())
    none, swap = results
    assert heard[0] == heard[1]
    assert swap["mismatches"] == []
    assert swap["senders_guessed"] < 0.9
    assert none["warnings_due"] > 0
    same = [key for key in none if "warnings" in key and "outsider" not in key]
    same += ["gospa_m", "followed_end_to_end", "traceability_by_place"]
    assert {key: swap[key] for key in same} == {key: none[key] for key in same}


def test_the_audit_knows_the_pull_and_notices_another(junction, tmp_path):
    mixlane.obfuscate(junction, 3.0, scheme=joint(0.5), seed=1, out=tmp_path)
    assert mixlane.audit(tmp_path)["mismatches"] == []
    summary = tmp_path / "summary.json"
    summary.write_text(summary.read_text().replace('"pull": 0.5', '"pull": 0.4'))
    assert "not what this scheme sends" in " ".join(mixlane.audit(tmp_path)["mismatches"])


def test_below_full_pull_nobody_mixes_beyond_the_shift_limit():
    traffic = read(standing([(0, 0), (6, 0)], 3))
    bits = [
        mixlane.obfuscate(traffic, 50.0, scheme=joint(pull), max_shift=5.0).summary["entropy_bits"]
        for pull in (0, 0.9, 1)
    ]
    assert bits == pytest.approx([0, 0, 3])


@pytest.mark.parametrize("pull", [-0.1, 1.5, math.nan, "half", None])
def test_a_bad_pull_is_refused(pull):
    with pytest.raises(mixlane.InputError, match="The parameter pull of joint"):
        joint(pull)


def test_a_fleet_with_no_pull_sends_the_true_states_and_changes_no_warning(junction):
    run = mixlane.obfuscate(junction, 4.0, scheme=mixlane.Scheme.named("fleet", pull=0), tau=0.7, seed=1)
    assert bits_by_scan(run.messages, STATE) == bits_by_scan(run.key, TRUE_STATE)
    result = mixlane.audit(run)
    assert result["mismatches"] == [] and result["senders_guessed"] < 0.9
    assert result["followed_end_to_end"] == 1.0
    assert {result[key] for key in result if key.endswith(("warnings_missed", "warnings_false"))} == {0, None}


def test_swapped_states_from_elsewhere_change_no_warning_either(junction):
    run = mixlane.obfuscate(junction, 4.0, scheme="swap", seed=1)
    table = run.messages.select("time", *STATE, vehicle=run.key["vehicle"])
    truth = junction.to_frame().select("time", "vehicle", *STATE)
    result = mixlane.audit(table, truth=truth)
    assert (result["warnings_missed"], result["warnings_false"], result["followed_end_to_end"]) == (0, 0, 1.0)
    assert mixlane.audit(table.with_columns(pl.col("x") + 0.5), truth=truth)["warnings_false"] > 100


@pytest.mark.parametrize("scheme", [["swap"], ["fleet", "--set", "pull=0"], ["joint", "--set", "pull=0.5"]])
def test_the_bits_are_never_shown_without_a_word_on_tracking(scheme, tmp_path):
    drifting(0, 4, 30, side=9).write_csv(tmp_path / "trace.csv")
    run = ["obfuscate", str(tmp_path / "trace.csv"), "--rms", "2", "-o", str(tmp_path / "run"), "--scheme"]
    made, audited = (CliRunner().invoke(app, one) for one in ([*run, *scheme], ["audit", run[5]]))
    assert re.search(
        "bits per message.*\n.*\n *Trips followed .*as many as under the scheme none", made.stdout
    )
    assert re.search("Followed from first to last message +100%", audited.stdout)
    for notes in (mixlane.Run.open(run[5]).summary["notes"], mixlane.audit(run[5])["notes"]):
        assert "as many trips as under the scheme none" in notes[0]
