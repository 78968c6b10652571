"""Where dense trips are cut: lines of constant x or y, and the *gates* at which roads cross them."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mixlane._numeric.compiled import Bools, Floats, Ints, kernel
from mixlane.errors import InputError
from mixlane.releasing.census import Census, among
from mixlane.releasing.trips import Trips

_BIN_M = 5.0
_WIDEST_M = 2e7
_SPACING = 0.7, 1.3
"""Of the cell size: the least and the most that two neighbouring lines may lie apart."""
_STEEP = 0.35
"""The sine of the flattest angle at which a trip is cut. A road along a line crosses it at random places."""
_GATE_GAP_M = 12.0
"""Crossings that are further apart than this along a line belong to different roads."""
SHORTEST_PIECE_M = 60.0
Lines = tuple[tuple[float, ...], ...]
"""Those of constant x, and those of constant y."""


class Crossings(NamedTuple):
    """In the order of the trips' rows."""

    trip: Ints
    """Its number in the survey."""
    time: Floats
    along: Floats
    """As in the trip's bundle."""
    line: Floats
    """Its x or y."""
    gate: Ints
    """Even on a line of constant x, and odd on one of constant y."""
    speed: Floats
    lateral: Floats
    """The position projected on ``normal``. Only differences within a gate mean anything."""
    normal: Floats
    """The gate's unit vector across the road."""

    def take(self, which: Bools | Ints | slice) -> "Crossings":
        return Crossings._make(values[which] for values in self)

    def of_trips(self, trips: slice) -> slice:
        return slice(*np.searchsorted(self.trip, (trips.start, trips.stop)).tolist())


@kernel
def _tally(
    counted: Bools, time: Floats, state: Floats, axis: int, low: float, bins: int
) -> tuple[Floats, Floats]:
    """Tally the steps that lead to the ``counted`` rows in strips of the map, each _BIN_M wide.

    Returns per strip the seconds that vehicles spend in it plus their changes of velocity there in m/s, and
    the number of times that it is crossed.
    """
    seconds, crossed = np.zeros(bins), np.zeros(bins)
    for i in range(1, len(time)):
        if counted[i]:
            one, other = (state[i - 1, axis] - low) / _BIN_M, (state[i, axis] - low) / _BIN_M
            step = time[i] - time[i - 1]
            change = math.sqrt((state[i, 2] - state[i - 1, 2]) ** 2 + (state[i, 3] - state[i - 1, 3]) ** 2)
            first, last = int(min(one, other)), int(max(one, other))
            for strip in range(max(first, 0), min(last + 1, bins)):
                seconds[strip] += (step + change) / (last + 1 - first)
                crossed[strip] += abs(other - one) / (last + 1 - first)
    return seconds, crossed


class Strips(NamedTuple):
    """What :func:`_tally` finds along one axis, with a row for each of its two results."""

    low: float
    values: Floats

    @classmethod
    def of(cls, trips: Trips, chosen: Bools, axis: int) -> "Strips | None":
        """Of the ``chosen`` trips. Rare roads have no say, since the lines are published and they are not."""
        counted = chosen.repeat(np.diff(trips.bounds)) & ~trips.rare
        counted[trips.bounds[:-1]] = counted[trips.resumes] = False
        if not len(places := trips.state[:, axis][counted]):
            return None
        low = float(_BIN_M * (places.min() // _BIN_M))
        return cls(
            low, np.array(_tally(counted, trips.time, trips.state, axis, low, _bins(low, places.max())))
        )

    def plus(self, other: "Strips | None") -> "Strips":
        if other is None:
            return self
        low = min(self.low, other.low)
        firsts = [round((own.low - low) / _BIN_M) for own in (self, other)]
        stops = [first + own.values.shape[1] for first, own in zip(firsts, (self, other), strict=True)]
        values = np.zeros((2, _bins(0.0, _BIN_M * (max(stops) - 0.5))))
        values[:, firsts[0] : stops[0]] = self.values
        values[:, firsts[1] : stops[1]] += other.values
        return Strips(low, values)


def _bins(low: float, high: float) -> int:
    if high - low > _WIDEST_M:
        raise InputError(f"The traffic is {(high - low) / 1000:,.0f} km wide. Release one region at a time.")
    return int((high - low) / _BIN_M) + 1


def place_lines(strips: Strips | None, cell_m: float, gap_m: float) -> tuple[float, ...]:
    """Place lines about ``cell_m`` apart, each where trips cross quickly and steadily.

    There a cut costs few messages, and cars differ least. That keeps lines off queues, junctions and roads
    that run along them.
    """
    if strips is None:
        return ()
    low, bins, reach = strips.low, strips.values.shape[1], math.ceil(1.5 * gap_m / _BIN_M) + 1
    seconds, crossed = (
        np.convolve(own, np.ones(2 * reach + 1))[reach : reach + bins] for own in strips.values
    )
    cost = (seconds + 10.0) / (crossed + 1.0)
    least, most = (max(round(share * cell_m / _BIN_M), 1) for share in _SPACING)
    lines, first, stop = [], least // 2, min(most - least // 2, bins - least // 2)
    while first < stop:
        best = first + int(np.argmin(cost[first:stop]))
        lines.append(float(low + (best + 0.5) * _BIN_M))
        first, stop = best + least, min(best + most + 1, bins - least // 3)
    return tuple(lines)


class Passages(NamedTuple):
    """Where trips pass the lines of one axis steeply enough to be cut."""

    trip: Ints
    time: Floats
    along: Floats
    way: Ints
    """Twice the number of the line, and one more if the trip's x or y rises."""
    state: Floats
    ahead: Floats
    """A unit vector."""

    @classmethod
    def of(cls, trips: Trips, first_trip: int, axis: int, lines: Floats) -> "Passages":
        state = trips.state
        cell = np.searchsorted(lines, state[:, axis])
        row = np.setdiff1d(np.flatnonzero(cell[1:] != cell[:-1]) + 1, np.append(trips.bounds, trips.resumes))
        move = state[row, :2] - state[row - 1, :2]
        steep = np.abs(move[:, axis]) >= _STEEP * np.hypot(*move.T)
        row, move = row[steep], move[steep]
        rising = move[:, axis] > 0
        line = cell[row] - rising
        share = (lines[line] - state[row - 1, axis]) / move[:, axis]
        at = state[row - 1] + share[:, None] * (state[row] - state[row - 1])
        along = trips.along[row - 1] + share * (trips.along[row] - trips.along[row - 1])
        ahead = move / np.hypot(*move.T)[:, None]
        return cls(first_trip + trips.trip_of(row), trips.time[row], along, 2 * line + rising, at, ahead)


def _at_gates(
    passages: Iterable[Passages], axis: int, lines: Floats, census: Census, least: int
) -> Crossings:
    trip, time, along, way, at, ahead = map(np.concatenate, zip(*passages, strict=True))
    order = np.lexsort((at[:, 1 - axis], way))
    apart = (np.diff(way[order], prepend=-1) != 0) | (np.diff(at[order, 1 - axis], prepend=0) > _GATE_GAP_M)
    gate = np.empty(len(trip), np.int64)
    gate[order] = apart.cumsum() - 1
    ahead = np.column_stack([np.bincount(gate, own) for own in ahead.T])[gate]
    normal = np.column_stack((ahead[:, 1], -ahead[:, 0])) / np.hypot(*ahead.T)[:, None]
    speed, lateral = np.hypot(at[:, 2], at[:, 3]), (at[:, :2] * normal).sum(axis=1)
    found = Crossings(trip, time, along, lines[way // 2], 2 * gate + axis, speed, lateral, normal)
    return found.take(among(census.tally(gate, trip, least).common, gate))  # a rarer cut would hide nobody


def find_crossings(
    passages: list[list[Passages]], lines: Lines, census: Census, least_vehicles: int
) -> Crossings:
    """Find where trips are cut, given each bundle's passages on both axes.

    Of two cuts that lie too near, as at a cell's corner, the first is made.
    """
    both = [
        _at_gates((own[axis] for own in passages), axis, np.array(lines[axis]), census, least_vehicles)
        for axis in range(2)
    ]
    found = Crossings._make(map(np.concatenate, zip(*both, strict=True)))
    kept, last_trip, last_along = [], -1, 0.0
    trip, along = found.trip.tolist(), found.along.tolist()
    for index in np.lexsort((found.along, found.trip)).tolist():
        if trip[index] != last_trip or along[index] - last_along >= SHORTEST_PIECE_M:
            kept.append(index)
            last_trip, last_along = trip[index], along[index]
    return found.take(np.array(kept, np.int64))
