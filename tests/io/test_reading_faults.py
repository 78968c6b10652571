"""Made-up files of the kinds that are easy to misread, each with the result that was worked out for it."""

import datetime as dt
import functools

import numpy as np
import pytest
from reading_tools import FAULTS, saved

import mixlane

OPTIONS = {
    "sheet_per_car_no_header.xlsx": {"columns": {"time": 1, "lat": 2, "lon": 3, "speed": 4}},
    "utm_heading_from_true_north.csv": {"crs": "EPSG:25832"},
    "highd_y_points_down.csv": {"origin": (50.9, 6.9)},
}
# Vehicles, messages, duration, median speed, and rows left out other than between scans.
FIGURES = {
    "interaction_pedestrians.csv": (2, 40, 1.9, 8, 60),
    "class_column.csv": (3, 45, 1.4, 12, 60),
    "sumo_persons.xml": (2, 20, 9, 12, 30),
    "sumo_persons.csv": (2, 20, 9, 12, 30),
    "sumo_persons.parquet": (2, 20, 9, 12, 30),
    "sumo_person_comes_first.csv": (2, 18, 8, 12, 20),
    "sheet_per_car_no_header.xlsx": (3, 60, 1.9, 15, 0),
    "etsi_unavailable_codes.csv": (2, 40, 1.9, 10, 0),
    "etsi_unavailable_heading_flips.csv": (5, 60, 1.1, 10, 0),
    "minus_one_markers.csv": (1, 30, 29, 10, 0),
    "hemisphere_columns.csv": (1, 20, 19, 10, 0),
    "two_tracks.gpx": (2, 40, 29, 10, 0),
    "sender_column.csv": (3, 30, 33, 10, 0),
    "user_id_tracked_at.csv": (3, 30, 9, 10, 0),
    "row_id_beside_user_id.csv": (3, 30, 9, 10, 0),
    "generation_delta_time_wraps.csv": (2, 60, 2.9, 10, 0),
    "sec_mark_wraps.csv": (2, 60, 2.9, 10, 0),
    "hhmmss_across_a_minute.csv": (2, 60, 2.9, 10, 0),
    "utm_heading_from_true_north.csv": (2, 60, 2.9, 20, 0),
    "traci_invalid_value.csv": (2, 36, 19, 12, 4),
    "speed_stuck_at_zero.csv": (2, 40, 19, 10, 0),
    "argoverse2_timestep.parquet": (2, 220, 10.9, 10, 0),
    "cams_with_stuck_time.pcap": (2, 100, 9.8, 10, 0),
    "one_hertz_with_jitter.csv": (2, 62, 30, 10, 0),
    "cams_every_1.0_to_1.1_s.pcap": (2, 44, 21, 2, 0),
    "sumo_stacked_decks.xml": (2, 40, 1.9, 15, 0),
    "highd_y_points_down.csv": (2, 22, 1, 30, 0),
    "highd_without_lane_column.csv": (2, 22, 1, 30, 0),
    "ids_nfc_and_nfd.csv": (2, 40, 1.9, 10, 0),
    "geolife.plt": (1, 20, 19, 10, 0),
    "nmea_with_log_prefix.log": (1, 20, 19, 10, 0),
    "nmea_with_ubx_between.ubx": (1, 20, 19, 10, 0),
    "gps_week_and_time_of_week.csv": (1, 20, 19, 10, 0),
    "pneuma_wide.csv": (3, 43, 2, 10, 0),
    "wkt_point.csv": (2, 20, 9, 10, 0),
    "geoparquet.parquet": (2, 20, 9, 10, 0),
    "veremi_ground_truth.json": (3, 30, 9, 10, 0),
    "veremi_receiver_log.json": (3, 30, 9, 10, 0),
    "ode_bsm.jsonl": (2, 20, 0.9, 10, 0),
    "ns2_mobility.tcl": (2, 22, 10, 10, 0),
    "tshark_fields.tsv": (2, 40, 1.9, 10, 0),
}
MORNING = dt.datetime(2024, 5, 14, 8, 30, tzinfo=dt.UTC).timestamp()
MUNICH = {"lat": 48.1, "lon": 11.5}
STARTS = [
    ("hemisphere_columns.csv", None, {"lat": -34.6, "lon": -58.4}),
    ("highd_y_points_down.csv", "1", {"lat": 50.899775, "lon": 6.900711}),
    ("highd_without_lane_column.csv", "1", {"x": 50, "y": 25}),
    ("geolife.plt", None, {"time": MORNING, **MUNICH}),
    ("nmea_with_log_prefix.log", None, {"time": MORNING, **MUNICH}),
    ("nmea_with_ubx_between.ubx", None, {"time": MORNING, **MUNICH}),
    ("gps_week_and_time_of_week.csv", None, {"time": MORNING, **MUNICH}),
    ("pneuma_wide.csv", "1", {"lat": 37.98, "lon": 23.73}),
    ("wkt_point.csv", "1", MUNICH),
    ("geoparquet.parquet", "1", MUNICH),
    ("veremi_ground_truth.json", "9", {"time": 25200, "x": 200, "y": 600}),
    ("ode_bsm.jsonl", "A1B2C301", {"time": MORNING + 59.5, "lat": 41.1, "lon": -104.8}),
    ("ns2_mobility.tcl", "0", {"time": 0, "x": 100, "y": 50}),
    ("tshark_fields.tsv", "101", MUNICH),
]
VELOCITIES = [
    ("etsi_unavailable_codes.csv", None, (8.66, 5)),
    ("etsi_unavailable_heading_flips.csv", "105", (0, -10)),
    ("etsi_unavailable_heading_flips.csv", "101", (10, 0)),
    ("minus_one_markers.csv", None, (8.66, -5)),
    ("hemisphere_columns.csv", None, (7.07, 7.07)),
    ("utm_heading_from_true_north.csv", "a", (-1.52, 19.94)),
    ("utm_heading_from_true_north.csv", "b", (19.94, 1.52)),
    ("speed_stuck_at_zero.csv", None, (10, 0)),
    ("tshark_fields.tsv", "101", (10, 0)),
]


@functools.cache
def read(name):
    return mixlane.read(FAULTS / name, **OPTIONS.get(name, {}))


def rows(name, vehicle=None):
    frame = read(name).to_frame()
    return frame.filter(vehicle=vehicle) if vehicle else frame


def test_every_file_is_tried():
    assert {path.name for path in FAULTS.iterdir()} == {
        *FIGURES,
        "sumo_network_offset.xml",
        "fleet",
        "formats",
    }


@pytest.mark.parametrize("name", FIGURES)
def test_figures(name):
    summary = read(name).summary
    left_out = sum(count for reason, count in summary["left_out"].items() if reason != "between scans")
    found = [summary[key] for key in ("vehicles", "messages", "duration_s", "median_speed_mps")]
    assert [*found, left_out] == pytest.approx(FIGURES[name], abs=0.005)
    assert name == "traci_invalid_value.csv" or not any("Gaps" in note for note in summary["notes"])


@pytest.mark.parametrize(("name", "vehicle", "start"), STARTS)
def test_start(name, vehicle, start):
    assert rows(name, vehicle).select(list(start)).row(0, named=True) == pytest.approx(start, rel=0, abs=1e-6)


@pytest.mark.parametrize(("name", "vehicle", "velocity"), VELOCITIES)
def test_every_velocity(name, vehicle, velocity):
    assert np.abs(rows(name, vehicle).select("vx", "vy").to_numpy() - velocity).max() < 0.2


@pytest.mark.parametrize("name", [*list(FIGURES)[:5], "sumo_stacked_decks.xml"])
def test_no_cover_is_invented(name):
    assert mixlane.obfuscate(read(name), 1).summary["entropy_bits"] < 1e-9


def test_the_remaining_details():
    assert np.abs(rows("etsi_unavailable_codes.csv").select("ax", "ay").to_numpy()).max() < 0.2
    for name in "etsi_unavailable_heading_flips.csv", "minus_one_markers.csv":
        assert read(name).summary["heading"] == "compass"
    assert read("row_id_beside_user_id.csv").summary["columns"]["vehicle"] == "user_id"
    assert rows("traci_invalid_value.csv")["x"].is_between(500, 788).all()
    assert any("stuck at 0" in note for note in read("speed_stuck_at_zero.csv").summary["notes"])
    assert read("argoverse2_timestep.parquet").summary["rate_hz"] == 10
    assert rows("highd_y_points_down.csv", "1")["lat"][0] < rows("highd_y_points_down.csv", "2")["lat"][0]
    assert rows("ns2_mobility.tcl", "0").select("time", "x", "y").row(-1) == (10, 200, 50)


@pytest.mark.parametrize(
    ("name", "column"),
    [("generation_delta_time_wraps.csv", "generationDeltaTime"), ("sec_mark_wraps.csv", "secMark")],
)
def test_a_counter_wraps_also_when_it_is_named(name, column):
    assert (
        mixlane.read(FAULTS / name, columns={"time": column}, units={"time": "ms"})
        .to_frame()
        .equals(rows(name))
    )


def test_sumo_needs_its_network_to_be_placed(tmp_path):
    path = FAULTS / "sumo_network_offset.xml"
    with pytest.raises(mixlane.InputError, match="network offset"):
        mixlane.read(path, crs="EPSG:32632")
    location = '<net><location netOffset="-686000.00,-5330000.00" projParameter="{}"/><edge/></net>'
    utm = saved(tmp_path, location.format("+proj=utm +zone=32 +datum=WGS84 +units=m +no_defs"), "utm.net.xml")
    bare = saved(tmp_path, location.format("!"), "bare.net.xml")
    for options in {"network": utm}, {"network": bare, "crs": "EPSG:32632"}:
        assert mixlane.read(path, **options).summary["place"] == pytest.approx(
            {"lat": 48.09865, "lon": 11.50502}, abs=1e-5
        )
    for network, cause in (bare, "no projection"), (path, "no location"):
        with pytest.raises(mixlane.InputError, match=cause):
            mixlane.read(path, network=network)
