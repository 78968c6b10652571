"""Cutting the surveyed trips into pieces. Tasks work on the bundles, and share borders and periods."""

from collections import Counter
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mixlane._numeric.compiled import Bools, Floats, Ints
from mixlane._numeric.randomness import Randomness
from mixlane.releasing import cutting, own_fixes, reasons
from mixlane.releasing.borders import Crossings, Lines, Passages, Strips, find_crossings, place_lines
from mixlane.releasing.clock import OUTSIDE, Clock
from mixlane.releasing.company import Candidates, Company
from mixlane.releasing.selection import NOWHERE, Selection, Spans
from mixlane.releasing.settings import ShuffleSettings
from mixlane.releasing.trip_ends import TripEnds, trimmed
from mixlane.releasing.trips import Bundle, Survey
from mixlane.schemes.frames import secure_generator
from mixlane.traffic.site import Shelf, Shelved
from mixlane.traffic.sorting import sorted_rows


class CutBundle(NamedTuple):
    """What a task needs to work on the pieces of one bundle."""

    bundle: Bundle
    candidates: Shelved[Spans]
    kept: Bools

    def pieces(self) -> Spans:
        """Their trips and their crossings are numbered within the bundle."""
        return self.candidates.get().take(self.kept)


class Cut(NamedTuple):
    settings: ShuffleSettings
    clock: Clock
    crossings: Crossings | None
    """None for sparse trips."""
    bundles: list[CutBundle]
    per_trip: Ints
    """How many pieces each has."""
    dropped: dict[str, int]
    rows: int
    """Those of the input that the pieces cover."""

    @property
    def kept_share(self) -> float:
        return self.rows / (self.rows + sum(self.dropped.values()))

    def parameters(self, survey: Survey) -> dict[str, Any]:
        """The settings, with the kind of id that was assumed."""
        return asdict(self.settings) | {"ids": "vehicles" if survey.census.ids_last else "trips"}


def _weighed(job: tuple[Bundle, Floats, Bools]) -> tuple[Bools, list[Strips | None]]:
    """Narrow the chosen trips to those that outlast their trim, and tally those along each axis."""
    bundle, circles, chosen = job
    trips = bundle.rows.get()
    chosen = chosen & np.less(*trimmed(trips, circles))
    return chosen, [Strips.of(trips, chosen, axis) for axis in range(0 if trips.timing.sparse else 2)]


def _layout(survey: Survey, circles: Floats, chosen: Bools, settings: ShuffleSettings) -> tuple[Lines, Clock]:
    """Lay out borders and periods for the ``chosen`` trips, after taking out those that are trimmed away."""
    jobs = [(bundle, circles[:, bundle.trips], chosen[bundle.trips]) for bundle in survey.bundles]
    strips: list[Strips | None] = [None, None]
    for bundle, (own, tallies) in zip(survey.bundles, survey.site.map(_weighed, jobs), strict=True):
        chosen[bundle.trips] = own
        strips = [total.plus(new) if total else new for total, new in zip(strips, tallies, strict=False)]
    lines = tuple(place_lines(own, settings.cell_m, settings.gap_m) for own in strips)
    return lines, Clock.of(survey, chosen, settings.window_s, settings.days)


def cut(survey: Survey, ends: TripEnds, settings: ShuffleSettings, randomness: Randomness) -> Cut:
    """Cut the trips at shared borders, and drop what must not be published.

    Borders and periods are public, so they are laid out again until no dropped trip has a say in them.
    """
    circles = ends.circles(settings.trim_m, secure_generator(randomness, "trims"))
    chosen, layout = np.ones(len(survey), np.bool_), None
    while True:
        if layout != (layout := _layout(survey, circles, chosen, settings)):
            made = _cut_along(*layout, survey, circles, settings, randomness)
        if made.per_trip[chosen].all() or not made.rows:
            return made
        chosen &= made.per_trip > 0


def _passages(lines: Lines, bundle: Bundle) -> list[Passages]:
    trips = bundle.rows.get()
    return [Passages.of(trips, bundle.trips.start, axis, np.array(lines[axis])) for axis in range(2)]


@dataclass(frozen=True)
class _Cutter:
    """The task that cuts one bundle, and applies the rules that need no other."""

    settings: ShuffleSettings
    clock: Clock
    step_m: float
    randomness: Randomness
    shelf: Shelf

    def __call__(self, job: tuple[Bundle, Floats, Crossings | None]) -> Candidates:
        (bundle, circles, crossings), settings, clock = job, self.settings, self.clock
        selection, (first, stop) = Selection(trips := bundle.rows.get()), trimmed(trips, circles)
        if crossings is None:
            selection.keep_rows(first, stop, reasons.TRIP_END)
            own_fixes.cut_on_lattice(selection, trips, clock, settings)
            selection.drop_stops()
            paths = trips.census.tally(np.arange(0), np.arange(0), settings.least_vehicles)
        else:
            crossings = crossings._replace(trip=crossings.trip - bundle.trips.start)
            rng = secure_generator(self.randomness, f"gaps {bundle.number}")
            cutting.cut_at(selection, trips, crossings, settings.gap_m, rng)
            selection.keep_rows(first, stop, reasons.TRIP_END)
            taken = cutting.paths(selection.pieces, crossings)
            paths = trips.census.tally(taken, selection.pieces.trip, settings.least_vehicles)
            cutting.drop_rare_roads(selection, trips)
            cutting.drop_stubs(selection, trips)
            selection.drop_stops()
            cutting.drop_misfits(selection, trips, clock)
        selection.keep(selection.pieces.periods(trips, clock) != OUTSIDE, reasons.ALONE)

        pieces, count = selection.pieces, len(selection.pieces.trip)
        if crossings is None:
            start, end = own_fixes.meeting_places(pieces, trips, max(settings.cell_m, 2.0 * self.step_m))
        else:
            start, end = cutting.gates(pieces, crossings)
        columns = {
            "period": pieces.periods(trips, clock),
            "bundle": np.full(count, bundle.number),
            "number": np.arange(count),
            "trip": bundle.trips.start + pieces.trip,
            "rows": pieces.stop - pieces.first,
            "path": np.full(count, NOWHERE) if crossings is None else cutting.paths(pieces, crossings),
            "start": start,
            "end": end,
        }
        rows = {name: values.astype(np.float64) for name, values in columns.items()}
        by_period = sorted_rows([rows], "period", "trip", self.shelf.spool())
        per_trip = np.bincount(pieces.trip, minlength=len(trips))
        return Candidates(self.shelf.put(pieces), by_period, per_trip, paths, selection.dropped)


def _cut_along(
    lines: Lines,
    clock: Clock,
    survey: Survey,
    circles: Floats,
    settings: ShuffleSettings,
    randomness: Randomness,
) -> Cut:
    site, least, crossings = survey.site, settings.least_vehicles, None
    if not survey.timing.sparse:
        passages = list(site.map(partial(_passages, lines), survey.bundles))
        crossings = find_crossings(passages, lines, survey.census, least)
    jobs = [
        (bundle, circles[:, bundle.trips], crossings and crossings.take(crossings.of_trips(bundle.trips)))
        for bundle in survey.bundles
    ]
    candidates = list(site.map(_Cutter(settings, clock, survey.step_m, randomness, site.shelf()), jobs))
    company = Company(candidates, survey.census, least)
    bundles = [
        CutBundle(bundle, own.spans, company.kept(bundle.number))
        for bundle, own in zip(survey.bundles, candidates, strict=True)
    ]
    dropped = Counter(survey.dropped) + company.dropped
    return Cut(
        settings, clock, crossings, bundles, company.per_trip, dict(dropped), survey.rows - dropped.total()
    )
