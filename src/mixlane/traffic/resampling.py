"""From each vehicle's own times to the common scans."""

from collections.abc import Iterable, Iterator

import numpy as np

from mixlane._numeric.compiled import Bools
from mixlane.errors import InputError, argument
from mixlane.traffic.row_counts import BETWEEN_SCANS, RowCounts
from mixlane.traffic.rows import BLOCK_ROWS, MICROSECONDS, Rows, take, with_context
from mixlane.traffic.scan_clock import ScanClock
from mixlane.traffic.table import STATE_COLUMNS
from mixlane.traffic.tracks import Steps, before


def _moved_to_scan(rows: Rows, lone: Bools, clock: ScanClock, max_gap: float) -> Bools:
    """The lone fixes that stand in for their nearest scan, because no other fix of the vehicle does."""
    scan_time = clock.time(clock.nearest(rows["time"]))
    distance = np.abs(scan_time - rows["time"])
    same = rows["vehicle"][1:] == rows["vehicle"][:-1]
    carried = lone & (distance > 0) & (distance <= max_gap / 2)
    # A neighbour beyond the scan may cover it, and a nearer one has the better claim.
    contested = same & (scan_time[1:] == scan_time[:-1])
    carried[1:] &= ~(contested & ((distance[:-1] <= distance[1:]) | ~lone[:-1]))
    carried[:-1] &= ~(contested & ((distance[1:] < distance[:-1]) | ~lone[1:]))
    return carried


def too_many_messages(clock: ScanClock) -> InputError:
    return InputError(
        f"at {clock.rate:g} Hz, resampling would make far more messages than the input has rows. "
        f"Lower {argument('rate')} or {argument('max_gap')}."
    )


def resampled(
    blocks: Iterable[Rows], clock: ScanClock, max_gap: float, limit: int, row_counts: RowCounts
) -> Iterator[Rows]:
    """States at the scans, at most ``limit`` of them, from whole states sorted by vehicle and time.

    A fix on a scan is kept as it is, scans between two bridged fixes are interpolated, and a lone fix
    moves to the nearest scan at its own velocity.
    """
    for rows, core in with_context(blocks, 2):
        time, steps = rows["time"], Steps.of(rows, max_gap)
        first = clock.first_from(time)
        on_scan = clock.time(first) == time
        until_next = np.diff(first, append=first[-1])
        scans = np.where(steps.bridged, until_next, on_scan).astype(np.int64)
        carried = _moved_to_scan(rows, ~steps.bridged & ~before(steps.bridged), clock, max_gap)

        used = (scans > 0) | before(scans > on_scan) | carried
        row_counts.left_out[BETWEEN_SCANS] += int((~used[core]).sum())
        row_counts.interpolated += int((scans - on_scan + carried)[core].sum())
        row_counts.jumps += int(steps.jump[core].sum())
        row_counts.gaps += int((steps.drivable & ~steps.bridged & (until_next > on_scan))[core].sum())
        ends = np.cumsum(scans[core])
        limit -= int(ends[-1])
        if limit < 0:
            raise too_many_messages(clock)

        for start in range(0, int(ends[-1]), BLOCK_ROWS):
            message = np.arange(start, min(start + BLOCK_ROWS, ends[-1]))
            place = np.searchsorted(ends, message, side="right")
            row = place + core.start
            out = take(rows, row)
            out["time"] = clock.time(first[row] + (message - ends[place] + scans[row]))
            between = np.flatnonzero(out["time"] != time[row])
            row = row[between]
            share = (out["time"][between] - time[row]) / (time[row + 1] - time[row])
            for name in rows.keys() & {*STATE_COLUMNS, "level"}:
                out[name][between] += share * (rows[name][row + 1] - rows[name][row])
            yield out

        out = take(rows, np.flatnonzero(carried[core]) + core.start)
        scan_time = clock.time(clock.nearest(out["time"]))
        for axis in "xy":
            out[axis] += out["v" + axis] * (scan_time - out["time"]) / MICROSECONDS
        yield out | {"time": scan_time}
