"""Further columns that are published: refusing those that act as ids, and removing rare values."""

import math
from dataclasses import replace

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Bools, Floats, Ints
from mixlane.attacks.learned.pieces import MOST_FURTHER
from mixlane.errors import InputError, ReleaseRefused, argument
from mixlane.io.writers.tables import as_spreadsheet_text
from mixlane.releasing.census import grid_cells
from mixlane.releasing.survey import SHARED_VEHICLES, Trips
from mixlane.runs.derived_columns import DERIVED_NAMES
from mixlane.traffic.observations import STANDARD_COLUMNS, codes

_RESERVED = {*STANDARD_COLUMNS, *DERIVED_NAMES, "pseudonym", "vehicle", "geometry"}
_MOST_CLASSES = 12
"""A column with no more values is a class, such as the kind of vehicle. It may be constant for a vehicle."""
_LEVELS = 40
"""Numbers are rounded to about this many steps."""
_LEAST_CROWD = 0.25
"""A column acts as an id if it narrows the usual vehicle down to a smaller share of all. Chance is a half."""
_MOST_COMPARED = 2000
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
    """Whole numbers, other numbers with null for a blank, or text with "" for a blank."""
    if column.dtype.is_integer() or column.dtype == pl.Boolean:
        return column.cast(pl.Int64, strict=False)
    if column.dtype.is_numeric():
        numbers = column.cast(pl.Float64)
        return numbers.set(~numbers.is_finite().fill_null(False), None)
    if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary, pl.Duration):
        raise InputError(
            f"The column {column.name!r} holds neither numbers nor text. Leave it out of {argument('keep')}."
        )
    return column.cast(pl.String).fill_null("").to_frame().select(as_spreadsheet_text()).to_series()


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


def _rounded(values: pl.Series) -> pl.Series:
    """To a step of 1, 2 or 5 times a power of ten. The last digits of a number would mark its sensor."""
    if not values.dtype.is_numeric() or values.n_unique() <= _LEVELS:
        return values
    low, high = np.percentile(values.drop_nulls().to_numpy(), (1, 99))
    wanted = (high - low or abs(high) or 1.0) / _LEVELS
    power = math.floor(math.log10(wanted))
    step = min(digit * 10.0**power for digit in (1, 2, 5, 10) if digit * 10.0**power >= wanted)
    return (((values / step).round() * step).round(max(-power, 0)) + 0.0).cast(values.dtype)


def _rare(values: pl.Series, trips: Trips, trip: Ints) -> Bools:
    return trips.census.users(codes(values), trip) < SHARED_VEHICLES


def _blanked(values: pl.Series, rows: Bools) -> pl.Series:
    return values.set(pl.Series(rows), None if values.dtype.is_numeric() else "")


def _publishable(column: pl.Series, trips: Trips, trip: Ints) -> pl.Series:
    values, remedy = (
        _plain(column),
        f"Leave it out of {argument('keep')}, or put its values into a few classes.",
    )
    if values.n_unique() > _MOST_CLASSES:
        shared = {
            "place": grid_cells(trips.true, _PLACE_M),
            "moment": (trips.time // _MOMENT_S).astype(np.int64),
        }
        if (
            crowd := min(_crowd(values, owner, shared) for owner in (trips.vehicle[trip], trip))
        ) < _LEAST_CROWD:
            raise ReleaseRefused(
                f"The column {column.name!r} acts as an id: its value stays with a vehicle or a trip, and "
                f"narrows it down to 1 in {1.0 / crowd:,.0f}. {remedy}"
            )
    values = _rounded(values)
    rare = _rare(values, trips, trip)
    if 2 * rare.sum() > len(rare):
        raise ReleaseRefused(
            f"Most values of the column {column.name!r} belong to fewer than {SHARED_VEHICLES} vehicles, so "
            f"they could name them. {remedy}"
        )
    return _blanked(values, rare)


def with_publishable_columns(trips: Trips) -> Trips:
    """Round the kept columns, and make their rare values blank."""
    if trips.kept is None or not len(trips):
        return trips
    trip = trips.trip_of(np.arange(len(trips.time)))
    kept = pl.DataFrame([_publishable(column, trips, trip) for column in trips.kept])
    # Classes that are each common may be rare together, and then mark a vehicle.
    if len(classes := [column.name for column in kept if column.n_unique() <= _MOST_CLASSES]) > 1:
        rare = _rare(kept.select(classes).to_struct(), trips, trip)
        kept = kept.with_columns(_blanked(kept[name], rare) for name in classes)
    return replace(trips, kept=kept)
