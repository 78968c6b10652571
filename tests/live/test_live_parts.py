"""The parts of a vehicle, without processes."""

import datetime
import functools
import json
import math
import operator
import os
import socket
import time

import pyproj
import pytest
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from live_tools import LOOPBACK, Authority, trip
from typer.testing import CliRunner

from mixlane import InputError
from mixlane.cli.app import app
from mixlane.live.credentials import make_credentials
from mixlane.live.earth import State, from_metres, in_metres
from mixlane.live.feeds import Lines
from mixlane.live.protocol.messages import StartOffer
from mixlane.live.replay_clock import ReplayClock

HERE = State(48.0, 11.0, 0.0, 1.0)


@pytest.mark.parametrize("lon", [11.0, 179.99999])
def test_metres_from_an_origin_agree_with_the_motion_and_convert_back(lon):
    origin = State(48.0, lon, 20.0, -5.0)
    rows = in_metres([origin.after(2)], origin)
    assert rows.tolist() == [pytest.approx([40, -10, 20, -5])]
    assert from_metres(rows, origin) == [pytest.approx(origin.after(2), abs=1e-12)]


def test_gaps_agree_with_the_geodesic():
    other = State(48.0002, 11.0003, 0, 0)
    assert HERE.gap(other) == pytest.approx(pyproj.Geod(ellps="WGS84").inv(11, 48, 11.0003, 48.0002)[2], 1e-6)


@pytest.mark.parametrize(
    ("last", "behind", "joins"), [(100, 30, True), (100, 200, False), (math.inf, 30, False)]
)
def test_only_a_file_that_is_long_enough_joins_a_drive_under_way(last, behind, joins):
    clock, now = ReplayClock(0, last, 10), time.time()
    partners = round((now - behind) * 10)
    clock.settle(clock.offer(), StartOffer(partners, started=True))
    assert clock.shift == partners if joins else clock.shift >= now * 10


def test_a_fleet_starts_when_the_last_wait_is_over_and_a_latecomer_joins_it():
    early, late, stranger = (ReplayClock(t, t + 100, 10, wait) for t, wait in ((0, 1), (0, 5), (-1e6, 1)))
    start, now = late.plan().shift, round(time.time() * 10)
    assert start % 10 == 0 and 40 <= start - now <= 61
    for scan in (now, start - 2, start - 1):
        assert early.shift is None
        early.follow([late.plan(), stranger.plan()], scan)
    assert early.shift == start
    latecomer = ReplayClock(0, 100, 10, 30)
    latecomer.follow([early.plan()], now)
    assert latecomer.shift == start


def lines(text, notices):
    source, sink = os.pipe()
    try:
        os.write(sink, text)
        os.close(sink)
        feed = Lines(source, None, 0.1, notices.append)
        return feed, [feed.state_at(feed.first_time + step / 10) for step in range(25)]
    finally:
        os.close(source)


def test_stdin_skips_bad_lines_and_bridges_short_gaps():
    notices = []
    text = b"\xef\xbb\xbfTime;Lat;Lon;Speed;Heading\r\n0;48;11;10;90\r\n\r\n"
    text += b"\xff\n0;48;11;9;90\n1;nan;11;1;1\n2;48;12;0;0"
    feed, states = lines(text, notices)
    assert states[5] == pytest.approx(State(48, 11, 10, 0).after(0.5))
    assert [state is not None for state in states] == [True] * 11 + [False] * 9 + [True] + [False] * 4
    assert [notice.split(":")[0] for notice in notices[:3]] == [f"stdin, line {line}" for line in (4, 5, 6)]
    assert "over 1 s old" in notices[3]
    assert feed.bad_lines == 3 and feed.over(2.1)


def sentence(body):
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\r\n".encode()


def test_stdin_takes_nmea_from_the_middle_of_a_sentence_on():
    def rmc(second, status="A", course="90.0"):
        return sentence(f"GNRMC,12000{second}.00,{status},4807.5,N,01130.0,W,19.44,{course},140524,,,A")

    notices, gga = [], sentence("GPGGA,120000.00,4807.5,N,01130.0,W,1,08,0.9,545.4,M,46.9,M,,")
    text = b"07.5,N\r\n" + rmc(0, "V") + gga + rmc(0) + gga + sentence("GPGSV,1,1,00") + b"\xb5b\x01\n"
    feed, states = lines(text + rmc(1).replace(b"4807", b"4808") + b"\xb5b" + rmc(2, course="180"), notices)
    assert feed.first_time == datetime.datetime(2024, 5, 14, 12, tzinfo=datetime.UTC).timestamp()
    assert states[15] == pytest.approx(State(48.125, -11.5, 10, 0).after(1.5), abs=1e-3)
    assert states[20] == pytest.approx(State(48.125, -11.5, 0, -10), abs=1e-3)
    assert feed.bad_lines == 2 and "no fix" in notices[1] and "damaged" in notices[2]


def test_gga_alone_gives_a_velocity_from_its_fixes_across_midnight():
    fixes = ("235959", "4800.0000"), ("000000", "4800.0060"), ("000001", "4800.0120")
    text = b"".join(sentence(f"GPGGA,{at},{lat},N,01100.0,E,1,08,0.9,5,M,4,M,,") for at, lat in fixes)
    feed, states = lines(text, [])
    assert feed.bad_lines == feed.first_time % 86400 == 0
    assert states[10] == pytest.approx(State(48.0002, 11, 0, 11.119), abs=1e-3)


def test_stdin_takes_the_reports_of_gpsd():
    fix = {"class": "TPV", "mode": 3, "time": "2024-05-14T12:00:00.000Z", "lat": 48.1, "lon": 11.5}
    reports = [
        {"class": "VERSION", "release": "3.25"},
        {"class": "TPV", "mode": 1},
        fix | {"speed": 0.1},
        fix | {"speed": 0.1, "alt": 500},
        {"class": "SKY", "satellites": [{"PRN": 1, "el": 20.0, "az": 100.0}] * 200},
        fix | {"time": "2024-05-14T12:00:00.500Z", "lat": None},
        fix | {"time": "2024-05-14T12:00:00.600Z", "speed": 1e9, "track": 0},
        fix | {"time": "2024-05-14T12:00:01.000Z", "speed": 10, "track": 270},
    ]
    feed, states = lines("\n".join(map(json.dumps, reports)).encode(), [])
    assert (feed.first_time, feed.bad_lines) == (1715688000, 2)
    assert [states[9], states[10]] == [State(48.1, 11.5, 0, 0), pytest.approx(State(48.1, 11.5, -10, 0))]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b"", "no usable state"),
        (b"0,0,0,1,1\n", "--origin"),
        (b"time,x\n", "header"),
        (b"1" * 5000, "over 4,096"),
    ],
)
def test_stdin_that_cannot_be_used_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        lines(text, [])


def test_credentials_keep_their_stored_layout(tmp_path):
    """The tests with partners run on folders that `Authority` writes, and so prove that these open."""
    make_credentials(tmp_path / "new", ["car"], 1)
    new, stored = tmp_path / "new" / "car", Authority().issue(tmp_path / "stored")
    headings = [{path.name: path.read_text().split("\n")[0] for path in f.iterdir()} for f in (new, stored)]
    assert len(headings[0].pop("fleet.key")) == 64 and headings[0] == headings[1]
    assert (new / "fleet.key").stat().st_mode & 0o077 == 0
    assert load_pem_private_key((new / "key.pem").read_bytes(), None).curve.name == "secp256r1"
    assert new.stat().st_mode & 0o077 == (new / "key.pem").stat().st_mode & 0o077 == 0
    assert [path for path in (tmp_path / "new").rglob("*.pem") if "PRIVATE" in path.read_text()] == [
        new / "key.pem"
    ]


VEHICLE = "vehicle trip.csv --rms 2 --credentials keys/car --rsu {udp} "


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("credentials -o keys", "never replaced"),
        ("credentials -o new ../car", "cannot name a folder"),
        ("credentials -o new car CAR", "twice"),
        ("credentials -o new --days 0", "--days"),
        ("rsu -o trip.csv --listen 0", "Name a new file"),
        ("rsu -o new --listen {udp}", "Cannot listen"),
        ("rsu -o new --listen 70000", "HOST:PORT"),
        (VEHICLE + "--listen 0 --connect {udp}", "at most one"),
        (VEHICLE + "--channel {udp} --credentials stored", "fleet.key is missing.*--listen 7202"),
        (VEHICLE + "--channel {udp} --credentials keys/cut", "fleet.key is damaged"),
        (VEHICLE + "--channel x", "--channel"),
        ("demo --cars 3", "Add --live"),
        ("demo --live --cars 1", "--cars"),
        (VEHICLE + "--listen 0", "--origin"),
        (VEHICLE + "--listen 0 --origin 48,11 --id nobody", "no vehicle 'nobody'"),
        (VEHICLE + "--listen 0 --rms nan", "--rms"),
        (VEHICLE + "--listen 0 --deadline 41", "--deadline"),
        (VEHICLE + "--listen 0 --log trip.csv", "exists"),
        (VEHICLE + "--listen 0 --log new/log.csv", "does not exist"),
        (VEHICLE + "--listen 0 --on-board trip.csv", "exists"),
        (VEHICLE + "--listen 0 --on-board new --log new", "its own file"),
        (VEHICLE + "--listen 0 --credentials keys", "authority.pem is missing"),
        (VEHICLE + "--listen 0 --credentials keys/damaged", "damaged"),
    ],
)
def test_bad_usage_is_refused_and_changes_no_file(command, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trip(tmp_path / "trip.csv")
    make_credentials(tmp_path / "keys", ["car", "damaged", "cut"], 1)
    Authority().issue(tmp_path / "stored")
    (tmp_path / "keys/cut/fleet.key").write_text("00ff")
    (tmp_path / "keys/damaged/key.pem").write_text("")
    before = {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}
    with socket.socket(type=socket.SOCK_DGRAM) as taken, pytest.raises(InputError, match=cause):
        taken.bind((LOOPBACK, 0))
        CliRunner().invoke(app, command.format(udp=taken.getsockname()[1]), catch_exceptions=False)
    assert {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")} == before
