"""Further columns that are published: refusing those that act as ids, and removing rare values."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats, Ints
from mixlane.attacks.learned.pieces import MOST_FURTHER
from mixlane.errors import InputError, ReleaseRefused, argument
from mixlane.io.writers.tables import as_spreadsheet_text
from mixlane.releasing.census import Tally, among, grid_cells
from mixlane.releasing.survey import SHARED_VEHICLES
from mixlane.releasing.trips import Bundle, Survey
from mixlane.runs.derived_columns import DERIVED_NAMES
from mixlane.traffic.observations import STANDARD_COLUMNS
from mixlane.traffic.real_fixes import KEPT_ROLES
from mixlane.traffic.rows import Rows
from mixlane.traffic.site import Shelved

_RESERVED = {*STANDARD_COLUMNS, *DERIVED_NAMES, "pseudonym", "vehicle", "geometry"}
_MOST_CLASSES = 12
"""A column with no more values is a class, such as the kind of vehicle. It may be constant for a vehicle."""
_LEVELS = 40
"""Numbers are rounded to about this many steps."""
_LEAST_CROWD = 0.25
"""A column acts as an id if it narrows the usual vehicle down to a smaller share of all. Chance is a half."""
_MOST_COMPARED = 2000
_SAMPLE_ROWS, _SAMPLE_TRIPS = 1 << 21, 20_000
"""A longer recording is thinned for the test of ids: first to about so many trips, and then within them."""
_PLACE_M, _MOMENT_S, _LEAST_OWNERS = 100.0, 3600.0, 3


def check_names(keep: tuple[str, ...]) -> None:
    if len(keep) > MOST_FURTHER:
        raise InputError(
            f"{argument('keep')} names {len(keep)} columns, and the attacker can weigh {MOST_FURTHER}. Name "
            "fewer."
        )
    for name in keep:
        if not isinstance(name, str) or not name[:1].isalnum() or name.lower() in _RESERVED:
            raise InputError(
                f"{argument('keep')} names {name!r}, which a release has already, or cannot have as a "
                "column. Leave it out, or rename it in the input."
            )


def _plain(column: pl.Series) -> pl.Series:
    """Numbers with null for a blank, or text with "" for a blank."""
    if column.dtype.is_numeric():
        return column
    return column.fill_null("").to_frame().select(as_spreadsheet_text()).to_series()


def _crowd(values: pl.Series, owner: Ints, shared: dict[str, Ints]) -> float:
    """From the first half of an owner's rows: the usual share of owners whose second half is as like them.

    What a number owes to the place or the moment is taken off first, since everyone there shares it.
    """
    value = pl.col("value")
    rows = pl.DataFrame({"value": values, "owner": owner, **shared}).drop_nulls()
    if numeric := values.dtype.is_numeric():
        for group in shared:
            in_company = pl.col("owner").n_unique().over(group) >= _LEAST_OWNERS
            rows = rows.with_columns(
                value - pl.when(in_company).then(value.mean().over(group)).otherwise(value.mean())
            )
    else:
        rows = rows.filter(value != "").with_columns(value.rank("dense"))
    late = 2 * pl.int_range(pl.len()) >= pl.len()
    halves = (
        value.filter(half).mean() if numeric else value.filter(half).mode().min() for half in (~late, late)
    )
    table = (
        rows.group_by("owner")
        .agg(**dict(zip(("first", "second"), halves, strict=True)))
        .drop_nulls()
        .sort("owner")
    )
    if len(table) < 2:
        return 1.0
    first, second = (
        half.to_numpy() for half in table.gather_every(len(table) // _MOST_COMPARED + 1).drop("owner")
    )
    apart: Floats = np.abs(first[:, None] - second) if numeric else (first[:, None] != second) * 1.0
    return float(np.median((apart <= apart.diagonal()[:, None]).mean(axis=1)))


def _rounded(values: pl.Series, sample: pl.Series) -> pl.Series:
    """To a step of 1, 2 or 5 times a power of ten. The last digits of a number would mark its sensor."""
    low, high = np.percentile((sample if sample.count() else values).drop_nulls().to_numpy(), (1, 99))
    wanted = (high - low or abs(high) or 1.0) / _LEVELS
    power = math.floor(math.log10(wanted))
    step = min(digit * 10.0**power for digit in (1, 2, 5, 10) if digit * 10.0**power >= wanted)
    return (((values / step).round() * step).round(max(-power, 0)) + 0.0).cast(values.dtype)


def _slots(codes: Floats) -> Ints:
    """A blank gets the slot 0, and the others follow."""
    return np.nan_to_num(codes, nan=-1).astype(np.int64) + 1


@dataclass(frozen=True)
class KeptColumns:
    """Turns the codes of the input's further columns into the values that are published."""

    values: dict[str, pl.Series] = field(default_factory=dict)
    """For each column in the order of KEPT_ROLES: a blank, and then its other published values."""
    places: dict[str, Ints] = field(default_factory=dict)
    """For each column, from the slot of a code to the place of its value."""
    classes: tuple[str, ...] = ()
    """The columns that are published only in the ``common`` combinations of their values."""
    common: Ints = field(default_factory=lambda: np.arange(0))

    def places_of(self, rows: Rows) -> dict[str, Ints]:
        return {
            name: own[_slots(rows[role])]
            for (name, own), role in zip(self.places.items(), KEPT_ROLES, strict=False)
        }

    def combination(self, places: dict[str, Ints]) -> Ints:
        sizes = [len(self.values[name]) for name in self.classes]
        return np.asarray(np.ravel_multi_index([places[name] for name in self.classes], sizes))

    def of(self, rows: Rows) -> dict[str, pl.Series]:
        places = self.places_of(rows)
        if self.classes:
            usual = among(self.common, self.combination(places))
            places |= {name: places[name] * usual for name in self.classes}
        return {name: self.values[name].gather(own) for name, own in places.items()}

    def with_column(self, name: str, values: pl.Series) -> "KeptColumns":
        """``values`` has one for each slot, and begins with a blank."""
        distinct = values.unique(maintain_order=True)
        place = values.to_frame("value").join(
            distinct.to_frame("value").with_row_index(),
            "value",
            "left",
            nulls_equal=True,
            maintain_order="left",
        )["index"]
        places = self.places | {name: place.to_numpy().astype(np.int64)}
        return replace(self, values=self.values | {name: distinct.alias(name)}, places=places)


def _sampled(every_trip: int, every_row: int, bundle: Bundle) -> tuple[dict[str, Ints], list[Ints]]:
    """Some rows of some trips, and for each further column the slots that the whole bundle uses."""
    trips = bundle.rows.get()
    rows = np.flatnonzero((bundle.trips.start + trips.trip) % every_trip == 0)[::every_row]
    sample = {role: _slots(codes[rows]) for role, codes in trips.kept.items()} | {
        "trip": bundle.trips.start + (trip := trips.trip_of(rows)),
        "vehicle": trips.census.vehicle[trip],
        "place": grid_cells(trips.true[rows], _PLACE_M),
        "moment": (trips.time[rows] // _MOMENT_S).astype(np.int64),
    }
    return sample, [np.unique(_slots(codes)) for codes in trips.kept.values()]


def _tallies(shelved: Shelved[KeptColumns], bundle: Bundle) -> list[tuple[Tally, Ints]]:
    """Per column, or else for the classes together: the vehicles that have each value, and its rows."""
    trips, kept = bundle.rows.get(), shelved.get()
    places = kept.places_of(trips.kept)
    columns = (
        [(kept.combination(places), 0)]
        if kept.classes
        else [(own, len(kept.values[name])) for name, own in places.items()]
    )
    return [
        (trips.census.tally(own, trips.trip, SHARED_VEHICLES), np.bincount(own, minlength=size)[:size])
        for own, size in columns
    ]


def _counted(survey: Survey, kept: KeptColumns) -> list[tuple[Ints, Ints]]:
    """The common values in each of :func:`_tallies`, and the rows of all."""
    found = survey.site.map(partial(_tallies, survey.site.shelf().put(kept)), survey.bundles)
    return [
        (Tally.sum(tally for tally, _ in own).common, np.sum([rows for _, rows in own], axis=0))
        for own in zip(*found, strict=True)
    ]


def _remedy() -> str:
    return f"Leave it out of {argument('keep')}, or put its values into a few classes."


def _refuse_an_id(name: str, values: pl.Series, sample: dict[str, Ints]) -> None:
    shared = {group: sample[group] for group in ("place", "moment")}
    if (crowd := min(_crowd(values, sample[owner], shared) for owner in ("vehicle", "trip"))) < _LEAST_CROWD:
        raise ReleaseRefused(
            f"The column {name!r} acts as an id: its value stays with a vehicle or a trip, and "
            f"narrows it down to 1 in {1.0 / crowd:,.0f}. {_remedy()}"
        )


def publishable_columns(survey: Survey, given: dict[str, pl.Series]) -> KeptColumns:
    """Round the further columns, and make their rare values blank. ``given`` has the value of each code."""
    kept, too_many = KeptColumns(), survey.rows // _SAMPLE_ROWS
    if not given:
        return kept
    every_trip = min(too_many, len(survey) // _SAMPLE_TRIPS) + 1
    parts = list(survey.site.map(partial(_sampled, every_trip, too_many // every_trip + 1), survey.bundles))
    sample = {name: np.concatenate([own[name] for own, _ in parts]) for name in parts[0][0]}
    for number, (name, column) in enumerate(given.items()):
        values = _plain(pl.concat([column.clear(1), column]))
        used, some = (
            np.concatenate([slots[number] for _, slots in parts]),
            values.gather(sample[KEPT_ROLES[number]]),
        )
        if (distinct := values.gather(used).n_unique()) > _MOST_CLASSES:
            _refuse_an_id(name, some, sample)
        kept = kept.with_column(
            name, _rounded(values, some) if values.dtype.is_numeric() and distinct > _LEVELS else values
        )
    classes = []
    for name, (common, rows) in zip(given, _counted(survey, kept), strict=True):
        if 2 * rows[common].sum() < rows.sum():
            raise ReleaseRefused(
                f"Most values of the column {name!r} belong to fewer than {SHARED_VEHICLES} vehicles, so "
                f"they could name them. {_remedy()}"
            )
        places = kept.places[name] * among(common, kept.places[name])
        kept = kept.with_column(name, kept.values[name].gather(places))
        has_blanks = 0 not in common and rows[common].sum() < rows.sum()
        classes += [name] if len(common) + has_blanks <= _MOST_CLASSES else []
    if len(classes) < 2:
        return kept
    # Classes that are each common may be rare together, and then mark a vehicle.
    kept = replace(kept, classes=tuple(classes))
    return replace(kept, common=_counted(survey, kept)[0][0])
