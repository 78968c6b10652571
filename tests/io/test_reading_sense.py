"""Folders, input whose tracks make no sense, and the remedies that reading names."""

import json
import re
import shlex
import tracemalloc

import polars as pl
import pytest
from reading_tools import (
    CAR,
    DAY,
    FAULTS,
    START,
    T,
    cars,
    drive,
    inspected,
    notes,
    refusal,
    saved,
    scene,
    stamp,
    write,
)

import mixlane
from mixlane.io.parsing import json_records, text
from mixlane.traffic.real_fixes import table_of_fixes
from mixlane.traffic.table import Trace

LAT, LON, X, Y = (pl.col(name) for name in ("lat", "lon", "x", "y"))
METRIC = cars(steps=30).select("t", "car", x=14 * T, y=40.0 * CAR + 300)
OVERLAID = pl.concat(
    METRIC.with_columns(CAR + 3 * k, x=X + 0.5 * k, session_name=pl.lit(f"s{k}")) for k in (0, 1)
)
SHARED = pl.concat(METRIC.with_columns(T + k / 2, y=Y + 900 * k, depot_code=k) for k in (0, 1))
WRONG = {
    "km/h": METRIC.with_columns(speed=50.4),
    "milliseconds": METRIC.with_columns(T * 1000),
    "centimetres": METRIC.with_columns(X * 100, Y * 100),
    "degrees as x and y": cars().rename({"lon": "Pos X", "lat": "Pos Y"}),
    "swapped degrees": cars().select("t", "car", **{"Lat (deg)": LON + 150, "Lon (deg)": LAT}),
    "swapped against the speeds": drive(60, 10, 90).with_columns(lat=LON, lon=LAT, speed=15),
    "whole degrees": cars().with_columns((pl.col("lat", "lon") * 1e6).round()),
    "a grid as degrees": METRIC.select("t", "car", lon=X + 5e5, lat=Y + 5.3e6),
    "Web Mercator": METRIC.with_columns(y=Y + 6_800_000, speed=8.61),
    "frames": METRIC.rename({"t": "frame"}).with_columns(X / 25),
    "day or month": cars().with_columns(t=stamp(T, "%d/%m/%Y %H:%M:%S")),
    "half a velocity": METRIC.with_columns(vx=14.0),
    "velocity along the car": METRIC.with_columns(vx=0.0, vy=14.0),
    "pixels": METRIC.select("t", "car", x_px=X * 20, y_px=Y * 20),
    "large accelerations": METRIC.with_columns(acceleration=90.0),
    "only pedestrians": METRIC.with_columns(type=pl.lit("pedestrian")),
    "a list of points": cars(step=15.0)
    .group_by("car")
    .agg(time=pl.lit(START), path=pl.format("[{}]", pl.format("[{},{}]", "lon", "lat").str.join(","))),
    "no header": "".join(f"{t},{car},{x},{y}\n" for t, car, x, y in METRIC.rows()),
    "twin columns": "t,car,x,x,y\n0,a,1,1,1\n1,a,9,9,1\n",
}
_FLAGS = r"--(?:trust-input|all-road-users|y-down|(?:columns|units|crs) [^\s]*[^\s.,])"


@pytest.mark.parametrize("kind", WRONG)
def test_every_remedy_works_as_it_is_typed(tmp_path, kind):
    path = write(tmp_path / "a.csv", WRONG[kind])
    with pytest.raises(mixlane.InputError) as refused:
        inspected(path)
    remedies = [
        one for one in re.findall(rf"{_FLAGS}(?: {_FLAGS})*", str(refused.value)) if "NAME" not in one
    ]
    assert remedies, refused.value
    for remedy in remedies:
        assert inspected(path, *shlex.split(remedy))["messages"], remedy


def test_runs_that_pass_through_each_other_are_named_with_a_remedy(tmp_path):
    path = write(tmp_path / "a.csv", OVERLAID)
    assert "--columns date=session_name." in " ".join(inspected(path)["notes"])
    apart = inspected(path, "--columns", "date=session_name")
    assert apart["duration_s"] == DAY + 29 and "through" not in " ".join(apart["notes"])
    assert "through" not in notes(OVERLAID.with_columns(session_name=CAR % 3))


def test_folders_that_pass_through_each_other_are_named_with_a_remedy(tmp_path):
    for (name,), rows in OVERLAID.group_by("session_name"):
        write(tmp_path / name / "trace.csv", rows.drop("session_name"))
    (remedy,) = re.findall(
        _FLAGS, " ".join(note for note in inspected(tmp_path)["notes"] if "through" in note)
    )
    assert inspected(tmp_path, *remedy.split())["duration_s"] == DAY + 29


def test_a_chosen_id_that_jumps_is_kept_with_a_remedy():
    assert "--columns vehicle=depot_code+car." in notes(SHARED, columns={"vehicle": "car"})
    traffic = mixlane.read(SHARED, columns={"vehicle": "depot_code+car"})
    assert traffic.summary["columns"]["vehicle"] == "depot_code+car"
    assert Trace(traffic).names.to_list() == [f"{depot}:{car}" for depot in (0, 1) for car in range(3)]
    assert "jump back and forth" in notes(SHARED.drop("depot_code"))


def test_trips_on_their_own_clocks_get_a_note():
    assert "Every trip starts at time 0" in notes(METRIC.rename({"car": "trip_id"}))


def test_a_vehicles_id_is_preferred_to_a_trips():
    table = METRIC.select("x", "y", t=T + START, trip_id=10 * CAR + T // 10, device_id=CAR)
    summary = mixlane.read(table).summary
    assert (summary["vehicles"], summary["id_names"], summary["other_columns"]) == (
        3,
        "vehicles",
        {"trip": "trip_id"},
    )


@pytest.mark.parametrize("speed", [{}, {"speed": 14.0}], ids=["no speeds", "speeds"])
def test_held_positions_are_left_out(speed):
    table = cars(steps=100, step=0.1).select("t", "car", x=14 * T.floor(), y=9.0 * CAR, **speed)
    summary = mixlane.read(table).summary
    assert (summary["messages"], summary["median_speed_mps"]) == (30, 14)
    assert summary["left_out"] == {"position held over from an earlier fix": 270}


def test_clocks_that_go_forward_leave_no_gap_and_keep_the_local_time():
    local = T + 1_711_850_400 - 5 + 3600 * (T >= 5)  # 2024-03-31 01:59:55
    real = Trace(mixlane.read(cars(1).with_columns(t=pl.from_epoch(local.cast(int))))).real_fixes()
    fixes = table_of_fixes(real.by_vehicle(), real.clean)
    assert fixes["time"].diff().max() == 1
    assert (fixes["time"] + fixes["utc_offset"]).to_list() == cars(1).select(local).to_series().to_list()


def test_two_campaigns_of_like_size_both_stay():
    table = pl.concat(METRIC.with_columns(t=START + T - 1e8 * k) for k in (0, 1))
    assert not mixlane.read(table).summary["left_out"]


def test_files_of_a_folder_keep_their_own_notation_and_are_named_in_errors(tmp_path):
    parts = [rows for _, rows in scene().group_by("vehicle", maintain_order=True)]
    write(tmp_path / "1.csv", parts[0])
    write(tmp_path / "2.csv", parts[1], separator=";", decimal_comma=True)
    write(tmp_path / "3.csv", parts[0].clear())
    write(tmp_path / "deep" / "4.csv", parts[2].write_csv() + "2.0,c,,,,\n")
    traffic = mixlane.read(tmp_path)
    assert traffic.to_frame().equals(scene()) and len(Trace(traffic).files) == 4
    assert {"Files that hold no fixes: 1.", "The first unusable row in input 4 is data row 21."} <= set(
        traffic.summary["notes"]
    )
    damaged = saved(tmp_path, b"PAR1 and no more", "5.csv")
    assert refusal(tmp_path).startswith(f"{damaged}: the Parquet data is damaged")


def test_a_gpx_file_per_trip_is_named_after_its_file(tmp_path):
    two = (FAULTS / "two_tracks.gpx").read_text()
    saved(tmp_path, two, "both.gpx")
    saved(tmp_path, two[: two.index("</trk>")] + "</trk></gpx>", "one.gpx")
    names = Trace(mixlane.read(tmp_path)).names.to_list()
    assert [name.partition(":")[:2] for name in names] == [("both", ":"), ("both", ":"), ("one", "")]


def test_geojson_is_streamed_whatever_its_size(tmp_path, monkeypatch):
    whole = json.loads((FAULTS / "fleet" / "points.geojson").read_text())
    path = write(tmp_path / "a.json", {"bbox": [1, 2, 3, 4], **whole, "count": [{"rows": 30}]}, indent=1)
    expected = mixlane.read(path)
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 300)
    monkeypatch.setattr(json_records, "MAX_LINE", 1000)
    assert mixlane.read(path).summary == expected.summary
    assert "cut short" in refusal(saved(tmp_path, path.read_text()[:5000]))


def test_memory_does_not_depend_on_the_span_of_time():
    def peak(days):
        table = pl.concat(
            cars(step=7.0).with_columns(t=START + T + CAR + DAY * day) for day in range(0, days, days // 10)
        )
        tracemalloc.start()
        messages = len(mixlane.read(table))
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert messages <= len(table)
        return size

    assert 2 * min(peak(10), peak(10)) > peak(3000)


def test_a_time_that_runs_on_is_not_added_to_its_day():
    table = METRIC.with_columns(t=T + DAY - 10).with_columns(day=T // DAY)
    assert mixlane.read(table).summary["duration_s"] == 29


@pytest.mark.parametrize("days", [2, 9])
def test_later_dates_show_that_the_month_comes_first(days):
    table = pl.concat(cars(1, 2000).with_columns(T + DAY * day) for day in (0, days))
    summary = mixlane.read(table.with_columns(t=stamp(T, "%T"), work_date=stamp(T, "%m/%d/%Y"))).summary
    assert (summary["start_s"], summary["duration_s"]) == (START, days * DAY + 1999)


def test_sparse_fixes_cut_corners_and_still_show_the_unit_of_speeds():
    table = METRIC.with_columns(t=60 * T, x=60 * X, speed=14 * 1.3)
    assert "stated speeds" not in notes(table)
    assert "'speed': 'km/h'" in refusal(table.with_columns(pl.col("speed") * 3.6))
