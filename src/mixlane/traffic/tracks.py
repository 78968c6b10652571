"""Cleaning each vehicle's fixes and filling in their blanks.

Everything here takes rows sorted by vehicle and time, and looks only a few rows ahead and back, so that
the result is the same wherever the stream is cut into blocks.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mixlane._numeric.compiled import Bools, Floats, Ints
from mixlane.traffic.real_fixes import CARRIED_COLUMNS
from mixlane.traffic.row_counts import CONFLICT, DUPLICATE, SPIKE, RowCounts
from mixlane.traffic.rows import MICROSECONDS, Rows, count, repeats, take, with_context
from mixlane.traffic.table import EXTRA_COLUMNS, TOP_SPEED

Vectors = NDArray[np.complex128]

SHORTEST_STEP = 0.1 * MICROSECONDS
"""Over less time than this, a change of position is as much noise as motion."""
SPIKE_MARGIN = 15.0
"""Metres beyond a vehicle's reach at which a stray fix counts as corrupt."""
USUAL_STEP = "usual_step"
"""An optional column: 1 where the step to the next row may be bridged, however long it is."""
_WIDEST_STENCIL = 8
_DIRECTION_REACH = 16


def vectors(rows: Rows, prefix: str = "") -> Vectors:
    """The columns ``x,y``, ``vx,vy`` or ``ax,ay`` as complex numbers."""
    return rows[prefix + "x"] + 1j * rows[prefix + "y"]


def overshoot(rows: Rows, apart: int = 1) -> Floats:
    """Metres by which the fix ``apart`` rows on is out of reach. NaN if it is another vehicle's."""
    time, vehicle, x, y = (rows[key][apart:] - rows[key][:-apart] for key in ("time", "vehicle", "x", "y"))
    beyond = np.sqrt(x * x + y * y) - TOP_SPEED / MICROSECONDS * np.maximum(time, SHORTEST_STEP)
    return np.concatenate((np.where(vehicle == 0, beyond, np.nan), np.full(apart, np.nan)))[: count(rows)]


@dataclass(frozen=True)
class Steps:
    """Per row, how it connects to the next one."""

    jump: Bools
    """The same id, but out of reach: a teleport, or another car."""
    drivable: Bools
    bridged: Bools
    """Drivable, and close enough in time to interpolate."""

    @classmethod
    def of(cls, rows: Rows, max_gap: float) -> "Steps":
        beyond = overshoot(rows)
        short = np.diff(rows["time"], append=np.inf) <= max_gap
        if USUAL_STEP in rows:
            short |= rows[USUAL_STEP] > 0
        return cls(beyond > 0, beyond <= 0, (beyond <= 0) & short)


def before(marks: Bools) -> Bools:
    """Per row, the mark of the row before it."""
    return np.concatenate(([False], marks[:-1]))


def without_repeats(blocks: Iterable[Rows], row_counts: RowCounts) -> Iterator[Rows]:
    """One row per vehicle and time. If such rows differ, nothing says which is right, and all go."""
    for rows in blocks:
        again = repeats(rows, "vehicle", "time")
        if again.any():
            group = np.cumsum(~again)
            compared = rows.keys() - {*EXTRA_COLUMNS, *CARRIED_COLUMNS}
            conflict = np.isin(group, group[again & ~repeats(rows, *compared)])
            for name in rows.keys() - compared:  # one copy may know what another does not
                rows = rows | {name: np.fmax.reduceat(rows[name], np.flatnonzero(~again))[group - 1]}
            rows = row_counts.drop(row_counts.drop(rows, conflict, CONFLICT), again[~conflict], DUPLICATE)
        yield rows


def without_spikes(blocks: Iterable[Rows], row_counts: RowCounts) -> Iterator[Rows]:
    """Drop each single fix that leaps away from a track which carries on without it."""
    for rows, core in with_context(blocks, 1):
        leap = overshoot(rows) > SPIKE_MARGIN
        spike = leap & before(leap) & before(overshoot(rows, 2) <= 0)
        yield row_counts.drop(take(rows, core), spike[core], SPIKE)


def run_ends(linked: Bools) -> tuple[Ints, Ints]:
    """Per row, the first and the last row of its chain of linked rows."""
    row = np.arange(len(linked))
    first = np.maximum.accumulate(np.where(before(linked), 0, row))
    return first, np.minimum.accumulate(np.where(linked, len(row), row)[::-1])[::-1]


def _slope(values: Vectors, time: Floats, steps: Steps, stencil: int) -> Vectors:
    """Change per second, from the fixes on either side. A lone fix looks across its gaps."""
    row = np.arange(len(time))
    first, last = run_ends(steps.bridged)
    lone = first == last
    low = np.where(lone, row - before(steps.drivable), np.maximum(row - stencil, first))
    high = np.where(lone, row + steps.drivable, np.minimum(row + stencil, last))
    back, ahead = (time - time[low]) / MICROSECONDS, (time[high] - time) / MICROSECONDS
    # The nearer side weighs more, which is exact for constant acceleration.
    share = np.where(back * ahead > 0, ahead / np.maximum(back + ahead, 1e-9), back > 0)
    back, ahead = np.maximum(back, 1e-9), np.maximum(ahead, 1e-9)
    return (values - values[low]) * (share / back) + (values[high] - values) * ((1 - share) / ahead)


def _direction(motion: Vectors, heading: Floats | None, steps: Steps) -> Vectors:
    """Unit vectors along the heading or else the motion, a standing vehicle's from just before or after."""
    row = np.arange(len(motion))
    first, last = run_ends(steps.bridged)
    size = np.abs(motion)
    moving = size > 0
    past = np.maximum.accumulate(np.where(moving, row, -1))
    coming = np.minimum.accumulate(np.where(moving, row, len(row))[::-1])[::-1]
    nearest = np.where(coming <= np.minimum(row + _DIRECTION_REACH, last), coming, row)
    nearest = np.where(past >= np.maximum(row - _DIRECTION_REACH, first), past, nearest)
    direction = (motion / np.where(moving, size, 1.0))[nearest]
    return direction if heading is None else np.where(np.isnan(heading), direction, np.exp(1j * heading))


def _fill(rows: Rows, prefix: str, blank: Bools, values: Vectors) -> None:
    rows[prefix + "x"] = np.where(blank, values.real, rows[prefix + "x"])
    rows[prefix + "y"] = np.where(blank, values.imag, rows[prefix + "y"])


def completed(
    blocks: Iterable[Rows], max_gap: float, step: float, row_counts: RowCounts, *, smooth: bool
) -> Iterator[Rows]:
    """Rows with a whole state, and without the columns ``speed``, ``heading`` and ``acceleration``.

    ``heading`` is in radians anticlockwise from the x axis, and ``step`` is the usual time between fixes.
    With ``smooth``, accelerations are derived over three times as many fixes.
    """
    stencil = int(np.clip(round(SHORTEST_STEP / step), 1, _WIDEST_STENCIL))
    for given, core in with_context(blocks, 2 * (_WIDEST_STENCIL + _DIRECTION_REACH) + 1):
        rows, steps = dict(given), Steps.of(given, max_gap)
        unknown = np.full(count(rows), np.nan)
        speed, along = rows.pop("speed", unknown), rows.pop("acceleration", unknown)
        heading = rows.pop("heading", None)
        if (blank := np.isnan(rows["vx"] + rows["vy"])).any():
            motion = _slope(vectors(rows), rows["time"], steps, stencil)
            if not np.isnan(speed).all():
                motion = np.where(np.isnan(speed), motion, np.abs(speed) * _direction(motion, heading, steps))
            _fill(rows, "v", blank, motion)
            lone = ~steps.drivable & ~before(steps.drivable)
            row_counts.without_motion += int((blank & lone & np.isnan(speed))[core].sum())
            row_counts.without_direction += int((blank & (motion == 0) & (np.abs(speed) >= 1))[core].sum())
            row_counts.velocities_derived += int((blank & np.isnan(speed))[core].sum())
        if "ax" in rows and (blank := np.isnan(rows["ax"] + rows["ay"])).any():
            velocity = vectors(rows, "v")
            change = _slope(velocity, rows["time"], steps, 3 * stencil if smooth else stencil)
            _fill(
                rows,
                "a",
                blank,
                np.where(np.isnan(along), change, along * _direction(velocity, heading, steps)),
            )
            row_counts.accelerations_derived += int((blank & np.isnan(along))[core].sum())
        yield take(rows, core)
