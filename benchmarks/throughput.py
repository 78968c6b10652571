"""The whole `mixlane obfuscate` process, against Polars reading the same file and writing it twice."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl
from pyarrow import parquet
from results import Row

VEHICLES, SCANS, LANES = 1000, 5000, 4
POLARS = (
    "import polars, sys; t = polars.read_parquet(sys.argv[1]); [t.write_parquet(p) for p in sys.argv[2:]]"
)


def write_traffic(path, vehicles, scans):
    """A full four-lane motorway: a car every 20 m, each lane at its own speed, with stop-and-go waves."""
    random, index = np.random.default_rng(0), np.arange(vehicles)
    lane = index % LANES
    start, speed = index // LANES * 20 + random.uniform(-4, 4, vehicles), 10.0 + 1.5 * lane
    sway, writer, step = random.uniform(0, 2 * np.pi, vehicles), None, 10**6 // vehicles
    length = vehicles // LANES * 20
    for first in range(0, scans, step):
        now = np.arange(first, min(first + step, scans))[:, None] / 10
        wave = 0.2 * now + start / 60 + lane
        # The road is a ring, so that the density stays the same however long the trace is.
        angle = (start + speed * now + 20 * np.sin(wave)) * (2 * np.pi / length)
        radius = length / (2 * np.pi) + 3.5 * lane + 0.3 * np.sin(0.5 * now + sway)
        place = radius * np.exp(1j * angle)
        turning = (speed + 4 * np.cos(wave)) * (2 * np.pi / length)
        velocity = (0.15 * np.cos(0.5 * now + sway) + 1j * radius * turning) * np.exp(1j * angle)
        parts = {"time": now, "vehicle": index, "x": place.real, "y": place.imag}
        parts |= {"vx": velocity.real, "vy": velocity.imag}
        table = pl.DataFrame(
            {name: np.broadcast_to(part, place.shape).ravel() for name, part in parts.items()}
        )
        writer = writer or parquet.ParquetWriter(path, table.to_arrow().schema, compression="zstd")
        writer.write_table(table.to_arrow(), row_group_size=1 << 18)
    writer.close()


def timed(arguments, repeats):
    """The least seconds of a Python process, and its peak memory in GB."""
    results = []
    for _ in range(repeats):
        began = time.perf_counter()
        process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise RuntimeError(f"{arguments} failed")
        results.append(
            (time.perf_counter() - began, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024))
        )
    return min(results)


def obfuscate(trace, group_size, repeats):
    with tempfile.TemporaryDirectory(dir=trace.parent) as folder:
        flags = ["--rms", 2, "--group-size", group_size, "--format", "parquet", "--force", "-o", folder]
        seconds, memory = timed(["-m", "mixlane", "obfuscate", trace, *flags], repeats)
        return seconds / json.loads(Path(folder, "summary.json").read_text())["messages"], memory


def measure():
    with tempfile.TemporaryDirectory() as name:
        trace, base = Path(name, "trace.parquet"), {}
        write_traffic(trace, VEHICLES, SCANS)
        polars = timed(["-c", POLARS, trace, Path(name, "a"), Path(name, "b")], 3)[0] / (VEHICLES * SCANS)
        for kind, size, most in (("pairs", 2, 6), ("default groups", 6, 20)):
            base[size] = obfuscate(trace, size, 3)[0]
            ratio = base[size] / polars
            measured = f"{ratio:.1f}× Polars ({1e-6 / base[size]:.2f} million messages a second)"
            yield Row(f"`obfuscate`, 5 million messages, {kind}", measured, f"at most {most}×", ratio <= most)
        for work, vehicles, scans in (
            ("ten times the messages", VEHICLES, 10 * SCANS),
            ("ten times the vehicles per scan", 10 * VEHICLES, SCANS // 10),
        ):
            write_traffic(trace, vehicles, scans)
            for kind, size in (("pairs", 2), ("default groups", 6)):
                each, memory = obfuscate(trace, size, 1)
                ratio = each / base[size]
                measured = f"{ratio:.2f}× the time per message, {memory:.2f} GB"
                yield Row(
                    f"The same with {work}, {kind}",
                    measured,
                    "at most 1.2×, 1.5 GB",
                    ratio <= 1.2 and memory < 1.5,
                )
