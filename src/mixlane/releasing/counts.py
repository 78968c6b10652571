"""The public table of counts and mean speeds, which is made from the published pieces alone."""

import numpy as np
import polars as pl

from mixlane.metrics.cell_traffic import CELL_KEY, CELL_M, DIRECTIONS, LEAST_PIECES
from mixlane.runs.derived_columns import derived_columns
from mixlane.schemes.run_info import RunInfo


def counts_csv(cells: pl.DataFrame, info: RunInfo) -> str:
    """One row per period, cell and direction, from :func:`mixlane.metrics.cell_traffic.cell_table`."""
    cells = cells.filter(pl.col("senders") >= LEAST_PIECES).sort("period", *CELL_KEY[:3])
    edges, period = np.array(info.periods), cells["period"].to_numpy()
    times = derived_columns(edges[period], np.zeros((len(cells), 4)), info.time_kind).drop("speed", "heading")
    x, y = (cells[name].to_numpy() * CELL_M for name in ("column", "row"))
    degrees = zip(("lat", "lon"), info.geo.to_lat_lon(x, y), strict=True) if info.geo else ()
    columns = {
        "time": edges[period],
        **times.to_dict(),
        "period_s": np.diff(edges)[period],
        "x": x,
        "y": y,
        **{name: values.round(6) for name, values in degrees},
        "direction": pl.Series(DIRECTIONS).gather(cells["direction"]),
        "count": cells["count"].round(1),
        "mean_speed": cells["mean_speed"].round(2),
    }
    return pl.DataFrame(columns).write_csv()
