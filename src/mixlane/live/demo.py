"""A short drive of some vehicles past a roadside unit, and what an eavesdropper makes of it."""

import contextlib
import io
import math
import re
import subprocess
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from mixlane._numeric.elementary import LN2
from mixlane.files import private_folder, write_private
from mixlane.io.readers.capture import read_cams
from mixlane.live.earth import State, in_metres
from mixlane.live.feeds import READING_STDIN
from mixlane.live.testbed import TIMEOUT_S, Process, open_testbed
from mixlane.live.vehicle import warm_up
from mixlane.schemes.settings import Settings
from mixlane.theory.posterior import NoiseLaw, Score, score_small
from mixlane.traffic.geo import Georeference

CAPTURE = Path("public", "capture.pcap")
TRIP, MESSAGES = Path("private", "trip.csv"), Path("private", "messages.csv")
ORIGIN = 48.137, 11.575
ShowGroups = Callable[[float, list[list[str]]], None]
"""Is given the seconds since the start, and the names in each group."""
_NAMES = "alice", "bob", "carol", "dave", "erin", "frank", "grace", "heidi"
_LEAD_S, _LOOK_EVERY_S = 2.0, 0.25
_LOG_TYPES = {"time": pl.Float64, "station": pl.Int64, "group": pl.Int64, "price": pl.Float64}


def overtaking(seconds: float, cars: int = 2) -> pl.DataFrame:
    """Make a trip on two lanes. Alice leads the left one past Bob, from 8 m behind him to 8 m ahead.

    Further cars follow her and drive ahead of him, by turns. With those, the left lane is faster still.
    """
    time, gain = np.arange(round(10 * seconds)) / 10, (16 + 5 * min(cars - 2, 10)) / seconds
    tracks = []
    for car in range(cars):
        place, is_right = divmod(car, 2)
        ahead = 8 * place + 14 * (place // 2)  # in twos, with a longer gap between
        x, y, vx = (ahead, 0.0, 20.0) if is_right else (-8 - ahead, 3.5, 20 + gain)
        name = _NAMES[car] if car < len(_NAMES) else f"car{car + 1}"
        tracks.append(
            pl.DataFrame({"time": time, "vehicle": name, "x": x + vx * time, "y": y, "vx": vx, "vy": 0.0})
        )
    return pl.concat(tracks)


def run_drive(
    out: Path, trip: pl.DataFrame, flags: Sequence[object], show: ShowGroups | None = None
) -> dict[str, Any]:
    """Drive ``trip`` with a process for each vehicle and one for the roadside unit, and return their results.

    ``out`` gets the capture, and in private the logs and the trip, at the times at which it was driven.
    """
    private, names = private_folder(out / "private"), trip["vehicle"].unique(maintain_order=True).to_list()
    (out / CAPTURE).parent.mkdir()
    warm_up()  # so that the vehicles do not all compile the same code
    with open_testbed(names) as testbed:
        rsu = testbed.rsu(out / CAPTURE)
        common = ["-", "--origin", ",".join(map(str, ORIGIN)), "--channel", testbed.free_channel(), *flags]
        vehicles = {
            name: testbed.vehicle(
                name, *common, "--rsu", rsu.port, "--log", private / f"{name}.csv", stdin=subprocess.PIPE
            )
            for name in names
        }
        for vehicle in vehicles.values():
            vehicle.await_notice(re.escape(READING_STDIN))
        start = math.ceil(time.time() + _LEAD_S)
        trip = trip.with_columns(pl.col("time") + start)
        write_private(out / TRIP, trip.write_csv(float_precision=3))
        for name, vehicle in vehicles.items():
            vehicle.give(trip.filter(vehicle=name).drop("vehicle").write_csv(float_precision=3))
        if show:
            _watch(out, vehicles, start, show)
        return {name: vehicle.result() for name, vehicle in vehicles.items()} | {"rsu": rsu.result(stop=True)}


def _logs(out: Path) -> pl.DataFrame:
    """The whole lines of all vehicles' logs, which may still grow, with each row's ``sender``."""
    tables = []
    for name in pl.read_csv(out / TRIP)["vehicle"].unique(maintain_order=True):
        with contextlib.suppress(FileNotFoundError):
            text = (out / "private" / f"{name}.csv").read_text().rpartition("\n")[0]
            if "\n" in text:
                table = pl.read_csv(io.StringIO(text), schema_overrides=_LOG_TYPES, infer_schema_length=None)
                tables.append(table.with_columns(sender=pl.lit(name)))
    return pl.concat(tables) if tables else pl.DataFrame(schema=_LOG_TYPES | {"sender": pl.String})


def _watch(out: Path, vehicles: Mapping[str, Process], start: float, show: ShowGroups) -> None:
    """Show the groups whenever they change for more than one scan, until the drive is over."""
    shown: list[list[str]] = []
    before, seen, running = shown, 0.0, True
    while running:
        running = (
            any(one.popen.poll() is None for one in vehicles.values()) and time.time() < start + TIMEOUT_S
        )
        time.sleep(_LOOK_EVERY_S)
        rows = _logs(out).filter(pl.col("time").is_between(seen, time.time() - _LOOK_EVERY_S, closed="right"))
        for (seen,), scan in sorted(rows.partition_by("time", as_dict=True).items()):
            members = scan.drop_nulls("group").group_by("group").agg(pl.col("sender").sort())["sender"]
            groups = sorted(members.to_list())
            if groups == before != shown:
                show(seen - start, shown := groups)
            before = groups


def heard(out: Path) -> pl.DataFrame:
    """The captured CAMs in order of arrival, each with its ``sender`` and that vehicle's log entry."""
    with (out / CAPTURE).open("rb") as stream:
        cams = pl.concat(read_cams(stream, str(CAPTURE), Counter(), marks=True))
    angle = pl.col("heading").fill_null(0).radians()
    cams = cams.with_columns(east=pl.col("speed") * angle.sin(), north=pl.col("speed") * angle.cos())
    return cams.join(_logs(out), on=["time", "station"], maintain_order="left")


def write_messages(out: Path, cams: pl.DataFrame) -> None:
    """Write the CAMs with their senders, as the table of messages that ``mixlane audit`` takes."""
    x, y = Georeference.around(*ORIGIN).to_xy(cams["lat"].to_numpy(), cams["lon"].to_numpy())
    table = cams.select("time", vehicle="sender", x=pl.Series(x), y=pl.Series(y), vx="east", vy="north")
    write_private(out / MESSAGES, table.write_csv(float_precision=3))


class Eavesdropping(NamedTuple):
    """How an eavesdropper fared on the CAMs of the scans that the logs call mixed."""

    messages: int
    claimed_bits: float
    measured_bits: float
    standard_error: float
    guessed: float
    """The share of senders that it names rightly."""


def eavesdrop(cams: pl.DataFrame) -> Eavesdropping:
    """Weigh each group's captured CAMs as one who knows the logs' true states and prices, but no sender."""
    score, claimed, messages = Score(), 0.0, 0
    for _, group in cams.filter(outcome="mixed").group_by("time", "group", maintain_order=True):
        if (size := len(group)) == group["senders"][0]:
            true = [State(*row) for row in group.select(pl.col("^true_.*$")).rows()]
            sent = [State(*row) for row in group.select(State._fields).rows()]
            states = in_metres(true, true[0]), in_metres(sent, true[0])
            one_group = np.arange(size), np.array([0] + [size] * size)
            scale, law = group["price"].to_numpy() ** -0.5, NoiseLaw(2, 2, Settings.max_shift)
            score = score.plus(score_small(*states, *one_group, scale, law, size))
            claimed, messages = claimed + group["bits"][0], messages + size
    error, guessed = math.sqrt(score.variance) / LN2, score.guessed / max(messages, 1)
    return Eavesdropping(messages, claimed, score.surprise / LN2, error, guessed)
