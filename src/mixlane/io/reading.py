"""From a user's files or data frame to Traffic."""

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import polars as pl

from mixlane.errors import InputError, argument
from mixlane.io.infer.column_roles import UNIX_TIME
from mixlane.io.infer.placement import Crs
from mixlane.io.infer.recording import record
from mixlane.io.infer.unit_inference import UnitInference
from mixlane.io.merging import Input, merge, place_of
from mixlane.io.parsing.input_file import InputFile
from mixlane.io.parsing.numbers import typed
from mixlane.io.parsing.source import share_read
from mixlane.io.readers.frames import is_frame, read_frame
from mixlane.io.readers.recognition import read_tables, with_known_layout
from mixlane.io.readers.sumo import read_network_location
from mixlane.io.schema.options import Options, checked_columns, checked_units
from mixlane.io.schema.table import ReadingLog, Table
from mixlane.io.summary import describe
from mixlane.progress import Progress, silent
from mixlane.traffic.assembly import Cleaning, Fixes, assemble, table_of_fixes
from mixlane.traffic.levels import keep_levels_if_stacked
from mixlane.traffic.real_fixes import KEPT_ROW, RealFixes
from mixlane.traffic.row_counts import RowCounts
from mixlane.traffic.rows import MICROSECONDS
from mixlane.traffic.scan_clock import ScanClock, choose_scan_clock, default_max_gap
from mixlane.traffic.spool import Spool
from mixlane.traffic.table import Trace, Traffic

if TYPE_CHECKING:
    import pandas as pd

_PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def _naming(place: str) -> Iterator[None]:
    """Put ``place`` in front of the message of each InputError that is raised inside."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{place}:"):
            raise
        raise InputError(f"{place}: {error}") from None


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


class _Reader:
    """Reads one source after another under the same options."""

    def __init__(self, options: Options) -> None:
        self._options, self._spool = options, Spool(np.float64)
        self._offset = (0.0, 0.0)
        self._chosen_crs = None if options.crs is None else Crs.named(options.crs)
        if options.network is not None:
            self._use_network(options.network)
        if self._chosen_crs and not self._chosen_crs.geographic and options.origin is not None:
            given = argument("network" if options.crs is None else "crs")
            raise InputError(
                f"{given} and {argument('origin')} both say where x and y lie. Give one of them."
            )
        self.crs = self._chosen_crs
        """The user's coordinate system, or else the first that an input declared and stays in."""

    def _use_network(self, path: _PathLike) -> None:
        with _naming(os.fspath(path)):
            self._offset, projection = read_network_location(path)
            if not (self._chosen_crs or projection):
                raise InputError(
                    f"the network names no projection. Add its coordinate system with {argument('crs')}, "
                    f"or place it with {argument('origin')} alone."
                )
            self._chosen_crs = self._chosen_crs or Crs.named(projection, "its projParameter")

    def read(self, source: Any, report: Callable[[float], None]) -> Iterator[Input]:
        """One input for a frame or most files, and one per sheet for a workbook."""
        log = ReadingLog()
        if not isinstance(source, str | os.PathLike):
            with _naming(place_of(None)):
                yield self._understand(read_frame(source), None, log, lambda: report(0))
            return
        path = os.fspath(source)
        with _naming(path), contextlib.ExitStack() as cleanup:
            file = InputFile(path, self._options, log, cleanup)
            for table in read_tables(file):
                with _naming(f"sheet {table.part!r}") if table.part else contextlib.nullcontext():
                    yield self._understand(table, path, log, lambda: report(share_read(file.stream)))
                log = ReadingLog()

    def _understand(
        self, table: Table, path: str | None, log: ReadingLog, report: Callable[[], None]
    ) -> Input:
        part, options = table.part, self._options
        table = with_known_layout(table, options, log)
        crs, leave_grid = self._chosen_crs, False
        if crs is None and table.crs is not None:
            crs = replace(Crs.named(table.crs, "its coordinate system"), starts_far_away=False, area=None)
            leave_grid = options.origin is not None or self.crs not in (None, crs)
        recording = record(table, options, self._spool, log, report)
        inference = UnitInference(recording, options, crs, self._offset, leave_grid=leave_grid)
        if not inference.column_roles.degrees:
            self.crs = self.crs or crs
        return Input(path, part, recording, inference.column_roles, inference.converted(), log)


def _place_of_all(inputs: Sequence[Input], sources: Sequence[Any]) -> str:
    return place_of(inputs[0].path) + (f" and {len(sources) - 1} more" if sources[1:] else "")


def _read_fixes(sources: Sequence[Any], options: Options, progress: Progress) -> tuple[list[Input], Fixes]:
    reader, files_read = _Reader(options), 0
    inputs: list[Input] = []

    def report(share: float) -> None:
        progress("Reading", files_read + share, len(sources))

    for item in sources:
        inputs += [one.thinned() if sources[1:] or one.part else one for one in reader.read(item, report)]
        files_read += 1
    with _naming(_place_of_all(inputs, sources)):
        return inputs, merge(inputs, options.origin, reader.crs)


def _real_fixes(inputs: Sequence[Input], fixes: Fixes, clock: ScanClock, cleaning: Cleaning) -> RealFixes:
    table, kept = table_of_fixes(fixes, clock, cleaning, row_counts := RowCounts()), pl.DataFrame()
    if KEPT_ROW in table:
        kept = pl.concat((part for item in inputs for part in item.recording.kept), how="vertical_relaxed")
        kept = pl.DataFrame([typed(cells) for cells in kept[table[KEPT_ROW]]])
    return RealFixes(
        table=table.drop(KEPT_ROW, strict=False),
        kept=kept,
        names=fixes.names,
        dated=bool(np.median(fixes.sample["time"]) > UNIX_TIME * MICROSECONDS),
        zone=next((item.recording.zone for item in inputs if item.recording.zone), None),
        geo=fixes.geo,
        left_out=dict(sum((item.log.skipped for item in inputs), row_counts.left_out)),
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
        A frame may be from Polars, pandas or GeoPandas, or be a MovingPandas trajectory or collection. It is
        not changed.
    columns : mapping, optional
        The column for a role, by name or by number from 1, as in ``{"time": "t"}``. ``None`` leaves a role
        unused. The roles are time, date, vehicle, x, y, lat, lon, vx, vy, speed, heading, ax, ay,
        acceleration, z, class, geometry, week, trip, pseudonym, length and width.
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
    options = Options(
        checked_columns(columns),
        checked_units(units),
        heading,
        crs,
        origin,
        rate,
        max_gap,
        encoding,
        network,
        y_down,
        all_road_users,
        trust_input,
    )
    sources = _sources(source)
    # Damaged input may hold any number, and whatever overflows is left out and counted.
    with np.errstate(all="ignore"):
        inputs, fixes = _read_fixes(sources, options, progress)
        with _naming(_place_of_all(inputs, sources)):
            gap = default_max_gap(fixes.sample) if options.max_gap is None else options.max_gap
            clock = choose_scan_clock(options.rate, gap, fixes.sample, fixes.times)
            details: dict[str, Any] = {}
            coded = any(item.column_roles.has_codes for item in inputs)
            cleaning = Cleaning(gap, max_gap is None, not options.trust_input, smooth_accelerations=coded)
            traffic, row_counts = assemble(fixes, clock, cleaning, details, progress)
    keep_levels_if_stacked(trace := Trace(traffic))
    details |= describe(inputs, fixes, row_counts, options, gap, trace)

    def real_fixes(keep: Sequence[str]) -> RealFixes:
        with np.errstate(all="ignore"):
            again = _read_fixes(sources, replace(options, keep=tuple(keep)), silent) if keep else None
            return _real_fixes(*(again or (inputs, fixes)), clock, cleaning)

    paths = (item for item in (*sources, network) if isinstance(item, str | os.PathLike))
    trace.set_source([Path(path).absolute() for path in paths], real_fixes)
    return traffic
