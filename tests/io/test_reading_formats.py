"""BSMs, VeReMi, tshark, pNEUMA, GeoLife, ns-2 and NMEA within other logs, in their other spellings."""

import gzip
import json
import os
import subprocess

import numpy as np
import polars as pl
import pytest
from cam_tools import NOON, cam, ethernet, its_ms, packet, pcap, require_tshark
from reading_tools import assert_close, drive, extras, fleet, refusal, saved, scene, sentence, states

import mixlane
from mixlane.io.parsing import json_records, text

CLEAN = scene()
START = 1_617_703_199.0
"""2021-04-06T09:59:59Z."""
FLEET = fleet(41.2, -105.9).with_columns(pl.col("time") + START, acceleration=0.5)


def stamp(time, layout="%Y-%m-%dT%H:%M:%S%.3fZ"):
    return pl.from_epoch((time * 1000).round().cast(pl.Int64), "ms").dt.to_string(layout)


SEC_MARK = ((pl.col("time") * 1000).round() % 60_000).cast(pl.Int64)


def raw_bsms():
    """In J2735's whole numbers, logged four seconds late. One has no speed, heading or secMark."""
    rows = FLEET.with_columns(secMark=SEC_MARK, logged=stamp(pl.col("time") + 4)).to_dicts()
    for number, row in enumerate(rows):
        core = {
            "id": row["vehicle"],
            "secMark": row["secMark"],
            "lat": round(row["lat"] * 1e7),
            "long": round(row["lon"] * 1e7),
            "speed": 8191 if number == 40 else 750,
            "heading": 28800 if number == 40 else round(row["heading"] * 80),
            "accelSet": {"long": 50},
            "size": {"length": 480, "width": 0},
        }
        data = {"messageId": 20, "value": {"BasicSafetyMessage": {"coreData": core}}}
        yield {"metadata": {"odeReceivedAt": row["logged"] + "[UTC]"}, "payload": {"data": data}}


@pytest.mark.parametrize("layout", ["lines", "list", "indented"])
def test_raw_bsms_in_json(tmp_path, monkeypatch, layout):
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 500)
    monkeypatch.setattr(json_records, "MAX_LINE", 2000)
    records = [{"payload": {"data": {"intersections": []}}}, *raw_bsms()]
    pieces = [json.dumps(record, indent=2 if layout == "indented" else None) for record in records]
    path = saved(tmp_path, f"[{','.join(pieces)}]" if layout == "list" else "\n".join(pieces))
    traffic = mixlane.read(path)
    assert_close(traffic.to_frame(), states(FLEET), 0.1)
    assert traffic.summary["left_out"] == {"record that is no BSM": 1}
    assert {name: values[0] for name, values in extras(path).items()} == {"length": 4.8}


@pytest.mark.parametrize("stamped", [True, False])
def test_decoded_bsms_in_a_table(tmp_path, stamped):
    table = FLEET.select(
        metadata_generatedAt=stamp(pl.col("time"), "%m/%d/%Y %I:%M:%S %p"),
        metadata_rmd_latitude=0,
        coreData_id="vehicle",
        coreData_secMark=SEC_MARK,
        coreData_position_lat="lat",
        coreData_position_long="lon",
        coreData_accelset_accelLong="acceleration",
        coreData_speed="speed",
        coreData_heading="heading",
        coreData_angle=3,
    )
    frame = states(saved(tmp_path, (table if stamped else table.drop("metadata_generatedAt")).write_csv()))
    assert_close(frame, states(FLEET).with_columns(pl.col("time") - (0 if stamped else START - 59)))


def test_a_bsm_whose_sec_mark_is_stuck_or_unavailable_is_timed_by_its_record():
    sec_mark = pl.col("vehicle").replace_strict({"a": 0, "b": 65_535}, default=SEC_MARK)
    core = FLEET.select(id="vehicle", secMark=sec_mark, lat="lat", long="lon").select(
        pl.all().name.prefix("coreData_")
    )
    table = core.with_columns(FLEET.select(metadata_recordGeneratedAt=stamp(pl.col("time"))))
    assert_close(states(table), states(FLEET.select("time", "vehicle", "lat", "lon")))


def test_safety_pilot_bsms():
    since_2004 = ((pl.col("time") - 1_072_915_200) * 1e6).round()
    table = FLEET.select(
        "speed",
        "heading",
        RxDevice=9,
        TxDevice="vehicle",
        Gentime=since_2004,
        Latitude="lat",
        Longitude="lon",
        Ax=0.5,
        Ay=0.1,
    )
    assert_close(states(table), states(FLEET))


def test_veremi_logs_of_two_receivers_are_one_traffic(tmp_path):
    senders = CLEAN.with_columns(pl.col("vehicle").replace({"a": "9", "b": "15", "c": "21"})).sort(
        "time", "vehicle"
    )
    paths = []
    for receiver in "9", "15":
        lines = []
        for time, car, x, y, vx, vy in senders.rows():
            heard = {
                "type": 3,
                "rcvTime": time + 0.002,
                "sendTime": time,
                "sender": int(car),
                "senderPseudo": int(car) * 10 + (time >= 1),
            }
            own = {"type": 2, "rcvTime": time}
            lines.append(
                json.dumps((own if car == receiver else heard) | {"pos": [x, y, 1.9], "spd": [vx, vy, 0]})
            )
        paths.append(
            saved(tmp_path, "\n".join(lines) + '\n{"type":3,"rcv', f"traceJSON-{receiver}-7-A0-0-1.json")
        )
    traffic = mixlane.read(paths)
    assert traffic.to_frame().equals(senders)
    assert traffic.summary["left_out"] == {"damaged JSON record": 2, "duplicate of another row": 60}
    pseudonyms = extras(paths)["pseudonym"]
    assert len(set(pseudonyms)) == 6 and pseudonyms.min() == 0


def test_what_tshark_exports_reads_like_the_capture(tmp_path):
    require_tshark()
    cars = fleet(times=np.arange(8) / 10)
    bodies = (
        cam(
            station=ord(car),
            delta_time=its_ms(NOON + time) % 65536,
            lat=round(lat * 1e7),
            lon=round(lon * 1e7),
            speed=16383 if time == 0.3 else 1500,
            heading=round(heading * 10),
            version=1 if car == "a" else 2,
        )
        for time, car, lat, lon, _, heading in cars.rows()
    )
    capture = saved(
        tmp_path, pcap([ethernet(packet(body)) for body in bodies], cars["time"] + NOON), "a.pcap"
    )
    measures = "latitude", "longitude", "speedValue", "headingValue", "longitudinalAccelerationValue"
    fields = [
        "frame.time",
        "its.messageID",
        "its.stationID",
        *(f"{v}.{name}" for v in ("its", "itsv1") for name in measures),
    ]
    command = ["tshark", "-n", "-r", capture, "-Tfields", "-Eheader=y", "-Eseparator=,", "-Equote=d"]
    export = subprocess.run(
        command + [f"-e{name}" for name in fields],
        capture_output=True,
        check=True,
        env=os.environ | {"TZ": "UTC"},
    )
    assert_close(states(saved(tmp_path, export.stdout)), states(capture))


def test_tshark_rows_of_other_messages_and_repeated_fields(tmp_path):
    header = "frame.time_relative\tits.messageId\tits.stationId\tits.latitude\tits.longitude\n"
    path = saved(tmp_path, header + "0\t2\t7,8\t-335000000,1\t-706000000,1\n0\t1\t9\t10\t10\n")
    traffic = mixlane.read(path)
    assert traffic.to_frame().select("vehicle", "lat").rows() == [("7", pytest.approx(-33.5))]
    assert traffic.summary["left_out"] == {"other V2X message, not a CAM": 1}


def test_tshark_fields_after_a_spreadsheet_and_a_cameras_own_place(tmp_path):
    resaved = (
        "Trial\nFrame Time Epoch;its_stationID;its_latitude;its_longitude\n0;7;481,000,000;115,000,000\n"
    )
    assert states(saved(tmp_path, resaved)).select("lat", "lon").row(0) == pytest.approx((48.1, 11.5))
    assert states(CLEAN.with_columns(cam_latitude=48.1, cam_longitude=11.5)).equals(CLEAN)


def test_a_cams_own_names_bring_its_units():
    cars = fleet()
    table = cars.select(
        "time",
        (pl.col("lat") * 1e7).round().alias("latitude"),
        (pl.col("lon") * 1e7).round().alias("longitude"),
        stationID="vehicle",
        speedValue=1500,
        headingValue=pl.col("heading") * 10,
    )
    assert_close(states(table), states(cars), 0.01)


def test_pneuma_with_a_cyclist_and_a_cut_line(tmp_path):
    fixes = "".join(f"{lat}; {lon}; 54; 0; 0; {time}; " for time, _, lat, lon in drive().rows())
    header = "track_id; type; traveled_d; avg_speed; lat; lon; speed; lon_acc; lat_acc; time\r\n"
    content = f"{header}2; Bicycle; 9; 9; {fixes}\r\n1; Heavy Vehicle; 43; 54; {fixes}48.1; 11"
    traffic = mixlane.read(saved(tmp_path, gzip.compress(content.encode("utf-8-sig"))))
    assert_close(traffic.to_frame().drop("ax", "ay"), states(drive(vehicle="1")), 1e-3)
    assert sorted(traffic.summary["left_out"].values()) == [1, 30]


def test_geolife_across_midnight(tmp_path):
    title = (
        "Geolife trajectory\r\nWGS 84\r\nAltitude is in Feet\r\nReserved 3\r\n"
        "0,2,255,My Track,0,0,2,1\r\n0\r\n"
    )
    fixes = (
        "39.9,116.3,0,-777,39744.99,2008-10-23,23:59:58\r\n"
        "39.9004,116.3,0,92,39745.0,2008-10-24,00:00:03\r\n39.9"
    )
    summary = mixlane.read(saved(tmp_path, title + fixes, "20081023.plt")).summary
    assert (summary["start_utc"], summary["duration_s"], summary["messages"]) == (
        "2008-10-23T23:59:58Z",
        5,
        2,
    )
    assert summary["left_out"] == {"line without its seven fields": 1}


def test_ns2_moves_end_on_arrival_or_with_the_next_order(tmp_path):
    orders = """# made by hand
        $ns_ at 6.0 "$node_(3) setdest 30 40 20"
        $node_(3) set X_ 0
        $node_(3) set Y_ 0
        $god_ set-dist 0 1 2
        $ns_ at 1.0 "$node_(3) setdest 1000 0 5"
        $ns_ at 3.0 "$node_(3) setdest 30 0 10"
        $ns_ at 4.0 "$node_(4) setdest 30 0 10"
    """
    traffic = mixlane.read(saved(tmp_path, orders), rate=2)
    frame = traffic.to_frame().filter(pl.col("time") % 1 == 0)
    assert frame.select("x", "y").rows() == [
        (0, 0),
        (5, 0),
        (10, 0),
        (20, 0),
        (30, 0),
        (30, 0),
        (30, 20),
        (30, 40),
    ]
    assert traffic.to_frame().filter(time=5.5).select("vx", "vy").row(0) == (0, 0)
    assert traffic.summary["left_out"] == {"move of a node that was never placed": 1}


SENTENCES = [sentence(f"GNRMC,12000{k},A,4807.0{k}0,N,01131.000,E,36,0,170324,,").strip() for k in range(5)]
LOGS = {
    "JSON": "".join(json.dumps({"port": "a, b", "raw": line}) + "\n" for line in SENTENCES).encode(),
    "a table": ("time,port,raw\n" + "".join(f'1,2,"{line}"\n' for line in SENTENCES)).encode(),
    "UTF-16": "".join(f"1, 2, read: {line}\n" for line in SENTENCES).encode("utf-16"),
    "late": ("boot: waiting for the receiver\n" * 2000 + "\n".join(SENTENCES)).encode(),
    "binary": b"".join(b"\xd3\0\x13\0" * 3000 + line.encode() for line in SENTENCES),
}


@pytest.mark.parametrize("name", LOGS)
def test_nmea_within_another_log(tmp_path, name):
    traffic = mixlane.read(saved(tmp_path, LOGS[name]))
    assert traffic.to_frame().equals(states(saved(tmp_path, "\n".join(SENTENCES))))
    assert not traffic.summary["notes"] and not traffic.summary["left_out"]


def test_a_table_with_a_column_of_sentences_stays_a_table(tmp_path):
    assert states(saved(tmp_path, CLEAN.with_columns(raw=pl.lit(SENTENCES[0])).write_csv())).equals(CLEAN)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"%PDF-1.7\n1 0 obj", "PDF"),
        (b"SQLite format 3\0", "SQLite"),
        (b"\xb5b\x01\x07" + bytes(99), "u-blox"),
        (b"version https://git-lfs.example/spec/v1\n", "Git LFS"),
        (b'{"type": "FeatureCollection", "features": []}', "no rows"),
        (b'[{"a": 1}, {"b": ', "record 2 is damaged"),
        (b"Dear all,\nthe time has come to share our car data.\nBest\n", "not a table"),
        (b'time,id,wkt\n0,1,"LINESTRING (0 0, 1 1)"\n', "LINESTRING"),
    ],
)
def test_a_refusal_names_the_real_cause(tmp_path, content, cause):
    assert cause in refusal(saved(tmp_path, content))
