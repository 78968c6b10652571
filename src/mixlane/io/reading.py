"""From a user's files or data frame to Traffic."""

import contextlib
import functools
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import polars as pl

from mixlane.errors import InputError
from mixlane.io.file_sets import FileSet, naming
from mixlane.io.folders import files_in
from mixlane.io.interpreting import Interpreter
from mixlane.io.merging import Input, merge, values_of
from mixlane.io.parsing.numbers import typed
from mixlane.io.readers.frames import is_frame, read_frame
from mixlane.io.schema.options import Options, checked_columns, checked_units
from mixlane.io.schema.table import ReadingLog, Table
from mixlane.io.summary import describe
from mixlane.progress import Progress, silent
from mixlane.traffic.assembly import assemble
from mixlane.traffic.cleaning import TrackCleaner, by_vehicle
from mixlane.traffic.fixes import Cleaning, Fixes
from mixlane.traffic.levels import keep_levels_if_stacked
from mixlane.traffic.real_fixes import KEPT_ROLES, RealFixes
from mixlane.traffic.row_counts import RowCounts
from mixlane.traffic.scan_clock import choose_scan_clock, default_max_gap
from mixlane.traffic.site import Site
from mixlane.traffic.table import Traffic

if TYPE_CHECKING:
    import pandas as pd

_FRAME = "The data frame"
_PathLike = str | os.PathLike[str]


def _sources(source: Any) -> list[Any]:
    sources = list(source) if isinstance(source, list | tuple) else [source]
    for item in sources or [source]:
        if not (isinstance(item, str | os.PathLike) or is_frame(item)):
            empty = item is source and isinstance(item, list | tuple)
            raise InputError(
                f"The source is {'empty' if empty else f'of type {type(item).__name__}'}. "
                "Give a path, a list of paths, a Polars, pandas or GeoPandas frame, "
                "or MovingPandas trajectories."
            )
    return sources


def _with_folders_opened(sources: list[Any], log: ReadingLog) -> list[Any]:
    found: list[Any] = []
    for item in sources:
        path = os.fspath(item) if isinstance(item, str | os.PathLike) else None
        found += [item] if path is None else files_in(path, log) if os.path.isdir(path) else [path]  # noqa: PTH112
    return found


def _and_more(place: str, number: int) -> str:
    return place + (f" and {number - 1:,} more" if number > 1 else "")


def _read_fixes(
    sources: Sequence[Any], options: Options, site: Site, progress: Progress
) -> tuple[list[Input], Fixes]:
    """Read and merge files, given as text, and data frames."""
    interpreter, paths = (
        Interpreter(options, site, progress),
        [item for item in sources if isinstance(item, str)],
    )
    files = FileSet(paths, options, lambda done: progress("Reading", done, len(sources)))
    inputs: list[Input] = []
    for group in files.groups() if paths else ():
        with naming(place := _and_more(paths[group[0]], len(group))):
            for one in interpreter.inputs(
                functools.partial(files.tables, group), place, files.labels[group[0]]
            ):
                label = f"{one.label}:{one.part}" if one.part and paths[1:] else one.part or one.label
                one = replace(one, label=label)
                inputs.append(one.thinned() if inputs else one)
    if files.empty:
        inputs[0].log.note(f"Files that hold no fixes: {len(files.empty):,}.")
    for number, frame in enumerate(sources, 1):
        if not isinstance(frame, str):
            progress("Reading", number - 1, len(sources))
            with naming(_FRAME):
                inputs += interpreter.inputs(
                    functools.partial(_tables_of, frame, number), _FRAME, f"frame{number}"
                )
    inputs = [one.thinned() for one in inputs] if inputs[1:] else inputs
    with naming(_place_of(sources)):
        return inputs, merge(inputs, options, interpreter.crs)


def _tables_of(frame: Any, number: int, log: ReadingLog) -> contextlib.AbstractContextManager[list[Table]]:
    log.file_number = number
    return contextlib.nullcontext([read_frame(frame)])


def _place_of(sources: Sequence[Any]) -> str:
    return _and_more(sources[0] if isinstance(sources[0], str) else _FRAME, len(sources))


def _real_fixes(
    inputs: Sequence[Input], fixes: Fixes, cleaner: TrackCleaner, keep: Sequence[str], site: Site
) -> RealFixes:
    return RealFixes(
        by_vehicle=lambda: by_vehicle(fixes, cleaner.clock, RowCounts(), site, site.shelf()),
        clean=cleaner.cleaned,
        rows=fixes.rows,
        kept={name: typed(values_of(inputs, role)) for name, role in zip(keep, KEPT_ROLES, strict=False)},
        names=fixes.names,
    )


def read(
    source: "_PathLike | Sequence[_PathLike] | pl.DataFrame | pd.DataFrame | Any",
    *,
    columns: Mapping[str, str | int | None] | None = None,
    units: Mapping[str, str] | None = None,
    heading: Literal["compass", "math"] | None = None,
    crs: str | None = None,
    origin: tuple[float, float] | None = None,
    rate: float | None = None,
    max_gap: float | None = None,
    encoding: str | None = None,
    network: _PathLike | None = None,
    y_down: bool = False,
    all_road_users: bool = False,
    trust_input: bool = False,
    progress: Progress = silent,
) -> Traffic:
    """Read trajectories and put them on common scans, in metres and seconds.

    A file's format is recognised by its content, also if it is gzipped. ``Traffic.summary`` says what was
    understood and counts every row that was left out. Input that is unusable or ambiguous raises
    :class:`InputError`, whose message names the argument that settles it.

    Parameters
    ----------
    source : path, list of paths, or data frame
        A folder stands for the files in it. A frame may be from Polars, pandas or GeoPandas, or be a
        MovingPandas trajectory or collection. It is not changed.
    columns : mapping, optional
        The column for a role, by name or by number from 1, as in ``{"time": "t"}``. ``None`` leaves a role
        unused. The roles are time, date, vehicle, x, y, lat, lon, vx, vy, speed, heading, ax, ay,
        acceleration, z, class, geometry, week, trip, valid, pseudonym, length and width. Several columns
        may make up the id, as in ``{"vehicle": "agency+bus"}``.
    units : mapping, optional
        Units of time, position, speed, acceleration, heading, height or size, as in ``{"speed": "km/h"}``.
    heading : {"compass", "math"}, optional
        Clockwise from north, or anticlockwise from the x axis. By default, the one that fits the positions.
    crs : str, optional
        The coordinate system of x and y, as in ``"EPSG:25832"``.
    origin : (float, float), optional
        The latitude and longitude of the point x = 0, y = 0.
    rate : float, optional
        Scans a second. By default the input's own rate, at most 10.
    max_gap : float, optional
        The longest time between two fixes to interpolate across, in seconds. By default 1 for dense
        input, and a few of its usual steps for sparse input.
    encoding : str, optional
        The encoding of text files that are not Unicode.
    network : path, optional
        The SUMO network file, whose offset and projection place x and y on the earth.
    y_down : bool, optional
        Whether y grows downward, as in an image. It is then mirrored to point north.
    all_road_users : bool, optional
        Keep pedestrians, cyclists and other objects. They then count as vehicles to mix with.
    trust_input : bool, optional
        Read values as they are, even if positions, times, speeds and headings contradict each other.
    progress : callable, optional
        Called with the stage's name, the work done and the stage's total.

    Returns
    -------
    Traffic
        The true states, ready for :func:`mixlane.obfuscate`.

    Examples
    --------
    >>> import mixlane, polars as pl
    >>> fixes = pl.DataFrame({"ms": [0, 100, 200], "car": "a", "x": [0.0, 1.2, 2.4], "y": 0.0})
    >>> mixlane.read(fixes, columns={"time": "ms"}, units={"time": "ms"})
    <Traffic: 3 messages, 1 vehicles, 10 Hz>
    """
    return read_at(
        Site(),
        source,
        progress,
        columns=columns,
        units=units,
        heading=heading,
        crs=crs,
        origin=origin,
        rate=rate,
        max_gap=max_gap,
        encoding=encoding,
        network=network,
        y_down=y_down,
        all_road_users=all_road_users,
        trust_input=trust_input,
    )


def read_at(
    site: Site, source: Any, progress: Progress, *, columns: Any = None, units: Any = None, **keywords: Any
) -> Traffic:
    """:func:`read`, with the work done at ``site``. The traffic stays there."""
    options = Options(checked_columns(columns), checked_units(units), **keywords)
    sources = _with_folders_opened(_sources(source), log := ReadingLog())
    # Damaged input may hold any number, and whatever overflows is left out and counted.
    with np.errstate(all="ignore"):
        inputs, fixes = _read_fixes(sources, options, site, progress)
        inputs[0].log.notes += log.notes
        with naming(_place_of(sources)):
            gap = default_max_gap(fixes.sample) if options.max_gap is None else options.max_gap
            clock = choose_scan_clock(options.rate, gap, fixes.sample, fixes.times)
            details: dict[str, Any] = {}
            coded = any(item.column_roles.has_codes for item in inputs)
            cleaning = Cleaning(gap, options.max_gap is None, not options.trust_input, coded)
            cleaner = TrackCleaner.of(fixes, clock, cleaning)
            trace, row_counts = assemble(fixes, cleaner, details, site, progress)
    keep_levels_if_stacked(trace)
    details |= describe(inputs, fixes, row_counts, options, gap, trace)

    def real_fixes(keep: Sequence[str], wanted_at: Site) -> RealFixes:
        again = None
        if keep or wanted_at.shared != site.shared:
            with np.errstate(all="ignore"):
                again = _read_fixes(sources, replace(options, keep=tuple(keep)), wanted_at, silent)
        return _real_fixes(*(again or (inputs, fixes)), cleaner, keep, wanted_at)

    paths = (item for item in (*sources, options.network) if isinstance(item, str | os.PathLike))
    zone = next((item.recording.zone for item in inputs if item.recording.zone), None)
    trace.set_source([Path(path).absolute() for path in paths], zone, real_fixes)
    return trace.traffic
