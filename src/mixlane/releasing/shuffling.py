"""The steps of the shuffle in order: surveyed trips are cut, and the pieces are replayed."""

from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from mixlane._numeric.compiled import Ints
from mixlane.releasing import cutting, own_fixes, reasons
from mixlane.releasing.borders import Crossings, Lines, find_crossings, place_lines
from mixlane.releasing.clock import Clock
from mixlane.releasing.playback import Script, play
from mixlane.releasing.recording import ShuffledRecording
from mixlane.releasing.selection import NOWHERE, Selection, Spans
from mixlane.releasing.settings import ShuffleSettings
from mixlane.releasing.survey import Trips
from mixlane.releasing.swapping import disguises
from mixlane.releasing.trip_ends import TripEnds, trimmed
from mixlane.schemes.run_info import TimeKind


class Cut(NamedTuple):
    settings: ShuffleSettings
    selection: Selection
    clock: Clock
    crossings: Crossings | None
    """None for sparse trips."""

    def parameters(self, trips: Trips) -> dict[str, Any]:
        """The settings, with the kind of id that was assumed."""
        return asdict(self.settings) | {"ids": "vehicles" if trips.census.ids_last else "trips"}


def cut(trips: Trips, ends: TripEnds, settings: ShuffleSettings, rng: np.random.Generator) -> Cut:
    """Cut the trips at shared borders, and drop what must not be published.

    Borders and periods are public, so they are laid out again until no dropped trip has a say in them.
    """
    first, stop = trimmed(trips, ends, settings.trim_m, rng)
    chosen, layout = first < stop, None
    while True:
        axes = () if trips.timing.sparse else range(2)
        lines = tuple(place_lines(trips, chosen, axis, settings.cell_m, settings.gap_m) for axis in axes)
        clock = Clock.of(trips, chosen, settings.window_s, settings.days)
        if layout != (lines, clock):
            layout, made = (lines, clock), _cut_along(lines, clock, trips, first, stop, settings, rng)
        kept = np.bincount(made.selection.pieces.trip, minlength=len(trips)) > 0
        if kept[chosen].all() or not kept.any():
            return made
        chosen &= kept


def _cut_along(
    lines: Lines,
    clock: Clock,
    trips: Trips,
    first: Ints,
    stop: Ints,
    settings: ShuffleSettings,
    rng: np.random.Generator,
) -> Cut:
    selection, least = Selection(trips), settings.least_vehicles
    if trips.timing.sparse:
        selection.keep_rows(first, stop, reasons.TRIP_END)
        own_fixes.cut_on_lattice(selection, trips, clock, settings)
        selection.drop_stops()
        selection.drop_the_lonely(
            own_fixes.meeting_places(selection.pieces, trips, settings.cell_m), clock, least
        )
        return Cut(settings, selection, clock, None)
    crossings = find_crossings(trips, lines, least)
    cutting.cut_at(selection, trips, crossings, settings.gap_m, rng)
    selection.keep_rows(first, stop, reasons.TRIP_END)
    cutting.drop_rare_paths(selection, trips, crossings, least)
    selection.drop_stops()
    cutting.drop_stubs(selection, trips)
    cutting.drop_misfits(selection, trips, clock)
    selection.drop_the_lonely(cutting.gates(selection.pieces, crossings), clock, least)
    return Cut(settings, selection, clock, crossings)


def replay(
    trips: Trips, cut: Cut, rng: np.random.Generator, time_kind: TimeKind | None = None
) -> ShuffledRecording:
    """Disguise each piece, and move it to a random time inside its period.

    With a ``time_kind``, the messages get the derived columns of a release.
    """
    settings, selection, clock, crossings = cut
    pieces = selection.pieces
    if crossings is None:
        samples = own_fixes.own_samples(pieces, trips, clock, settings.speed_step_mps)
        lines = own_fixes.lattice_lines(pieces, trips, settings)
    else:
        # Only the crossings of published pieces lend their speed and lane, or show where a border lies.
        used = np.setdiff1d(np.append(pieces.entry, pieces.exit), NOWHERE)
        entry, exit = (np.where(own == NOWHERE, own, np.searchsorted(used, own)) for own in pieces[-2:])
        crossings = crossings.take(used)
        script = _script(settings, trips, pieces._replace(entry=entry, exit=exit), crossings, clock, rng)
        samples = play(trips, script, settings.rate_noise, clock.tick_s, rng)
        lines = tuple(
            tuple(np.unique(crossings.line[crossings.gate % 2 == axis]).tolist()) for axis in range(2)
        )
    facts = {
        "parameters": cut.parameters(trips),
        "message_interval_s": trips.timing.published_step_s,
        "pieces": len(pieces.trip),
        "periods": list(clock.edges),
        "borders": {"x": list(lines[0]), "y": list(lines[1])},
        "dropped": selection.dropped,
    }
    return ShuffledRecording(trips, pieces, samples, clock, time_kind, facts, rng)


def _script(
    settings: ShuffleSettings,
    trips: Trips,
    pieces: Spans,
    crossings: Crossings,
    clock: Clock,
    rng: np.random.Generator,
) -> Script:
    count = len(pieces.trip)
    period = clock.period_at(trips, trips.trip_of(crossings.row), trips.time[crossings.row])
    ending, beginning = disguises(crossings, period, settings.speed_swap, settings.lane_swap_m, rng)
    entry, exit = beginning.log_rate[pieces.entry], ending.log_rate[pieces.exit]
    entry_shift, exit_shift = beginning.shift[pieces.entry], ending.shift[pieces.exit]
    # An end with no crossing does as the other end does. Otherwise it would show the car's own speed.
    no_entry, no_exit = pieces.entry == NOWHERE, pieces.exit == NOWHERE
    rate, shift = rng.normal(0.0, settings.rate_noise, count), rng.normal(0.0, settings.shift_m, (count, 2))
    return Script(
        first=pieces.first,
        stop=pieces.stop,
        entry_log_rate=rate + np.where(no_entry, exit, entry),
        exit_log_rate=rate + np.where(no_exit, entry, exit),
        entry_shift=shift + np.where(no_entry[:, None], exit_shift, entry_shift),
        exit_shift=shift + np.where(no_exit[:, None], entry_shift, exit_shift),
    )
