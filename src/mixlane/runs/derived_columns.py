"""Columns of a release that say again, in an analyst's terms, what its time and velocity say.

The audit computes them anew, so that they can hide nothing, and its trackers do not need them.
"""

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats
from mixlane.schemes.run_info import TimeKind

DAY_S = 86_400.0
"""Where weekdays are kept, the published clock puts the weekend this much later."""
_OF_THE_TIME = {
    "seconds": (),
    "date": ("iso_time",),
    "weekday": ("day_type", "time_of_day"),
    "pooled": ("time_of_day",),
}
DERIVED_NAMES = {"speed", "heading"}.union(*_OF_THE_TIME.values())


def derived_types(kind: TimeKind | None) -> dict[str, type[pl.DataType]]:
    """The columns of a release whose times are of this ``kind``. Other runs have none."""
    if kind is None:
        return {}
    return {"speed": pl.Float64, "heading": pl.Float64, **dict.fromkeys(_OF_THE_TIME[kind], pl.String)}


def derived_columns(time: Floats, state: Floats, kind: TimeKind | None) -> pl.DataFrame:
    if kind is None:
        return pl.DataFrame()
    vx, vy = state[:, 2], state[:, 3]
    speed, heading = np.sqrt(vx * vx + vy * vy).round(2), np.degrees(np.arctan2(vx, vy)).round(1) % 360.0
    moment = (pl.col("time") * 1000.0).round().cast(pl.Int64).cast(pl.Datetime("ms"))
    return (
        pl.LazyFrame({"time": time, "speed": speed, "heading": heading.round(1)})
        .with_columns(
            heading=pl.when(pl.col("speed") > 0.0).then("heading"),
            iso_time=moment.dt.strftime("%FT%T%.3fZ"),
            time_of_day=moment.dt.strftime("%T%.3f"),
            day_type=pl.when(pl.col("time") < DAY_S).then(pl.lit("weekday")).otherwise(pl.lit("weekend")),
        )
        .select(*derived_types(kind))
        .collect()
    )
