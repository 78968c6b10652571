"""Times that are not a plain count: GPS weeks, hhmmss, counters that wrap, and clocks that are set wrong."""

import datetime
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats
from mixlane.etsi.its_time import to_unix
from mixlane.traffic.row_counts import RowCounts
from mixlane.traffic.rows import Rows, count, join, repeats, sort, take
from mixlane.traffic.tracks import vectors

DAY_S = 86_400
WEEK_S = 7 * DAY_S
EXCEL_DAYS_TO_1970 = 25_569
_HOUR_S, _MONTH_S, _YEAR_S = 3600, 30 * DAY_S, 365 * DAY_S
_ROLLOVER_S = 1024 * WEEK_S
YEARS_AWAY = "time years away from the rest"
COUNTERS_MS = {"generationdeltatime": 65_536, "gendeltatime": 65_536, "secmark": 60_000, "dsecond": 60_000}
"""By the column's name: the value at which ETSI's and SAE's millisecond counters return to zero."""
_CYCLES = (
    60,
    65.536,
    3600,
    60_000,
    65_536,
    DAY_S,
    WEEK_S,
    3_600_000,
    86_400_000,
    1000 * WEEK_S,
    2**31,
    2**32,
)
"""A minute, an hour, a day and a week in seconds or milliseconds, and counters of 16 and 32 bits."""
_ITS_EPOCH_GPS_S = 756_950_413
"""The start of 2004 in GPS seconds, which like ITS time count leap seconds."""


def counts_within_week(week_name: str, time_name: str) -> bool:
    """Whether the names show a GPS week, and not one of the calendar."""
    return bool(re.search("gps|gnss", week_name) or re.search("gps|gnss|tow|sow|ofweek", time_name))


def its_to_unix(seconds: Floats) -> Floats:
    """Seconds since 2004, leap seconds included, as Unix time."""
    whole = np.floor(np.nan_to_num(seconds).clip(-1e12, 1e12))
    return to_unix(whole.astype(np.int64) * 1000) / 1000 + (seconds - whole)


def gps_to_unix(week: Floats, seconds: Floats) -> Floats:
    return its_to_unix(week * WEEK_S - _ITS_EPOCH_GPS_S + seconds)


def from_packed(digits: Floats) -> Floats:
    """hhmmss as seconds into the day, and yyyymmddhhmmss as Unix time. NaN where they are neither."""
    date, clock = np.divmod(digits, 1e6)
    hours, minutes, seconds = clock // 1e4, clock // 100 % 100, clock % 100
    valid = (digits >= 0) & (hours < 24) & (minutes < 60) & (seconds < 61)
    time = np.where(valid, hours * 3600 + minutes * 60 + seconds, np.nan)
    if not date.any():
        return time
    days = pl.Series(date).cast(pl.Int64, strict=False).cast(pl.String).str.to_date("%Y%m%d", strict=False)
    # A float holds fourteen digits and two more.
    return np.where(date == 0, time, days.cast(pl.Int64).to_numpy() * float(DAY_S) + time.round(2))


def packed_unit(sample: Rows, name: str) -> str | None:
    """The unit of times that are really digits of a date or clock, in a sample sorted by vehicle and time.

    The sign of hhmmss is that each track skips from 59 to 100, and moves no further than in any other step.
    """
    for scale, factor in (1.0, ""), (0.001, "0.001"):
        digits = sample["time"] * scale
        if not (digits.max() < 240_000 or (digits.min() > 1.99e13 and digits.max() < 2.1e13)):
            continue
        seconds = from_packed(digits)
        if np.isnan(seconds).any():
            continue
        if digits.min() > 1e13:
            return factor + "yyyymmddhhmmss"
        if "hhmmss" in name:
            return factor + "hhmmss"
        if digits.max() >= 235_900 and digits.min() < 100:  # across midnight
            seconds = np.where(seconds < DAY_S / 2, seconds + DAY_S, seconds)
        rows = sort(sample | {"time": seconds}, "vehicle", "time")
        steps = repeats(rows, "vehicle")[1:] & (np.diff(rows["time"]) > 0)
        crossing = (np.diff(rows["time"] // 60) > 0)[steps]
        if not crossing.any() or crossing.all():
            continue
        duration, distance = np.diff(rows["time"])[steps], np.abs(np.diff(vectors(rows)))[steps]
        usual, speed = np.median(duration[~crossing]), distance / duration
        unbroken = usual <= 30 and np.median(duration[crossing]) <= 3 * usual
        if unbroken and np.median(speed[crossing]) <= 1.5 * np.quantile(speed[~crossing], 0.95):
            return factor + "hhmmss"
    return None


def _in_order_of_vehicles(blocks: Iterable[Rows]) -> Iterator[Rows]:
    """Yield each block's fixes by vehicle and then in file order, after each vehicle's last earlier fix."""
    latest: list[Rows] = []
    for block in blocks:
        rows = join([*latest, {name: block[name] for name in ("vehicle", "time", "x", "y")}])
        yield (rows := take(rows, np.argsort(rows["vehicle"], kind="stable")))
        latest = [take(rows, ~np.append(repeats(rows, "vehicle")[1:], False))]


def _joined_times(blocks: Iterable[Rows]) -> Iterator[Floats]:
    """Each block's times, after the last time of the block before."""
    last = np.nan
    for rows in blocks:
        yield np.append(last, rows["time"])
        last = rows["time"][-1]


def find_cycle(blocks: Callable[[], Iterable[Rows]], span: tuple[float, float]) -> float | None:
    """The value at which the time returns to zero, if vehicles drive on while it does."""
    cycles = [cycle for cycle in _CYCLES if 0.75 * cycle <= span[1] < cycle and 0 <= span[0] <= 0.25 * cycle]
    for signed in 2**15, 2**31:
        cycles += [2 * signed] if -signed <= span[0] < -signed / 2 and signed / 2 < span[1] < signed else []
    if not cycles:
        return None
    half = cycles[0] / 2
    if not any((np.diff(time) < -half).any() for time in _joined_times(blocks())):
        return None
    forward, back, reach, step = 0, 0, 0.0, 0.0
    drops, drop_distances = [], []
    for rows in _in_order_of_vehicles(blocks()):
        again = repeats(rows, "vehicle")[1:]
        change, distance = np.diff(rows["time"])[again], np.abs(np.diff(vectors(rows)))[again]
        wraps, onward = change < -half, (change > 0) & (change < half)
        forward, back = forward + int(onward.sum()), back + int((~wraps & (change < 0)).sum())
        drops.append(-change[wraps][:1000])
        drop_distances.append(distance[wraps][:1000])
        if onward.any():
            reach, step = (
                max(reach, float(np.quantile(distance[onward], 0.95))),
                float(np.median(change[onward])),
            )
    distances = np.concatenate(drop_distances)
    if not len(distances) or back >= 0.1 * forward or np.median(distances) > 3 * reach:
        return None
    # Across the wrap, the right cycle leaves a step of the usual length.
    drop = float(np.median(np.concatenate(drops)))
    cycle = min(cycles, key=lambda cycle: abs(cycle - drop - step))
    return cycle if cycle - drop <= 10 * step else None


def vehicles_come_in_turn(blocks: Iterable[Rows], vehicles: int) -> bool:
    """Whether all rows of one vehicle come before those of the next."""
    runs, last = 0, np.nan
    for rows in blocks:
        runs += int(np.count_nonzero(np.diff(rows["vehicle"], prepend=last)))
        last = rows["vehicle"][-1]
    return runs == vehicles > 1


def unwrapped(blocks: Iterable[Rows], cycle: float, *, in_turn: bool) -> Iterator[Rows]:
    """Rows in file order, with whole cycles added to their times.

    Each row is put nearest to the one before. If vehicles come ``in_turn``, a vehicle's first row is put
    nearest to the first row of the vehicle before it.
    """
    last_time = last_start = last_vehicle = np.nan
    last_turns = start_turns = 0.0
    for rows in filter(count, blocks):
        time = rows["time"]
        turns = last_turns - np.nan_to_num(np.rint(np.diff(time, prepend=last_time) / cycle)).cumsum()
        if in_turn:
            is_start = np.diff(rows["vehicle"], prepend=last_vehicle) != 0
            if is_start.any():
                changes = np.nan_to_num(np.rint(np.diff(time[is_start], prepend=last_start) / cycle))
                wanted = start_turns - changes.cumsum()
                turns += np.append(0, wanted - turns[is_start])[is_start.cumsum()]
                last_start, start_turns = time[is_start][-1], wanted[-1]
        last_time, last_turns, last_vehicle = time[-1], turns[-1], rows["vehicle"][-1]
        yield rows | {"time": time + turns * cycle}


def find_clock_change(blocks: Callable[[], Iterable[Rows]]) -> tuple[float, float] | None:
    """Find where local times leap by an hour, in a night of spring or autumn, while vehicles drive on.

    Returns the start of the hour that comes twice or is skipped, and the seconds to add to later times.
    """

    def leaps(time: Floats) -> Floats:
        """Per step, -1 or 1 if the clock goes back or forward by an hour at a full hour, or else 0."""
        change, signs = np.diff(time), np.zeros(len(time) - 1)
        for at in np.flatnonzero(np.abs(np.abs(change) - _HOUR_S) < 600):
            moment, sign = datetime.datetime.fromtimestamp(time[at] % 9e9, datetime.UTC), np.sign(change[at])
            step = change[at] - sign * _HOUR_S
            at_night = moment.hour in (23, 0, 1, 2, 3) and moment.month in (3, 4, 9, 10, 11)
            signs[at] = sign * (at_night and step > 0 and time[at] % _HOUR_S + step >= _HOUR_S)
        return signs

    if not any(leaps(time).any() for time in _joined_times(blocks())):
        return None
    for rows in _in_order_of_vehicles(blocks()):
        same, distance = repeats(rows, "vehicle")[1:], np.abs(np.diff(vectors(rows)))
        signs, change = leaps(rows["time"]) * same, np.diff(rows["time"])
        usual = same & (change > 0) & (change < 600)
        for at in np.flatnonzero(signs) if usual.any() else ():
            step, hour = change[at] - signs[at] * _HOUR_S, rows["time"][at] // _HOUR_S * _HOUR_S
            drove_on = step <= 3 * np.median(change[usual]) and distance[at] <= 3 * np.quantile(
                distance[usual], 0.95
            )
            if drove_on and signs[at] < 0:
                return hour, _HOUR_S
            skipped = (block["time"] // _HOUR_S == hour // _HOUR_S + 1 for block in blocks())
            if drove_on and distance[at] > np.median(distance[usual]) / 3 and not any(map(np.any, skipped)):
                return hour + _HOUR_S, -_HOUR_S
    return None


def on_one_clock(blocks: Iterable[Rows], hour: float, shift: float, *, in_turn: bool) -> Iterator[Rows]:
    """Add ``shift`` to the times after the change. In an hour that comes twice, the rows' order decides."""
    last = {"time": np.nan, "vehicle": np.nan, "second": 0.0}
    for rows in blocks:
        time = rows["time"]
        change, within = np.diff(time, prepend=last["time"]), (time >= hour) & (time < hour + _HOUR_S)
        other_vehicle = in_turn & (np.diff(rows["vehicle"], prepend=last["vehicle"]) != 0)
        marks = np.select(
            [other_vehicle | (time < hour) | (change > _HOUR_S / 2), change < -_HOUR_S / 2], [0, 1], np.nan
        )
        second = pl.Series(marks, nan_to_null=True).forward_fill().fill_null(last["second"]).to_numpy()
        added = shift * ((time >= hour + _HOUR_S) | (within & (second > 0)))
        last = {"time": time[-1], "vehicle": rows["vehicle"][-1], "second": second[-1]}
        yield rows | {"time": time + added, "utc_offset": 0.0 - added}


@dataclass(frozen=True)
class Eras:
    """The stretches of time that hold rows and lie years apart, and what to do with each."""

    starts: Floats
    shifts: Floats
    """Seconds to add. NaN leaves the rows out."""

    @classmethod
    def of(cls, times: Iterable[Floats]) -> "Eras":
        """Move an era forward if GPS weeks rolled over, and leave out one with few rows."""
        rows: Counter[float] = Counter()
        for time in times:
            rows.update(dict(zip(*np.unique(time // _MONTH_S * _MONTH_S, return_counts=True), strict=True)))
        months = np.array(sorted(rows) or [0.0])
        first = np.flatnonzero(np.diff(months, prepend=-np.inf) > _YEAR_S + _MONTH_S)
        starts, ends = months[first], months[np.append(first[1:], 0) - 1]
        sizes, shifts = np.add.reduceat([rows[month] for month in months], first), np.zeros(len(first))
        for era in np.flatnonzero(starts > 0):
            for shift in _ROLLOVER_S, 2 * _ROLLOVER_S:
                meets = (starts[era] + shift <= ends + 2 * _MONTH_S) & (
                    ends[era] + shift >= starts - 2 * _MONTH_S
                )
                if meets[era + 1 :].any():
                    later = era + 1 + meets[era + 1 :].argmax()
                    shifts[era], sizes[[era, later]] = shift, sizes[era] + sizes[later]
        main = sizes.argmax()
        away = np.maximum(starts - ends[main], starts[main] - ends)
        few = sizes <= sizes[main] * np.where(away > 3 * _YEAR_S, 1 / 2, 1 / 10)
        return cls(starts, np.where(few & (starts[main] > 0), np.nan, shifts))

    def mended(self, rows: Rows, row_counts: RowCounts) -> Rows:
        shifts = self.shifts[np.searchsorted(self.starts, rows["time"], side="right") - 1]
        row_counts.rolled_over += int((shifts > 0).sum())
        return row_counts.drop(rows | {"time": rows["time"] + shifts}, np.isnan(shifts), YEARS_AWAY)
