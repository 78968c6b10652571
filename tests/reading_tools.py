"""Small scenes whose true states are known, and ways to compare what was read."""

import contextlib
import functools
import io
import json
import operator
import struct
from pathlib import Path

import numpy as np
import polars as pl
import pyproj
import pytest
import typer
from polars.testing import assert_frame_equal

import mixlane
from mixlane.cli.inspect import inspect
from mixlane.errors import naming_flags
from mixlane.traffic.table import Trace

EARTH = pyproj.Geod(ellps="WGS84")
FAULTS = Path(__file__).parent / "io" / "faults"
START = 1_699_434_000  # 2023-11-08T09:00:00Z
DAY = 86_400
T, CAR = pl.col("t"), pl.col("car")
VELOCITIES = {"a": (12.0, 5.0), "b": (-6.0, 8.0), "c": (3.0, -4.0)}
_INSPECT = typer.Typer()
_INSPECT.command()(inspect)


def scene(scans=20, rate=10):
    """Three cars in straight lines, at 13, 10 and 5 m/s."""
    rows = [
        (k / rate, name, round(1200 + 30 * n + vx * k / rate, 6), round(-7.25 + vy * k / rate, 6), vx, vy)
        for k in range(scans)
        for n, (name, (vx, vy)) in enumerate(VELOCITIES.items())
    ]
    return pl.DataFrame(rows, ["time", "vehicle", "x", "y", "vx", "vy"], orient="row")


def drive(lat=48.1, lon=11.5, bearing=60.0, speed=15.0, times=None, vehicle="a"):
    """One car along a geodesic."""
    times = np.arange(30) / 10 if times is None else np.asarray(times, float)
    lons, lats, _ = EARTH.fwd(*np.broadcast_arrays(lon, lat, bearing, speed * times))
    return pl.DataFrame({"time": times, "vehicle": vehicle, "lat": lats, "lon": lons})


def cars(number=3, steps=12, step=1.0, apart=60.0, speed=14.0):
    """Cars side by side on straight roads in Lisbon, with `t` in seconds from 0 and `car` from 0."""
    car, t = (values.ravel() for values in np.meshgrid(np.arange(number), step * np.arange(steps)))
    lon, lat, _ = EARTH.fwd(*np.broadcast_arrays(-9.14, 38.72, 120.0, apart * car))
    lon, lat, _ = EARTH.fwd(*np.broadcast_arrays(lon, lat, 30.0, speed * t))
    return pl.DataFrame({"t": t.round(3), "car": car, "lat": lat.round(7), "lon": lon.round(7)})


def stamp(seconds, form="%Y-%m-%dT%H:%M:%S%.fZ"):
    return pl.from_epoch(((START + seconds) * 1000).round().cast(pl.Int64), "ms").dt.to_string(form)


def write(path, content, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, pl.DataFrame):
        (content.write_parquet if path.suffix == ".parquet" else content.write_csv)(path, **options)
    elif isinstance(content, bytes):
        path.write_bytes(content)
    else:
        path.write_text(content if isinstance(content, str) else json.dumps(content, **options))
    return path


def states(source, **options):
    return mixlane.read(source, **options).to_frame()


def assert_close(got, expected, tolerance=1e-6):
    assert_frame_equal(got, expected, rel_tol=0, abs_tol=tolerance)


def speeds(frame):
    return np.hypot(frame["vx"].to_numpy(), frame["vy"].to_numpy())


def saved(folder, content, name="trace.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def refusal(source, **options):
    with pytest.raises(mixlane.InputError) as caught:
        mixlane.read(source, **options)
    return str(caught.value)


def inspected(*arguments):
    """What `mixlane inspect --json` prints for these arguments. A refusal raises InputError."""
    with contextlib.redirect_stdout(io.StringIO()) as printed, naming_flags():
        typer.main.get_command(_INSPECT)([*map(str, arguments), "--json"], standalone_mode=False)
    return json.loads(printed.getvalue())


def notes(source, **options):
    return " ".join(mixlane.read(source, **options).summary["notes"])


def extras(source, **options):
    trace = Trace(mixlane.read(source, **options))
    return trace.scans(0, len(trace.time)).extras


def fleet(lat=48.1, lon=11.5, times=None):
    """Three cars at 15 m/s, each on its own bearing, as a satellite receiver would log them."""
    cars = (
        drive(lat + n / 1000, lon, bearing, times=times, vehicle=name).with_columns(
            speed=15.0, heading=bearing
        )
        for n, (name, bearing) in enumerate({"a": 60.0, "b": 170.0, "c": 280.0}.items())
    )
    return pl.concat(cars).sort("time", "vehicle")


def sentence(body):
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\r\n"


def read_soundly(path):
    """A file either gives finite states, one per vehicle and scan, or a refusal that names it."""
    try:
        traffic = mixlane.read(path)
    except mixlane.InputError as error:
        assert str(error).startswith(str(path))
        return
    frame = traffic.to_frame()
    assert np.isfinite(frame.drop("vehicle").to_numpy()).all()
    assert not frame.select("time", "vehicle").is_duplicated().any()
    json.dumps(traffic.summary, allow_nan=False)


def _first_lines(count, *names):
    return [b"".join((FAULTS / name).read_bytes().splitlines(keepends=True)[:count]) for name in names]


def _small_pcap():
    """Six frames of 99 bytes, each after a header of 16."""
    return (FAULTS / "cams_with_stuck_time.pcap").read_bytes()[: 24 + 6 * 115]


def _small_pcapng():
    def block(kind, body):
        return struct.pack("<II", kind, len(body) + 12) + body + struct.pack("<I", len(body) + 12)

    frames = [_small_pcap()[at + 16 : at + 115] + b"\0" for at in range(24, 24 + 4 * 115, 115)]
    packets = (
        block(6, struct.pack("<5I", 0, 399, 200 * (k // 2), 99, 99) + frame) for k, frame in enumerate(frames)
    )
    interface = block(1, struct.pack("<HHIHHB3x", 1, 0, 0, 9, 1, 3))
    return block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1)) + interface + b"".join(packets)


def _hex_points():
    points = (struct.pack("<BIIdd", 1, 0x20000001, 4326, 11.5 + k / 9000, 48.1).hex() for k in range(4))
    return ("time,id,geom\n" + "".join(f"{k},a,{point}\n" for k, point in enumerate(points))).encode()


FUZZ_SEEDS = {
    "pcap": lambda: [_small_pcap()],
    "pcapng": lambda: [_small_pcapng()],
    "nmea": lambda: [
        *_first_lines(4, "nmea_with_log_prefix.log"),
        b"\xb5b\x01" + (FAULTS / "nmea_with_ubx_between.ubx").read_bytes()[-700:],
        b"$GPRMC,120000,A,4807.038,N,01131.000,E,21.6,0.0,170324,,\n$GPGGA,120001,4807.044,N,01131.000,E,1,\n",
    ],
    "bsm": lambda: _first_lines(3, "ode_bsm.jsonl"),
    "veremi": lambda: _first_lines(5, "veremi_receiver_log.json", "veremi_ground_truth.json"),
    "ns2": lambda: _first_lines(12, "ns2_mobility.tcl"),
    "pneuma": lambda: _first_lines(2, "pneuma_wide.csv"),
    "geolife": lambda: _first_lines(10, "geolife.plt"),
    "tshark": lambda: _first_lines(7, "tshark_fields.tsv"),
    "points": lambda: [*_first_lines(7, "wkt_point.csv"), _hex_points()],
    "xml": lambda: [
        _first_lines(10, "sumo_stacked_decks.xml")[0] + b"</fcd-export>",
        _first_lines(8, "two_tracks.gpx")[0] + b"</trkseg></trk></gpx>",
    ],
    "tables": lambda: _first_lines(
        12,
        "sumo_person_comes_first.csv",
        "hemisphere_columns.csv",
        "row_id_beside_user_id.csv",
        "sec_mark_wraps.csv",
        "gps_week_and_time_of_week.csv",
        "class_column.csv",
        "hhmmss_across_a_minute.csv",
        "etsi_unavailable_codes.csv",
    ),
}
"""By format, small whole files to damage."""
