"""OMNeT++'s output vectors, as Veins and Artery write them: a .vec file, or scavetool's CSV export."""

import io
import re
from collections.abc import Iterator

import polars as pl

from mixlane.errors import InputError
from mixlane.io.parsing.input_file import InputFile
from mixlane.io.parsing.text import MAX_LINE, line_blocks
from mixlane.io.schema.columns import Header
from mixlane.io.schema.dialects import Dialect
from mixlane.io.schema.table import Table, frame_batches
from mixlane.traffic.rows import BLOCK_ROWS

_OMNET = Dialect(
    "OMNeT++ vectors",
    names={"vehicle": "module", "date": "run"},
    units={"time": "s", "position": "m"},
    ids_per_file=True,
    y_down=True,
)
_ROLES = {"posx": "x", "posy": "y", "speed": "speed", "acceleration": "acceleration"}
_CSV_HEADER = re.compile(r"(?=.*\bmodule\b)(?=.*\bvectime\b)(?=.*\bvecvalue\b).*")
_DECLARATION = r'^vector +(?<number>\d+) +"?(?<module>[^\s"]+)"? +"?(?<name>[^\s"]+)'
_VALUE = r"^(?<number>\d+)\s+(?:\d+\s+)??(?<vectime>\S+)\s+(?<vecvalue>\S+)\s*$"
_ROLE = (
    pl.col("name").str.to_lowercase().str.replace_all(r":.*|[^a-z]", "").replace_strict(_ROLES, default=None)
)


def recognises(file: InputFile) -> bool:
    return bool(re.match(r"version [23]\n", file.start) or _CSV_HEADER.match(file.start))


def _from_vec(file: InputFile) -> Iterator[pl.DataFrame]:
    declared = pl.DataFrame(schema=dict.fromkeys(("number", "module", "role"), pl.String))
    for block in line_blocks(file.text()):
        lines = pl.Series(block.split("\n"))
        new = lines.str.extract_groups(_DECLARATION).struct.unnest().select("number", "module", role=_ROLE)
        declared = pl.concat([declared, new.drop_nulls()]).unique("number", keep="last")
        values = lines.str.extract_groups(_VALUE).struct.unnest()
        yield values.join(declared, "number").with_columns(run=pl.lit(""))


def _from_csv(file: InputFile) -> Iterator[pl.DataFrame]:
    header = file.start.partition("\n")[0]
    for block in line_blocks(file.text(), 64 * MAX_LINE):
        lines = [line for line in block.split("\n") if re.search(r"(?i)pos_?[xy]|speed|accel", line[:1000])]
        try:
            rows = pl.read_csv(
                io.StringIO("\n".join([header, *lines])),
                separator=max(",;\t", key=header.count),
                infer_schema=False,
            )
            rows = rows.select(
                pl.col("run") if "run" in rows else pl.lit("").alias("run"),
                "module",
                pl.col("vectime", "vecvalue").str.extract_all(r"\S+"),
                role=_ROLE,
            )
            yield rows.drop_nulls().explode("vectime", "vecvalue")
        except pl.exceptions.PolarsError:
            raise InputError("a vector is damaged or cut short. Export it again with scavetool.") from None


def read(file: InputFile) -> list[Table]:
    """Return a table in which each module with ``posx`` and ``posy`` is a vehicle. It is held in memory."""
    numbers = pl.col("vectime", "vecvalue").cast(pl.Float64, strict=False)
    parts = (_from_csv if _CSV_HEADER.match(file.start) else _from_vec)(file)
    values = pl.concat(part.select("run", "module", "role", numbers) for part in parts)
    if not {"x", "y"} <= set(values["role"].unique()):
        raise InputError(
            "these results of OMNeT++ have no vectors posx and posy. Turn on vector-recording for the "
            "mobility modules, and give the .vec file or its export by scavetool."
        )
    table = values.group_by("run", "module", time="vectime", maintain_order=True).agg(
        pl.col("vecvalue").filter(pl.col("role") == role).first().alias(role) for role in _ROLES.values()
    )
    table = table.filter(pl.col("x").is_not_null().any().over("module"))
    table = table.drop("run") if table["run"].n_unique() == 1 else table
    return [Table("", Header(table.columns, _OMNET), frame_batches(table.iter_slices(BLOCK_ROWS)))]
