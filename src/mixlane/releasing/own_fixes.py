"""Sparse trips are released at their own fixes. Nothing is known between them, so nothing is replayed."""

import numpy as np

from mixlane._numeric.compiled import Floats, Ints
from mixlane.releasing import reasons
from mixlane.releasing.borders import Lines
from mixlane.releasing.census import grid_cells
from mixlane.releasing.clock import Clock
from mixlane.releasing.playback import Samples
from mixlane.releasing.selection import Selection, Spans
from mixlane.releasing.settings import ShuffleSettings
from mixlane.releasing.trips import Trips
from mixlane.traffic.table import GOLDEN

DIRECTIONS = 12
"""Three to each quarter of the compass, so that rounding never moves a message into another quarter."""
_MOST_SQUARES = 1 << 24
"""Along one axis. That is far more than the earth has, and lets a float hold the number of a place."""
_OFFSET = GOLDEN
"""Of the lattice, in cells. It keeps the borders off the round numbers along which made-up roads run."""


def cut_on_lattice(selection: Selection, trips: Trips, clock: Clock, settings: ShuffleSettings) -> None:
    """A piece is a run of fixes in one square of a fixed lattice and in one period, on common roads."""
    period = clock.period_at(trips.time, trips.utc_offset[trips.trip])
    begins = np.full(len(period), settings.single_fixes)
    for values in (grid_cells(trips.true, settings.cell_m, _OFFSET), period, trips.rare):
        begins[1:] |= values[1:] != values[:-1]
    selection.split(np.flatnonzero(begins), reasons.BORDER)
    selection.keep(~trips.rare[selection.pieces.first], reasons.RARE_PATH)


def meeting_places(pieces: Spans, trips: Trips, side_m: float) -> tuple[Ints, Ints]:
    """Per piece, its square and its quarter of the compass, where it begins and where it ends."""

    def place(rows: Ints) -> Ints:
        quarter = (
            np.round(np.arctan2(trips.true[rows, 3], trips.true[rows, 2]) / (np.pi / 2.0)).astype(int) % 4
        )
        x, y = np.floor(trips.true[rows, :2] / side_m + _OFFSET).astype(np.int64).T % _MOST_SQUARES
        return np.asarray(4 * (x * _MOST_SQUARES + y) + quarter)

    return place(pieces.first), place(pieces.stop - 1)


def lattice_lines(pieces: Spans, trips: Trips, settings: ShuffleSettings) -> Lines:
    """The borders of the squares in which the pieces lie."""
    cells = np.floor(trips.true[pieces.first, :2] / settings.cell_m + _OFFSET)
    lines = ((np.union1d(own, own + 1.0) - _OFFSET) * settings.cell_m for own in cells.T)
    return tuple(() if settings.single_fixes else tuple(own.round(2).tolist()) for own in lines)


def _coarse(velocity: Floats, step_mps: float) -> Floats:
    """An exact velocity, measured or derived, would point straight at the next fix."""
    speed, sector = np.round(np.hypot(*velocity.T) / step_mps) * step_mps, 2.0 * np.pi / DIRECTIONS
    angle = np.round(np.arctan2(velocity[:, 1], velocity[:, 0]) / sector) * sector
    return np.column_stack((speed * np.cos(angle), speed * np.sin(angle)))


def own_samples(pieces: Spans, trips: Trips, clock: Clock, settings: ShuffleSettings) -> Samples:
    lengths = pieces.stop - pieces.first
    bounds = np.concatenate(([0], lengths.cumsum()))
    row = np.arange(bounds[-1]) + (pieces.first - bounds[:-1]).repeat(lengths)
    place = np.round(trips.true[row, :2] / settings.position_step_m) * settings.position_step_m
    state = np.column_stack((place, _coarse(trips.true[row, 2:], settings.speed_step_mps)))
    ticks = np.rint((trips.time[row] - trips.time[pieces.first].repeat(lengths)) / clock.tick_s)
    return Samples(bounds, state.round(2) + 0.0, trips.time[row], row, ticks.astype(np.int32))
