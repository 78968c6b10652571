"""The rows that a release is made from: the input's own fixes if they are sparse, and else its scans."""

from collections.abc import Sequence
from dataclasses import dataclass
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats, Ints, kernel
from mixlane.errors import InputError, argument
from mixlane.traffic.real_fixes import RealFixes
from mixlane.traffic.table import Trace
from mixlane.traffic.trips import SPARSE_STEP_S

_CHUNK_ROWS = 1 << 18
_PADDED = 1.6
"""Traffic with this many scans per fix was interpolated, and is released at the rate of its fixes."""


@dataclass(frozen=True)
class Timing:
    step_s: float
    """The usual time between a vehicle's rows."""
    published_step_s: float
    dated: bool
    zone: str | None
    """The name of the local time, or None if that is taken to be UTC."""

    @property
    def sparse(self) -> bool:
        return self.step_s > SPARSE_STEP_S


@dataclass(frozen=True)
class SourceRows:
    """Rows sorted by vehicle and time. A velocity that the input does not give is NaN."""

    vehicle: Ints
    time: Floats
    state: Floats
    timing: Timing
    speed: Floats | None = None
    """Where the input gives it without a direction."""
    utc_offset: Floats | None = None
    kept: pl.DataFrame | None = None
    """The further columns that are to be published."""
    unused: int = 0
    """Fixes that are not among the rows, since their vehicle is too brief to be in any scan."""


def check_timezone(name: str | None) -> None:
    try:
        if name is not None:
            ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError, TypeError):
        raise InputError(
            f"{argument('timezone')} is {name!r}. Give a name of the time zone database, such as "
            "Europe/Berlin."
        ) from None


@kernel
def _scatter(time: Floats, vehicle: Ints, state: Floats, free: Ints, times: Floats, states: Floats) -> None:
    """Put each row in the next ``free`` place of its vehicle."""
    for row in range(len(time)):
        place = free[vehicle[row]]
        free[vehicle[row]], times[place] = place + 1, time[row]
        for axis in range(4):
            states[place, axis] = state[row, axis]


def _scans_by_vehicle(trace: Trace) -> tuple[Ints, Floats, Floats]:
    counts = np.sum(
        [np.bincount(scans.vehicle, minlength=len(trace.names)) for scans in trace.chunks(_CHUNK_ROWS)],
        axis=0,
    )
    free, time, state = counts.cumsum() - counts, np.empty(len(trace)), np.empty((len(trace), 4))
    for scans in trace.chunks(_CHUNK_ROWS):
        _scatter(scans.row_time, scans.vehicle, scans.state, free, time, state)
    return np.repeat(np.arange(len(counts), dtype=np.int32), counts), time, state


def _table_of(real: RealFixes, trace: Trace, timezone: str | None) -> pl.DataFrame:
    """The real fixes with the trace's numbers of vehicles, each with its ``row`` and any given offset."""
    number = real.names.replace_strict(trace.names, range(len(trace.names)), default=None)
    table = real.table.with_row_index("row").with_columns(
        vehicle=number.cast(pl.Int32)[real.table["vehicle"]]
    )
    if timezone is not None:
        local = pl.from_epoch(pl.col("time").cast(pl.Int64)).dt.replace_time_zone("UTC")
        local = local.dt.convert_time_zone(timezone).dt.replace_time_zone(None)
        table = table.with_columns(utc_offset=local.dt.epoch("s") - pl.col("time").cast(pl.Int64))
    return table.drop_nulls("vehicle")


def gather_fixes(trace: Trace, keep: Sequence[str] = (), timezone: str | None = None) -> SourceRows:
    read = trace.traffic.summary
    scan_s, dated = 1.0 / read["rate_hz"], read.get("start_utc") is not None
    fix_s = read.get("fix_step_s") or scan_s
    if timezone is not None and not dated:
        raise InputError(
            f"The input's times have no dates, so {argument('timezone')} does not apply. Leave it out."
        )
    own_fixes = "fix_step_s" in read and fix_s > SPARSE_STEP_S
    published_s = scan_s * round(fix_s / scan_s) if fix_s >= _PADDED * scan_s else scan_s
    if not (own_fixes or keep or dated):
        return SourceRows(*_scans_by_vehicle(trace), Timing(scan_s, published_s, dated=False, zone=None))
    real = trace.real_fixes(keep)
    table, zone = _table_of(real, trace, timezone), timezone or real.zone
    if own_fixes:
        vehicle, time = table["vehicle"].to_numpy(), table["time"].to_numpy()
        state = table.select(pl.col("x", "y", "vx", "vy").cast(pl.Float64)).to_numpy(order="c", writable=True)
        timing, speed, unused = (
            Timing(fix_s, fix_s, dated, zone),
            table["speed"].to_numpy(),
            len(real.table) - len(table),
        )
    else:
        vehicle, time, state = _scans_by_vehicle(trace)
        timing, speed, unused = Timing(scan_s, published_s, dated, zone), None, 0
        table = pl.DataFrame({"vehicle": vehicle, "time": time}).join_asof(
            table.select("vehicle", "time", pl.col("^(row|utc_offset)$")),
            on="time",
            by="vehicle",
            strategy="nearest",
            check_sortedness=False,
        )
    offset = table["utc_offset"].fill_null(0).cast(pl.Float64).to_numpy() if "utc_offset" in table else None
    return SourceRows(
        vehicle, time, state, timing, speed, offset, real.kept[table["row"]] if keep else None, unused
    )
