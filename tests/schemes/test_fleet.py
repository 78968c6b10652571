"""The scheme ``fleet``, against brute force and against its own audit."""

import itertools
import json

import numpy as np
import polars as pl
import pytest
from scenes import JUNCTION, STATE, TRUE_STATE, counted_entropy, drifting, read, shifts, standing

import mixlane
from mixlane._numeric.randomness import Randomness
from mixlane.metrics.entropy import Eavesdropper
from mixlane.metrics.leaks.check import LeakCheck
from mixlane.runs.ground_truth import read_ground_truth
from mixlane.schemes.sending import Work
from mixlane.theory.fleet import plan_group, remaining_entropy
from mixlane.theory.group import new_workspace
from mixlane.traffic.table import Trace


def fleet(**parameters):
    return mixlane.Scheme.named("fleet", **parameters)


@pytest.fixture(scope="module")
def junction():
    return read(pl.read_parquet(JUNCTION).filter(pl.col("time") < 30), origin=(48, 11))


def entropy_audit(run):
    """The part of the audit that checks bits and bytes, without the trackers."""
    eavesdropper, leaks = Eavesdropper(run.info), LeakCheck(run)
    for batch in read_ground_truth(run):
        eavesdropper.add(batch)
        leaks.add(batch, eavesdropper.exact_states(batch))
    return eavesdropper.result(leaks.result().mismatches)


def brute_force(states, points, prices):
    """The entropy and each car's expected error, from every permutation."""
    orders = np.array(list(itertools.permutations(range(len(states)))))
    errors = np.square(states - points[orders]).sum(axis=2)
    chance = np.exp(-errors @ prices)
    chance /= chance.sum()
    return -(chance * np.log(chance)).sum(), chance @ errors


@pytest.mark.parametrize(("seed", "pull"), list(enumerate([1.0, 1.0, 1.0, 0.5, 0.0])))
def test_a_plan_has_the_entropy_and_costs_of_brute_force_and_everyone_can_pay(seed, pull):
    random, work, costs = np.random.default_rng(seed), new_workspace(5, 4), np.empty(5)
    work.states[:] = states = random.normal(0, 2.5, (5, 4))
    prices, balances = random.uniform(0.01, 0.05, 5), np.array([3.0, 10, 100, 100, 1000])
    nats = plan_group(work, 5, prices, balances, 100.0, pull, costs)
    points, expected = work.points.copy(), brute_force(states, work.points, prices)
    assert nats == pytest.approx(expected[0]) and nats > 0.5
    assert costs == pytest.approx(expected[1]) and (costs <= balances).all()

    chosen, sent = random.permutation(5), np.array([True, False, True, True, False])
    left = remaining_entropy(work, 5, prices, 100.0, chosen, sent)
    assert left == pytest.approx(brute_force(states[sent], points[chosen[sent]], prices[sent])[0])


@pytest.mark.parametrize("loss", [0.0, 0.3])
def test_every_car_is_within_its_own_budget_at_every_moment(junction, loss):
    trace = Trace(junction)
    scans = trace.scans(0, len(trace.time))
    sent = fleet(rms=2, radio_loss=loss).sender(Work(trace)).send(scans, Randomness.from_seed(1))
    left = pl.DataFrame({"car": scans.vehicle, "left": 4.0 - sent.cost})
    assert left.select(pl.col("left").cum_sum().over("car").min()).item() >= 0.0
    error = np.square(sent.state - scans.state[sent.sender]).sum(axis=1)
    assert error.mean() == pytest.approx(sent.cost.mean(), rel=0.1) and sent.cost.mean() > 1.0


def test_the_bits_are_those_that_counting_gives_when_answers_are_lost():
    """With a vast budget, three cars merge. Two who get the answer then keep 1 bit, and three log₂ 6."""
    run = mixlane.obfuscate(read(standing([(0, 0), (2, 0), (0, 3)], 6000)), 20, scheme=fleet(radio_loss=0.2))
    moved = (shifts(run) > 0).reshape(-1, 3)
    assert set(moved.sum(axis=1)) == {0, 1, 2, 3}
    assert run.summary["entropy_bits"] == pytest.approx(np.log2([1, 1, 2, 6])[moved.sum(axis=1)].sum(), 1e-3)
    heard = run.messages.select("x", "y").to_numpy().round(1).reshape(-1, 6)
    counted = counted_entropy(run.key["vehicle_index"].to_numpy().reshape(-1, 3), heard)
    assert run.summary["entropy_bits"] / 6000 == pytest.approx(counted, rel=0.03)


@pytest.mark.parametrize(("format", "pull"), [("csv", 1), ("pcap", 1), ("csv", 0), ("pcap", 0.5)])
def test_a_run_with_losses_passes_its_audit(junction, format, pull, tmp_path):
    options = {
        "scheme": fleet(radio_loss=0.2, pull=pull),
        "max_shift": 9,
        "tau": 0.7,
        "seed": 1,
        "format": format,
    }
    run = mixlane.obfuscate(junction, 3, out=tmp_path / "run", **options)
    result = entropy_audit(run)
    assert result["mismatches"] == [] and result["entropy_estimated_share"] == 0
    assert result["entropy_bits_measured"] == pytest.approx(run.summary["entropy_bits"], rel=0.05)
    assert shifts(run).max() <= 9


def test_the_audit_finds_a_moved_message_an_overspent_budget_and_a_damaged_summary(junction, tmp_path):
    run = mixlane.obfuscate(junction, 3, scheme="fleet", seed=1)
    moved = run.messages.with_columns(pl.col("vx") + 1e-9 * (run.key["vehicle_index"] == 3))
    tables = {"messages": moved, "key": run.key, "vehicles": run.vehicles}
    assert not entropy_audit(mixlane.Run(run.summary, tables))["consistent"]
    summary, tables = json.loads(json.dumps(run.summary)), tables | {"messages": run.messages}
    summary["mechanism"]["income"] = 4.0
    assert not entropy_audit(mixlane.Run(summary, tables))["consistent"]
    summary["mechanism"]["radio_loss"] = "none"
    with pytest.raises(mixlane.InputError, match="no usable `mechanism`"):
        entropy_audit(mixlane.Run(summary, tables))


def test_chunks_change_nothing_and_the_future_changes_nothing(junction):
    options = {"scheme": fleet(radio_loss=0.1), "seed": 1}
    whole, cut = (mixlane.obfuscate(junction, 2, chunk_size=size, **options) for size in (10**6, 97))
    assert whole.messages.equals(cut.messages) and whole.summary == cut.summary
    table = drifting(0, 12, 60)
    long, short = (mixlane.obfuscate(read(part), 2, **options) for part in (table, table.head(12 * 35)))
    assert long.messages.head(12 * 35).equals(short.messages)


def test_it_keeps_most_of_the_bits_of_joint_and_most_of_those_under_loss(junction):
    joint, clear, lossy = (
        mixlane.obfuscate(junction, 3, scheme=scheme, seed=1).summary["entropy_bits"]
        for scheme in ("joint", fleet(), fleet(radio_loss=0.05))
    )
    assert joint > clear > 0.7 * joint and clear > lossy > 0.75 * clear


@pytest.mark.parametrize("parameters", [{"radio_range_m": 3}, {"radio_loss": 1}, {"rms": 0}])
def test_cars_that_cannot_hear_or_pay_send_their_true_states(parameters):
    run = mixlane.obfuscate(read(standing([(0, 0), (4, 0)], 30)), scheme=fleet(**{"rms": 3} | parameters))
    assert run.summary["entropy_bits"] == 0
    assert np.array_equal(run.messages.select(STATE), run.key.select(TRUE_STATE))


def test_an_evenly_spaced_queue_longer_than_any_view_forms_groups():
    run = mixlane.obfuscate(read(standing([(5 * k, 0) for k in range(60)], 30)), 3, scheme="fleet")
    assert (run.key.filter(pl.col("time") > 1)["group"] >= 0).mean() > 0.85


def test_cars_on_a_bridge_do_not_mix_with_those_below():
    table = standing([(0, 0), (3, 0), (1, 1), (4, 1)], 30).with_columns(z=pl.Series([0.0, 0, 8, 8] * 30))
    run = mixlane.obfuscate(read(table), 5, scheme="fleet")
    groups = run.key.filter(pl.col("group") >= 0).group_by("time", "group").agg(pl.col("vehicle").sort())
    assert set(map(tuple, groups["vehicle"].to_list())) == {("car00", "car01"), ("car02", "car03")}
    assert entropy_audit(run)["consistent"]


def test_only_a_comparison_finds_the_budget_for_some_bits():
    traffic = read(standing([(0, 0), (10, 0)], 40))
    found = mixlane.compare(traffic, target_bits=0.2, schemes=["fleet"], seed=1)["results"][0]
    assert (
        found["entropy_bits_per_message"] == pytest.approx(0.2, rel=0.02) and 2.7 < found["rms_budget"] < 3.5
    )
    with pytest.raises(mixlane.InputError, match="cannot see the future"):
        mixlane.obfuscate(traffic, target_bits=0.2, scheme="fleet")


@pytest.mark.parametrize(
    "parameters", [{"radio_loss": 1.5}, {"radio_loss": "x"}, {"radio_range_m": -1}, {"pull": 2}]
)
def test_an_impossible_radio_or_pull_is_refused(parameters):
    with pytest.raises(mixlane.InputError, match=next(iter(parameters))):
        fleet(**parameters)
