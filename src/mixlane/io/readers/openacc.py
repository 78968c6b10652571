"""OpenACC platoons, which have one set of numbered columns per car."""

import re
from collections.abc import Sequence

import polars as pl

from mixlane.io.schema.columns import Header, name_and_unit
from mixlane.io.schema.dialects import Dialect
from mixlane.io.schema.table import Batches, Table

_OPENACC = Dialect("OpenACC", names={"x": "e", "y": "n"}, ids_per_file=True, wide=True)
_PER_CAR = ("Lat", "Lon", "E", "N", "Speed")


def one_row_per_car(table: Table) -> Table:
    """The table in long form if it has this layout, or else as it is. Cars are named by their number."""
    where = {name_and_unit(label)[0]: index for index, label in enumerate(table.header.labels)}
    cars = [match[1] for name in where if (match := re.fullmatch(r"speed([0-9]+)", name))]
    kinds = [kind for kind in _PER_CAR if all(kind.lower() + car in where for car in cars)]
    if not cars or "time" not in where or not ({"Lat", "Lon"} <= set(kinds) or {"E", "N"} <= set(kinds)):
        return table
    wide = [where["time"], *(where[kind.lower() + car] for car in cars for kind in kinds)]

    def batches(indices: Sequence[int]) -> Batches:
        for time, *cells in table.batches(wide):
            blank = pl.DataFrame({str(n): c.cast(pl.String) for n, c in enumerate([time, *cells])})
            used = blank.select(
                pl.any_horizontal(pl.all().str.strip_chars() != "").fill_null(False)
            ).to_series()
            for number, car in enumerate(cars):
                own = cells[number * len(kinds) : (number + 1) * len(kinds)]
                columns = [time, pl.repeat(car, len(time), eager=True), *own]
                yield [columns[index].filter(used) for index in indices]

    return Table(table.container, Header(["Time", "car", *kinds], _OPENACC), batches)
