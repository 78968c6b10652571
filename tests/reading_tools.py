"""Small scenes whose true states are known, and ways to compare what was read."""

import numpy as np
import polars as pl
import pyproj
from polars.testing import assert_frame_equal

import mixlane

EARTH = pyproj.Geod(ellps="WGS84")
VELOCITIES = {"a": (12.0, 5.0), "b": (-6.0, 8.0), "c": (3.0, -4.0)}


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
