"""The rows that a release is made from: the input's own fixes if they are sparse, and else its scans."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats, Ints
from mixlane.errors import InputError, argument
from mixlane.progress import Progress, silent
from mixlane.traffic.real_fixes import KEPT_ROLES, Cleaner, table_of_fixes
from mixlane.traffic.rows import Rows, join
from mixlane.traffic.site import SECTION_ROWS, Shelf
from mixlane.traffic.sorting import Sorted, sorted_rows
from mixlane.traffic.table import STATE_COLUMNS, ScanStore, Trace, cuts_after
from mixlane.traffic.trips import SPARSE_STEP_S

BUNDLE_ROWS = 1 << 19
"""A *bundle* holds whole vehicles, until it has about so many rows. One task works on one bundle."""
_STATE = STATE_COLUMNS[:4]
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
    own_fixes: bool = False
    """Whether the rows are the input's own fixes, and not its scans."""

    @property
    def sparse(self) -> bool:
        return self.step_s > SPARSE_STEP_S


@dataclass(frozen=True)
class SourceRows:
    """A bundle's rows, sorted by vehicle and time. A velocity that the input does not give is NaN."""

    vehicle: Ints
    time: Floats
    state: Floats
    speed: Floats | None = None
    """Where the input gives it without a direction."""
    utc_offset: Floats | None = None
    kept: Rows = field(default_factory=dict)
    """The codes of the further columns that are to be published."""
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


class Source(NamedTuple):
    bundles: list[Callable[[], SourceRows]]
    """Each reads its rows in a task."""
    timing: Timing
    kept: dict[str, pl.Series]
    """For each further column, the value of each code."""
    shelf: Shelf
    """It can be discarded once the bundles are read."""


def _scans_by_vehicle(shelf: Shelf | None, section: ScanStore) -> tuple[Sorted, Ints, Ints]:
    """Sort a section onto the shelf, if there is one. Also returns its vehicles, and the rows of each."""
    scans = section.scans(0, len(section.time))
    rows = {
        "vehicle": scans.vehicle * 1.0,
        "time": scans.row_time,
        **dict(zip(_STATE, scans.state.T, strict=False)),
    }
    counts = np.bincount(scans.vehicle)
    own = (
        sorted_rows([rows], "vehicle", "time", shelf.spool()) if shelf else sorted_rows([], "vehicle", "time")
    )
    return own, np.flatnonzero(counts), counts[counts > 0]


class _OwnFixes(NamedTuple):
    """The input's own fixes of one bundle."""

    fixes: Sorted
    clean: Cleaner
    number: pl.Series
    """From its first vehicle on, each one's number in the trace, or null."""

    def table(self) -> pl.DataFrame:
        table = table_of_fixes(self.fixes, self.clean)
        return table.with_columns(vehicle=self.number[table["vehicle"] - int(self.fixes.low)])


def _offsets(time: Floats, timezone: str) -> Floats:
    seconds = pl.Series(time).cast(pl.Int64)
    local = pl.from_epoch(seconds).dt.replace_time_zone("UTC").dt.convert_time_zone(timezone)
    return (local.dt.replace_time_zone(None).dt.epoch("s") - seconds).cast(pl.Float64).to_numpy()


def _bundle(scans: Sorted | None, own: _OwnFixes | None, timezone: str | None) -> SourceRows:
    """Without ``scans`` the rows are the ``own`` fixes. With both, a scan takes after its nearest fix."""
    fixes, speed, unused = own.table() if own else pl.DataFrame(), None, 0
    if scans:
        table = pl.DataFrame(join(list(scans.blocks()))).cast({"vehicle": pl.Int32})
        if own:
            further = fixes.drop(*_STATE, "speed").drop_nulls("vehicle")
            table = table.join_asof(
                further, on="time", by="vehicle", strategy="nearest", check_sortedness=False
            )
    else:
        table = fixes.drop_nulls("vehicle")
        speed, unused = table["speed"].to_numpy(), len(fixes) - len(table)
    time, offset = table["time"].to_numpy(writable=True), None
    if timezone is not None or "utc_offset" in table:
        offset = _offsets(time, timezone) if timezone else table["utc_offset"].fill_null(0).to_numpy()
    state = table.select(_STATE).to_numpy(order="c", writable=True)
    kept = {role: table[role].to_numpy() for role in KEPT_ROLES if role in table}
    return SourceRows(table["vehicle"].to_numpy(writable=True), time, state, speed, offset, kept, unused)


def _timing(trace: Trace, timezone: str | None) -> Timing:
    read = trace.traffic.summary
    scan_s, dated = 1.0 / read["rate_hz"], read.get("start_utc") is not None
    fix_s, zone = read.get("fix_step_s") or scan_s, (timezone or trace.zone) if dated else None
    if timezone is not None and not dated:
        raise InputError(
            f"The input's times have no dates, so {argument('timezone')} does not apply. Leave it out."
        )
    if "fix_step_s" in read and fix_s > SPARSE_STEP_S:
        return Timing(fix_s, fix_s, dated, zone, own_fixes=True)
    return Timing(
        scan_s, scan_s * round(fix_s / scan_s) if fix_s >= _PADDED * scan_s else scan_s, dated, zone
    )


def gather_fixes(
    trace: Trace, keep: Sequence[str] = (), timezone: str | None = None, progress: Progress = silent
) -> Source:
    """Sort the rows by vehicle, and divide them into bundles. The division depends on the rows alone."""
    timing, site, rows, parts = _timing(trace, timezone), trace.site, np.zeros(len(trace.names)), []
    shelf = site.shelf()
    task = partial(_scans_by_vehicle, None if timing.own_fixes else shelf)
    for part, vehicles, counts in site.map(
        task, trace.store.sections(SECTION_ROWS), "Sorting by vehicle", progress
    ):
        parts.append(part)
        rows[vehicles] += counts
    real = trace.real_fixes(keep) if timing.own_fixes or keep or (timing.zone and not timezone) else None
    rows *= max(real.rows / len(trace), 1.0) if real else 1.0
    cuts, scans = cuts_after(np.append(0, rows.cumsum()).astype(np.int64), BUNDLE_ROWS), Sorted.joined(parts)
    owns: Sequence[_OwnFixes | None] = [None] * (len(cuts) - 1)
    if real:
        number = real.names.replace_strict(trace.names, range(len(rows)), default=None, return_dtype=pl.Int32)
        edges, fixes = [0, *real.names.search_sorted(trace.names[cuts[1:-1]]), len(number)], real.by_vehicle()
        owns = [
            _OwnFixes(fixes.between(low, high), real.clean, number[low:high]) for low, high in pairwise(edges)
        ]
    bundles: list[Callable[[], SourceRows]] = [
        partial(_bundle, None if timing.own_fixes else scans.between(*own_cuts), own, timezone)
        for own_cuts, own in zip(pairwise(cuts), owns, strict=True)
    ]
    return Source(bundles, timing, real.kept if real else {}, shelf)
