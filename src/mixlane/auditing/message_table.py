"""Loading a table of messages that were made elsewhere.

Messages are evidence, so a plain table is taken as it is. :func:`mixlane.read` would clean it and interpolate
along each vehicle's messages, which uses the secret. It serves only for other layouts and formats.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from mixlane.errors import InputError, argument, on_command_line
from mixlane.io.reading import read
from mixlane.progress import Progress
from mixlane.schemes.frames import LARGEST_VALUE
from mixlane.traffic.geo import Georeference
from mixlane.traffic.observations import STANDARD_COLUMNS
from mixlane.traffic.table import STATE_COLUMNS, Trace, Traffic

PLAIN_COLUMNS = ("time", "vehicle", *STATE_COLUMNS[:4])
_MOTION_COLUMNS = set(PLAIN_COLUMNS) - {"vehicle"}
_PUBLIC_COLUMNS = {*STANDARD_COLUMNS, "pseudonym", "length", "width", "geometry"}
_ABSURD_RATIO = 100.0
"""Times in milliseconds put positions and velocities 1,000 times apart, and degrees 100,000 times."""
_DOUBTFUL_RATIO = 1.5
"""Miles an hour put them 2.2 times apart. Noise hardly does, since it averages out over a trip."""
_LONGEST_STEPS = 1.5
"""In usual steps between one vehicle's messages. A longer step is a silence."""


class MessageTable(NamedTuple):
    rows: pl.DataFrame
    """PLAIN_COLUMNS and any others, with ``vehicle`` as text."""
    place: str
    """For error messages."""
    notes: list[str]
    geo: Georeference | None


def load_messages(source: Any, progress: Progress, reading: Mapping[str, Any] | None) -> MessageTable:
    """``source`` is one input or a list of them.

    ``reading`` holds arguments of :func:`mixlane.read`, or is None if those describe the truth. Naming
    columns leaves a table plain. With any other argument, it goes through that function.
    """
    if isinstance(source, Traffic):
        return _from_traffic(source, _place_of(source))
    sources = source if isinstance(source, list) else [source]
    place = _place_of(sources[0] if len(sources) == 1 else None)
    options = reading or {}
    if sources and set(options) <= {"columns"}:
        tables = [_plain_table(one, options.get("columns", {})) for one in sources]
        plain = [table for table in tables if table is not None]
        if len(plain) == len(tables):
            rows = _joined(plain, sources)
            return MessageTable(rows, place, _doubts_about_units(rows, place), Georeference.fitted(rows))
    try:
        return _from_traffic(read(sources, progress=progress, **options), place)
    except InputError as error:
        if reading is None and " --" in str(error):
            raise InputError(
                f"{error} But with --truth, reading flags describe only the truth. So give the messages the "
                f"columns {','.join(PLAIN_COLUMNS)}, in seconds and metres."
            ) from None
        if not on_command_line() and "=" in str(error):
            raise InputError(f"{error} Give that to mixlane.read, and audit what it returns.") from None
        raise


def _place_of(source: object) -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else "The messages"


def _plain_table(source: Any, columns: Mapping[str, str]) -> pl.DataFrame | None:
    """The checked table, with ``columns`` renamed to their roles. None if it takes a real reader."""
    if not set(columns) <= {*PLAIN_COLUMNS, *_PUBLIC_COLUMNS}:
        return None
    table = _unchecked_table(source, {name: role for role, name in columns.items()})
    if table is None:
        return None
    if _MOTION_COLUMNS <= set(table.columns) <= _PUBLIC_COLUMNS:
        raise InputError(
            f"{_place_of(source)}: there is no column `vehicle`, so no tracker can be scored. Add each "
            "message's true sender, or audit the run's whole folder."
        )
    if set(PLAIN_COLUMNS) <= set(table.columns) and table["time"].dtype.is_numeric():
        return _checked(table, _place_of(source))
    return None


def _unchecked_table(source: Any, new_names: dict[str, str]) -> pl.DataFrame | None:
    try:
        if isinstance(source, pl.DataFrame | pl.LazyFrame):
            return source.lazy().collect().rename(new_names)
        if not isinstance(source, str | os.PathLike):
            return pl.from_pandas(source).rename(new_names)
        source = Path(source)
        with source.open("rb") as file:
            if file.read(4) == b"PAR1":
                return pl.read_parquet(source, glob=False).rename(new_names)
        header = pl.read_csv(source, n_rows=0, infer_schema=False, glob=False).rename(new_names).columns
        if not set(header) >= _MOTION_COLUMNS:
            return None
        return _with_numbers(pl.read_csv(source, infer_schema=False, glob=False).rename(new_names))
    except (pl.exceptions.PolarsError, OSError, TypeError, ValueError):
        return None


def _joined(tables: list[pl.DataFrame], sources: list[Any]) -> pl.DataFrame:
    for table, source in zip(tables, sources, strict=True):
        if odd := sorted(set(table.columns) ^ set(tables[0].columns)):
            raise InputError(
                f"Only one of {_place_of(sources[0])} and {_place_of(source)} has the column {odd[0]!r}. "
                "Give all tables of messages the same columns."
            )
    return pl.concat(tables, how="diagonal_relaxed")


def _doubts_about_units(rows: pl.DataFrame, place: str) -> list[str]:
    """Compare how far the vehicles get by their positions and by their velocities.

    In wrong units the trackers fail, which would pass for privacy.
    """
    steps = (
        rows.sort("time")
        .select("vehicle", "vx", "vy", pl.col("time", "x", "y").diff().over("vehicle"))
        .filter(pl.col("time") > 0)
        .filter(pl.col("time") <= _LONGEST_STEPS * pl.col("time").median())
    )
    trips = steps.group_by("vehicle").agg(pl.col("x", "y").sum(), (pl.col("vx", "vy") * pl.col("time")).sum())
    moved, claimed = (float(np.hypot(trips[x], trips[y]).sum()) for x, y in (("x", "y"), ("vx", "vy")))
    if not moved or not claimed or 1.0 / _DOUBTFUL_RATIO < claimed / moved < _DOUBTFUL_RATIO:
        return []
    doubt = f"velocities carry the vehicles {claimed / moved:,.2f} times as far as their positions do"
    if claimed > _ABSURD_RATIO * moved:
        flags = "" if on_command_line() else " to mixlane.read"
        raise InputError(
            f"{place}: the {doubt}. Convert the table to seconds, metres and m/s, or give its units{flags}, "
            f"as in {argument('units', {'time': 'ms'})} or {argument('units', {'position': 'deg'})}."
        )
    return [f"The {doubt}. If the units are not s, m and m/s, the trackers' figures may be too low."]


def _with_numbers(text: pl.DataFrame) -> pl.DataFrame:
    """Each column that holds only numbers as such. Ids stay text, so that 7 and 007 stay two vehicles."""
    for name in set(text.columns) - {"vehicle", "pseudonym"}:
        numbers = text[name].str.strip_chars().cast(pl.Float64, strict=False)
        if numbers.null_count() == text[name].null_count():
            text = text.with_columns(numbers)
    return text


def _checked(table: pl.DataFrame, place: str) -> pl.DataFrame:
    if not len(table):
        raise InputError(f"{place}: there are no rows. Give a table with one row per message.")
    if ("ax" in table) != ("ay" in table):
        table = table.drop("ax", "ay", strict=False)
    numbers = [name for name in ("time", *STATE_COLUMNS) if name in table]
    typed = table.with_columns(
        pl.col(numbers).cast(pl.Float64, strict=False), pl.col("vehicle").cast(pl.String)
    )
    for name in ("vehicle", *numbers):
        usable = typed[name].is_not_null() if name == "vehicle" else typed[name].abs() < LARGEST_VALUE
        if len(bad := usable.fill_null(False).not_().arg_true()):
            value = table[name][bad[0]]
            raise InputError(
                f"{place}, data row {bad[0] + 1:,}: `{name}` is {'blank' if value is None else repr(value)}. "
                f"Give every message a usable value there, or remove the row ({len(bad):,} in all)."
            )
    if nested := [name for name, dtype in typed.schema.items() if dtype.is_nested() or dtype == pl.Object]:
        raise InputError(f"{place}: the column {nested[0]!r} holds neither numbers nor text. Remove it.")
    return typed


def _from_traffic(traffic: Traffic, place: str) -> MessageTable:
    trace = Trace(traffic)
    extras = trace.scans(0, len(trace.time)).extras
    rows = traffic.to_frame()
    for name in ("pseudonym", "length", "width"):
        if name in extras:
            column = pl.Series(name, np.asarray(extras[name]))
            rows = rows.with_columns(
                column.replace(-1, None) if name == "pseudonym" else column.fill_nan(None)
            )
    how = (
        "The messages were read as trajectories, which puts each vehicle's on common scans. "
        f"The trackers saw only {', '.join(name for name in rows.columns if name != 'vehicle')}. "
        f"A table with the columns {','.join(PLAIN_COLUMNS)} is taken as it is, with all further columns."
    )
    return MessageTable(rows, place, [*reading_notes(traffic), how], trace.geo)


def reading_notes(traffic: Traffic) -> list[str]:
    """What :func:`mixlane.read` left out or assumed."""
    summary = traffic.summary
    notes = [f"Left out {count:,} rows: {reason}." for reason, count in summary.get("left_out", {}).items()]
    return [*notes, *summary.get("notes", [])]
