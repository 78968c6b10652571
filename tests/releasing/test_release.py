import json

import polars as pl
import pytest
from scenes import main_road, read

import mixlane
from mixlane._numeric.randomness import Randomness
from mixlane.progress import silent
from mixlane.releasing.fixes import gather_fixes
from mixlane.releasing.kept_columns import KeptColumns
from mixlane.releasing.search import Search
from mixlane.releasing.settings import ShuffleSettings
from mixlane.releasing.survey import survey
from mixlane.traffic.table import Trace


@pytest.fixture(scope="module")
def road():
    return read(main_road(240, rate=1, headway=1.0, length=2000))


@pytest.fixture(scope="module")
def released(road, tmp_path_factory, few_trees):
    out = tmp_path_factory.mktemp("release") / "out"
    return out, mixlane.release(road, out=out, seed=1).summary


def test_the_claim_is_that_of_a_fresh_audit_of_the_output(released):
    out, summary = released
    result = mixlane.audit(out)
    assert result["mismatches"] == [] and result["target_met"] and result["controls"] == summary["controls"]
    assert result["followed_end_to_end"] == summary["followed_end_to_end"]
    assert summary["followed_end_to_end_high"] <= 0.1
    assert summary["followed_by_chance"] < 0.05
    assert json.loads((out / "summary.json").read_text()) == summary


def test_the_release_is_useful_and_holds_nothing_else(released, road):
    out, summary = released
    messages, key = pl.read_csv(out / "public/messages.csv"), pl.read_csv(out / "private/key.csv")
    assert messages.columns == ["time", "x", "y", "vx", "vy", "pseudonym", "speed", "heading"]
    assert messages["time"].equals(key["time"]) and "true_time" in key
    assert summary["kept_share"] == pytest.approx(len(messages) / len(road)) and len(messages) > 0.9 * len(
        road
    )
    assert summary["usefulness"]["mean_speed_error"] < 0.02


def test_the_confirmation_has_fresh_draws_and_true_times_help_the_attacker(released):
    summary = released[1]
    trial, confirmation = summary["tried"][-2:]
    assert trial["parameters"] == confirmation["parameters"] == summary["parameters"]
    assert trial["kept_share"] != confirmation["kept_share"]
    assert summary["followed_with_half_the_times"] > summary["followed_end_to_end"]


@pytest.mark.parametrize(
    ("cars", "length", "target", "message"),
    [
        (50, 2000, 0.1, "It takes 200 vehicles"),
        (210, 70, 0.1, "too thin or its trips too short"),
        (210, 2000, 0.001, "Even if none"),
    ],
)
def test_what_cannot_be_vouched_for_is_refused_and_leaves_nothing(cars, length, target, message, tmp_path):
    traffic = read(main_road(cars, rate=1, length=length))
    with pytest.raises(mixlane.ReleaseRefused, match=message):
        mixlane.release(traffic, target, out=tmp_path / "out")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("slowness", "period_s"), [(1, 300), (3, 900)])
def test_periods_are_lengthened_where_slow_pieces_would_falsify_their_counts(slowness, period_s, monkeypatch):
    """The same flow of cars at 14 m/s, and at a third of that. No attack is needed to choose the period."""
    cars = main_road(400, rate=slowness, headway=2.0 / slowness, length=2000)
    cars = cars.with_columns((pl.col("time") * slowness).round(), pl.col("vx") / slowness)
    monkeypatch.setattr(Search, "_passes_a_trial", lambda *_: True)
    trace = Trace(read(cars))
    trips = survey(trace, gather_fixes(trace), ShuffleSettings())
    settings = Search(trips, KeptColumns(), 0.1, "auto", Randomness.from_seed(1), silent).promising_settings()
    assert next(settings).window_s == period_s
    settings.close()
