"""Reading many small files against one large one, and a long span of time against a short one."""

import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from results import Row, best_time

import mixlane

FILES, ROWS = 5000, 1000


def trips(days):
    """A trip of ROWS fixes for each file, at 1 Hz. Their starts are spread over ``days``."""
    dice = np.random.default_rng(1)
    trip, second = np.divmod(np.arange(FILES * ROWS), ROWS)
    start, turn = dice.integers(86_400 * days, size=FILES), dice.uniform(0, 2 * np.pi, FILES)
    place = dice.uniform(0, 2e4, FILES) + 1j * dice.uniform(0, 2e4, FILES)
    place = place[trip] + 12 * second * np.exp(1j * turn[trip])
    time = 1_714_953_600 + start[trip] + second
    return pl.DataFrame({"time": time, "vehicle": trip, "x": place.real.round(2), "y": place.imag.round(2)})


def measure():
    month = trips(28)
    mixlane.read(month.head(2 * ROWS))  # compiles
    for kind in "parquet", "csv":
        with tempfile.TemporaryDirectory() as name:
            one, folder = Path(name, f"all.{kind}"), Path(name, "trips")
            folder.mkdir()
            getattr(month, f"write_{kind}")(one)
            for number, trip in enumerate(month.iter_slices(ROWS)):
                getattr(trip, f"write_{kind}")(folder / f"{number}.{kind}")
            whole, many = (best_time(lambda path=path: mixlane.read(path), 2) for path in (one, folder))
        measured = f"{many / whole:.1f}× one file with the same rows ({many:.1f} s)"
        yield Row(
            f"Reading {FILES:,} {kind} files of {ROWS:,} rows", measured, "at most 3×", many <= 3 * whole
        )
    short, long = (best_time(lambda table=table: mixlane.read(table), 2) for table in (month, trips(2800)))
    yield Row(
        "The same rows over 100 times the span",
        f"{long / short:.2f}× the time",
        "at most 1.5×",
        long <= 1.5 * short,
    )
