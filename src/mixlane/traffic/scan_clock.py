"""The common times at which all vehicles are scanned."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from mixlane._numeric.compiled import Bools, Floats
from mixlane.traffic.rows import MICROSECONDS, Rows, repeats

TOP_RATE = 10.0
"""Scans a second: no vehicle sends CAMs more often."""
ROUNDING = 2.0
"""Microseconds. Times that differ by no more were meant to be equal."""
SPARSE_STEP = 1.5 * MICROSECONDS
"""Input whose usual step is longer is *sparse*. Its limits follow that step, and not ETSI's for CAMs."""
_DENSE_GAP_S = 1.0
"""The longest that ETSI allows between two CAMs."""
_PAUSE_S, _LONGEST_GAP_S = 300.0, 900.0

_Times = Callable[[], Iterable[Floats]]


@dataclass(frozen=True)
class ScanClock:
    """Scan ``k`` is at ``phase + k * period``, in microseconds."""

    period: float
    phase: float = 0.0

    @property
    def rate(self) -> float:
        return round(MICROSECONDS / self.period, 9)

    def time(self, scan: Floats) -> Floats:
        return np.rint(self.phase + scan * self.period) + 0.0  # never -0.0

    def nearest(self, time: Floats) -> Floats:
        return np.rint((time - self.phase) / self.period)

    def first_from(self, time: Floats) -> Floats:
        """The first scan at or after each time."""
        scan = self.nearest(time)
        return scan + (self.time(scan) < time)

    def holds(self, time: Floats) -> Bools:
        return np.abs(self.time(self.nearest(time)) - time) <= ROUNDING

    def snap(self, time: Floats) -> Floats:
        """The times, rid of rounding error where they lie on a scan."""
        return np.where(self.holds(time), self.time(self.nearest(time)), time)


@dataclass(frozen=True, kw_only=True)
class UnevenScanClock(ScanClock):
    """Scans at the input's own ``times``. ``period`` is only the usual step."""

    times: Floats

    def time(self, scan: Floats) -> Floats:
        return self.times.take(scan.astype(np.intp), mode="clip")

    def nearest(self, time: Floats) -> Floats:
        return np.rint(np.interp(time, self.times, np.arange(len(self.times))))


def usual_step(sample: Rows) -> float | None:
    """The median time from one fix of a vehicle to its next, in rows sorted by vehicle and time.

    None if hardly any id comes again. Among a million random ones, some do by chance.
    """
    steps = np.diff(sample["time"])[repeats(sample, "vehicle")[1:]]
    return _median_step(steps) if len(steps) > 0.05 * len(sample["time"]) else None


def default_max_gap(sample: Rows) -> float:
    """Return the longest step to interpolate across, in seconds.

    For sparse input it allows for one lost fix, and for the longer steps that such senders take at a stop.
    """
    usual = usual_step(sample) or 0.0
    if usual <= SPARSE_STEP:
        return _DENSE_GAP_S
    steps = np.diff(sample["time"])[repeats(sample, "vehicle")[1:]]
    common = 1.25 * float(np.quantile(steps[steps <= 10 * usual], 0.99, method="lower"))
    longest = max(2.5 * usual, min(common, _PAUSE_S * MICROSECONDS))
    return min(float(np.ceil(longest / MICROSECONDS)), _LONGEST_GAP_S)


def _median_step(steps: Floats) -> float | None:
    return float(np.quantile(steps[steps > 0], 0.5, method="lower")) if steps.any() else None


def _fitted(period: float, times: Floats) -> ScanClock:
    """The clock that nearly all ``times`` lie on, or else the one through time zero."""
    phases, counts = np.unique(np.rint(times % period), return_counts=True)
    for clock in ScanClock(period), ScanClock(period, float(phases[counts.argmax()])):
        if clock.holds(times).mean() >= 0.9:
            return clock
    return ScanClock(period)


def _at_own_rate(sample: Rows, max_gap: float, all_times: _Times) -> ScanClock:
    times = sample["time"]
    # If no vehicle is seen twice, as under fresh identifiers, the scans themselves show the rate.
    own_step = usual_step(sample)
    step = own_step or _median_step(np.diff(np.sort(times)))
    if not step or step <= MICROSECONDS / TOP_RATE:
        return _fitted(MICROSECONDS / TOP_RATE, times)
    whole_rate = max(round(MICROSECONDS / step), 1)
    if abs(step - MICROSECONDS / whole_rate) <= ROUNDING:
        step = MICROSECONDS / whole_rate
    clock = _fitted(step, times)
    # A fix between slow scans would be lost, so those must hold every one.
    if all(clock.holds(part).all() for part in (all_times() if step > MICROSECONDS else [times])):
        return clock
    if own_step and own_step > SPARSE_STEP:
        return _fitted(max(round(min(step / MICROSECONDS, max_gap)), 1) * MICROSECONDS, times)
    return _fitted(MICROSECONDS / (whole_rate if own_step else TOP_RATE), times)


def _at_own_times(sample: Rows, all_times: _Times) -> ScanClock | None:
    """The input's own scans, if its vehicles share their times and those are never too close together."""
    times, step = np.unique(sample["time"]), usual_step(sample)
    scans_on = np.diff(np.searchsorted(times, sample["time"]))[repeats(sample, "vehicle")[1:]]
    if not step or len(times) > 0.7 * len(sample["time"]) or (scans_on > 1).mean() > 0.1:
        return None
    for part in all_times():
        times = np.union1d(times, part)
        if np.diff(times).min() < MICROSECONDS / TOP_RATE - ROUNDING:
            return None
    return UnevenScanClock(step, times=times)


def choose_scan_clock(rate: float | None, max_gap: float, sample: Rows, all_times: _Times) -> ScanClock:
    """The clock at ``rate``, or else the input's own. Only slow or uneven input needs ``all_times``."""
    if rate:
        return _fitted(MICROSECONDS / rate, sample["time"])
    clock = _at_own_rate(sample, max_gap, all_times)
    return clock if clock.holds(sample["time"]).all() else _at_own_times(sample, all_times) or clock
