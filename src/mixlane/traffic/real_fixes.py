"""The input's own fixes, cleaned and in metres, with nothing interpolated."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import polars as pl

from mixlane.traffic.row_counts import RowCounts
from mixlane.traffic.rows import MICROSECONDS, Rows
from mixlane.traffic.sorting import Sorted

KEPT_ROLES = tuple(f"kept {number}" for number in range(6))
"""Optional columns of fixes: for each further column that was asked for, a code for the fix's value."""
CARRIED_COLUMNS = ("trip", "utc_offset", *KEPT_ROLES)
"""What a fix may carry that its messages do not."""
Cleaner = Callable[[Sorted, RowCounts], Iterable[Rows]]


@dataclass(frozen=True)
class RealFixes:
    by_vehicle: Callable[[], Sorted]
    """Sorts the fixes. :func:`table_of_fixes` reads any range of vehicles from the result."""
    clean: Cleaner
    rows: int
    """At most."""
    kept: dict[str, pl.Series]
    """For each further column that was asked for, in the order of KEPT_ROLES, the value of each code."""
    names: pl.Series
    """The ids that ``vehicle`` indexes. They include any id that is in no scan."""


def table_of_fixes(fixes: Sorted, clean: Cleaner) -> pl.DataFrame:
    """``vehicle,time,x,y,vx,vy,speed``, sorted by vehicle and time. What the input does not give is null.

    ``trip`` is a code for the trip's id, if the input has one beside the vehicle's. ``utc_offset`` holds the
    seconds that lead from ``time`` to local time, if the zone is known. KEPT_ROLES follow.
    """
    table = pl.concat(pl.DataFrame(rows, nan_to_null=True) for rows in clean(fixes, RowCounts()))
    length = (pl.col("vx") ** 2 + pl.col("vy") ** 2).sqrt()
    return table.select(
        pl.col("vehicle").cast(pl.Int32),
        pl.col("time") / MICROSECONDS,
        *("x", "y", "vx", "vy"),
        (pl.col("speed").abs().fill_null(length) if "speed" in table else length).alias("speed"),
        *(name for name in CARRIED_COLUMNS if name in table),
    )
