"""Disguising each piece, and moving it to a random time inside its period. A task replays one bundle."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mixlane._numeric.compiled import Bools, Ints
from mixlane._numeric.randomness import Randomness
from mixlane.metrics.usefulness import Comparison, Layout, Measured, measure
from mixlane.progress import Progress, silent
from mixlane.releasing import own_fixes
from mixlane.releasing.borders import Crossings, Lines
from mixlane.releasing.clock import Clock, published_time
from mixlane.releasing.playback import Samples, Script, play
from mixlane.releasing.selection import NOWHERE, Spans
from mixlane.releasing.settings import ShuffleSettings
from mixlane.releasing.shuffling import Cut, CutBundle
from mixlane.releasing.swapping import Disguise, disguises
from mixlane.releasing.trips import Survey, Trips
from mixlane.runs.folder import TRUE_COLUMNS
from mixlane.schemes.frames import secure_generator
from mixlane.schemes.pseudonyms import PSEUDONYM_VALUES
from mixlane.traffic.rows import Rows, take
from mixlane.traffic.site import Shelf
from mixlane.traffic.sorting import Sorted, sorted_rows
from mixlane.traffic.table import STATE_COLUMNS

STATE, TRUE_STATE = STATE_COLUMNS[:4], TRUE_COLUMNS[:4]
MESSAGE_COLUMNS = ("time", "lot", *STATE, "pseudonym", *TRUE_STATE, "true_time", "trip", "vehicle_index")
"""Those of kept columns follow. The order within a scan is by ``lot``."""


class ReplayedBundle(NamedTuple):
    messages: Sorted
    """By time and lot."""
    periods: tuple[Ints, Ints]
    """Those that it has messages in, and how many in each."""
    rows: Ints
    """Per trip, the rows of the input that its pieces cover."""
    lines: Lines
    """Those of the lattice around its sparse pieces."""
    measured: Measured | None


class Replayed(NamedTuple):
    bundles: list[ReplayedBundle]
    borders: dict[str, list[float]]
    layout: Layout
    shelf: Shelf

    @property
    def comparison(self) -> Comparison:
        return Comparison([own.measured for own in self.bundles if own.measured], self.layout)


class _Job(NamedTuple):
    cut: CutBundle
    wanted: Bools
    """Per trip."""
    disguises: tuple[Disguise, Disguise] | None
    """For the pieces that end at the bundle's crossings, and those that begin there. None if sparse."""


def _script(
    settings: ShuffleSettings, pieces: Spans, ending: Disguise, beginning: Disguise, rng: np.random.Generator
) -> Script:
    count = len(pieces.trip)
    (entry, entry_shift), (exit, exit_shift) = beginning.take(pieces.entry), ending.take(pieces.exit)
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


def _moved(trips: Trips, pieces: Spans, samples: Samples, clock: Clock, rng: np.random.Generator) -> Rows:
    """The messages piece by piece, with MESSAGE_COLUMNS. Trips are numbered within the bundle."""
    first, room = clock.ticks(pieces.periods(trips, clock))
    begins = first + rng.integers(
        np.maximum(room - 1 - samples.tick[samples.bounds[1:] - 1], 0), endpoint=True
    )
    lengths, row, true_time = np.diff(samples.bounds), samples.true_row, samples.true_time
    after = row + (true_time > trips.time[row])
    share = (true_time - trips.time[row]) / np.maximum(trips.time[after] - trips.time[row], 1e-9)
    before = trips.true.take(row, axis=0)
    true = before + share[:, None] * (trips.true.take(after, axis=0) - before)
    return {
        "time": (clock.edges[0] + (begins.repeat(lengths) + samples.tick) * clock.tick_s).round(6) + 0.0,
        "lot": rng.random(len(row)),
        **dict(zip(STATE, np.ascontiguousarray(samples.state.T), strict=True)),
        "pseudonym": rng.integers(PSEUDONYM_VALUES, size=len(first)).astype(np.float64).repeat(lengths),
        **dict(zip(TRUE_STATE, np.ascontiguousarray(true.T), strict=True)),
        "true_time": true_time.round(6),
        "trip": pieces.trip.astype(np.float64).repeat(lengths),
        "vehicle_index": trips.census.vehicle[pieces.trip].astype(np.float64).repeat(lengths),
        **take(trips.kept, row),
    }


@dataclass(frozen=True)
class _Replayer:
    settings: ShuffleSettings
    clock: Clock
    randomness: Randomness
    shelf: Shelf
    layout: Layout | None
    """None if usefulness is not to be measured."""

    def __call__(self, job: _Job) -> ReplayedBundle:
        settings, clock, bundle = self.settings, self.clock, job.cut.bundle
        trips, pieces = bundle.rows.get(), job.cut.pieces()
        pieces = pieces.take(job.wanted[pieces.trip])
        rng = secure_generator(self.randomness, f"replay {bundle.number}")
        if job.disguises:
            samples = play(
                trips, _script(settings, pieces, *job.disguises, rng), settings.rate_noise, clock.tick_s, rng
            )
        else:
            samples = own_fixes.own_samples(pieces, trips, clock, settings)
        messages = _moved(trips, pieces, samples, clock, rng)
        measured = self.layout and self._measured(self.layout, trips, job.wanted, messages)
        messages["trip"] += bundle.trips.start
        per_period = np.bincount(np.searchsorted(clock.edges[1:], messages["time"], side="right"))
        return ReplayedBundle(
            messages=sorted_rows([messages], "time", "lot", self.shelf.spool()),
            periods=(np.flatnonzero(per_period), per_period[per_period > 0]),
            rows=np.bincount(pieces.trip, pieces.stop - pieces.first, len(trips)).astype(np.int64),
            lines=((), ()) if job.disguises else own_fixes.lattice_lines(pieces, trips, settings),
            measured=measured,
        )

    def _measured(self, layout: Layout, trips: Trips, wanted: Bools, messages: Rows) -> Measured:
        trip = trips.trip
        true = {
            "sender": trip,
            "vehicle_index": trips.census.vehicle[trip],
            "time": published_time(trips.time, trips.utc_offset[trip], self.clock.days),
            "true_time": trips.time,
            **dict(zip(STATE, trips.true.T, strict=True)),
        }
        true = true if wanted.all() else take(true, wanted[trip])
        return measure(true, messages | {"sender": messages["pseudonym"]}, layout, self.shelf.spool())


def _disguised(
    survey: Survey, made: Cut, crossings: Crossings, rng: np.random.Generator
) -> tuple[list[tuple[Disguise, Disguise]], Lines]:
    """Return each bundle's disguises, and the borders.

    Only the crossings of published pieces lend their speed and lane, or show where a border lies.
    """
    spans = [crossings.of_trips(own.bundle.trips) for own in made.bundles]
    used = np.zeros(len(crossings.trip), np.bool_)
    for span, pieces in zip(spans, (own.pieces() for own in made.bundles), strict=True):
        used[span][np.setdiff1d(np.append(pieces.entry, pieces.exit), NOWHERE)] = True
    lending, settings = crossings.take(used), made.settings
    period = made.clock.period_at(lending.time, survey.utc_offset[lending.trip])
    ending, beginning = disguises(lending, period, settings.speed_swap, settings.lane_swap_m, rng)
    place = np.where(used, used.cumsum() - 1, NOWHERE)
    owns = (np.append(place[span], NOWHERE) for span in spans)
    lines = tuple(tuple(lending.line[lending.gate % 2 == axis].tolist()) for axis in range(2))
    return [(ending.take(own), beginning.take(own)) for own in owns], lines


def replay(
    survey: Survey,
    made: Cut,
    randomness: Randomness,
    *,
    only: Bools | None = None,
    measured: bool = True,
    progress: Progress = silent,
) -> Replayed:
    """Replay all trips or ``only`` some, and measure what their messages are good for."""
    settings, clock, timing, shelf = made.settings, made.clock, survey.timing, survey.site.shelf()
    wanted = np.ones(len(survey), np.bool_) if only is None else only
    layout = Layout(
        timing.step_s,
        timing.published_step_s,
        clock.edges,
        survey.span,
        0.0 if timing.sparse else settings.gap_m,
        settings.trim_m,
        clock.days_pooled(survey),
    )
    owns: Sequence[tuple[Disguise, Disguise] | None] = [None] * len(made.bundles)
    lines: Lines = ((), ())
    if made.crossings:
        owns, lines = _disguised(survey, made, made.crossings, secure_generator(randomness, "swaps"))
    jobs = [_Job(cut, wanted[cut.bundle.trips], own) for cut, own in zip(made.bundles, owns, strict=True)]
    jobs = jobs if only is None else [job for job in jobs if job.wanted.any()]
    task = _Replayer(settings, clock, randomness, shelf, layout if measured else None)
    bundles = list(survey.site.map(task, jobs, "Shuffling", progress))
    borders = {
        name: sorted(set(lines[axis]).union(*(own.lines[axis] for own in bundles)))
        for axis, name in enumerate("xy")
    }
    return Replayed(bundles, borders, layout, shelf)
