"""Latency of two live vehicles, and the throughput of the roadside unit, on loopback."""

import socket
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from results import Row

from mixlane.io.readers.capture import read_cams
from mixlane.io.writers.cams import NOISE_BYTES, packets
from mixlane.live import demo
from mixlane.live.testbed import open_testbed
from mixlane.live.transport.network import LOOPBACK
from mixlane.live.transport.timing import sleep_until

DRIVE_S = 30
CARS, SCANS = 1000, 100


def oversleep(_: int) -> float:
    moment = time.time() + 0.1
    sleep_until(moment)
    return time.time() - moment


def latency(folder: Path) -> Row:
    """From the moment at which a state is due to the arrival of its CAM, with a deadline of 5 ms.

    A thread that only sleeps shows how much of any delay is the machine's own.
    """
    with ThreadPoolExecutor(1) as sleeper:
        overslept = sleeper.map(oversleep, range(10 * DRIVE_S))
        demo.run_drive(folder, demo.overtaking(DRIVE_S), ["--rms", 3, "--deadline", 5])
        floor = float(np.quantile(list(overslept), 0.99)) * 1000
    cams = demo.heard(folder)
    delay = float(np.quantile((cams["arrival"] - cams["time"]).to_numpy(), 0.99)) * 1000
    mixed = len(cams.filter(outcome="mixed")) / len(cams)
    return Row(
        "Live vehicle, state to CAM, 99th percentile",
        f"{delay:.1f} ms over {len(cams)} CAMs, {mixed:.0%} of them mixed. "
        f"A bare sleep ends {floor:.1f} ms late",
        "at most 10 ms",
        # Falling back is always quick, so it must not be how the target is met.
        delay <= 10 and len(cams) == 20 * DRIVE_S and mixed > 0.5,
    )


def throughput(folder: Path) -> Row:
    """All cars send at the start of each scan, which is the hardest case for the receive buffer."""
    random, capture = np.random.default_rng(0), folder / "load.pcap"
    states = random.normal([48, 11, 0, 0], [0.01, 0.01, 10, 10], (CARS * SCANS, 4))
    noise = random.integers(0, 256, (len(states), NOISE_BYTES), np.uint8)
    cams = [
        row.tobytes() for row in packets(np.full(len(states), time.time_ns() // 1000), states, 0.0, noise)
    ]
    with open_testbed() as testbed, socket.socket(type=socket.SOCK_DGRAM) as sender:
        rsu = testbed.rsu(capture)
        sender.connect((LOOPBACK, rsu.port))
        start = time.time()
        for scan in range(SCANS):
            for cam in cams[scan * CARS : (scan + 1) * CARS]:
                sender.send(cam)
            sleep_until(start + (scan + 1) / 10)
        rate = len(cams) / (time.time() - start)
        rsu.result(stop=True)
    with capture.open("rb") as stream:
        lost = len(cams) - sum(map(len, read_cams(stream, capture.name, Counter())))
    return Row(
        "Roadside unit, 1,000 cars",
        f"{lost:,} of {len(cams):,} CAMs lost at {round(rate, -2):,.0f} a second",
        "none lost at 10,000 a second",
        lost == 0 and round(rate, -2) >= 10_000,
    )


def measure() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        return [latency(Path(folder)), throughput(Path(folder))]
