"""A weaker eavesdropper, who hears only what is sent near its listeners, and loses some of that."""

import numbers
import os
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import polars as pl
from scipy.spatial import KDTree

from mixlane._numeric.compiled import Bools, Floats
from mixlane.auditing.placement import greedy_places
from mixlane.errors import InputError, argument, number, whole_number
from mixlane.metrics.heard_log import Reception
from mixlane.results import ListenerPlace, ListeningResult
from mixlane.schemes.places import PlaceTable, places_of_table, read_places
from mixlane.traffic.geo import Georeference

if TYPE_CHECKING:
    import pandas as pd

Listeners: TypeAlias = "int | str | os.PathLike[str] | pl.DataFrame | pd.DataFrame"
Positions = Callable[[], Iterable[Floats]]
"""Each call makes a new pass over some rows of x and y, in batches."""

USUAL_RANGE_M = 300.0
MOST_LISTENERS = 10_000
_SHORTEST_RANGE_M, _LONGEST_RANGE_M = 1.0, 1e7
_MOST_SMALLER_COUNTS = 4


@dataclass(frozen=True)
class Coverage:
    """What a weaker eavesdropper hears."""

    places: Floats | None
    """A row of x and y per listener. None if it listens everywhere."""
    range_m: float
    loss: float
    count: int = 0
    """The listeners that were asked for. Fewer are placed if they hear everything."""
    blind_spots: bool = False
    """Whether any of the traffic is out of range."""
    geo: Georeference | None = None

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.places)

    def reception(self, positions: Floats, first_row: int) -> Reception:
        """Decide which messages at ``positions`` are heard. One ``first_row`` always loses the same ones."""
        in_range: Bools = np.ones(len(positions), np.bool_)
        if self.places is not None:
            in_range &= np.isfinite(positions).all(axis=1)
            distance = self._tree.query(positions[in_range], distance_upper_bound=2.0 * self.range_m)[0]
            in_range[in_range] = distance <= self.range_m
        arrives = np.random.default_rng(first_row).random(len(positions)) >= self.loss
        return Reception(in_range, in_range & arrives)

    def smaller(self) -> list["Coverage"]:
        """List up to four coverages by only the first 1, 2, 4, ... listeners, evenly over the powers."""
        if self.places is None or len(self.places) < 2:
            return []
        highest = (len(self.places) - 1).bit_length() - 1
        powers = np.unique(np.linspace(0, highest, _MOST_SMALLER_COUNTS).round().astype(int)).tolist()
        return [
            replace(self, places=self.places[: 2**power], count=2**power, blind_spots=True)
            for power in powers
        ]

    def _listed_places(self) -> list[ListenerPlace] | None:
        if self.places is None:
            return None
        x, y = self.places.T
        rows: list[ListenerPlace] = [{"x": one, "y": other} for one, other in self.places.tolist()]
        if self.geo:
            for row, lat, lon in zip(rows, *self.geo.to_lat_lon(x, y), strict=True):
                row["lat"], row["lon"] = round(float(lat), 7), round(float(lon), 7)
        return rows

    def result(self, heard_share: float) -> ListeningResult:
        everywhere = self.places is None
        return {
            "listeners": None if everywhere else self.count,
            "listener_places": self._listed_places(),
            "range_m": None if everywhere else self.range_m,
            "loss": self.loss,
            "heard_share": heard_share,
        }

    def description(self) -> str:
        """Describe the limits, in words that complete "an eavesdropper who ..."."""
        limits = []
        if self.places is not None:
            listeners = "1 listener" if self.count == 1 else f"{self.count:,} listeners"
            limits.append(f"has {listeners} with a range of {self.range_m:,g} m")
        if self.loss:
            limits.append(f"loses {100 * self.loss:g}% of the messages")
        return " and ".join(limits)

    def notes(self, heard_share: float | None = None) -> list[str]:
        notes = [
            f"The tracking figures are for a weaker eavesdropper, who {self.description()}. "
            "One who hears everything may follow more."
        ]
        if self.places is not None and len(self.places) < self.count:
            notes.append(f"Only {len(self.places):,} of the listeners are needed to cover all the traffic.")
        if heard_share == 0.0:
            notes.append("This eavesdropper heard no message at all. Check its places, range and loss.")
        return notes


@dataclass(frozen=True)
class Listening:
    """A weaker eavesdropper as the user asked for it, before the traffic is known."""

    listeners: int | PlaceTable | None
    range_m: float
    loss: float

    def coverage(self, traffic: Positions, geo: Georeference | None) -> Coverage:
        if self.listeners is None:
            return Coverage(None, self.range_m, self.loss)
        if isinstance(self.listeners, PlaceTable):
            places = self.listeners.in_frame(geo)
            count = len(places)
        else:
            places, count = greedy_places(traffic(), self.listeners, self.range_m), self.listeners
        coverage = Coverage(places, self.range_m, self.loss, count, geo=geo)
        covered = all(coverage.reception(positions, 0).in_range.all() for positions in traffic())
        return replace(coverage, blind_spots=not covered)


def checked_listening(listeners: "Listeners | None", range_m: float, loss: float) -> Listening | None:
    """Check the public arguments for a weaker eavesdropper. Return None for one who hears everything."""
    range_m = number(argument("range"), range_m, _SHORTEST_RANGE_M, _LONGEST_RANGE_M)
    loss = number(argument("loss"), loss, 0.0, 1.0)
    if listeners is None:
        if range_m != USUAL_RANGE_M:
            raise InputError(
                f"{argument('range')} is the range of listeners, and there are none. "
                f"Add {argument('listeners', 8)} or the like."
            )
        return Listening(None, range_m, loss) if loss else None
    if isinstance(listeners, numbers.Real) and not isinstance(listeners, bool):
        return Listening(whole_number(argument("listeners"), listeners, 1, MOST_LISTENERS), range_m, loss)
    pandas = sys.modules.get("pandas")
    if isinstance(listeners, str | os.PathLike):
        places = read_places(listeners, "listener")
    elif isinstance(listeners, (pl.DataFrame, *([pandas.DataFrame] if pandas else []))):
        places = places_of_table(listeners, argument("listeners"), "listener")
    else:
        raise InputError(
            f"{argument('listeners')} is a {type(listeners).__name__}. Give a whole number, or a file or "
            "data frame with the columns x,y or lat,lon."
        )
    if len(places.rows) > MOST_LISTENERS:
        raise InputError(
            f"{places.source} lists {len(places.rows):,} places. Give at most {MOST_LISTENERS:,}."
        )
    return Listening(places, range_m, loss)
