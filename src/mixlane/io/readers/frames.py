"""Data frames of Polars, pandas and GeoPandas, and the trajectories of MovingPandas."""

import functools
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from mixlane.io.schema.columns import Header, plain
from mixlane.io.schema.dialects import GENERAL
from mixlane.io.schema.table import PREVIEW_ROWS, Batches, Table, frame_batches
from mixlane.traffic.row_counts import nothing_left
from mixlane.traffic.rows import BLOCK_ROWS

_TRAJECTORY, _TRAJECTORY_TIME = "trajectory id of MovingPandas", "time of MovingPandas"


def _from_pandas(column: Any) -> pl.Series:
    if column.dtype.name == "geometry":
        import geopandas

        return pl.Series("", geopandas.GeoSeries(column).to_wkb().to_list(), pl.Binary)
    # Cells of mixed types, and types that only pandas has, are read as they print.
    if column.dtype == object or column.dtype.name.startswith(("complex", "period", "interval", "Sparse")):
        column = column.astype("string")
    try:
        return pl.Series("", column)
    except (TypeError, ValueError, NotImplementedError, pl.exceptions.PolarsError):
        return pl.Series("", column.astype("string"))


def _labels(frame: Any) -> list[str]:
    return [str(label) for label in frame.columns]


def _from_moving_pandas(source: Any) -> Table:
    """Return a table in which each trajectory is a vehicle, whatever other ids its rows hold."""
    import pandas as pd

    tracks = getattr(source, "trajectories", [source])
    if not tracks:
        raise nothing_left(Counter())
    frames = [track.to_point_gdf(return_orig_tz=True).assign(**{_TRAJECTORY: track.id}) for track in tracks]
    frame = pd.concat(frames)
    table = read_frame(frame.set_axis(frame.index.rename(_TRAJECTORY_TIME)))
    names = {"time": plain(_TRAJECTORY_TIME), "vehicle": plain(_TRAJECTORY)}
    return replace(table, header=Header(table.header.labels, replace(GENERAL, names=names)))


def is_frame(source: Any) -> bool:
    """Whether :func:`read_frame` takes it. Libraries that are not loaded cannot have made it."""
    pandas = sys.modules.get("pandas")
    return isinstance(
        source, (pl.DataFrame, pl.LazyFrame, *([pandas.DataFrame] if pandas else []))
    ) or _is_moving(source)


def _is_moving(source: Any) -> bool:
    moving = sys.modules.get("movingpandas")
    return moving is not None and isinstance(source, (moving.Trajectory, moving.TrajectoryCollection))


def read_frame(frame: Any) -> Table:
    """The table in a frame. A pandas index counts as columns if it is named or holds times."""
    if _is_moving(frame):
        return _from_moving_pandas(frame)
    if isinstance(frame, pl.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, pl.DataFrame):
        slices = frame_batches(frame.iter_slices(BLOCK_ROWS))
        return Table("data frame", Header(frame.columns), slices, frame.head(PREVIEW_ROWS).get_columns)
    if (
        frame.index.name is None
        and frame.index.dtype.kind in "mM"
        and not Header(_labels(frame)).usual("time")
    ):
        frame = frame.rename_axis("time")
    if levels := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(levels)

    def batches(indices: Sequence[int]) -> Batches:
        for start in range(0, len(frame), BLOCK_ROWS):
            yield [_from_pandas(frame.iloc[start : start + BLOCK_ROWS, index]) for index in indices]

    def preview() -> list[pl.Series]:
        return [_from_pandas(frame.iloc[:PREVIEW_ROWS, index]) for index in range(frame.shape[1])]

    geometry = getattr(frame, "active_geometry_name", None) if hasattr(type(frame), "crs") else None
    crs = frame.crs if geometry in frame.columns else None
    return Table(
        "data frame", Header(_labels(frame)), batches, functools.cache(preview), crs, str(geometry or "")
    )
