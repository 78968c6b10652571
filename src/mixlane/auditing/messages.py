"""Messages that were made elsewhere, as a run: on common scans, beside a key."""

import math
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats
from mixlane.auditing.message_table import MessageTable, load_messages, reading_notes
from mixlane.auditing.subject import Subject
from mixlane.errors import InputError, argument
from mixlane.io.reading import read
from mixlane.metrics.extrapolation import longest_wait_s
from mixlane.progress import Progress
from mixlane.results import FORMAT_VERSION, RunSummary
from mixlane.runs.folder import TRUE_COLUMNS
from mixlane.runs.run import Run
from mixlane.traffic.observations import further_columns
from mixlane.traffic.table import STATE_COLUMNS, Trace, Traffic

if TYPE_CHECKING:
    import pandas as pd

Truth: TypeAlias = "Traffic | str | os.PathLike[str] | pl.DataFrame | pd.DataFrame"

_SHORTEST_SCAN_S = 0.1
_SMOOTHING_S = 4.0
_JUMP_M, _JUMPY_SHARE = 2.0, 0.02
"""Messages count as distorted if this share of them lies this far from where the one before points."""
_OTHER_FRAME_M = 200.0
_TRUE = dict(zip(STATE_COLUMNS[:4], TRUE_COLUMNS, strict=False))


def messages_as_run(
    source: Any, truth: "Truth | None", progress: Progress, reading: Mapping[str, Any] | None = None
) -> Subject:
    """``reading`` holds arguments of :func:`mixlane.read`, for the truth or else for the source."""
    table = load_messages(source, progress, (reading or {}) if truth is None else None)
    interval = _usual_interval(table.rows)
    if truth is None:
        rate, rows = _on_own_scans(table)
        states = _estimated_states(rows, table.notes)
    else:
        traffic = truth if isinstance(truth, Traffic) else read(truth, progress=progress, **(reading or {}))
        table.notes.extend(f"In the truth: {note}" for note in reading_notes(traffic))
        rate, states = traffic.summary["rate_hz"], traffic.to_frame().select("time", "vehicle", *_TRUE)
        rows = _on_true_scans(table, Trace(traffic), states)
    run = _run(rows, states.rename(_TRUE), rate, max(interval, 1.0 / rate))
    if truth is None:
        return Subject(run, has_truth=False, has_order=False, notes=table.notes)
    _check_same_frame(run, table.place)
    return Subject(run, has_order=False, notes=table.notes)


def _usual_interval(rows: pl.DataFrame) -> float:
    """The longest usual time between one vehicle's messages. ETSI's triggers vary it tenfold, up to 1 s."""
    steps = (
        rows.sort("time").select(pl.col("time").diff().over("vehicle")).to_series().drop_nulls().to_numpy()
    )
    if not (steps > 0).any():
        return _SHORTEST_SCAN_S
    usual = float(np.median(steps[steps > 0]))
    return round(float(np.quantile(steps[steps <= max(1.5 * usual, 1.15)], 0.99)), 3)


def _moved_to(table: MessageTable, scan_time: Floats) -> pl.DataFrame:
    """Each message carried to its scan's time by its own velocity, as any receiver could do."""
    ahead = pl.Series(scan_time) - table.rows["time"]
    rows = table.rows.with_columns(
        time=scan_time, x=pl.col("x") + ahead * pl.col("vx"), y=pl.col("y") + ahead * pl.col("vy")
    )
    kept = rows.unique(["time", "vehicle"], keep="first", maintain_order=True)
    if extra := len(rows) - len(kept):
        table.notes.append(f"Left out {extra:,} messages: their vehicle has an earlier one in the same scan.")
    return kept.drop("lat", "lon", strict=False)


def _on_own_scans(table: MessageTable) -> tuple[float, pl.DataFrame]:
    """The rate and the rows. Senders that share a clock keep it. Others are put on one of 10 Hz."""
    time = table.rows["time"].to_numpy()
    steps = np.diff(np.unique(time))
    if not len(steps) or steps.min() > 0.9 * _SHORTEST_SCAN_S:
        return round(1.0 / float(np.median(steps)), 6) if len(steps) else 10.0, _moved_to(table, time)
    # The offset keeps senders that are exactly between two scans from rounding now up and now down.
    scan = np.floor((time - time.min()) / _SHORTEST_SCAN_S + 0.4831)
    return 1.0 / _SHORTEST_SCAN_S, _moved_to(table, time.min() + scan * _SHORTEST_SCAN_S)


def _on_true_scans(table: MessageTable, trace: Trace, states: pl.DataFrame) -> pl.DataFrame:
    if trace.geo and {"lat", "lon"} <= set(table.rows.columns):
        x, y = trace.geo.to_xy(*(table.rows[name].cast(pl.Float64).to_numpy() for name in ("lat", "lon")))
        table = table._replace(rows=table.rows.with_columns(x=x, y=y))
    time, half = table.rows["time"].to_numpy(), 0.5 / trace.traffic.summary["rate_hz"]
    nearest = trace.time[np.minimum(np.searchsorted(trace.time, time - 1.03 * half), len(trace.time) - 1)]
    rows = _moved_to(table, np.where(np.abs(nearest - time) <= 1.1 * half, nearest, time))
    known = rows.join(states, on=["time", "vehicle"], how="semi", maintain_order="left")
    if 2 * len(known) < len(rows):
        time, vehicle = rows.join(states, on=["time", "vehicle"], how="anti").select("time", "vehicle").row(0)
        raise InputError(
            f"{table.place}: {argument('truth')} has no state for most messages, such as that of vehicle "
            f"{vehicle!r} at time {time:g}. Give both the same vehicle ids and the same clock, in seconds."
        )
    if unknown := len(rows) - len(known):
        table.notes.append(f"Left out {unknown:,} messages: the truth has no state of their vehicle then.")
    return known


def _estimated_states(rows: pl.DataFrame, notes: list[str]) -> pl.DataFrame:
    """The messages' own states. If they jump about, each vehicle's are smoothed to find its place."""
    states = rows.select("time", "vehicle", *_TRUE).sort("vehicle", "time")
    step = pl.col("time").diff().over("vehicle")

    def travel(axis: str) -> pl.Expr:
        velocity = pl.col(f"v{axis}")
        return ((velocity + velocity.shift().over("vehicle")) / 2.0 * step).fill_null(0.0)

    miss = sum((pl.col(axis).diff().over("vehicle") - travel(axis)) ** 2 for axis in "xy")
    jumpy = states.select(((miss > _JUMP_M**2) & (step < 0.5)).mean()).item()
    if not jumpy or jumpy < _JUMPY_SHARE:
        return states
    notes.append(
        "The messages jump about, so each vehicle's place had to be estimated from them, and the trackers' "
        f"figures may be too low. Add {argument('truth')} with the true states."
    )
    scans = max(int(_SMOOTHING_S / states.select(step.median()).item()) | 1, 3)
    states = states.with_columns(
        **{f"step_{axis}": travel(axis) for axis in "xy"}, run=(step > 1.5).fill_null(True)
    )
    states = states.with_columns(pl.col("run").cum_sum())

    def smooth(values: pl.Expr) -> pl.Expr:
        return values.rolling_mean(scans, center=True, min_samples=1)

    path = {axis: pl.col(f"step_{axis}").cum_sum() for axis in "xy"}
    places = {axis: (path[axis] + smooth(pl.col(axis) - path[axis])).over("run") for axis in "xy"}
    return states.with_columns(**places).select("time", "vehicle", *_TRUE)


def _unsent(
    states: pl.DataFrame, key: pl.DataFrame, longest_wait: float
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The states in which a vehicle was silent, and those in which it was only waiting for its next turn."""
    sent_at = key.select("time", "vehicle", sent_at="time")
    rows = states.join(sent_at, on=["time", "vehicle"], how="left").sort("time", "vehicle_index")
    nearest = pl.col("sent_at").forward_fill().backward_fill().over("vehicle")  # the last, or else the first
    rows = rows.with_columns(waiting=((pl.col("time") - nearest).abs() <= longest_wait).fill_null(False))
    unsent = rows.filter(pl.col("sent_at").is_null())
    return unsent.filter(waiting=False).select(states.columns), unsent.filter(waiting=True).select(
        states.columns
    )


def _run(rows: pl.DataFrame, states: pl.DataFrame, rate: float, interval: float) -> Run:
    vehicles = states.select(pl.col("vehicle").unique().sort()).with_row_index("vehicle_index")
    states = states.join(vehicles.cast({"vehicle_index": pl.Int32}), on="vehicle")
    # The table's own order may follow the secret, which would flatter a tracker that breaks ties by it.
    rows = rows.sample(fraction=1.0, shuffle=True, seed=0).sort("time", maintain_order=True)
    key = rows.select("time", "vehicle").join(states, on=["time", "vehicle"], maintain_order="left")
    silent, waiting = _unsent(states, key, longest_wait_s(interval, rate))
    messages = rows.drop("vehicle")
    squared = sum(np.mean((messages[sent] - key[true]).to_numpy() ** 2) for sent, true in _TRUE.items())
    summary = {
        "format_version": FORMAT_VERSION,
        "scheme": "unknown",
        "custom": {"description": "Messages that were made elsewhere."},
        "messages": len(messages),
        "messages_silenced": len(silent),
        "messages_waiting": len(waiting),
        "vehicles": len(vehicles),
        "entropy_bits": None,
        "rms_expected": math.sqrt(squared),
        "tau_s": 1.0,
        "crs": None,
        "input": {"rate_hz": rate},
        "message_interval_s": interval,
        "columns": {name: str(messages[name].dtype) for name in further_columns(messages)},
    }
    listed = vehicles.select("vehicle", no_cover=pl.lit(None, pl.String))
    tables = {"messages": messages, "key": key, "silent": silent, "waiting": waiting, "vehicles": listed}
    return Run(cast(RunSummary, summary), tables)


def _check_same_frame(run: Run, place: str) -> None:
    apart = np.median(np.hypot(run.messages["x"] - run.key["true_x"], run.messages["y"] - run.key["true_y"]))
    if apart > _OTHER_FRAME_M:
        raise InputError(
            f"{place}: the median message lies {apart:,.0f} m from its vehicle in {argument('truth')}. "
            "Give both in the same frame, in metres."
        )
