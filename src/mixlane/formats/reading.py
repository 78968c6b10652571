"""From a user's files or data frame to Traffic."""

from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from mixlane.progress import Progress, silent
from mixlane.traffic.geo import Georeference
from mixlane.traffic.table import STATE_COLUMNS, Scans, Traffic


def _table(source: Any) -> pl.DataFrame:
    if isinstance(source, pl.DataFrame):
        return source
    if isinstance(source, list | tuple):
        return pl.concat(map(_table, source))
    if not isinstance(source, str | Path):
        return pl.DataFrame(source)
    if Path(source).suffix == ".parquet":
        return pl.read_parquet(source)
    return pl.read_csv(source, infer_schema=False)


def read(source: Any, *, origin: tuple[float, float] | None = None, progress: Progress = silent) -> Traffic:
    """Read a table of ``time,vehicle,x,y`` and optionally ``vx,vy,ax,ay``."""
    table = _table(source).with_columns(pl.col("vehicle").cast(pl.String), pl.exclude("vehicle").cast(float))
    table = table.sort("time", "vehicle")
    if "vx" not in table.columns:
        slope = (pl.col("x", "y").diff() / pl.col("time").diff()).backward_fill().fill_null(0.0)
        table = table.with_columns(slope.over("vehicle").name.prefix("v"))
    names = table["vehicle"].unique().sort()
    state = table.select(c for c in STATE_COLUMNS if c in table.columns).to_numpy()
    vehicle = table["vehicle"].rank("dense").to_numpy() - 1
    scans = Scans.from_rows(table["time"].to_numpy(), vehicle, state)
    rate = round(1 / float(np.median(np.diff(scans.time))), 6) if len(scans.time) > 1 else 10.0
    details = {
        "format": "table",
        "median_speed_mps": float(np.median(np.hypot(state[:, 2], state[:, 3]))),
        "rows_read": len(table),
        "left_out": {},
        "notes": [],
    }
    geo = Georeference.around(*origin) if origin else None
    return Traffic([scans], names=names, rate=rate, geo=geo, details=details)
