"""Units, headings and places: what is settled by evidence, and what is refused as a guess."""

import numpy as np
import polars as pl
import pyproj
import pytest
from reading_tools import EARTH, assert_close, drive, notes, refusal, scene, speeds, states

import mixlane

pytestmark = pytest.mark.usefixtures("flags")

CLEAN = scene()
BARE = CLEAN.drop("vx", "vy")
SPEED = (pl.col("vx") ** 2 + pl.col("vy") ** 2).sqrt()
ANGLE = pl.arctan2("vy", "vx")


def true_bearings(traffic):
    """Where the velocities point on the earth, found by stepping along them in the frame."""
    frame = traffic.to_frame()
    back = pyproj.Transformer.from_crs(traffic.summary["crs"], "EPSG:4326", always_xy=True)
    lon, lat = back.transform(frame["x"] + frame["vx"], frame["y"] + frame["vy"])
    return EARTH.inv(frame["lon"].to_numpy(), frame["lat"].to_numpy(), np.asarray(lon), np.asarray(lat))[0]


@pytest.mark.parametrize("step", [0.1, 1, 5, 60])
@pytest.mark.parametrize("moving", [0, 0.5])
@pytest.mark.parametrize("stated", [None, "true", 10.0])
def test_a_small_metric_scene_reads_as_it_is(step, moving, stated):
    rows = [(k * step, car, 6.0 * n + moving * k, 3.5 * n) for k in range(8) for n, car in enumerate("ab")]
    table = pl.DataFrame(rows, {"time": float, "vehicle": str, "x": float, "y": float}, orient="row")
    if moving and step == 60 and stated != "true":
        table = table.with_columns(pl.col("x") * 100)  # 8 mm/s would be taken for milliseconds
    if stated:
        table = table.with_columns(vx=moving / step if stated == "true" else stated, vy=0.0)
    traffic = mixlane.read(table)
    assert_close(traffic.to_frame().select(table.columns), table, 1e-12)
    assert traffic.summary["crs"] is None and not traffic.summary["left_out"]
    assert not traffic.summary["notes"] or (moving and stated == 10.0)


@pytest.mark.parametrize("scans", [1, 3])
@pytest.mark.parametrize(
    "places",
    [
        [(0, 0), (4, 0), (8, 0)],
        [(0.8377, 0), (0.8378, 0)],
        [(10, 20), (10.0001, 20)],
        [(10 / 3, 5), (10 / 3 + 0.2, 5.1)],
        [(11.5, 48.1), (11.5, 48.1)],
        [(0, 0), (1e6, 0), (1e9, 0)],
    ],
    ids=str,
)
def test_a_fixed_scene_is_taken_for_neither_degrees_nor_corrupt_fixes(places, scans):
    rows = [(time, str(car), x, y, 10, 0) for time in range(scans) for car, (x, y) in enumerate(places)]
    table = pl.DataFrame(rows, CLEAN.schema, orient="row")
    assert states(table).equals(table)


def test_positions_drawn_afresh_in_each_scan_are_kept_with_a_note():
    x, y = np.random.default_rng(3).uniform(0, 50, (2, len(BARE)))
    traffic = mixlane.read(BARE.with_columns(x=x, y=y))
    assert traffic.to_frame().select(BARE.columns).equals(BARE.with_columns(x=x, y=y))
    assert "see --units" in traffic.summary["notes"][1]


def test_zeros_amid_a_national_grid_are_corrupt():
    table = CLEAN.with_columns(pl.col("x") + 690_000, pl.col("y") + 5_330_000)
    traffic = mixlane.read(table.with_columns(table[axis].clone().scatter(0, 0.0) for axis in "xy"))
    assert traffic.to_frame().equals(table[1:])
    assert traffic.summary["left_out"] == {"corrupt fix at 0,0": 1}


@pytest.mark.parametrize("speed", [0.0, 15.0])
@pytest.mark.parametrize("with_speed", [False, True])
def test_degrees_under_x_and_y_are_not_read_as_metres(speed, with_speed):
    table = pl.concat([drive(speed=speed), drive(48.10005, speed=speed, vehicle="b")])
    table = table.with_columns(speed=speed) if with_speed else table
    disguised = table.rename({"lon": "x", "lat": "y"})
    assert "--units position=deg" in refusal(disguised)
    assert states(disguised, units={"position": "deg"}).equals(states(table))
    assert states(disguised, units={"position": "m"})["x"][0] == pytest.approx(11.5)


def test_one_fix_that_may_be_degrees_gets_a_note():
    summary = mixlane.read(pl.DataFrame({"time": 0, "vehicle": 1, "x": 11.57512, "y": 48.13712})).summary
    assert "position=deg" in summary["notes"][0]


@pytest.mark.parametrize("table", [CLEAN, BARE])
def test_milliseconds_from_zero_need_saying(table):
    table = table.with_columns(pl.col("time") * 1000)
    assert "--units time=ms" in refusal(table)
    assert_close(states(table, units={"time": "ms"}), CLEAN)


@pytest.mark.parametrize(
    ("columns", "factor", "quantity", "unit"),
    [("vx vy", 3.6, "speed", "km/h"), ("vx vy", 1 / 0.44704, "speed", "mph"), ("x y", 100, "position", "cm")],
)
def test_speeds_that_disagree_with_the_positions_name_the_unit(columns, factor, quantity, unit):
    table = CLEAN.with_columns(pl.col(columns.split()) * factor)
    assert f"--units {quantity}={unit}" in refusal(table)
    assert_close(states(table, units={quantity: unit}), CLEAN)
    assert "times those" in mixlane.read(table, units={"speed": "m/s"}).summary["notes"][0]


def test_impossible_speeds_and_pixels_are_refused():
    assert "--units" in refusal(BARE.with_columns(pl.col("x", "y") * 100))
    pixels = BARE.with_columns(pl.col("x", "y") * 20).rename({"x": "x (px)", "y": "y (px)"})
    assert "pixels" in refusal(pixels)
    assert_close(states(pixels, units={"position": "0.05m"}), CLEAN)


def test_a_frame_count_takes_its_rate_from_the_speeds_or_the_user():
    table = CLEAN.with_columns(pl.col("time") * 10).rename({"time": "frame"})
    assert_close(states(table), CLEAN)
    assert "25fps" in refusal(table.drop("vx", "vy"))
    assert_close(states(table.drop("vx", "vy"), units={"time": "10fps"}), CLEAN)


@pytest.mark.parametrize("heading", [ANGLE, ANGLE.degrees(), np.pi / 2 - ANGLE, (90 - ANGLE.degrees()) % 360])
def test_the_positions_show_the_heading_convention(heading):
    frame = states(CLEAN.with_columns(speed=SPEED, heading=heading, acceleration=SPEED / 10).drop("vx", "vy"))
    assert_close(frame, CLEAN.with_columns(ax=pl.col("vx") / 10, ay=pl.col("vy") / 10))


def test_headings_that_fit_no_convention_give_way_to_the_positions():
    traffic = mixlane.read(CLEAN.with_columns(speed=SPEED, heading=200.0).drop("vx", "vy"))
    assert_close(traffic.to_frame(), CLEAN)
    assert "--heading" in traffic.summary["notes"][0]


def test_without_motion_the_user_says_how_headings_run():
    row = pl.DataFrame({"time": 0, "vehicle": 1, "x": 0, "y": 0, "speed": 2, "heading": 90})
    assert states(row).select("vx", "vy").row(0) == (2, 0)
    assert states(row, heading="math").select("vx", "vy").row(0) == (0, 2)


@pytest.mark.parametrize(("lat", "lon"), [(48.1, 11.5), (-33.9, 151.2), (65.0, 179.9998), (0.001, -0.001)])
def test_latitude_and_longitude_give_true_speeds_and_come_back(lat, lon):
    table = drive(lat, lon)
    frame = states(table)
    np.testing.assert_allclose(speeds(frame), 15, atol=1e-4)
    assert_close(frame.select(table.columns), table, 1e-9)


@pytest.mark.parametrize("options", [{}, {"origin": (60.0, 8.0)}, {"crs": "EPSG:25832"}])
def test_grid_north_is_not_true_north(options):
    traffic = mixlane.read(drive(60.0, 11.9).with_columns(speed=15.0, heading=60.0), **options)
    np.testing.assert_allclose(true_bearings(traffic), 60, atol=0.01)


@pytest.mark.parametrize(("crs", "kept"), [("EPSG:25832", True), ("EPSG:3857", False), ("EPSG:4326", False)])
def test_a_true_metric_crs_keeps_its_frame_and_others_are_projected(crs, kept):
    table = drive()
    x, y = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform(table["lon"], table["lat"])
    frame = states(table.select("time", "vehicle", x=np.asarray(x), y=np.asarray(y)), crs=crs)
    assert_close(frame.select(table.columns), table, 1e-8)
    np.testing.assert_allclose(speeds(frame), 15, rtol=1e-3)
    assert (frame["x"].to_list() == list(x)) == kept


def test_an_origin_places_metric_input_without_moving_it():
    frame = states(CLEAN, origin=(48.0, 11.0))
    assert frame.select(CLEAN.columns).equals(CLEAN)
    assert EARTH.inv(11, 48, frame["lon"][0], frame["lat"][0])[2] == pytest.approx(np.hypot(1200, 7.25))


def test_corrupt_fixes_are_left_out_and_counted():
    table = drive()
    lat, lon = table["lat"].scatter([0, 7, 12], [0.0, 0.0, 95.0]), table["lon"].scatter([0, 7], 0.0)
    traffic = mixlane.read(table.with_columns(lat, lon))
    assert traffic.summary["left_out"] == {"corrupt fix at 0,0": 2, "impossible position": 1}
    assert_close(traffic.to_frame().select(table.columns), drive()[1:], 1e-8)


def test_swapped_mixed_or_misplaced_positions_are_refused():
    assert "swapped" in refusal(drive(37.4, 126.7).rename({"lat": "lon", "lon": "lat"}))
    assert "--origin" in refusal([drive(), CLEAN])
    assert "1,000 km" in refusal(drive(), origin=(0, -40))


def test_a_car_under_two_ids_is_noticed():
    copy = CLEAN.filter(vehicle="a").with_columns(pl.col("x") + 0.2, vehicle=pl.lit("a again"))
    assert "About 50.0% of messages lie within 0.5 m" in notes(pl.concat([CLEAN, copy]))
    assert notes(pl.concat([CLEAN, copy.with_columns(pl.col("y") + 2)])) == ""


def test_map_coordinates_with_an_origin_are_noticed():
    utm = CLEAN.with_columns(pl.col("x") + 600_000, pl.col("y") + 800_000)
    assert "1,001 km from --origin" in notes(utm, origin=(48.1, 11.5))
    assert notes(CLEAN, origin=(48.1, 11.5)) == ""


def test_row_numbers_are_not_silently_taken_for_vehicles():
    numbered = BARE.with_row_index("id")
    assert mixlane.read(numbered.rename({"vehicle": "VIN"})).summary["vehicles"] == 3
    assert "--columns vehicle=NAME" in notes(numbered.rename({"vehicle": "Wagen"}))


def test_a_lone_fix_with_no_speed_is_counted():
    lone = pl.DataFrame({"time": 0.5, "vehicle": "z", "x": 1100.0, "y": 0.0})
    assert "taken as standing: 1." in notes(pl.concat([BARE, lone]))


def test_the_first_unusable_row_is_named(tmp_path):
    lines, path = CLEAN.write_csv().splitlines(), tmp_path / "trace.csv"
    for damage, place in (("abc,a,1,1,1,1", "data row 7,"), (lines[7] + ",9,9", "on line 8.")):
        path.write_text("\n".join([*lines[:7], damage, *lines[8:]]))
        assert place in notes(path)
    path.write_text("\n".join(lines[1:]))
    assert "--columns time=1" in refusal(path)
