"""A short drive of two vehicles past a roadside unit, and what an eavesdropper makes of it."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats
from mixlane.files import private_folder, write_private
from mixlane.io.readers.capture import read_cams
from mixlane.live.earth import State
from mixlane.live.testbed import TIMEOUT_S, open_testbed

CAPTURE = Path("public", "capture.pcap")
NAMES = "alice", "bob"
ORIGIN = "48.137,11.575"


def overtaking(seconds: float) -> pl.DataFrame:
    """Make a trip in which Alice passes Bob in the next lane, from 8 m behind to 8 m ahead."""
    time, gain = np.arange(round(10 * seconds)) / 10, 16 / seconds
    tracks = {"alice": ((20 + gain) * time - 8, 3.5, 20 + gain), "bob": (20 * time, 0.0, 20.0)}
    return pl.concat(
        pl.DataFrame({"time": time, "vehicle": name, "x": x, "y": y, "vx": vx, "vy": 0.0})
        for name, (x, y, vx) in tracks.items()
    )


def run_drive(out: Path, trip: pl.DataFrame, flags: Sequence[object]) -> dict[str, Any]:
    """Drive ``trip`` with three processes. ``out`` gets the capture, and in private the trip and the logs."""
    private = private_folder(out / "private")
    (out / CAPTURE).parent.mkdir()
    write_private(private / "trip.csv", trip.write_csv())
    with open_testbed() as testbed:
        rsu = testbed.rsu(out / CAPTURE)
        common = [
            private / "trip.csv",
            "--origin",
            ORIGIN,
            "--rsu",
            rsu.port,
            "--wait",
            TIMEOUT_S / 2,
            *flags,
        ]
        alice = testbed.vehicle(
            "alice", *common, "--id", "alice", "--log", private / "alice.csv", "--listen", 0
        )
        bob = testbed.vehicle(
            "bob", *common, "--id", "bob", "--log", private / "bob.csv", "--connect", alice.port
        )
        return {"alice": alice.result(), "bob": bob.result(), "rsu": rsu.result(stop=True)}


def heard(out: Path) -> pl.DataFrame:
    """The captured CAMs in order of arrival, each with its ``sender`` and that vehicle's log entry."""
    with (out / CAPTURE).open("rb") as stream:
        cams = pl.concat(read_cams(stream, str(CAPTURE), Counter(), marks=True))
    logs = pl.concat(
        pl.read_csv(out / "private" / f"{name}.csv", infer_schema_length=None).with_columns(
            sender=pl.lit(name)
        )
        for name in NAMES
    )
    return cams.join(logs, on=["time", "station"], maintain_order="left")


def eavesdrop(cams: pl.DataFrame) -> tuple[Floats, Floats]:
    """Per mixed scan, the promised and the actual success of one who knows both true states.

    The best guess gives each message to the nearer vehicle. Two equal messages leave only a coin toss.
    """
    promised, achieved = [], []
    for _, scan in cams.filter(outcome="mixed").group_by("time", maintain_order=True):
        if len(scan) == 2:
            angle = pl.col("heading").fill_null(0).radians()
            motion = {"east": pl.col("speed") * angle.sin(), "north": pl.col("speed") * angle.cos()}
            sent = [State(*row) for row in scan.select("lat", "lon", **motion).rows()]
            true = [State(*row) for row in scan.select(pl.col("^true_.*$")).rows()]
            right, wrong = (sum(map(State.squared_error, order, true)) for order in (sent, sent[::-1]))
            promised.append(1 - scan["nu"][0])
            achieved.append(0.5 if sent[0] == sent[1] else float(right < wrong))
    return np.array(promised), np.array(achieved)
