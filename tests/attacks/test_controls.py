"""The attack on traffic that steps over any fixed reach, and the controls that show when it is blind."""

import numpy as np
import polars as pl
import pytest
from probe_fleets import lone_cars
from scenes import main_road, read

import mixlane
from mixlane.attacks.learned import joining
from mixlane.auditing.contest import Contest

pytestmark = pytest.mark.usefixtures("few_trees")


class TenMinutesOfSilence(mixlane.Scheme):
    def send(self, states, rng):
        age = pl.col("time") - pl.col("time").min().over("vehicle")
        name = 2 * pl.col("vehicle").rank("dense").cast(int) + (age > 30)
        return states.with_columns(pseudonym=name.hash(1) // 2).filter(~age.is_between(30, 630))


def empty_roads(cars):
    return read(lone_cars(1, roads=5, cars=cars // 5, length=19_000))


def learned(result):
    return result["trackers"]["learned"]["followed_end_to_end_by_place"]


@pytest.mark.parametrize("cars", [10, 160])
def test_ten_minutes_of_silence_on_an_empty_road_hide_nobody(cars):
    result = mixlane.audit(mixlane.obfuscate(empty_roads(cars), scheme=TenMinutesOfSilence()))
    assert result["trips"] == result["joints"] == cars
    assert result["controls"]["nearest_ends"] > 0.9 and result["followed_end_to_end"] > 0.9
    assert result["sighting_median_m"] == pytest.approx(19_000, rel=0.01)
    if cars > 150:
        assert result["controls"]["joints_listed"] > 0.98 and learned(result) > 0.9


def test_a_blind_attack_gives_no_figure_and_says_why(monkeypatch):
    """Cars are silent for 1.5 km of a busy road. The fixed lists reach only 600 m across such a wait."""
    cars = main_road(200, rate=1, length=2000).with_columns(
        pseudonym=pl.struct("vehicle", pl.col("x") > 999).hash() // 2
    )
    wait = pl.struct("vehicle").hash(3) % 100
    cars = cars.filter(~pl.col("x").is_between(250, 1750)).with_columns(
        pl.col("time") + wait * (pl.col("x") > 999)
    )
    assert mixlane.audit(cars)["controls"]["joints_listed"] > 0.95
    monkeypatch.setattr(joining, "extended", lambda pairs, *_: pairs)
    blind = mixlane.audit(cars)
    assert blind["followed_end_to_end"] is None and blind["followed_end_to_end_by_place"] < 0.5
    assert not blind["controls"]["passed"]
    assert "vouches for nothing" in blind["notes"][-1] and "0% of the true joints" in blind["notes"][-1]


def test_traffic_that_nobody_can_follow_vouches_for_no_scheme(cli, tmp_path):
    """Positions with no order at all. A low share followed says nothing of the scheme."""
    places = np.random.default_rng(0).uniform(0, 1000, (2, 400))
    table = pl.DataFrame(
        {"time": np.arange(400) // 40 * 60, "vehicle": np.arange(400) % 40, "x": places[0], "y": places[1]}
    )
    table.with_columns(vx=0.0, vy=0.0).write_csv(tmp_path / "fixes.csv")
    result = cli("audit", tmp_path / "fixes.csv")
    assert "failed its controls" in result.stdout and "Followed from first" not in result.stdout
    assert "even with nothing moved" in " ".join(result.stderr.split())


def test_sparse_fixes_with_no_ids_are_followed():
    fixes = main_road(160, rate=1, headway=20.0, length=3000).filter(pl.col("time") % 20 == 0)
    result = mixlane.audit(mixlane.obfuscate(read(fixes), scheme="none"))
    assert result["joints"] == len(fixes) - 160
    assert result["controls"]["passed"] and learned(result) > 0.9


@pytest.mark.parametrize(("scheme", "rms"), [("joint", 2), ("gaussian", 4)])
def test_the_learned_tracker_mends_what_distortion_breaks(scheme, rms):
    """Cars overtake each other, and keep speeds of their own by which they can be told apart afterwards."""
    run = mixlane.obfuscate(read(main_road(200, rate=2, headway=1.0, length=700)), rms, scheme=scheme, seed=1)
    result = mixlane.audit(run)
    assert result["joints"] > 100 and result["controls"]["joints_listed"] > 0.95
    assert learned(result) > result["controls"]["nearest_ends"] + 0.05
    assert learned(result) <= result["followed_end_to_end"] < 1.0


def test_a_long_run_goes_on_with_the_settings_that_did_best_on_its_beginning(monkeypatch):
    traffic, chosen, choose = (
        read(main_road(140, rate=10, headway=8.0, length=10_700)),
        [],
        Contest.best_entries,
    )
    monkeypatch.setattr(Contest, "best_entries", lambda self: chosen.append(choose(self)) or chosen[-1])
    result = mixlane.audit(mixlane.obfuscate(traffic, scheme="silent-period", seed=1))
    assert len(traffic) > 1 << 20 and result["trips"] == 140
    assert {name: len(attempts) for name, attempts in chosen[0].items()} == {"kalman": 1, "informed": 1}
    assert result["trackers"]["informed"]["followed_end_to_end_by_place"] > 0.9


def test_pieces_that_are_ambiguous_at_their_true_times_are_checked_in_thinner_traffic():
    """200 cars stop and go on one road, with a fix each on the same full minutes."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 3000, (200, 1)) + rng.uniform(300, 700, (200, 3)).cumsum(axis=1)
    fixes = pl.DataFrame(
        {"vehicle": np.arange(600) // 3, "time": np.arange(600) % 3 * 60, "x": x.ravel(), "y": 0}
    )
    scheme = mixlane.Scheme.named("shuffle", single_fixes=True, trim_m=0, least_vehicles=1)
    result = mixlane.audit(mixlane.obfuscate(read(fixes.with_columns(vx=8, vy=0)), scheme=scheme, seed=1))
    assert (
        result["controls"]["known_answer_joints_right"]
        < 0.2
        < 0.5
        < result["controls"]["thinned_joints_right"]
    )
    assert result["controls"]["passed"] and result["followed_end_to_end"] < 0.1
