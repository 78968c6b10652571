"""The steps of the shuffle in order: surveyed trips are cut, and the pieces are replayed."""

from dataclasses import asdict
from typing import NamedTuple

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats
from mixlane.releasing import cutting
from mixlane.releasing.borders import Crossings, find_crossings, place_lines
from mixlane.releasing.cutting import NO_CROSSING, Pieces, Selection
from mixlane.releasing.playback import Script, play
from mixlane.releasing.recording import Clock, Recording
from mixlane.releasing.settings import ShuffleSettings
from mixlane.releasing.survey import Trips
from mixlane.releasing.swapping import disguises


class Cut(NamedTuple):
    lines: tuple[Floats, Floats]
    crossings: Crossings
    selection: Selection


def cut(trips: Trips, settings: ShuffleSettings, rng: np.random.Generator) -> Cut:
    """Cut the trips at shared borders, and drop what must not be published."""
    x, y = (place_lines(trips, axis, settings.cell_m, settings.gap_m) for axis in range(2))
    crossings = find_crossings(trips, (x, y), settings.least_vehicles)
    selection = cutting.cut(trips, crossings, settings.gap_m, rng)
    cutting.trim(selection, trips, settings.trim_m, rng)
    cutting.drop_rare_paths(selection, trips, crossings, settings.least_vehicles)
    cutting.drop_parking(selection, trips)
    cutting.drop_stubs(selection, trips)
    return Cut((x, y), crossings, selection)


def replay(
    trips: Trips, cut: Cut, settings: ShuffleSettings, clock: Clock, rng: np.random.Generator
) -> Recording:
    """Disguise each piece, and move it to a random time inside its period."""
    lines, crossings, selection = cut
    pieces = selection.pieces
    script = _script(settings, trips, pieces, crossings, clock, rng)
    samples = play(trips, script, settings.rate_noise, clock.step, rng)
    period = clock.period((trips.time[pieces.first] + trips.time[pieces.stop - 1]) / 2.0)
    lengths = np.diff(samples.bounds)
    selection.keep(
        (lengths > 0) & (lengths <= clock.ticks(period)[1]), "in a piece that does not fit its period"
    )
    cutting.drop_lone_pieces(selection)
    kept = np.searchsorted(pieces.first, selection.pieces.first)
    facts = {
        "parameters": asdict(settings),
        "columns": {"pseudonym": str(pl.Int64)},
        "message_interval_s": clock.step,
        "pieces": len(kept),
        "periods": clock.edges.tolist(),
        "borders": {"x": lines[0].tolist(), "y": lines[1].tolist()},
        "dropped": selection.dropped,
    }
    return Recording(trips, pieces, samples, kept, period, clock, facts, rng)


def _script(
    settings: ShuffleSettings,
    trips: Trips,
    pieces: Pieces,
    crossings: Crossings,
    clock: Clock,
    rng: np.random.Generator,
) -> Script:
    period, count = clock.period(trips.time[crossings.row]), len(pieces.trip)
    ending, beginning = disguises(crossings, period, settings.speed_swap, settings.lane_swap_m, rng)
    entry, exit = beginning.log_rate[pieces.entry], ending.log_rate[pieces.exit]
    entry_shift, exit_shift = beginning.shift[pieces.entry], ending.shift[pieces.exit]
    # An end with no crossing does as the other end does. Otherwise it would show the car's own speed.
    no_entry, no_exit = pieces.entry == NO_CROSSING, pieces.exit == NO_CROSSING
    rate, shift = rng.normal(0.0, settings.rate_noise, count), rng.normal(0.0, settings.shift_m, (count, 2))
    return Script(
        first=pieces.first,
        stop=pieces.stop,
        entry_log_rate=rate + np.where(no_entry, exit, entry),
        exit_log_rate=rate + np.where(no_exit, entry, exit),
        entry_shift=shift + np.where(no_entry[:, None], exit_shift, entry_shift),
        exit_shift=shift + np.where(no_exit[:, None], entry_shift, exit_shift),
    )
