"""Cutting dense trips at their crossings, and dropping the pieces that their replay could not hide."""

import numpy as np

from mixlane._numeric.compiled import Ints
from mixlane.releasing import reasons
from mixlane.releasing.borders import Crossings
from mixlane.releasing.clock import OUTSIDE, Clock
from mixlane.releasing.playback import FASTEST_RATE
from mixlane.releasing.selection import NOWHERE, Selection, Spans
from mixlane.releasing.trips import Trips

_RARE_PATH_M, _STUB_M = 25.0, 30.0
_GATE_BITS = 26
"""A float holds two numbers of gates exactly."""


def cut_at(
    selection: Selection, trips: Trips, crossings: Crossings, gap_m: float, rng: np.random.Generator
) -> None:
    """Cut whole trips, which ``crossings`` numbers as the bundle does.

    The gap on each side is a little random, so its edge says nothing of the timing.
    """
    count, own = len(crossings.trip), np.arange(len(trips))
    before, after = (crossings.along + side * gap_m * rng.uniform(1.0, 1.5, count) for side in (-1, 1))
    crossing_trip, none = crossings.trip, np.full(len(trips), NOWHERE)
    # Each trip's own start comes before its crossings, and its end after them.
    opens = np.argsort(np.concatenate((own, crossing_trip)), kind="stable")
    closes = np.argsort(np.concatenate((crossing_trip, own)), kind="stable")
    pieces = Spans(
        trip=np.concatenate((own, crossing_trip))[opens],
        first=np.concatenate((trips.bounds[:-1], np.searchsorted(trips.along, after)))[opens],
        stop=np.concatenate((np.searchsorted(trips.along, before), trips.bounds[1:]))[closes],
        entry=np.concatenate((none, np.arange(count)))[opens],
        exit=np.concatenate((np.arange(count), none))[closes],
    )
    selection.narrow(pieces, reasons.BORDER)
    selection.split(trips.resumes, reasons.BETWEEN_GAPS)  # a replay must not invent what lay in a gap


def gates(pieces: Spans, crossings: Crossings) -> tuple[Ints, Ints]:
    """Per piece, the gates at which it begins and ends, or NOWHERE."""
    gate = np.append(crossings.gate, NOWHERE)
    return gate[pieces.entry], gate[pieces.exit]


def paths(pieces: Spans, crossings: Crossings) -> Ints:
    """Per piece, a number for its first gate and its last together. NOWHERE if it lacks one."""
    entry, exit = gates(pieces, crossings)
    return np.where((entry == NOWHERE) | (exit == NOWHERE), NOWHERE, (entry << _GATE_BITS) + exit)


def drop_rare_roads(selection: Selection, trips: Trips) -> None:
    rare_m = selection.pieces.sums(np.diff(trips.along, prepend=0.0) * trips.rare)
    selection.keep(rare_m < _RARE_PATH_M, reasons.RARE_PATH)


def drop_stubs(selection: Selection, trips: Trips) -> None:
    """A stub is of no use, and would make a trip count as lost although nearly all of it can be followed."""

    def stubs() -> np.ndarray:
        return np.asarray(
            trips.along[selection.pieces.stop - 1] - trips.along[selection.pieces.first] < _STUB_M
        )

    beside_a_gap = np.isin(selection.pieces.first, trips.resumes) | np.isin(
        selection.pieces.stop, trips.resumes
    )
    # A piece with no crossing has no place at which it could have company, or swap its speed.
    uncut = (selection.pieces.entry == NOWHERE) & (selection.pieces.exit == NOWHERE)
    selection.keep(~((stubs() | uncut) & beside_a_gap), reasons.BETWEEN_GAPS)
    selection.keep(~stubs(), reasons.STUB)


def drop_misfits(selection: Selection, trips: Trips, clock: Clock) -> None:
    """Keep the pieces that have a message at any rate of replay, and fit into their period at any rate."""
    pieces = selection.pieces
    ticks = (trips.time[pieces.stop - 1] - trips.time[pieces.first]) / clock.tick_s
    period = pieces.periods(trips, clock)
    fits = (ticks * FASTEST_RATE + 1.0 <= clock.ticks(period)[1]) | (period == OUTSIDE)
    selection.keep((ticks >= 1.0 - 1e-6) & fits, reasons.TOO_LONG)
