"""The whole `mixlane obfuscate` process, against Polars reading the same file and writing it twice."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import polars as pl
from pyarrow import parquet
from results import Row

MESSAGES, VEHICLES, LANES, ROUNDS = 5_000_000, 1000, 4, 3
KINDS = {2: ("pairs", 6), 6: ("default groups", 20)}
POLARS = (
    "import polars, sys; t = polars.read_parquet(sys.argv[1]); [t.write_parquet(p) for p in sys.argv[2:]]"
)


def write_traffic(path, vehicles, messages):
    """A full four-lane motorway: a car every 20 m, each lane at its own speed, with stop-and-go waves."""
    random, index = np.random.default_rng(0), np.arange(vehicles)
    lane = index % LANES
    start, speed = index // LANES * 20 + random.uniform(-4, 4, vehicles), 10.0 + 1.5 * lane
    sway, writer, step = random.uniform(0, 2 * np.pi, vehicles), None, 10**6 // vehicles
    length, scans = vehicles // LANES * 20, messages // vehicles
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


def timed(*arguments):
    """The seconds that a Python process takes, and its peak memory in GB."""
    began = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(printed)
    return time.perf_counter() - began, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def obfuscate(trace, group_size):
    """Seconds per message, and the peak memory."""
    out = trace.with_name("out")
    flags = ["--rms", 2, "--group-size", group_size, "--format", "parquet", "-o", out]
    seconds, memory = timed("-m", "mixlane", "obfuscate", trace, *flags)
    messages = json.loads((out / "summary.json").read_text())["messages"]
    shutil.rmtree(out)
    return seconds / messages, memory


def rounds(usual, wide):
    """The runs take turns, so that a machine whose speed drifts slows them all alike."""
    for _ in range(ROUNDS):
        yield (
            "polars",
            (timed("-c", POLARS, usual, usual.with_name("a"), usual.with_name("b"))[0] / MESSAGES, 0),
        )
        for size in KINDS:
            yield (usual, size), obfuscate(usual, size)
            yield (wide, size), obfuscate(wide, size)


def measure():
    with tempfile.TemporaryDirectory() as folder:
        usual, wide, long = (Path(folder, f"{name}.parquet") for name in ("usual", "wide", "long"))
        write_traffic(usual, VEHICLES, MESSAGES)
        write_traffic(wide, 10 * VEHICLES, MESSAGES)
        obfuscate(usual, 6)  # compiles
        runs = defaultdict(list)
        for key, result in rounds(usual, wide):
            runs[key].append(result)
        write_traffic(long, VEHICLES, 10 * MESSAGES)
        runs |= {(long, size): [obfuscate(long, size)] for size in KINDS}
    each = {key: statistics.median(seconds for seconds, _ in results) for key, results in runs.items()}
    for size, (kind, most) in KINDS.items():
        ratio = each[usual, size] / each["polars"]
        measured = f"{ratio:.1f}× Polars ({1e-6 / each[usual, size]:.2f} million messages a second)"
        yield Row(f"`obfuscate`, 5 million messages, {kind}", measured, f"at most {most}×", ratio <= most)
        for trace, what in ((long, "messages"), (wide, "vehicles per scan")):
            ratio, memory = each[trace, size] / each[usual, size], max(peak for _, peak in runs[trace, size])
            measured, met = (
                f"{ratio:.2f}× the time per message, {memory:.2f} GB",
                ratio <= 1.2 and memory < 1.5,
            )
            yield Row(f"The same with ten times the {what}", measured, "at most 1.2×, under 1.5 GB", met)
