"""The input's own fixes, cleaned and in metres, with nothing interpolated."""

from dataclasses import dataclass

import polars as pl

from mixlane.traffic.geo import Georeference

KEPT_ROW = "kept_row"
"""An optional column of fixes: each one's row in the table of further columns."""
CARRIED_COLUMNS = ("trip", "utc_offset", KEPT_ROW)
"""What a fix may carry that its messages do not."""


@dataclass(frozen=True)
class RealFixes:
    table: pl.DataFrame
    """``vehicle,time,x,y,vx,vy,speed``, sorted by vehicle and time. What the input does not give is null.

    ``trip`` is a code for the trip's id, if the input has one beside the vehicle's. ``utc_offset`` holds the
    seconds that lead from ``time`` to local time, if the zone is known.
    """
    kept: pl.DataFrame
    """Row for row, the further columns that were asked for."""
    names: pl.Series
    """The ids that ``vehicle`` indexes. They include any id that is in no scan."""
    dated: bool
    """Whether ``time`` counts from 1970."""
    zone: str | None
    """The time zone as the input names it."""
    geo: Georeference | None
    left_out: dict[str, int]
    """The rows of the input that are not in ``table``, by reason."""
