"""From position fixes in any order to Traffic."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mixlane._numeric.compiled import Floats, Ints, kernel
from mixlane.progress import Progress
from mixlane.traffic.cleaning import TrackCleaner, with_resampling
from mixlane.traffic.fixes import Fixes
from mixlane.traffic.row_counts import RowCounts
from mixlane.traffic.rows import MICROSECONDS, Rows, ahead, count, join, take
from mixlane.traffic.scan_clock import ScanClock, UnevenScanClock
from mixlane.traffic.senders import (
    DRIVING,
    FEWEST_DRIVEN_STEPS,
    may_be_usual,
)
from mixlane.traffic.site import SECTION_ROWS, Site
from mixlane.traffic.sorting import Sorted
from mixlane.traffic.table import (
    EXTRA_COLUMNS,
    NO_PSEUDONYM,
    STATE_COLUMNS,
    TOP_SPEED,
    Scans,
    ScanStore,
    Trace,
    Traffic,
    scan_starts,
)
from mixlane.traffic.tracks import (
    SHORTEST_STEP,
    SPIKE_MARGIN,
)

_SPEED_STEPS = 1_000_001
_ORDERING = "Ordering scans"
_MOST_VEHICLES_PER_PRESENT = 10
"""A counting sort visits every vehicle in every scan, so it is the quicker one only up to this ratio."""

# The columns of the table in which _check_steps keeps each vehicle's latest fix.
_TIME, _X, _Y, _LEAPT, _STEP, _DRIVEN_AT_ZERO = range(6)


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


def _stored(
    parts: Iterable[Scans], folder: Path | None = None, report: Callable[[int], None] = lambda _: None
) -> tuple[ScanStore, Ints]:
    """Store the scans, and count their speeds in steps of 1 mm/s. ``report`` is told the rows so far."""
    counts = np.zeros(_SPEED_STEPS, np.int64)

    def counted() -> Iterator[Scans]:
        done = 0
        for part in ahead(iter(parts)):
            vx, vy = part.state[:, 2], part.state[:, 3]
            speed = np.minimum(np.sqrt(vx * vx + vy * vy) * 1000 + 0.5, len(counts) - 1)
            found = np.bincount(speed.astype(np.intp))
            counts[: len(found)] += found
            report(done := done + len(part))
            yield part

    return ScanStore.of(counted(), folder), counts[: np.flatnonzero(counts).max(initial=0) + 1]


def _as_scans(states: Sorted, number: Ints) -> Iterator[Scans]:
    for rows in states.blocks(whole=True):
        yield _scans(rows, scan_starts(rows["time"]), number[rows["vehicle"].astype(np.intp)])


def _stored_section(number: Ints, folder: Path | None, states: Sorted) -> tuple[ScanStore, Ints]:
    return _stored(_as_scans(states, number), folder)


def _stored_on_cluster(
    states: Sorted, number: Ints, site: Site, progress: Progress
) -> tuple[ScanStore, Ints]:
    stores, speeds = [], np.zeros(_SPEED_STEPS, np.int64)
    store_section = partial(_stored_section, number, site.shelf().folder)
    for store, counts in site.map(store_section, states.sections(SECTION_ROWS), _ORDERING, progress):
        stores.append(store)
        speeds[: len(counts)] += counts
    return ScanStore.joined(stores), speeds


def assemble(
    fixes: Fixes, cleaner: TrackCleaner, details: dict[str, Any], site: Site, progress: Progress
) -> tuple[Trace, RowCounts]:
    """Put the fixes on the clock's scans. A cluster always sorts them, since that divides into tasks."""
    clock, names, row_counts, stored = cleaner.clock, fixes.names, RowCounts(), None
    if not site.shared:
        with suppress(_NeedsResampling):
            parts = _without_resampling(fixes, clock, cleaner.cleaning.longest_step, row_counts)
            stored = _stored(parts, report=lambda done: progress(_ORDERING, done, fixes.rows))
    if stored is None:
        states, seen, row_counts = with_resampling(fixes, cleaner, site, shelf := site.shelf(), progress)
        number, names, rows = (np.cumsum(seen) - 1).astype(np.int32), names.filter(seen), states.most_rows
        if site.shared:
            stored = _stored_on_cluster(states, number, site, progress)
        else:
            stored = _stored(_as_scans(states, number), report=lambda done: progress(_ORDERING, done, rows))
        shelf.discard()
    store, below = stored[0], np.cumsum(stored[1])
    middle = np.searchsorted(below, [(below[-1] + 1) // 2, below[-1] // 2 + 1])
    details["median_speed_mps"] = float(middle.mean()) / 1000
    traffic = Traffic(store, names=names, rate=clock.rate, geo=fixes.geo, details=details)
    return Trace(traffic).at(site, store), row_counts
