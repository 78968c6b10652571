"""The public table of counts and mean speeds, which is made from the published pieces alone."""

from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Ints
from mixlane.metrics.cell_traffic import CELL_M, DIRECTIONS, LEAST_PIECES
from mixlane.runs.derived_columns import derived_columns
from mixlane.schemes.run_info import RunInfo


def counts_csv(batches: Iterable[pl.DataFrame], info: RunInfo, days: Ints) -> Iterator[str]:
    """One row per period, cell and direction, from :meth:`mixlane.metrics.usefulness.Comparison.published`.

    ``days`` says per period how many days its counts are summed over.
    """
    for number, cells in enumerate(batches):
        yield _counts(cells, info, days).write_csv(include_header=not number)


def _counts(cells: pl.DataFrame, info: RunInfo, days: Ints) -> pl.DataFrame:
    cells = cells.filter(pl.col("senders") >= LEAST_PIECES)
    edges, period = np.array(info.periods), cells["period"].to_numpy()
    times = derived_columns(edges[period], np.zeros((len(cells), 4)), info.time_kind).drop("speed", "heading")
    x, y = (cells[name].to_numpy() * CELL_M for name in ("column", "row"))
    degrees = zip(("lat", "lon"), info.geo.to_lat_lon(x, y), strict=True) if info.geo else ()
    columns = {
        "time": edges[period],
        **times.to_dict(),
        "period_s": np.diff(edges)[period],
        "days": days[period],
        "x": x,
        "y": y,
        **{name: values.round(6) for name, values in degrees},
        "direction": pl.Series(DIRECTIONS).gather(cells["direction"]),
        "count": cells["count"].round(1),
        "mean_speed": cells["mean_speed"].round(2),
    }
    return pl.DataFrame(columns)
