"""Counts and mean speeds per cell, direction and period, as a traffic engineer takes them from messages."""

import math
from collections.abc import Callable

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats, Ints
from mixlane.traffic.trips import SPARSE_STEP_S

CELL_M = 50.0
"""Cells are squares whose centres lie on the multiples of this."""
MOVING_MPS = 1.0
"""Below this speed, a velocity gives no reliable direction."""
LEAST_PIECES = 5
"""A published row of counts that rested on fewer would be mostly noise."""
CELL_KEY = ("column", "row", "direction", "period")
DIRECTIONS = ("east", "north", "west", "south")
PublishedTime = Callable[[Ints, Floats], Floats]
"""Takes trips and true times of theirs, and says where those lie on the published clock."""
_SUMS = ("messages", "speed", "vx", "vy")


def _joined(visits: pl.DataFrame) -> pl.DataFrame:
    """Join a sender's successive visits to one cell. The rows are sorted by sender, then by time."""
    moved = pl.any_horizontal(pl.col(name) != pl.col(name).shift() for name in ("sender", "column", "row"))
    return (
        visits.group_by(moved.fill_null(True).cum_sum().set_sorted().alias("visit"), maintain_order=True)
        .agg(
            pl.col("sender", "column", "row", "first_time").first(),
            pl.col("last_time").last(),
            pl.col(_SUMS).sum(),
            pl.col("top_speed").max(),
        )
        .drop("visit")
    )


class CellTraffic:
    """Collects *visits*: the unbroken stays of one sender, which is a trip or a piece, in one cell."""

    def __init__(self) -> None:
        self._parts: list[pl.DataFrame] = []

    def add(self, messages: pl.DataFrame) -> None:
        """Take the next batch of ``sender,time,x,y,vx,vy,speed``, sorted by sender and then by time."""
        one_per_message = messages.select(
            "sender",
            "speed",
            "vx",
            "vy",
            column=(pl.col("x") / CELL_M + 0.5).floor().cast(pl.Int64),
            row=(pl.col("y") / CELL_M + 0.5).floor().cast(pl.Int64),
            first_time="time",
            last_time="time",
            top_speed="speed",
            messages=pl.lit(1, pl.Int64),
        )
        self._parts.append(_joined(one_per_message))

    def visits(self, periods: Floats, clock: PublishedTime | None = None) -> pl.DataFrame:
        """All visits, each with its direction, and the period in which it begins by the ``clock``.

        The direction is the quarter of the compass nearest to the visit's mean velocity. A visit spent
        standing takes that of the visit before it, or else after it. A sender that never moves is left out.
        """
        visits = _joined(pl.concat(self._parts).sort("sender", maintain_order=True))
        time = visits["first_time"].to_numpy()
        time = clock(visits["sender"].to_numpy(), time) if clock else time
        quarter = (pl.arctan2("vy", "vx") / (math.pi / 2.0)).round().cast(pl.Int64) % 4
        return (
            visits.with_columns(
                period=np.searchsorted(periods[1:-1], time, side="right"),
                direction=pl.when(pl.col("top_speed") >= MOVING_MPS).then(quarter),
            )
            .with_columns(pl.col("direction").forward_fill().backward_fill().over("sender"))
            .drop_nulls("direction")
        )


def cell_table(visits: pl.DataFrame, step_s: float, **further: pl.Expr) -> pl.DataFrame:
    """Per cell, direction and period: its ``senders``, the ``count`` of vehicles, and the mean speed.

    Sparse messages skip cells, so their count is the distance driven in the cell over its length.
    """
    senders = pl.col("sender").n_unique().cast(pl.Int64)
    driven = pl.max_horizontal(pl.col("vx", "vy").abs()).sum() * step_s / CELL_M
    return visits.group_by(CELL_KEY).agg(
        senders=senders,
        count=driven if step_s > SPARSE_STEP_S else senders,
        mean_speed=pl.col("speed").sum() / pl.col("messages").sum(),
        **further,
    )
