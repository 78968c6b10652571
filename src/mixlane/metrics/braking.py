"""Hard braking events: finding them in messages, and matching those of two sets of messages."""

import numpy as np
import polars as pl

from mixlane.traffic.rows import Rows

HARD_BRAKING_MPS2 = 0.4 * 9.80665
WINDOW_S = 1.0
"""Braking is measured over this long, or from one scan to the next if scans are further apart."""
MATCH_S = 1.0
"""Two events of one vehicle are the same if they overlap or lie at most this far apart in true time."""


def braking_events(messages: Rows, step_s: float) -> pl.DataFrame:
    """``vehicle_index,begin,end`` in true time, wherever a sender loses speed at HARD_BRAKING_MPS2 or more.

    Each sender's rows are together and in order. Windows that touch or overlap make one event.
    """
    scans, time, speed = max(1, round(WINDOW_S / step_s)), messages["time"], messages["speed"]
    seconds = time[scans:] - time[:-scans]
    seconds = np.where(seconds > 0.0, seconds, np.inf)  # a pooled day's clock returns to zero
    hard = (speed[:-scans] - speed[scans:] >= HARD_BRAKING_MPS2 * seconds) & (
        seconds <= (scans + 0.5) * step_s
    )
    first = np.flatnonzero(hard & (messages["sender"][scans:] == messages["sender"][:-scans]))
    windows = {
        "vehicle_index": messages["vehicle_index"][first].astype(np.int64),
        "begin": messages["true_time"][first],
        "end": messages["true_time"][first + scans],
    }
    is_new = (pl.col("vehicle_index") != pl.col("vehicle_index").shift()) | (
        pl.col("begin") > pl.col("end").shift()
    )
    return (
        pl.DataFrame(windows)
        .sort("vehicle_index", "begin")
        .group_by(is_new.fill_null(True).cum_sum().alias("event"))
        .agg(pl.col("vehicle_index").first(), pl.col("begin").min(), pl.col("end").max())
        .drop("event")
    )


def count_matched(events: pl.DataFrame, others: pl.DataFrame) -> int:
    """How many of ``events`` are also among ``others``."""
    latest = events.select("vehicle_index", "begin", reach=pl.col("end") + MATCH_S).sort("reach")
    nearest = latest.join_asof(
        others.select("vehicle_index", other_begin="begin", other_end="end").sort("other_begin"),
        left_on="reach",
        right_on="other_begin",
        by="vehicle_index",
        check_sortedness=False,
    )
    return len(nearest.filter(pl.col("other_end") >= pl.col("begin") - MATCH_S))
