"""Habits of real senders: sending slowly as a rule, a speed that is stuck at zero, and held positions.

Like those in ``tracks``, these functions take rows sorted by vehicle and time and look only a few rows ahead
and back.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from mixlane._numeric.compiled import Bools, Floats, inline
from mixlane.traffic.row_counts import DUPLICATE, HELD, RowCounts
from mixlane.traffic.rows import MICROSECONDS, Rows, count, repeats, take, with_context
from mixlane.traffic.scan_clock import ScanClock
from mixlane.traffic.table import TOP_SPEED
from mixlane.traffic.tracks import USUAL_STEP, before, overshoot, run_ends, vectors

DRIVING = 1.5
"""Metres a second. Slower changes of position may be a standing receiver's drift."""
FEWEST_DRIVEN_STEPS = 3

_LATE_SECOND = 1.5 * MICROSECONDS
_EARLY_SECOND = 0.5 * MICROSECONDS
_SLOWEST_STEP = 12.0 * MICROSECONDS
_NEIGHBOURS = 4
_LEG = 0.3 * MICROSECONDS
_MOST_ROWS_PER_LEG = 12
_LEGS_AROUND = 10
_SPARSE_STEP = 5.0 * MICROSECONDS
_LONGEST_HOLD = 64
"""Rows."""
_SHORTEST_LEAP = 4.0
"""Metres. Rounded positions leap by less."""
_BRISK_START = 2.5
"""Metres a second squared: the leap that a standing vehicle could make by itself."""


@inline
def may_be_usual(step: float, neighbour: float) -> bool:
    """Whether a long step and the one next to it, in microseconds, could both be a sender's usual one."""
    short, long = min(step, neighbour), max(step, neighbour)
    return short >= _EARLY_SECOND and (
        long <= _LATE_SECOND or long <= min(1.25 * short, 1.25 * _SLOWEST_STEP)
    )


def _shifted(values: Floats, rows: int) -> Floats:
    """Per row, the value ``rows`` further on, or NaN beyond either end."""
    padded = np.pad(values, abs(rows), constant_values=np.nan)
    return padded[abs(rows) + rows :][: len(values)]


def _usual_steps(rows: Rows, clock: ScanClock, max_gap: float) -> Bools:
    time, vehicle = rows["time"], rows["vehicle"]
    step = np.where(overshoot(rows) <= 0, np.diff(time, append=np.nan), np.nan)
    if not (long := (step > max_gap) & (step <= _SLOWEST_STEP)).any():
        return long
    first = clock.first_from(time)
    misses_a_scan = np.diff(first, append=first[-1]) > (clock.time(first) == time)
    around = {
        offset: np.where(_shifted(vehicle, offset) == vehicle, _shifted(step, offset), np.nan)
        for offset in range(-_NEIGHBOURS, _NEIGHBOURS + 1)
        if offset
    }
    alike = {
        offset: np.maximum(other, step) <= 1.25 * np.minimum(other, step) for offset, other in around.items()
    }
    near_a_second = [
        (around[offset] >= _EARLY_SECOND) & (around[offset] <= _LATE_SECOND) for offset in (-1, 1)
    ]
    late = (step <= _LATE_SECOND) & (near_a_second[0] | near_a_second[1])
    known, matching = (
        np.sum([~np.isnan(other) for other in around.values()], axis=0),
        np.sum(list(alike.values()), axis=0),
    )
    steady = (alike[-1] | alike[1]) & (matching >= 2) & (matching >= 0.7 * known)
    return long & misses_a_scan & (late | steady)


def with_usual_steps(
    blocks: Iterable[Rows], clock: ScanClock, max_gap: float, row_counts: RowCounts
) -> Iterator[Rows]:
    """Mark the steps above ``max_gap`` that are no gaps, because their sender always takes about as long."""
    for rows, core in with_context(blocks, _NEIGHBOURS + 1):
        usual = _usual_steps(rows, clock, max_gap)[core]
        row_counts.slow_steps += int(usual.sum())
        yield take(rows, core) | {USUAL_STEP: usual.astype(np.float64)}


def _stuck(rows: Rows, zero: Bools, stride: int, needed: int) -> Bools:
    """The rows of speed zero around which the vehicle keeps its course, as noise does not."""
    row, place, time = np.arange(count(rows)), vectors(rows), rows["time"]
    first, last = run_ends(np.append((zero[1:] & zero[:-1]) & repeats(rows, "vehicle")[1:], False))
    inside = (row - stride >= first) & (row + stride <= last)
    back, ahead = np.where(inside, row - stride, row), np.where(inside, row + stride, row)
    came, goes = (
        (place[end] - place[start]) * MICROSECONDS / np.maximum(time[end] - time[start], 1)
        for start, end in ((back, row), (row, ahead))
    )
    slower, faster = np.minimum(np.abs(came), np.abs(goes)), np.maximum(np.abs(came), np.abs(goes))
    moving = faster >= DRIVING
    on_course = (slower >= DRIVING) & (faster <= TOP_SPEED) & (faster < 2 * slower)
    on_course &= (goes * np.conj(came)).real > 0.85 * slower * faster
    low, high = (
        np.maximum(row - _LEGS_AROUND * stride, first),
        np.minimum(row + _LEGS_AROUND * stride, last) + 1,
    )
    steady, moves = (np.append(0, np.cumsum(marks)) for marks in (on_course, moving))
    steady, moves = steady[high] - steady[low], moves[high] - moves[low]
    return zero & (steady >= needed) & (steady >= 0.6 * moves)


def _stride_and_proof(step: float) -> tuple[int, int]:
    """The rows in a leg of about 0.3 s, and how many rows must lie between two legs of one course."""
    stride = int(np.clip(round(_LEG / step), 1, _MOST_ROWS_PER_LEG))
    # Sparse fixes can find a vehicle at one red light after another.
    return stride, 8 if step > _SPARSE_STEP else max(2 * stride, FEWEST_DRIVEN_STEPS)


def fixes_to_prove_stuck(step: float) -> int:
    """The shortest track in which a stuck speed can be found, with ``step`` microseconds between fixes."""
    stride, needed = _stride_and_proof(step)
    return needed + 2 * stride


def without_stuck_speeds(blocks: Iterable[Rows], step: float, row_counts: RowCounts) -> Iterator[Rows]:
    """Blank each speed of zero whose vehicle is plainly driving. ``step`` is the usual time between fixes."""
    stride, needed = _stride_and_proof(step)
    for rows, core in with_context(blocks, (_LEGS_AROUND + 1) * stride + 1):
        zero = ((rows["vx"] == 0) & (rows["vy"] == 0)) | (rows.get("speed", np.nan) == 0)
        distance = np.abs(np.diff(vectors(rows))) if zero.any() else np.zeros(count(rows) - 1)
        driven = zero[1:] & zero[:-1] & (distance * MICROSECONDS >= DRIVING * np.diff(rows["time"]))
        if (driven & repeats(rows, "vehicle")[1:]).sum() >= FEWEST_DRIVEN_STEPS:
            stuck = _stuck(rows, zero, stride, needed)
            row_counts.stuck_speeds += int(stuck[core].sum())
            rows = rows | {
                name: np.where(stuck, np.nan, rows[name]) for name in rows.keys() & {"vx", "vy", "speed"}
            }
        yield take(rows, core)


def held(rows: Rows) -> Bools:
    """Mark the rows that repeat a position although their vehicle drove on.

    That shows in their stated speed, or else in a leap after them that no standing vehicle could make.
    """
    again = repeats(rows, "vehicle", "x", "y")
    if not again.any():
        return again
    time, speed = rows["time"] / MICROSECONDS, np.fmax(np.abs(vectors(rows, "v")), rows.get("speed", np.nan))
    first, last = run_ends(np.append(again[1:], False))
    same = np.append(repeats(rows, "vehicle")[1:], False)
    step, leap = np.diff(time, append=np.inf).clip(1e-3), np.abs(np.diff(vectors(rows), append=0)) * same
    pace, lasted = leap / step, time[last] - time[first]
    sudden = (
        (leap > _SHORTEST_LEAP) & (pace > _BRISK_START * step + 2) & (pace > 1.5 * np.append(pace[1:], 0))
    )
    mean = leap[last] / (lasted + step[last])
    leaps = sudden[last] & (last - first < _LONGEST_HOLD) & (mean >= DRIVING) & (mean <= TOP_SPEED)
    leaps |= before(leaps)[first] & ~same[last] & (last - first < _LONGEST_HOLD)  # a track's last position
    return again & np.where(
        np.isnan(speed), leaps, (speed >= DRIVING) & (speed * (lasted + step[first]) > _SHORTEST_LEAP)
    )


def without_held(blocks: Iterable[Rows], row_counts: RowCounts) -> Iterator[Rows]:
    for rows, core in with_context(blocks, 2 * _LONGEST_HOLD + 2):
        yield row_counts.drop(take(rows, core), held(rows)[core], HELD)


def without_resent(blocks: Iterable[Rows], row_counts: RowCounts) -> Iterator[Rows]:
    """Drop each row that sends the state logged just before it, and give its pseudonym to that one."""
    for rows, core in with_context(blocks, 1):
        pseudonym = rows.get("pseudonym", np.nan * rows["x"])
        resent = repeats(rows, "vehicle", "x", "y") & before(np.isnan(pseudonym)) & ~np.isnan(pseudonym)
        resent &= np.diff(rows["time"], prepend=-np.inf) <= MICROSECONDS
        if resent.any():
            rows = rows | {"pseudonym": np.where(np.roll(resent, -1), np.roll(pseudonym, -1), pseudonym)}
        yield row_counts.drop(take(rows, core), resent[core], DUPLICATE)
