"""Which column plays which role where the names do not settle it, to judge by the first rows."""

import enum
import functools
import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from mixlane.io.infer.road_users import names_road_users
from mixlane.io.parsing.degrees import DegreeStyle
from mixlane.io.parsing.ids import text_or_blank
from mixlane.io.parsing.numbers import NumberStyle
from mixlane.io.schema.columns import InputColumn
from mixlane.io.schema.table import ReadingLog, Table

_OWNER = (
    "vehicle|veh|car|truck|bus|cab|taxi|sender|transmitter|tx|source|src|obu|node|user|driver|device|unit|"
    "asset|tracker|probe|agent|actor|object|obj|entity|participant|station|track|trajectory|traj|trip|journey|"
    "fahrzeug|vehicule|vehiculo|imei|plate|licenseplate|licenceplate|"
    "mac|macaddress|registration|serial"
)
_ID_WORD = "id|uid|uuid|no|nr|num|number|name|key|code|hash|ref|token"
_POSSIBLE_ID = re.compile(rf"(?:{_OWNER})+(?:{_ID_WORD})|(?:id)?(?:{_OWNER})")
_TRIP = re.compile("trip|journey|ride|traj|session|fahrt(?!zeug)")
_VEHICLE = re.compile(
    "veh|car|truck|bus|cab|taxi|obu|driver|device|asset|fahrzeug|imei|plate|vin$|registration"
)
_RARELY_AN_ID = ("source", "src", "unit")
"""On their own, these more often name the kind of fix, or a unit of measure."""
_SIDES = {"lat": ("n", "north", "s", "south"), "lon": ("e", "east", "w", "west")}
_SIDE_NAMES = {"lat": r"^ns|ns$|northsouth|^lat|lat.*ref", "lon": r"^ew|ew$|eastwest|^lo?ng?|lon.*ref"}


class _Grouping(enum.Enum):
    """What the rows look like when a column is taken as the vehicle."""

    TRACKS = enum.auto()
    LONE_ROWS = enum.auto()
    MIXED = enum.auto()
    """One id is in several places at once, or leaps back and forth."""


class _Preview:
    def __init__(self, table: Table, roles: dict[str, InputColumn]) -> None:
        self._table, self._roles = table, roles

    @functools.cached_property
    def cells(self) -> list[pl.Series]:
        return self._table.preview()

    def unused(self) -> list[int]:
        taken = {column.index for role, column in self._roles.items() if role != "class"}
        spare = [index for index in range(len(self._table.header.labels)) if index not in taken]
        return spare if spare and self.cells else []

    def text(self, index: int) -> pl.Series:
        return text_or_blank(self.cells[index])

    @functools.cached_property
    def fixes(self) -> pl.DataFrame:
        """Each row's position, and its time as a number that sorts rightly."""
        axes = ("lon", "lat") if {"lat", "lon"} <= self._roles.keys() else ("x", "y")
        x, y, time = (self.text(self._roles[role].index) for role in (*axes, "time"))
        if "date" in self._roles:
            time = self.text(self._roles["date"].index).fill_null("") + time
        numbers = pl.Series(NumberStyle().parse(time), nan_to_null=True)
        order = numbers if 2 * numbers.count() > time.count() else time.rank("dense")
        x_values, y_values = ((DegreeStyle.of(cells) or NumberStyle()).parse(cells) for cells in (x, y))
        return pl.DataFrame({"time": order, "x": x_values, "y": y_values}, nan_to_null=True)

    def steps(self, index: int | None) -> pl.DataFrame:
        """The changes of time, x and y from each row to the next of the same id."""
        ids = pl.lit("") if index is None else self.text(index)
        rows = self.fixes.with_columns(id=ids).drop_nulls().sort("id", "time", maintain_order=True)
        return rows.select("id", pl.col("time", "x", "y").diff()).filter(pl.col("id") == pl.col("id").shift())

    def grouping(self, index: int | None) -> _Grouping:
        steps = self.steps(index)
        if len(steps) <= 0.05 * len(self.fixes):
            return _Grouping.LONE_ROWS
        x, y = pl.col("x"), pl.col("y")
        clashes = (pl.col("time") == 0) & ((x != 0) | (y != 0))
        turns_back = (x * x.shift() + y * y.shift() < 0) & (pl.col("id") == pl.col("id").shift())
        clashing, reversing = steps.select(clashes.sum(), turns_back.sum()).row(0)
        return (
            _Grouping.MIXED if clashing > len(steps) / 4 or reversing > len(steps) / 3 else _Grouping.TRACKS
        )

    def longest_step(self, index: int | None) -> float:
        steps = self.steps(index)
        return float(np.hypot(steps["x"].to_numpy(), steps["y"].to_numpy()).max(initial=0))

    def numbers_the_rows(self, index: int) -> bool:
        numbers = self.text(index).cast(pl.Int64, strict=False).drop_nulls()
        return len(numbers) > 2 and bool((numbers.sort().diff().drop_nulls() == 1).all())


def _find_time(table: Table, preview: _Preview) -> InputColumn | None:
    """The only column of dates with clock times, whatever its name."""
    stamped = [
        index
        for index in preview.unused()
        if 2 * preview.text(index).str.contains(r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d").sum()
        > len(preview.cells[index])
    ]
    return table.header.column("time", stamped[0]) if len(stamped) == 1 else None


def _find_sides(table: Table, preview: _Preview) -> dict[str, InputColumn]:
    """Columns of N or S and of E or W. One alone counts only if its name says that it is a hemisphere."""
    found = {}
    for axis, sides in _SIDES.items():
        for index in preview.unused():
            values = preview.text(index).drop_nulls().str.to_lowercase()
            if "hemi" in table.header.column("side", index).name:  # both in one cell, as in SW
                values = values.str.extract(
                    "^[ns]?[ /]?([ew])$" if axis == "lon" else "^([ns])[ /]?[ew]?$"
                ).fill_null(values)
            if values.is_in(sides).sum() > 0.9 * len(values):
                column = table.header.column("side", index)
                if axis not in found or re.search(_SIDE_NAMES[axis], column.name):
                    found[axis] = column
    return {
        f"{axis}_side": column
        for axis, column in found.items()
        if len(found) == 2 or re.search(_SIDE_NAMES[axis] + "|hemi", column.name)
    }


def _find_class(table: Table, preview: _Preview) -> InputColumn | None:
    """The column that names classes of road user, which may stand beside one that only numbers them."""
    named = [column.index for column in table.header.usual("class")]
    for index in sorted(preview.unused(), key=lambda index: index not in named):
        column = table.header.column("class", index)
        # The class of the vehicle ahead, or of the road, says nothing about this row.
        of_another = re.search("lead|preced|follow|front|target|other|ego|road(?!user)|lane|way", column.name)
        if not of_another and names_road_users(preview.text(index)):
            return column
    return None


def _find_vehicle(
    table: Table, preview: _Preview, named: InputColumn | None, log: ReadingLog
) -> InputColumn | None:
    """The first likely column under which the rows form tracks. ``named`` is the best by its name alone."""
    header = table.header
    spare = [replace(header.column("vehicle", index), tentative=True) for index in preview.unused()]
    likely = [column for column in header.usual("vehicle") if column != named]
    likely += [c for c in spare if _POSSIBLE_ID.fullmatch(c.name) and c.name not in _RARELY_AN_ID]
    if not (spare or (named and named.name == "id")) or not preview.cells:
        return named
    as_named = preview.grouping(named.index if named else None)
    row_numbers = bool(named and as_named is _Grouping.LONE_ROWS and preview.numbers_the_rows(named.index))
    fresh_ids = as_named is _Grouping.LONE_ROWS and not (
        row_numbers or (named and named.name in ("id", "uid"))
    )
    if named and (as_named is _Grouping.TRACKS or fresh_ids):
        return named
    for column in likely:
        if preview.grouping(column.index) is _Grouping.TRACKS:
            if named:
                log.note(
                    f"The column {column.label!r} was taken as the vehicle, "
                    f"since {named.label!r} gives no tracks."
                )
            return column
    if named and not (as_named is _Grouping.LONE_ROWS and named.name == "id"):
        return named
    as_one = preview.grouping(None)
    for column in spare:
        ids = preview.text(column.index).drop_nulls()
        if not 2 <= ids.n_unique() <= len(ids) / 3 or ids.str.contains(r"^-?\d*[.,]\d+$").any():
            continue
        explains_leaps = re.search(f"({_ID_WORD}|{_OWNER})$", column.name) and (
            preview.longest_step(None) > 10 * preview.longest_step(column.index) > 0
        )
        if preview.grouping(column.index) is _Grouping.TRACKS and (
            as_one is _Grouping.MIXED or explains_leaps
        ):
            log.note(
                f"The column {column.label!r} tells the vehicles apart, and was taken as their id. "
                "For another, give --columns vehicle=NAME."
            )
            return column
    steps = preview.steps(None)
    if (
        named
        and row_numbers
        and as_one is _Grouping.TRACKS
        and len(steps) >= 10
        and (steps["time"] > 0).all()
    ):
        log.note(f"The column {named.label!r} only numbers the rows, and was not taken as the vehicle.")
        return None
    return named or next(iter(likely), None)


def what_ids_name(column: InputColumn) -> str:
    """Say whether a column's name shows ids of ``vehicles`` or of ``trips``, or leaves that ``unknown``."""
    return "trips" if _TRIP.search(column.name) else "vehicles" if _VEHICLE.search(column.name) else "unknown"


def choose_columns(table: Table, chosen: Mapping[str, str], log: ReadingLog) -> dict[str, InputColumn]:
    """The column of each role that has one: the user's choice, or else by name, or else by content."""
    header = table.header
    roles = header.roles(chosen)
    preview = _Preview(table, roles)
    general = header.dialect.generic
    if general and "time" not in {*roles, *chosen} and (time := _find_time(table, preview)):
        roles["time"] = time
    header.check(roles, chosen)
    if not general:
        return roles
    if "lat" in roles:
        roles |= _find_sides(table, preview)
    if "vehicle" not in {*chosen, *header.dialect.names}:
        vehicle = _find_vehicle(table, preview, roles.get("vehicle"), log)
        roles.pop("vehicle", None)
        roles |= {"vehicle": vehicle} if vehicle else {}
    if "class" not in chosen and (classes := _find_class(table, preview)):
        roles["class"] = classes
    # Beside a width, a height is the vehicle's own.
    if "z" not in {*roles, *chosen} and "width" not in roles and (heights := header.called("z", ["height"])):
        roles["z"] = heights[0]
    return roles
