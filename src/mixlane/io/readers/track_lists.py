"""Tables with a whole track in each row, as tables with a row for each fix."""

import re
from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from mixlane.errors import InputError, argument
from mixlane.io.parsing.numbers import NumberStyle
from mixlane.io.parsing.points import holds_lists_of_points, lists_of_points
from mixlane.io.parsing.times import UNIX_TIME, unix_seconds
from mixlane.io.schema.columns import Header, plain
from mixlane.io.schema.options import Options
from mixlane.io.schema.table import Table, reshaped
from mixlane.io.schema.units import Unit, find_unit

_POINT_TIME = "time of point"
_RATE = "sampl(e|ing)rate|hz$"
_STEP = re.compile("interval|step|period|sampling|between|spacing|^dt$|^deltat|" + _RATE)
_TIMES, _END = re.compile("time|stamp|offset|elapsed"), re.compile("end|stop|arriv|finish")
_PORTO, _PORTO_STEP_S = {"calltype", "polyline"}, 15.0


def _as_list(cells: pl.Series) -> pl.Series | None:
    """Return a column of lists, or of lists written as text, as lists. None for any other column."""
    if cells.dtype == pl.String and cells.head(100).str.contains(r"^\s*\[.*,.*\]\s*$").any():
        return (
            cells.str.replace_all(r"""[\[\]"']""", "")
            .str.split(",")
            .list.eval(pl.element().str.strip_chars())
        )
    return cells if cells.dtype == pl.List else None


def _spread(cells: pl.Series, sizes: pl.Series, *, per_point: bool) -> pl.Series:
    """Return a value for each point: the entries of a row's list, or else the row's own value repeated."""
    rows = (
        pl.DataFrame({"size": sizes})
        .with_row_index()
        .with_columns(place=pl.int_ranges("size"))
        .explode("place")
    )
    if not per_point or (lists := _as_list(cells)) is None:
        return cells.gather(rows["index"])
    fits = (lists.list.len() == sizes).fill_null(False) & (sizes > 0)
    first = (lists.list.len().fill_null(0) * fits).cum_sum().shift(fill_value=0)
    entries = lists.filter(fits).explode().append(lists.explode().clear(1))
    places = pl.select(pl.when(fits.gather(rows["index"])).then(first.gather(rows["index"]) + rows["place"]))
    return entries.gather(places.to_series().fill_null(len(entries) - 1))


class _TrackLists:
    """The layout of a table whose column ``track`` holds lists: of ``points``, or else of one coordinate."""

    def __init__(self, header: Header, cells: list[pl.Series], track: int, *, points: bool) -> None:
        self._header, self._track, self._points = header, track, points
        names, sizes = [plain(label) for label in header.labels], self._lists(cells[track]).list.len()
        self._listed = {track} | {
            index
            for index, lists in enumerate(map(_as_list, cells))
            if lists is not None and 2 * (lists.list.len() == sizes).sum() > len(sizes)
        }
        single = [index for index in range(len(cells)) if index not in self._listed]
        usual = [column.index for column in header.usual("time")]
        self.times = [i for i in sorted(self._listed) if i in usual or _TIMES.search(names[i])][:1]
        self.starts = [i for i in single if unix_seconds(cells[i]) is not None] or [
            i for i in usual if i in single
        ]
        self._steps = [index for index in single if _STEP.search(names[index])][:1]
        self._ends = [index for index in self.starts[1:] if _END.search(names[index])][:1]
        self._stamped = points and (self._lists(cells[track]).explode().list.last() > UNIX_TIME).any()
        self._step_s = _PORTO_STEP_S if set(names) >= _PORTO else None

    def count_points(self) -> None:
        """Let the time be each point's number, whose unit the user gave."""
        self._step_s, self._steps, self._ends = 1.0, [], []

    @property
    def has_times(self) -> bool:
        return bool(self.times or self._stamped or self._steps or self._step_s or self._ends)

    def _lists(self, cells: pl.Series) -> pl.Series:
        lists = lists_of_points(cells) if self._points else _as_list(cells)
        return cells.clear(len(cells)).cast(pl.List(pl.String)) if lists is None else lists

    def sources(self, index: int) -> list[int]:
        own = [index] if index < len(self._header.labels) else []
        return [self._track, *self._steps, *self._ends, *self.starts[:1], *own]

    def reshape(self, old: dict[int, pl.Series], indices: Sequence[int]) -> list[pl.Series]:
        old = old | {self._track: self._lists(old[self._track])}
        sizes = old[self._track].list.len().fill_null(0)
        new = {index: _spread(cells, sizes, per_point=index in self._listed) for index, cells in old.items()}
        new[len(self._header.labels)] = self._seconds(new, sizes)
        if self._stamped:
            new[self._track] = new[self._track].list.head(2)
        return [new[index] for index in indices]

    def _seconds(self, new: dict[int, pl.Series], sizes: pl.Series) -> pl.Series:
        """Return each point's last coordinate if that is its time, or else its time since the row's start."""
        if self._stamped:
            return new[self._track].list.last()
        number = _spread(pl.int_ranges(sizes, eager=True), sizes, per_point=True)
        if self._steps:
            column = self._header.column("time", self._steps[0])
            step = (
                pl.Series(NumberStyle().parse(new[column.index]))
                * (find_unit("time", column.unit) or Unit("s")).scale
            )
            return number / step if re.search(_RATE, plain(column.label)) else number * step
        if self._ends:
            first, last = (pl.Series(unix_seconds(new[index])) for index in (self.starts[0], self._ends[0]))
            return number * (last - first) / (_spread(sizes, sizes, per_point=False) - 1).clip(1)
        return number * (self._step_s or 1.0)


def one_row_per_point(table: Table, options: Options) -> Table:
    """Return a table with a row for each point, if its rows hold lists of points or of coordinates.

    The points' times are another list, or their last coordinate, or steps from the time of their row.
    """
    header, labels = table.header, table.header.labels
    if not header.dialect.generic or not (cells := table.preview()):
        return table
    axes = [column.index for role in ("lat", "x") for column in header.usual(role)]
    lines = [] if axes else [index for index, column in enumerate(cells) if holds_lists_of_points(column)]
    if not (tracks := lines or [index for index in axes[:1] if _as_list(cells[index]) is not None]):
        return table
    layout = _TrackLists(header, cells, tracks[0], points=bool(lines))
    if "time" in options.units and options.units["time"].name not in ("dmy", "mdy"):
        layout.count_points()
    if not layout.has_times:
        raise InputError(
            f"each cell of {labels[tracks[0]]!r} holds a list of points, as a LINESTRING does, and nothing "
            f"shows the time between them. Give it, as in {argument('units', {'time': '15s'})}."
        )
    names = {"time": plain(labels[layout.times[0]] if layout.times else _POINT_TIME)}
    names |= {"date": plain(labels[layout.starts[0]])} if layout.starts else {}
    dialect = replace(header.dialect, names={**header.dialect.names, **names}, wide=True)
    table = replace(table, geometry=labels[lines[0]] if lines else table.geometry)
    header = Header([*labels, *([] if layout.times else [_POINT_TIME])], dialect)
    return reshaped(table, header, layout.sources, layout.reshape)
