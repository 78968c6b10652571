"""The clock of a release: how true times become published ones, and the periods that pieces stay in."""

import math
from dataclasses import dataclass

import numpy as np

from mixlane._numeric.compiled import Bools, Floats, Ints
from mixlane.errors import InputError, argument
from mixlane.releasing.trips import Survey
from mixlane.runs.derived_columns import DAY_S

OUTSIDE = -1
"""The period of a time before the first edge or after the last."""
_EDGE_S = 10.0
"""The first and the last edge are rounded outward to this, so that they show no one trip's time."""
_THURSDAY, _SATURDAY = 3, 5
"""Days since Monday. 1970 began on a Thursday."""


def folded(local_time: Floats, days: str) -> Floats:
    """The seconds since midnight. Where weekdays are kept, the weekend comes a day later."""
    weekend = (local_time // DAY_S + _THURSDAY) % 7 >= _SATURDAY
    return np.asarray(local_time % DAY_S + DAY_S * (weekend & (days == "weekday")))


def published_time(time: Floats, utc_offset: Floats, days: str) -> Floats:
    """Where true times lie on the published clock."""
    return time if days == "date" else folded(time + utc_offset, days)


@dataclass(frozen=True)
class Clock:
    """Messages are at ``edges[0]`` plus multiples of ``tick_s``. Period p runs up to ``edges[p + 1]``."""

    tick_s: float
    edges: tuple[float, ...]
    days: str

    @classmethod
    def of(cls, survey: Survey, chosen: Bools, window_s: float, days: str) -> "Clock":
        """The clock that holds the ``chosen`` trips.

        Periods begin at multiples of the window. A short one at either end joins its neighbour.
        """
        timing, trip = survey.timing, np.flatnonzero(chosen)
        if days == "weekday" and not timing.dated:
            raise InputError(
                f"The input has no dates, so weekdays are unknown. Use {argument('days', 'pooled')}."
            )
        tick_s = timing.published_step_s
        if timing.sparse:
            tick_s = 0.1 if survey.off_the_second[trip].any() else 1.0
        if not len(trip):
            return cls(tick_s, (0.0, window_s), days)
        began, ended = survey.end_time[:, trip]
        first, last = (published_time(time, survey.utc_offset[trip], days) for time in (began, ended))
        start, end = _EDGE_S * (first.min() // _EDGE_S), _EDGE_S * (last.max() // _EDGE_S + 1.0)
        if (np.abs(last - first - (ended - began)) > 1.0).any():  # some trip runs past midnight
            start, end = 0.0, DAY_S * (max(first.max(), last.max()) // DAY_S + 1.0)
        inner = np.arange(math.ceil(start / window_s + 0.5), math.floor(end / window_s - 0.5 + 1e-9) + 1)
        return cls(tick_s, tuple(np.array([start, *inner * window_s, end]).round(6).tolist()), days)

    def period_at(self, time: Floats, utc_offset: Floats) -> Ints:
        """The period of each true time, or OUTSIDE."""
        period = np.searchsorted(self.edges, published_time(time, utc_offset, self.days), side="right") - 1
        return np.where(period < len(self.edges) - 1, period, OUTSIDE)

    def ticks(self, period: Ints) -> tuple[Ints, Ints]:
        """The first tick of each period, and how many it has."""
        bounds = np.ceil((np.array(self.edges) - self.edges[0]) / self.tick_s - 1e-4).astype(np.int64)
        return bounds[period], bounds[period + 1] - bounds[period]

    def days_pooled(self, survey: Survey) -> Ints:
        """Per period, how many days of the recording it stands for."""
        if self.days == "date":
            return np.ones(len(self.edges) - 1, np.int64)
        kinds = folded(np.unique(survey.census.began // DAY_S) * DAY_S, self.days) // DAY_S
        return np.bincount(kinds.astype(np.int64), minlength=2)[
            (np.array(self.edges[:-1]) >= DAY_S) * 1
        ].clip(1)
