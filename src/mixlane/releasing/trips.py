"""A recording after its survey: a summary of each trip in memory, and the rows in bundles on a shelf."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mixlane._numeric.compiled import Bools, Floats, Ints
from mixlane.releasing.census import Census
from mixlane.releasing.fixes import Timing
from mixlane.traffic.rows import Rows
from mixlane.traffic.site import Shelved, Site


@dataclass(frozen=True)
class Trips:
    """The trips of one bundle. Trip t holds the rows ``bounds[t]:bounds[t + 1]``. Arrays are per row."""

    bounds: Ints
    resumes: Ints
    """The rows of dense trips that follow a gap."""
    time: Floats
    true: Floats
    state: Floats
    """Dense rows are smoothed, with a velocity that is the derivative of the position. Others are true."""
    along: Floats
    """The distance driven, which rises through all rows."""
    rare: Bools
    """Whether few vehicles use the road there."""
    stopped: Bools
    """Whether the vehicle stands for minutes where few others do, which shows where its driver went."""
    kept: Rows
    """The codes of the further columns that are to be published."""
    census: Census
    timing: Timing

    def __len__(self) -> int:
        return len(self.census.vehicle)

    @property
    def utc_offset(self) -> Floats:
        """Per trip, the seconds that lead from its times to local time."""
        return self.census.began - self.time[self.bounds[:-1]]

    @property
    def trip(self) -> Ints:
        return np.arange(len(self)).repeat(np.diff(self.bounds))

    def trip_of(self, rows: Ints) -> Ints:
        return np.searchsorted(self.bounds, rows, side="right") - 1


class Bundle(NamedTuple):
    number: int
    rows: Shelved[Trips]
    trips: slice
    """The numbers that its trips have in the survey."""


@dataclass(frozen=True)
class Survey:
    """Arrays are per trip, unless they say otherwise."""

    site: Site
    bundles: list[Bundle]
    census: Census
    timing: Timing
    end_time: Floats
    end_state: Floats
    """Both have the starts of all trips, and in a second row their ends."""
    off_the_second: Bools
    """Whether any of its times is no whole second."""
    step_m: float
    """How far a moving vehicle usually gets from one row to the next."""
    input_rows: Ints
    """Per vehicle, with those that the survey dropped."""
    dropped: dict[str, int]
    rows: int
    found: int
    """The rows and the trips of the input, with those that the survey dropped."""

    def __len__(self) -> int:
        return len(self.census.vehicle)

    @property
    def utc_offset(self) -> Floats:
        return np.asarray(self.census.began - self.end_time[0])

    @property
    def span(self) -> tuple[float, float]:
        return float(self.end_time.min(initial=np.inf)), float(self.end_time.max(initial=-np.inf))
