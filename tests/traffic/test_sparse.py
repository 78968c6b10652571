"""Sparse input: its limits follow its usual step, and its real fixes are kept."""

import numpy as np
import polars as pl
import pytest
from reading_tools import saved

import mixlane
from mixlane.traffic.real_fixes import table_of_fixes
from mixlane.traffic.table import Trace

MONDAY = 1_714_953_600


def cabs(step, jitter=0.0, days=1):
    dice, trips = np.random.default_rng(1), []
    for cab in range(4):
        for day in range(days):
            gone = (step * dice.uniform(1 - jitter, 1 + jitter, 20)).cumsum().round()
            time = MONDAY + 86_400 * day + 7 * cab + gone
            trips.append(pl.DataFrame({"taxi_id": f"c{cab}", "time": time, "x": 10 * gone, "y": 50.0 * cab}))
    return pl.concat(trips)


@pytest.mark.parametrize(("step", "jitter"), [(5, 0.5), (30, 0), (60, 0.3), (180, 0.1)])
def test_the_limits_follow_the_usual_step(step, jitter):
    summary = mixlane.read(cabs(step, jitter, days=3)).summary
    assert summary["fix_step_s"] == pytest.approx(step, rel=0.2)
    assert summary["messages"] == pytest.approx(240, rel=0.2)
    assert summary["median_speed_mps"] == 10
    assert "not interpolated: 8." in " ".join(summary["notes"])  # the nights
    assert (summary["velocities"], summary["id_names"]) == ("derived", "vehicles")


def test_real_fixes_are_the_rows_themselves_with_lone_ones_and_without_repeats():
    lone = cabs(30)[:1].with_columns(pl.col("time") - 5000)
    table = pl.concat([cabs(30, 0.3), lone]).sort("taxi_id", "time")
    traffic = mixlane.read(pl.concat([table, table[5:7]]).reverse())
    fixes = table_of_fixes((real := Trace(traffic).real_fixes()).by_vehicle(), real.clean)
    assert fixes.select("time", "x", "y").equals(table.drop("taxi_id"))
    assert real.names.gather(fixes["vehicle"]).to_list() == table["taxi_id"].to_list()
    assert fixes["vx"].is_null().all() and Trace(traffic).zone is None


def test_further_columns_trips_and_the_zone_go_with_their_fixes(tmp_path):
    def day(number, offset):
        rows = (
            f"2024-03-{number}T08:00:{10 * k:02}{offset},{car},{car}{number},"
            f"{100 * k},{y},10,{k}.5,{car.upper()}"
            for k in range(5)
            for car, y in (("b", 9), ("a", 0))
        )
        return saved(tmp_path, "\n".join(["time,car_id,trip,x,y,speed,grip,kind", *rows]), f"{number}.csv")

    traffic = mixlane.read([day(30, "+01:00"), day(31, "+02:00")])
    assert traffic.summary["unused_columns"] == ["grip", "kind"]
    assert traffic.summary["velocities"] == "speeds"
    real = Trace(traffic).real_fixes(["kind", "grip"])
    fixes = table_of_fixes(real.by_vehicle(), real.clean)
    assert real.kept["kind"].gather(fixes["kept 0"].cast(int)).to_list() == ["A"] * 10 + ["B"] * 10
    assert real.kept["grip"].gather(fixes["kept 1"].cast(int)).to_list() == [0.5, 1.5, 2.5, 3.5, 4.5] * 4
    assert fixes["trip"].rle().struct.field("len").to_list() == [5] * 4
    assert ((fixes["time"] + fixes["utc_offset"]) % 86_400 // 3600 == 8).all()
    with pytest.raises(mixlane.InputError, match="no column is called 'wipers'"):
        Trace(traffic).real_fixes(["wipers"])
