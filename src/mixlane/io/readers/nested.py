"""Tables with structs or JSON in their cells, as tables of plain columns with dotted labels."""

from collections.abc import Sequence

import polars as pl

from mixlane.errors import InputError
from mixlane.io.parsing.ids import text_or_blank
from mixlane.io.schema.columns import Header
from mixlane.io.schema.dialects import GENERAL
from mixlane.io.schema.table import Table, reshaped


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
