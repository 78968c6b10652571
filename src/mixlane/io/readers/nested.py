"""Tables with structs, or with a whole track in a row, as plain columns with a row for each fix."""

import re
from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from mixlane.errors import InputError, argument
from mixlane.io.parsing.ids import text_or_blank
from mixlane.io.parsing.numbers import NumberStyle
from mixlane.io.parsing.points import holds_lists_of_points, lists_of_points
from mixlane.io.parsing.times import UNIX_TIME, unix_seconds
from mixlane.io.schema.columns import Header, plain
from mixlane.io.schema.dialects import GENERAL
from mixlane.io.schema.options import Options
from mixlane.io.schema.table import Table, reshaped
from mixlane.io.schema.units import find_unit

_POINT_TIME = "time of point"
_RATE = "sampl(e|ing)rate|hz$"
_STEP = re.compile("interval|step|period|sampling|between|spacing|^dt$|^deltat|" + _RATE)
_PORTO, _PORTO_STEP_S = {"calltype", "polyline"}, 15.0


def _paths(dtype: pl.DataType, path: tuple[str, ...] = ()) -> list[tuple[str, ...]]:
    """Return the path of each field within a struct or a list of structs. A plain column has one, empty."""
    inner = dtype.inner if isinstance(dtype, pl.List) else dtype
    if not isinstance(inner, pl.Struct):
        return [path]
    return [leaf for field in inner.fields for leaf in _paths(field.dtype, (*path, field.name))]  # type: ignore[arg-type]


def _field(cells: pl.Series, path: Sequence[str]) -> pl.Series:
    for name in path:
        is_list = cells.dtype == pl.List
        cells = cells.list.eval(pl.element().struct.field(name)) if is_list else cells.struct.field(name)
    return cells


def _with_json_decoded(table: Table) -> Table:
    """Turn cells of JSON text into structs, in a table that names no position outside them."""
    cells = table.preview()
    texts = [index for index, column in enumerate(cells) if column.dtype == pl.String]
    texts = [index for index in texts if cells[index].head(5).str.contains(r'^\s*\[?\s*\{\s*"').any()]
    if not texts or table.header.names_position:
        return table

    def decoded(column: pl.Series, dtype: pl.DataType | None = None) -> pl.Series:
        try:
            return column.str.strip_chars().replace("", None).str.json_decode(dtype, infer_schema_length=None)
        except pl.exceptions.PolarsError:
            raise InputError("a cell holds damaged JSON, or JSON of another shape. Remove its row.") from None

    types = {index: decoded(cells[index]).dtype for index in texts}
    return reshaped(
        table,
        table.header,
        lambda index: [index],
        lambda old, indices: [decoded(old[i], types[i]) if i in types else old[i] for i in indices],
    )


def without_structs(table: Table) -> Table:
    """Give each field of a struct a column with a dotted label, and each value the unit that is beside it."""
    if table.header.dialect is not GENERAL or not table.preview():
        return table
    cells = (table := _with_json_decoded(table)).preview()
    leaves = [
        (index, path)
        for index, label in enumerate(table.header.labels)
        for path in ([()] if label == table.geometry else _paths(cells[index].dtype))
    ]
    labels = [".".join((table.header.labels[index], *path)) for index, path in leaves]
    for place, label in enumerate(labels):
        name = label.removesuffix(".value")
        if name != label and f"{name}.unit" in labels:
            index, path = leaves[labels.index(f"{name}.unit")]
            labels[place] = f"{name} ({text_or_blank(_field(cells[index], path)).drop_nulls().first()!s})"
    if labels == list(table.header.labels):
        return table
    return reshaped(
        table,
        Header(labels),
        lambda index: leaves[index][:1],
        lambda old, indices: [_field(old[leaves[index][0]], leaves[index][1]) for index in indices],
    )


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


def one_row_per_point(table: Table, options: Options) -> Table:
    """Return a table with a row for each point, if its rows hold lists of points or of coordinates.

    The points' times are another list, or their last coordinate, or steps from the time of their row.
    """
    header = table.header
    if not header.dialect.generic or not (cells := table.preview()):
        return table
    axes = [column.index for role in ("lat", "x") for column in header.usual(role)[:1]]
    lines = [] if axes else [index for index, column in enumerate(cells) if holds_lists_of_points(column)][:1]
    tracks = lines or [index for index in axes[:1] if _as_list(cells[index]) is not None]
    if not tracks:
        return table
    track, width, labels = tracks[0], len(cells), list(header.labels)

    def as_lists(column: pl.Series) -> pl.Series:
        lists = lists_of_points(column) if lines else _as_list(column)
        return column.clear(len(column)).cast(pl.List(pl.String)) if lists is None else lists

    sizes = as_lists(cells[track]).list.len().fill_null(0)
    listed = [
        index
        for index, column in enumerate(cells)
        if index == track
        or ((lists := _as_list(column)) is not None and (lists.list.len() == sizes).mean() > 0.5)  # type: ignore[operator]
    ]
    names = {role: "" for role in ("x", "y", "lat", "lon") if lines}
    times = [column.index for column in header.usual("time") if column.index in listed]
    times += [index for index in listed if re.search("time|stamp|offset|elapsed", plain(labels[index]))]
    starts = [
        index for index in range(width) if index not in listed and unix_seconds(cells[index]) is not None
    ]
    starts = starts or [column.index for column in header.usual("time") if column.index not in listed]
    names |= {"time": plain(labels[times[0]]) if times else plain(_POINT_TIME)}
    names |= {"date": plain(labels[starts[0]])} if starts else {}
    steps = [index for index in range(width) if _STEP.search(plain(labels[index])) and index not in listed][
        :1
    ]
    last = as_lists(cells[track]).explode().list.last() if lines else None
    stamped = last is not None and (last > UNIX_TIME).any()
    step_s = _PORTO_STEP_S if set(map(plain, labels)) >= _PORTO else None
    ends = [index for index in starts[1:] if re.search("end|stop|arriv|finish", plain(labels[index]))][:1]
    if "time" in options.units or "time" in options.columns:
        step_s, steps, ends = 1.0, [], []
    if not (times or stamped or steps or step_s or ends):
        raise InputError(
            f"each cell of {labels[track]!r} holds a list of points, as a LINESTRING does, and nothing "
            f"shows the time between them. Give it, as in {argument('units', {'time': '15s'})}."
        )

    def reshape(old: dict[int, pl.Series], indices: Sequence[int]) -> list[pl.Series]:
        old = old | {track: as_lists(old[track])}
        sizes = old[track].list.len().fill_null(0)
        new = {index: _spread(column, sizes, per_point=index in listed) for index, column in old.items()}
        number = _spread(pl.int_ranges(sizes, eager=True), sizes, per_point=True)
        if stamped:
            new[width], new[track] = new[track].list.last(), new[track].list.head(2)
        elif steps:
            own = find_unit("time", header.column("time", steps[0]).unit)
            step = pl.Series(NumberStyle().parse(new[steps[0]])) * (own.scale if own else 1)
            new[width] = number / step if re.search(_RATE, plain(labels[steps[0]])) else number * step
        elif ends and not step_s:
            first, final = (pl.Series(unix_seconds(new[index])) for index in (starts[0], ends[0]))
            new[width] = number * (final - first) / (_spread(sizes, sizes, per_point=False) - 1).clip(1)
        else:
            new[width] = number * (step_s or 1.0)
        return [new[index] for index in indices]

    needed = [track, *steps, *ends, *starts[:1]]
    labels += [] if times else [_POINT_TIME]
    dialect = replace(header.dialect, names={**header.dialect.names, **names}, wide=True)
    table = replace(table, geometry=labels[track] if lines else table.geometry)
    return reshaped(
        table,
        Header(labels, dialect),
        lambda index: [*needed, index][: len(needed) + (index < width)],
        reshape,
    )
