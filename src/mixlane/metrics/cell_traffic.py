"""Counts and mean speeds per cell, direction and period, as a traffic engineer takes them from messages."""

import math

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats
from mixlane.traffic.rows import Rows, count, repeats
from mixlane.traffic.trips import SPARSE_STEP_S

CELL_M = 50.0
"""Cells are squares whose centres lie on the multiples of this."""
MOVING_MPS = 1.0
"""Below this speed, a velocity gives no reliable direction."""
LEAST_PIECES = 5
"""A published row of counts that rested on fewer would be mostly noise."""
CELL_KEY = ("period", "column", "row", "direction")
DIRECTIONS = ("east", "north", "west", "south")


def visits(messages: Rows, periods: Floats) -> pl.DataFrame:
    """The unbroken stays of one sender, which is a trip or a piece, in one cell.

    ``messages`` has ``sender,time,true_time,x,y,vx,vy,speed``, with each sender's rows together and in order.
    A visit belongs to the period in which it begins. Its direction is the quarter of the compass nearest to
    its mean velocity. A visit spent standing takes that of the visit before it, or else after it. A sender
    that never moves is left out.
    """
    key = {"sender": messages["sender"]} | {
        name: np.floor(messages[axis] / CELL_M + 0.5) for name, axis in (("column", "x"), ("row", "y"))
    }
    first = np.flatnonzero(~repeats(key, *key))
    rows = np.diff(first, append=count(key))
    quarter = (pl.arctan2("vy", "vx") / (math.pi / 2.0)).round().cast(pl.Int64) % 4
    table = pl.DataFrame(
        {name: values[first].astype(np.int64) for name, values in key.items()}
        | {name: np.add.reduceat(messages[name], first) for name in ("speed", "vx", "vy")}
        | {
            "messages": rows,
            "top_speed": np.maximum.reduceat(messages["speed"], first),
            "period": np.searchsorted(periods[1:-1], messages["time"][first], side="right"),
            "first_time": messages["true_time"][first],
            "last_time": messages["true_time"][first + rows - 1],
        }
    )
    direction = pl.when(pl.col("top_speed") >= MOVING_MPS).then(quarter)
    return (
        table.with_columns(direction=direction)
        .with_columns(pl.col("direction").forward_fill().backward_fill().over("sender"))
        .drop_nulls("direction")
    )


def cell_table(visits: pl.DataFrame, step_s: float, **further: pl.Expr) -> pl.DataFrame:
    """Per cell, direction and period: its ``senders``, the ``count`` of vehicles, and sums over its messages.

    Sparse messages skip cells, so their count is the distance driven in the cell over its length.
    """
    senders = pl.col("sender").n_unique()
    driven = pl.max_horizontal(pl.col("vx", "vy").abs()).sum() * step_s / CELL_M
    return visits.group_by(CELL_KEY).agg(
        pl.sum("speed", "messages"),
        senders=senders,
        count=driven if step_s > SPARSE_STEP_S else senders,
        **further,
    )
