"""The scheme ``shuffle``: its parameters, its steps in order, and what an attacker may know of it."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from mixlane._numeric.randomness import Randomness
from mixlane.errors import InputError, number, whole_number
from mixlane.schemes.built_in import Disclosure, ReplayScheme
from mixlane.schemes.frames import plain_values, secure_generator
from mixlane.schemes.run_info import RunInfo
from mixlane.schemes.sending import Work
from mixlane.releasing import cutting
from mixlane.releasing.borders import Crossings, find_crossings, place_lines
from mixlane.releasing.cutting import NO_CROSSING, Pieces
from mixlane.releasing.playback import Script, play
from mixlane.releasing.recording import Clock, Recording
from mixlane.releasing.swapping import disguises
from mixlane.releasing.survey import Trips, gather_trips

_RANGES = {
    "cell_m": (100.0, 1e5),
    "window_s": (10.0, 1e7),
    "gap_m": (0.0, 20.0),
    "speed_swap": (0.0, 1.0),
    "lane_swap_m": (0.0, 5.0),
    "rate_noise": (0.0, 0.2),
    "shift_m": (0.0, 10.0),
    "trim_m": (0.0, 1e5),
}


@dataclass(frozen=True, kw_only=True)
class Shuffle(ReplayScheme):
    """For recorded data: trips are cut at shared borders, and the pieces are moved in time."""

    name = "shuffle"

    cell_m: float = 400.0
    """About how far apart the borders are."""
    window_s: float = 300.0
    """The length of the periods, inside which pieces are moved."""
    gap_m: float = 8.0
    """From this to one and a half times as much is dropped on each side of a border."""
    speed_swap: float = 0.12
    """Pieces swap speeds within classes in which the logarithm of the speed has at most this spread."""
    lane_swap_m: float = 1.3
    """They swap positions across the road within classes of at most this spread."""
    rate_noise: float = 0.03
    """The spread of the playback rate: once for each piece, and once more wandering within it."""
    shift_m: float = 0.3
    """The spread of each piece's own shift, per axis."""
    trim_m: float = 200.0
    """From a quarter of this to all of it is dropped at a trip's end, unless many trips end there."""
    least_vehicles: int = 3
    """A path or a gate that fewer vehicles take is rare."""

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            object.__setattr__(
                self, name, number(f"The parameter {name} of shuffle", getattr(self, name), low, high)
            )
        whole_number("The parameter least_vehicles of shuffle", self.least_vehicles, 1, 1 << 30)

    def replay(self, work: Work, randomness: Randomness) -> Recording:
        rng, clock = secure_generator(randomness, "shuffle"), Clock.of(work.trace, self.window_s)
        work.progress("Shuffling", 0, 4)
        trips = gather_trips(work.trace, work.chunk_rows)
        work.progress("Shuffling", 1, 4)
        lines = place_lines(trips, 0, self.cell_m, self.gap_m), place_lines(trips, 1, self.cell_m, self.gap_m)
        crossings = find_crossings(trips, lines, self.least_vehicles)
        selection = cutting.cut(trips, crossings, self.gap_m, rng)
        cutting.trim(selection, trips, self.trim_m, rng)
        cutting.drop_rare_paths(selection, trips, crossings, self.least_vehicles)
        cutting.drop_parking(selection, trips)
        cutting.drop_stubs(selection, trips)

        work.progress("Shuffling", 2, 4)
        pieces = selection.pieces
        samples = play(
            trips, self._script(trips, pieces, crossings, clock, rng), self.rate_noise, clock.step, rng
        )
        period = clock.period((trips.time[pieces.first] + trips.time[pieces.stop - 1]) / 2.0)
        lengths = np.diff(samples.bounds)
        selection.keep(
            (lengths > 0) & (lengths <= clock.ticks(period)[1]), "in a piece that does not fit its period"
        )
        cutting.drop_lone_pieces(selection)

        work.progress("Shuffling", 3, 4)
        kept = np.searchsorted(pieces.first, selection.pieces.first)
        facts = {
            "parameters": plain_values(self.parameters),
            "columns": {"pseudonym": str(pl.Int64)},
            "message_interval_s": clock.step,
            "pieces": len(kept),
            "periods": clock.edges.tolist(),
            "borders": {"x": lines[0].tolist(), "y": lines[1].tolist()},
            "dropped": selection.dropped,
        }
        return Recording(trips, pieces, samples, kept, period, clock, facts, rng)

    def _script(
        self, trips: Trips, pieces: Pieces, crossings: Crossings, clock: Clock, rng: np.random.Generator
    ) -> Script:
        period, count = clock.period(trips.time[crossings.row]), len(pieces.trip)
        ending, beginning = disguises(crossings, period, self.speed_swap, self.lane_swap_m, rng)
        entry, exit = beginning.log_rate[pieces.entry], ending.log_rate[pieces.exit]
        entry_shift, exit_shift = beginning.shift[pieces.entry], ending.shift[pieces.exit]
        # An end with no crossing does as the other end does. Otherwise it would show the car's own speed.
        no_entry, no_exit = pieces.entry == NO_CROSSING, pieces.exit == NO_CROSSING
        rate, shift = rng.normal(0.0, self.rate_noise, count), rng.normal(0.0, self.shift_m, (count, 2))
        return Script(
            first=pieces.first,
            stop=pieces.stop,
            entry_log_rate=rate + np.where(no_entry, exit, entry),
            exit_log_rate=rate + np.where(no_exit, entry, exit),
            entry_shift=shift + np.where(no_entry[:, None], exit_shift, entry_shift),
            exit_shift=shift + np.where(no_exit[:, None], entry_shift, exit_shift),
        )

    @classmethod
    def disclosure(cls, info: RunInfo) -> Disclosure:
        if not info.periods:
            raise InputError("The run's summary has no `periods`. Restore it, or make the run again.")
        return Disclosure(periods=info.periods)
