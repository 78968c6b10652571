"""A table's first rows, and how well they form tracks under one choice of id and time or another."""

import enum
import functools

import numpy as np
import polars as pl

from mixlane.io.parsing.degrees import DegreeStyle
from mixlane.io.parsing.ids import text_or_blank
from mixlane.io.parsing.numbers import NumberStyle
from mixlane.io.parsing.times import StampStyle
from mixlane.io.schema.columns import FILE, PATH_LABELS, InputColumn
from mixlane.io.schema.table import Table


class Grouping(enum.Enum):
    """What the rows look like when a column is taken as the vehicle."""

    TRACKS = enum.auto()
    LONE_ROWS = enum.auto()
    MIXED = enum.auto()
    """One id is in several places at once, or leaps back and forth."""


class Preview:
    """Methods take the ``index`` of a column of ids. With None, each file is a vehicle."""

    def __init__(self, table: Table, roles: dict[str, InputColumn]) -> None:
        self._table, self._roles, self.header = table, roles, table.header
        self.text = functools.cache(lambda index: text_or_blank(self.cells[index]))
        self._seconds = functools.cache(self._parse_times)

    @functools.cached_property
    def cells(self) -> list[pl.Series]:
        return self._table.preview()

    def unused(self, role: str = "") -> list[InputColumn]:
        """Return the columns that may still get ``role``, without those that come from the files' paths."""
        taken = {column.index for role, column in self._roles.items() if role not in ("class", "trip")}
        labels = self.header.labels
        spare = [
            index for index, label in enumerate(labels) if index not in taken and label not in PATH_LABELS
        ]
        return [self.header.column(role, index) for index in spare] if spare and self.cells else []

    def from_path(self, label: str) -> InputColumn | None:
        labels = self.header.labels
        return self.header.column("", labels.index(label)) if label in labels and self.cells else None

    def _parse_times(self, index: int) -> pl.Series:
        text = self.text(index)
        style = StampStyle.of(text.head(100), "dmy") or NumberStyle()
        numbers = pl.Series(style.parse(text), nan_to_null=True)
        return numbers if 2 * numbers.count() > text.count() else text.rank("dense").cast(pl.Float64)

    @functools.cached_property
    def _places(self) -> pl.DataFrame:
        axes = ("lon", "lat") if {"lat", "lon"} <= self._roles.keys() else ("x", "y")
        texts = (self.text(self._roles[role].index) for role in axes)
        x, y = ((DegreeStyle.of(cells) or NumberStyle()).parse(cells) for cells in texts)
        return pl.DataFrame({"x": x, "y": y}, nan_to_null=True)

    def steps(self, index: int | None, time: pl.Series | None = None) -> pl.DataFrame:
        """Return the changes of time, x and y from each row to the next of the same id and day."""
        file = self.from_path(FILE)
        ids = self.text(index) if index is not None else self.text(file.index) if file else pl.lit("")
        days = (self.text(self._roles[role].index) for role in ("date", "month") if role in self._roles)
        time = self._seconds(self._roles["time"].index) if time is None else time
        rows = self._places.with_columns(
            time=time, id=pl.concat_str(ids, *(day.fill_null("") for day in days))
        )
        rows = rows.drop_nulls().sort("id", "time", maintain_order=True)
        return rows.select("id", pl.col("time", "x", "y").diff()).filter(pl.col("id") == pl.col("id").shift())

    def grouping(self, index: int | None) -> Grouping:
        steps = self.steps(index)
        if len(steps) <= 0.05 * len(self._places):
            return Grouping.LONE_ROWS
        x, y = pl.col("x"), pl.col("y")
        clashes = (pl.col("time") == 0) & ((x != 0) | (y != 0))
        turns_back = (x * x.shift() + y * y.shift() < 0) & (pl.col("id") == pl.col("id").shift())
        clashing, reversing = steps.select(clashes.sum(), turns_back.sum()).row(0)
        return Grouping.MIXED if clashing > len(steps) / 4 or reversing > len(steps) / 3 else Grouping.TRACKS

    def roughness(self, index: int | None, time: pl.Series | None = None) -> float:
        """Return the mean change of velocity from step to step. It is lowest under the right id and time."""
        steps = self.steps(index, time).filter((pl.col("time") > 0) | (pl.col("x") != 0) | (pl.col("y") != 0))
        duration = steps["time"].to_numpy()
        if len(steps) < 4 or not duration.any():
            return np.inf
        velocity = (steps["x"].to_numpy() + 1j * steps["y"].to_numpy()) / duration.clip(
            duration[duration > 0].min() / 10
        )
        same = (steps["id"] == steps["id"].shift())[1:].to_numpy()
        return float(np.abs(np.diff(velocity))[same].mean()) if same.any() else np.inf

    def longest_step(self, index: int | None) -> float:
        steps = self.steps(index)
        return float(np.hypot(steps["x"].to_numpy(), steps["y"].to_numpy()).max(initial=0))

    def numbers_the_rows(self, index: int) -> bool:
        numbers = self.text(index).cast(pl.Int64, strict=False).drop_nulls()
        return len(numbers) > 2 and bool((numbers.sort().diff().drop_nulls() == 1).all())

    def restarts_with(self, index: int) -> bool:
        """Whether the times begin again for each value of a column, as they do for each trip's start."""
        rows = pl.DataFrame({"key": self.text(index), "time": self._seconds(self._roles["time"].index)})
        spans = rows.group_by("key").agg(first=pl.min("time"), last=pl.max("time"))
        return len(spans) > 1 and bool(spans.select(pl.max("first") < pl.median("last")).item())

    def holds_labels(self, index: int) -> bool:
        """Whether a column has few values, as one of ids does, and no measurements."""
        labels = self.text(index).drop_nulls()
        return 0 < labels.n_unique() <= len(labels) / 3 and not labels.str.contains(r"^-?\d*[.,]\d+$").any()

    def share(self, index: int, pattern: str) -> float:
        """Return the share of a column's cells that match."""
        return int(self.text(index).str.contains(pattern).sum()) / max(len(self.cells[index]), 1)
