"""Where trips are cut: lines of constant x and of constant y, and the *gates* at which roads cross them."""

import math
from typing import NamedTuple

import numpy as np

from mixlane._numeric.compiled import Floats, Ints, kernel
from mixlane.errors import InputError
from mixlane.releasing.survey import Trips

_BIN_M = 5.0
_WIDEST_M = 2e7
_SPACING = 0.7, 1.3
"""Of the cell size: the least and the most that two neighbouring lines may lie apart."""
_STEEP = 0.35
"""The sine of the flattest angle at which a trip is cut. A road along a line crosses it at random places."""
_GATE_GAP_M = 12.0
"""Crossings that are further apart than this along a line belong to different roads."""
SHORTEST_PIECE_M = 60.0


class Crossings(NamedTuple):
    """In the order of the trips' rows."""

    row: Ints
    """The first row beyond the line."""
    along: Floats
    gate: Ints
    speed: Floats
    lateral: Floats
    """The position across the road, in metres towards ``normal``."""
    normal: Floats
    """The gate's unit vector across the road."""


@kernel
def _tally(
    trips_bounds: Ints, time: Floats, state: Floats, axis: int, low: float, bins: int
) -> tuple[Floats, Floats]:
    """Tally the traffic in strips of the map, each _BIN_M wide.

    Returns per strip the seconds that vehicles spend in it plus their changes of velocity there in m/s, and
    the number of times that it is crossed.
    """
    seconds, crossed = np.zeros(bins), np.zeros(bins)
    for trip in range(len(trips_bounds) - 1):
        for i in range(trips_bounds[trip] + 1, trips_bounds[trip + 1]):
            one, other = (state[i - 1, axis] - low) / _BIN_M, (state[i, axis] - low) / _BIN_M
            step = time[i] - time[i - 1]
            change = math.sqrt((state[i, 2] - state[i - 1, 2]) ** 2 + (state[i, 3] - state[i - 1, 3]) ** 2)
            first, last = int(min(one, other)), int(max(one, other))
            for strip in range(first, last + 1):
                seconds[strip] += (step + change) / (last + 1 - first)
                crossed[strip] += abs(other - one) / (last + 1 - first)
    return seconds, crossed


def place_lines(trips: Trips, axis: int, cell_m: float, gap_m: float) -> Floats:
    """Lines about ``cell_m`` apart, each where traffic crosses quickly and steadily.

    There a cut costs few messages, and cars differ least. That keeps lines off queues, junctions and roads
    that run along them.
    """
    low, high = math.floor(trips.state[:, axis].min()), trips.state[:, axis].max()
    if high - low > _WIDEST_M:
        raise InputError(f"The traffic is {(high - low) / 1000:,.0f} km wide. Release one region at a time.")
    bins, reach = int((high - low) / _BIN_M) + 1, math.ceil(1.5 * gap_m / _BIN_M) + 1
    seconds, crossed = (
        np.convolve(values, np.ones(2 * reach + 1))[reach : reach + bins]
        for values in _tally(trips.bounds, trips.time, trips.state, axis, float(low), bins)
    )
    cost = (seconds + 10.0) / (crossed + 1.0)
    least, most = (max(round(share * cell_m / _BIN_M), 1) for share in _SPACING)
    lines, first, stop = [], least // 2, min(most - least // 2, bins - least // 2)
    while first < stop:
        best = first + int(np.argmin(cost[first:stop]))
        lines.append(low + (best + 0.5) * _BIN_M)
        first, stop = best + least, min(best + most + 1, bins - least // 3)
    return np.array(lines)


def _cross(trips: Trips, axis: int, lines: Floats, least_vehicles: int) -> Crossings:
    state = trips.state
    cell = np.searchsorted(lines, state[:, axis]).astype(np.int32)
    row = np.setdiff1d(np.flatnonzero(cell[1:] != cell[:-1]) + 1, trips.bounds)
    move = state[row, :2] - state[row - 1, :2]
    steep = np.abs(move[:, axis]) >= _STEEP * np.hypot(*move.T)
    row, move = row[steep], move[steep]
    rising = move[:, axis] > 0
    line = cell[row] - rising
    share = (lines[line] - state[row - 1, axis]) / move[:, axis]
    at = state[row - 1] + share[:, None] * (state[row] - state[row - 1])
    along = trips.along[row - 1] + share * (trips.along[row] - trips.along[row - 1])

    order = np.lexsort((at[:, 1 - axis], 2 * line + rising))
    apart = (np.diff((2 * line + rising)[order], prepend=-1) != 0) | (
        np.diff(at[order, 1 - axis], prepend=0) > _GATE_GAP_M
    )
    gate = np.empty(len(row), np.int64)
    gate[order] = apart.cumsum() - 1
    ahead = np.column_stack([np.bincount(gate, own) for own in (move / np.hypot(*move.T)[:, None]).T])[gate]
    normal = np.column_stack((ahead[:, 1], -ahead[:, 0])) / np.hypot(*ahead.T)[:, None]
    found = Crossings(
        row, along, 2 * gate + axis, np.hypot(at[:, 2], at[:, 3]), (at[:, :2] * normal).sum(axis=1), normal
    )
    # A cut that few vehicles share hides nobody.
    busy = vehicles_per(gate, trips.vehicle[trips.trip_of(row)]) >= least_vehicles
    return Crossings._make(values[busy] for values in found)


def vehicles_per(group: Ints, vehicle: Ints) -> Ints:
    """Per entry, how many different vehicles its group has."""
    groups, index = np.unique(group, return_inverse=True)
    return np.bincount(np.unique(index.astype(np.int64) << 32 | vehicle) >> 32, minlength=len(groups))[index]


def find_crossings(trips: Trips, lines: tuple[Floats, Floats], least_vehicles: int) -> Crossings:
    """Of two cuts that lie too near each other, as at the corner of a cell, only the first is made."""
    both = [_cross(trips, axis, lines[axis], least_vehicles) for axis in range(2)]
    found = Crossings._make(map(np.concatenate, zip(*both, strict=True)))
    kept, last_trip, last_along = [], -1, 0.0
    trip, along = trips.trip_of(found.row).tolist(), found.along.tolist()
    for index in np.argsort(found.along, kind="stable").tolist():
        if trip[index] != last_trip or along[index] - last_along >= SHORTEST_PIECE_M:
            kept.append(index)
            last_trip, last_along = trip[index], along[index]
    return Crossings._make(values[np.array(kept, np.int64)] for values in found)
