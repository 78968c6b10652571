"""Weeks of commuters, judged by their file."""

import json

import numpy as np
import polars as pl
import pytest
from pyproj import Geod
from typer.testing import CliRunner

import mixlane
from mixlane import InputError
from mixlane.cli.app import app
from mixlane.simulation import commuters, programs
from mixlane.simulation.commuter_roads import RoadMap


def fixes(days=14, vehicles=40, step=5, gnss_error=1.5, seed=1):
    return pl.concat(commuters.daily_fixes(days, vehicles, step, gnss_error, seed))


def metres(a, b):
    return Geod(ellps="WGS84").inv(*(table[name].to_numpy() for table in (a, b) for name in ("lon", "lat")))[
        2
    ]


@pytest.fixture(scope="module")
def fleet():
    table = fixes().sort("vehicle", "timestamp")
    gap = pl.col("timestamp").diff().over("vehicle").dt.total_milliseconds() / 1000
    table = table.with_columns(gap=gap.fill_null(np.inf), moved=metres(table, table.shift(1)))
    return table.with_columns(trip=(pl.col("gap") > 6).cum_sum())


@pytest.fixture(scope="module")
def starts(fleet):
    time = pl.col("timestamp").dt
    return fleet.filter(pl.col("trip").is_first_distinct()).with_columns(
        day=time.date(), weekend=time.weekday() > 5, hour=time.hour() + time.minute() / 60
    )


def test_each_device_keeps_its_step_and_its_own_phase(fleet):
    assert fleet.filter(pl.col("gap") < 600)["gap"].to_numpy() == pytest.approx(5, abs=0.002)
    phases = fleet.group_by("vehicle").agg(pl.col("timestamp").dt.epoch("ms").first() % 5000)["timestamp"]
    assert phases.n_unique() > 35 and phases.std() > 1000


def test_a_trip_starts_where_the_last_one_ended(starts):
    assert starts.filter(pl.col("gap").is_finite())["moved"].max() < 60


def test_vehicles_wait_and_keep_to_town_speeds(fleet):
    speed = fleet.filter(pl.col("gap") < 6)["moved"] / 5
    assert 0.04 < (speed < 0.5).mean() < 0.25
    assert 6 < speed.mean() < 10 and speed.max() < 23


def test_weekends_are_lighter_and_departures_are_habits(starts):
    assert 0.25 < (starts["weekend"].sum() / 4) / ((~starts["weekend"]).sum() / 10) < 0.75
    firsts = starts.filter(~pl.col("weekend"), pl.col("hour") < 10).group_by("vehicle", "day").first()
    hours = firsts.group_by("vehicle").agg(usual=pl.col("hour").mean(), scatter=pl.col("hour").std())
    assert 0.05 < hours["scatter"].median() < hours["usual"].std() / 2


def test_homes_are_dead_ends_of_their_own_and_workplaces_are_shared():
    drivers = commuters.populate(100, np.random.default_rng(1))
    arms = np.bincount([start for start, _ in drivers[0].roads.limits_kmh])
    assert len({driver.home for driver in drivers if arms[driver.home] == 1}) == 100
    colleagues = np.bincount([driver.work for driver in drivers])
    assert colleagues.max() > 15 and 1 in colleagues


def test_a_straight_drive_takes_the_time_worked_by_hand(monkeypatch):
    monkeypatch.setattr("mixlane.simulation.commuter_roads._SPEED_SCATTER", 0.0)
    rng = np.random.default_rng(1)
    roads = RoadMap(rng)
    roads.points, roads.limits_kmh = [np.zeros(2), np.array([300.0, 0.0])], {(0, 1): 36.0}
    times, path = roads.drive([0, 1], pace=1.0, acceleration=2.0, rng=rng)
    # Reaching 10 m/s at 2 m/s² loses 2.5 s, and so does stopping.
    assert times[-1] == pytest.approx(np.ptp(path[:, 0]) / 10 + 5, abs=0.1)
    assert (path[:, 1] < 0).all()


def test_gnss_error_has_its_size_drifts_and_leaves_the_traffic_the_same():
    true, noisy = (fixes(days=3, gnss_error=error).sort("vehicle", "timestamp") for error in (0, 3))
    assert true["timestamp"].equals(noisy["timestamp"])
    assert np.sqrt(np.mean(metres(true, noisy) ** 2)) == pytest.approx(3, rel=0.1)
    north = (noisy["lat"] - true["lat"]).to_numpy()
    assert 0.85 < np.corrcoef(north[1:], north[:-1])[0, 1] < 0.98


def test_one_seed_gives_one_trace_and_more_days_extend_it():
    short, long = fixes(days=2, vehicles=10), fixes(days=3, vehicles=10)
    assert short.equals(long.head(len(short)))
    assert not short.equals(fixes(days=2, vehicles=10, seed=2))


@pytest.mark.parametrize("name", ["commuters.parquet", "commuters.csv"])
def test_the_command_needs_no_sumo_and_its_file_reads_as_it_is(tmp_path, monkeypatch, name):
    monkeypatch.delattr(programs, "find")
    out = tmp_path / name
    flags = ["--days", "7", "--vehicles", "3", "--step", "5", "--seed", "1", "--json"]
    summary = json.loads(CliRunner().invoke(app, ["simulate", "-o", str(out), *flags]).stdout)
    table = pl.read_csv(out, try_parse_dates=True) if out.suffix == ".csv" else pl.read_parquet(out)
    assert table.columns == ["timestamp", "vehicle", "lat", "lon"] and table["timestamp"].is_sorted()
    assert (summary["messages"], summary["vehicles"]) == (len(table), table["vehicle"].n_unique())
    at_once = table.group_by(pl.col("timestamp").dt.truncate("5s")).len()["len"].max()
    assert summary["most_vehicles_at_once"] == at_once
    inspected = CliRunner().invoke(app, ["inspect", str(out)])
    assert inspected.exit_code == 0 and "2024-05-0" in inspected.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"days": 0}, "`days` is 0"),
        ({"days": 1, "vehicles": 0}, "`vehicles` is 0"),
        ({"days": 1, "step": 0}, "`step` is 0"),
        ({"days": 1, "duration": 60}, "Give it or `duration`, not both"),
        ({"days": 1, "scenario": "city.sumocfg"}, "Give it or the scenario city.sumocfg"),
        ({"step": 5}, "`step` is only for commuters"),
        ({"vehicles": 5}, "`vehicles` is only for commuters"),
        ({"days": 1, "vehicles": 1, "seed": 1}, "No commuter sent a fix"),
    ],
)
def test_bad_arguments_are_refused_and_nothing_is_written(tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        mixlane.simulate(out=tmp_path / "commuters.parquet", **arguments)
    assert not list(tmp_path.iterdir())
