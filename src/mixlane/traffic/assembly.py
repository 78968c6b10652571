"""From position fixes in any order to Traffic."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats, Ints, kernel
from mixlane.errors import InputError, argument
from mixlane.progress import Progress, silent
from mixlane.traffic.geo import Georeference
from mixlane.traffic.real_fixes import CARRIED_COLUMNS, KEPT_ROW
from mixlane.traffic.resampling import resampled
from mixlane.traffic.row_counts import CONFLICT, RowCounts, nothing_left
from mixlane.traffic.rows import MICROSECONDS, Rows, ahead, count, join, repeats, take
from mixlane.traffic.scan_clock import ROUNDING, ScanClock, UnevenScanClock, usual_step
from mixlane.traffic.senders import (
    DRIVING,
    FEWEST_DRIVEN_STEPS,
    held,
    may_be_usual,
    with_usual_steps,
    without_held,
    without_resent,
    without_stuck_speeds,
)
from mixlane.traffic.sorting import Sorter
from mixlane.traffic.table import (
    EXTRA_COLUMNS,
    NO_PSEUDONYM,
    STATE_COLUMNS,
    TOP_SPEED,
    Scans,
    Traffic,
    scan_starts,
)
from mixlane.traffic.tracks import (
    SHORTEST_STEP,
    SPIKE_MARGIN,
    USUAL_STEP,
    completed,
    overshoot,
    without_repeats,
    without_spikes,
)

MAX_GROWTH = 100
"""Messages that resampling may make per row read, beyond the free ones."""
FREE_MESSAGES = 2_000_000
_MOST_VEHICLES_PER_PRESENT = 10
"""A counting sort visits every vehicle in every scan, so it is the quicker one only up to this ratio."""

# The columns of the table in which _check_steps keeps each vehicle's latest fix.
_TIME, _X, _Y, _LEAPT, _STEP, _DRIVEN_AT_ZERO = range(6)


@dataclass(frozen=True)
class Cleaning:
    max_gap: float
    """The longest step to interpolate across, in seconds."""
    bridge_usual_steps: bool
    """Whether a longer step is bridged too, if its sender always takes about as long."""
    mend_stuck_speeds: bool
    smooth_accelerations: bool
    """Whether to derive accelerations over more fixes, for senders whose positions are coarse."""

    @property
    def longest_step(self) -> float:
        """The gap in microseconds, with room for rounding."""
        return float(np.rint(min(self.max_gap, 1e10) * MICROSECONDS)) + ROUNDING


@dataclass(frozen=True)
class Fixes:
    """Positions in metres at times in microseconds, with whatever else of the state is known."""

    blocks: Callable[[RowCounts], Iterable[Rows]]
    """Goes through all the fixes, as often as it is called. ``vehicle`` indexes ``names``."""
    rows: int
    sample: Rows
    """Stretches of track, sorted by vehicle and time."""
    names: pl.Series
    geo: Georeference | None
    filters: tuple[Callable[[Iterable[Rows], RowCounts], Iterator[Rows]], ...] = ()
    """Steps that take the rows which are no new fixes out of each track. The sample has been through them."""

    def without_stale_rows(self, *, resent: bool, mend: bool) -> "Fixes":
        """Add the filter for ``resent`` states, and to ``mend`` held positions if the sample shows enough."""
        vehicle = self.sample["vehicle"]
        moving = vehicle[repeats(self.sample, "vehicle") & ~repeats(self.sample, "x", "y")]
        holds = mend and np.isin(vehicle[held(self.sample)], moving).sum() >= max(3, 0.002 * len(vehicle))
        filters = (*([without_resent] if resent else []), *([without_held] if holds else []))
        blocks = list(without_repeats([self.sample], RowCounts())) if filters else []
        for step in filters:
            blocks = list(step(blocks, RowCounts()))
        return replace(self, filters=filters, sample=join(blocks) if sum(map(count, blocks)) else self.sample)

    def times(self) -> Iterator[Floats]:
        return (rows["time"] for rows in self.blocks(RowCounts()))

    @property
    def mostly_smooth(self) -> bool:
        """Whether leaps are rare enough that a single one shows a corrupt fix."""
        beyond = overshoot(self.sample)
        return bool((beyond > 0).sum() <= max(2, 0.25 * (beyond <= 0).sum()))


class _NeedsResampling(Exception):
    """The fixes are not yet whole states on scans in time order."""


def _whole_scans(blocks: Iterable[Rows]) -> Iterator[Rows]:
    """Blocks in time order, cut again so that no scan is split."""
    waiting: list[Rows] = []
    for rows in filter(count, blocks):
        time = rows["time"]
        if (time[1:] < time[:-1]).any() or (waiting and time[0] < waiting[0]["time"][0]):
            raise _NeedsResampling
        if waiting:
            rest = int(np.searchsorted(time, waiting[0]["time"][0], side="right"))
            waiting.append(take(rows, slice(rest)))
            if rest == len(time):
                continue
            yield join(waiting)
            rows, time = take(rows, slice(rest, None)), time[rest:]
        last = int(np.searchsorted(time, time[-1]))
        if last:
            yield take(rows, slice(last))
        waiting = [take(rows, slice(last, None))]
    if waiting:
        yield join(waiting)


@kernel
def _check_steps(
    time: Floats,
    vehicle: Ints,
    x: Floats,
    y: Floats,
    vx: Floats,
    vy: Floats,
    last: Floats,
    period: float,
    max_gap: float,
    smooth: bool,
) -> tuple[int, int]:
    """Count gaps and jumps, or return -1 at a repeat, a hole to fill, or what may be a fault to mend.

    ``last`` holds each vehicle's latest time, x and y, whether it leapt there, how long that step took, and
    how many steps it has driven since its speed became zero.
    """
    gaps = jumps = 0
    for row in range(len(time)):
        car = vehicle[row]
        step, dx, dy = time[row] - last[car, _TIME], x[row] - last[car, _X], y[row] - last[car, _Y]
        distance = np.sqrt(dx * dx + dy * dy)
        beyond = distance - TOP_SPEED / MICROSECONDS * max(step, SHORTEST_STEP)
        leap = smooth and beyond > SPIKE_MARGIN
        if step == 0 or (leap and last[car, _LEAPT] > 0) or (beyond <= 0 and 1.5 * period < step <= max_gap):
            return -1, -1
        previous = last[car, _STEP]
        if previous > 0 and max(step, previous) > max(max_gap, 1.5 * period) and may_be_usual(step, previous):
            return -1, -1
        driven = np.nan
        if vx[row] == 0 and vy[row] == 0:
            driven = last[car, _DRIVEN_AT_ZERO]
            driven = 0.0 if np.isnan(driven) else driven + (distance * MICROSECONDS >= DRIVING * step)
            if driven >= FEWEST_DRIVEN_STEPS:
                return -1, -1
        jumps += beyond > 0
        gaps += beyond <= 0 and step > 1.5 * period
        last[car, _TIME], last[car, _X], last[car, _Y] = time[row], x[row], y[row]
        last[car, _LEAPT], last[car, _STEP], last[car, _DRIVEN_AT_ZERO] = leap, step, driven
    return gaps, jumps


def _scans(rows: Rows, starts: Ints, vehicle: Ints, order: Ints | slice = slice(None)) -> Scans:
    columns = [rows[name] for name in STATE_COLUMNS if name in rows]
    state = np.empty((len(vehicle), len(columns)))
    for index, column in enumerate(columns):
        state[:, index] = column[order]
    extras: dict[str, Any] = {name: rows[name][order] for name in EXTRA_COLUMNS if name in rows}
    if "pseudonym" in extras:
        extras["pseudonym"] = np.nan_to_num(extras["pseudonym"], nan=NO_PSEUDONYM).astype(np.int64)
    time = rows["time"][starts[:-1]] / MICROSECONDS + 0.0
    return Scans(time, starts, vehicle[order], state, extras=extras)


@kernel
def _counting_sort(starts: Ints, vehicle: Ints, latest_row: Ints, order: Ints) -> None:
    """Fill ``order`` with each scan's rows by vehicle. It is right only if no scan holds a vehicle twice.

    To avoid a branch, an absent vehicle's row is written too and then overwritten. So ``order`` needs a spare
    last entry. ``latest_row`` has an entry per vehicle, and starts at -1.
    """
    for scan in range(len(starts) - 1):
        first = place = starts[scan]
        for row in range(first, starts[scan + 1]):
            latest_row[vehicle[row]] = row
        for row in latest_row:
            order[place] = row
            place += row >= first


def _by_scan_and_vehicle(starts: Ints, vehicle: Ints) -> Ints | slice:
    vehicles = int(vehicle.max()) + 1
    key = np.repeat(np.arange(len(starts) - 1) * vehicles, np.diff(starts)) + vehicle
    if (key[1:] > key[:-1]).all():
        return slice(None)
    if vehicles * (len(starts) - 1) <= _MOST_VEHICLES_PER_PRESENT * len(key):
        order = np.zeros(len(key) + 1, np.int64)
        _counting_sort(starts, vehicle, np.full(vehicles, -1), order)
        return order[:-1]
    bits = len(key).bit_length()
    if int(key.max()).bit_length() + bits > 62:
        return np.argsort(key)
    # Sorting values is several times faster than sorting indices, so the index rides in the low bits.
    return np.sort(key << bits | np.arange(len(key))) & ((1 << bits) - 1)


def _without_resampling(
    fixes: Fixes, clock: ScanClock, max_gap: float, row_counts: RowCounts
) -> Iterator[Scans]:
    """One pass for input that resampling would not change. Raises _NeedsResampling on any other."""
    if isinstance(clock, UnevenScanClock) or fixes.filters:
        raise _NeedsResampling
    last, smooth = np.full((len(fixes.names), 6), np.nan), fixes.mostly_smooth
    for rows in _whole_scans(fixes.blocks(row_counts)):
        time, vehicle = rows["time"], rows["vehicle"].astype(np.int32)
        starts = scan_starts(time)
        scan_time = time[starts[:-1]]
        if (clock.time(clock.nearest(scan_time)) != scan_time).any():
            raise _NeedsResampling
        scans = _scans(rows, starts, vehicle, _by_scan_and_vehicle(starts, vehicle))
        if np.isnan(scans.state.sum()):
            raise _NeedsResampling
        gaps, jumps = _check_steps(
            time, vehicle, rows["x"], rows["y"], rows["vx"], rows["vy"], last, clock.period, max_gap, smooth
        )
        if gaps < 0:
            raise _NeedsResampling
        row_counts.gaps, row_counts.jumps = row_counts.gaps + gaps, row_counts.jumps + jumps
        yield scans
    if np.isnan(last[:, _TIME]).any():
        raise _NeedsResampling


def _reported(blocks: Iterable[Rows], stage: str, total: int, progress: Progress) -> Iterator[Rows]:
    done = 0
    for rows in blocks:
        done += count(rows)
        progress(stage, done, total)
        yield rows


def _clean_tracks(
    fixes: Fixes, clock: ScanClock, cleaning: Cleaning, row_counts: RowCounts, progress: Progress
) -> Iterator[Rows]:
    """Sort the fixes by vehicle and time, and take out repeats, spikes and stuck speeds."""
    sorter = Sorter("vehicle", "time")
    for rows in _reported(fixes.blocks(row_counts), "Sorting by vehicle", fixes.rows, progress):
        sorter.add(rows | {"time": clock.snap(rows["time"])})
    tracks = without_repeats(_reported(sorter.blocks(), "Resampling", len(sorter), progress), row_counts)
    for step in fixes.filters:
        tracks = step(tracks, row_counts)
    if fixes.mostly_smooth:
        tracks = without_spikes(tracks, row_counts)
    if cleaning.mend_stuck_speeds:
        tracks = without_stuck_speeds(tracks, usual_step(fixes.sample) or clock.period, row_counts)
    yield from tracks


def table_of_fixes(fixes: Fixes, clock: ScanClock, cleaning: Cleaning, row_counts: RowCounts) -> pl.DataFrame:
    """Return the cleaned fixes at their own times, in seconds, with null for each blank."""
    tracks = _clean_tracks(fixes, clock, cleaning, row_counts, silent)
    table = pl.concat(pl.DataFrame(rows, nan_to_null=True) for rows in tracks)
    length = (pl.col("vx") ** 2 + pl.col("vy") ** 2).sqrt()
    return table.select(
        pl.col("vehicle").cast(pl.Int32),
        pl.col("time") / MICROSECONDS,
        *STATE_COLUMNS[:4],
        (pl.col("speed").abs().fill_null(length) if "speed" in table else length).alias("speed"),
        *(name for name in CARRIED_COLUMNS if name in table),
    ).with_columns(pl.col(f"^(trip|{KEPT_ROW})$").cast(pl.Int64))


def _with_resampling(
    fixes: Fixes, clock: ScanClock, cleaning: Cleaning, row_counts: RowCounts, progress: Progress
) -> tuple[Iterator[Scans], int, pl.Series]:
    """Sort by vehicle, clean, complete and resample each track, and sort by time."""
    tracks = _clean_tracks(fixes, clock, cleaning, row_counts, progress)
    max_gap, step = cleaning.longest_step, usual_step(fixes.sample) or clock.period
    if cleaning.bridge_usual_steps:
        tracks = with_usual_steps(tracks, clock, max_gap, row_counts)
    tracks = completed(tracks, max_gap, step, row_counts, smooth=cleaning.smooth_accelerations)
    sorter, seen = Sorter("time", "vehicle"), np.zeros(len(fixes.names), bool)
    for rows in resampled(tracks, clock, max_gap, FREE_MESSAGES + MAX_GROWTH * fixes.rows, row_counts):
        seen[rows["vehicle"].astype(np.intp)] = True
        sorter.add(
            {name: column for name, column in rows.items() if name not in (USUAL_STEP, *CARRIED_COLUMNS)}
        )
    if 2 * row_counts.left_out[CONFLICT] > fixes.rows:
        raise InputError(
            "most rows share their vehicle and time with a different row, so the ids are reused or the "
            "times are too coarse. Name other columns with "
            f"{argument('columns', {'vehicle': 'NAME', 'time': 'NAME'})}, or read each file as one vehicle "
            f"with {argument('columns', {'vehicle': None})}. Split a file that holds several recordings."
        )
    if not len(sorter):
        raise nothing_left(row_counts.left_out)
    index = (np.cumsum(seen) - 1).astype(np.int32)
    blocks = _whole_scans(sorter.blocks())
    parts = (
        _scans(rows, scan_starts(rows["time"]), index[rows["vehicle"].astype(np.intp)]) for rows in blocks
    )
    return parts, len(sorter), fixes.names.filter(seen)


def _with_median_speed(
    parts: Iterable[Scans], rows: int, details: dict[str, Any], progress: Progress
) -> Iterator[Scans]:
    """Pass scans on, and put their median speed, to 1 mm/s, in ``details``."""
    counts, done = np.zeros(1_000_001, np.int64), 0
    for part in parts:
        vx, vy = part.state[:, 2], part.state[:, 3]
        speed = np.minimum(np.sqrt(vx * vx + vy * vy) * 1000 + 0.5, len(counts) - 1)
        found = np.bincount(speed.astype(np.intp))
        counts[: len(found)] += found
        done += len(part)
        progress("Ordering scans", done, rows)
        yield part
    below = np.cumsum(counts)
    middle = np.searchsorted(below, [(below[-1] + 1) // 2, below[-1] // 2 + 1])
    details["median_speed_mps"] = float(middle.mean()) / 1000


def assemble(
    fixes: Fixes, clock: ScanClock, cleaning: Cleaning, details: dict[str, Any], progress: Progress
) -> tuple[Traffic, RowCounts]:
    """Put the fixes on the clock's scans."""

    def traffic(parts: Iterator[Scans], rows: int, names: pl.Series) -> Traffic:
        parts = _with_median_speed(ahead(parts), rows, details, progress)
        return Traffic(parts, names=names, rate=clock.rate, geo=fixes.geo, details=details)

    try:
        row_counts = RowCounts()
        return traffic(
            _without_resampling(fixes, clock, cleaning.longest_step, row_counts), fixes.rows, fixes.names
        ), row_counts
    except _NeedsResampling:
        row_counts = RowCounts()
    return traffic(*_with_resampling(fixes, clock, cleaning, row_counts, progress)), row_counts
