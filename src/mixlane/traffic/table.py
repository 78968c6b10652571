"""The table of true states, scan by scan."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mixlane._numeric.compiled import Floats, Ints
from mixlane.errors import InputError
from mixlane.traffic.geo import Georeference, geodataframe
from mixlane.traffic.real_fixes import RealFixes
from mixlane.traffic.spool import Spool
from mixlane.traffic.summary import TrafficSummary

if TYPE_CHECKING:
    import geopandas

STATE_COLUMNS = ("x", "y", "vx", "vy", "ax", "ay")
EXTRA_COLUMNS = ("pseudonym", "length", "width", "level")
"""What a row may carry beside its state. See :attr:`Scans.extras`."""
NO_PSEUDONYM = -1
GOLDEN = 0.6180339887498949
"""Its multiples spread evenly modulo 1, and cannot fall into step with a traffic light's cycle."""
TOP_SPEED = 100.0
"""Metres a second. A vehicle that seems to move faster was teleported, or its id was reused."""


def scan_starts(row_time: Floats) -> Ints:
    """Where each scan begins in rows sorted by time, and where the last one ends."""
    changes = np.flatnonzero(row_time[1:] != row_time[:-1]) + 1
    return np.concatenate(([0], changes, [len(row_time)])) if len(row_time) else np.zeros(1, np.int64)


@dataclass(frozen=True)
class Scans:
    """Whole scans in time order. Scan ``s`` holds the rows ``starts[s]:starts[s + 1]``."""

    time: Floats
    starts: Ints
    vehicle: Ints
    """Per row, an int32 index into the vehicles' names."""
    state: Floats
    """Per row, the first four or all six of STATE_COLUMNS, in SI units."""
    first_row: int = 0
    """The place of the first row in the whole trace."""
    cached: tuple[Any, ...] = ()
    """These rows' part of the arrays that an earlier pass stored in a PointCache. Empty if there is none."""
    extras: dict[str, NDArray[Any]] = field(default_factory=dict)
    """Per row, those of EXTRA_COLUMNS that the input has. Between two fixes, the earlier one's value holds.

    ``pseudonym`` is an int64 code, or NO_PSEUDONYM where the cell is blank. ``length`` and ``width`` are in
    metres, or NaN where unknown. ``level`` is the height in metres, or NaN. It is interpolated, and is there
    only if some vehicle passes above another.
    """

    @classmethod
    def from_rows(cls, row_time: Floats, vehicle: Ints, state: Floats, first_row: int = 0) -> "Scans":
        starts = scan_starts(row_time)
        state = np.ascontiguousarray(state, np.float64)
        return cls(row_time[starts[:-1]], starts, vehicle.astype(np.int32), state, first_row)

    def __len__(self) -> int:
        return len(self.vehicle)

    @property
    def row_time(self) -> Floats:
        return np.repeat(self.time, np.diff(self.starts))


class Traffic:
    """True vehicle states on common scans, as :func:`mixlane.read` returns them.

    Large traffic is held in a temporary file, so its size is not limited by memory.
    ``len(traffic)`` is the number of messages: one for each vehicle in each scan.

    Examples
    --------
    >>> import mixlane, polars as pl
    >>> fixes = pl.DataFrame({"time": [0, 1], "vehicle": "a", "x": [0, 12], "y": 0})
    >>> traffic = mixlane.read(fixes)
    >>> traffic.summary["median_speed_mps"]
    12.0
    >>> traffic.to_frame().row(1)
    (1.0, 'a', 12.0, 0.0, 12.0, 0.0)
    """

    def __init__(
        self,
        parts: Iterable[Scans],
        *,
        names: pl.Series,
        rate: float,
        geo: Georeference | None = None,
        details: dict[str, Any] | None = None,
    ) -> None:
        """``parts`` are in time order with at least one row in all, and each scan is sorted by vehicle.

        ``names`` are sorted strings. ``details`` may be filled in while ``parts`` is consumed.
        """
        self._names, self._rate, self._geo = names, rate, geo
        self._details = {} if details is None else details
        self._files: list[Path] = []
        self._real_fixes: Callable[[Sequence[str]], RealFixes] | None = None
        self._vehicle = Spool(np.int32)
        times: list[Floats] = []
        sizes = []
        for part in parts:
            if not times:
                self._width = part.state.shape[1]
                self._state = Spool(np.float64, (self._width,))
                self._extras = {name: Spool(values.dtype) for name, values in part.extras.items()}
            self._vehicle.append(part.vehicle)
            self._state.append(part.state)
            for name, spool in self._extras.items():
                spool.append(part.extras[name])
            times.append(part.time)
            sizes.append(np.diff(part.starts))
        self._time = np.concatenate(times)
        self._starts = np.concatenate([[0], *sizes]).cumsum()

    def __len__(self) -> int:
        """The number of messages."""
        return len(self._vehicle)

    def __repr__(self) -> str:
        return f"<Traffic: {len(self):,} messages, {len(self._names):,} vehicles, {self._rate:g} Hz>"

    @property
    def summary(self) -> TrafficSummary:
        """What was read and how: the same as ``mixlane inspect --json``. The manual lists the keys."""
        summary = {
            "messages": len(self),
            "vehicles": len(self._names),
            "scans": len(self._time),
            "duration_s": round(float(self._time[-1] - self._time[0]), 6),
            "rate_hz": self._rate,
            "crs": self._geo.crs if self._geo else None,
            **self._details,
        }
        return cast(TrafficSummary, summary)

    def to_frame(self) -> pl.DataFrame:
        """All states in one table, sorted by time and vehicle.

        Returns
        -------
        polars.DataFrame
            ``time,vehicle,x,y,vx,vy`` in seconds and metres, plus ``ax,ay`` and ``lat,lon`` where known.
        """
        scans = self._scans(0, len(self._time))
        vehicle = self._names.gather(scans.vehicle).alias("vehicle")
        return state_frame(scans.row_time, scans.state, self._geo).insert_column(1, vehicle)

    def to_geodataframe(self) -> "geopandas.GeoDataFrame":
        """The table of :meth:`to_frame` with a point for each row. This needs GeoPandas.

        Returns
        -------
        geopandas.GeoDataFrame
            Its points are longitude and latitude in WGS 84. If the place on the earth is unknown, they are
            ``x,y`` with no coordinate system.
        """
        return geodataframe(self.to_frame())

    def _scans(self, first: int, stop: int) -> Scans:
        starts = self._starts[first : stop + 1]
        rows = int(starts[0]), int(starts[-1])
        vehicle, state = self._vehicle.read(*rows), self._state.read(*rows)
        extras = {name: spool.read(*rows) for name, spool in self._extras.items()}
        return Scans(self._time[first:stop], starts - rows[0], vehicle, state, rows[0], extras=extras)


@dataclass(frozen=True)
class Trace:
    """The package's own view of a Traffic, which keeps all this out of the public interface."""

    traffic: Traffic

    def __post_init__(self) -> None:
        if not isinstance(self.traffic, Traffic):
            kind = type(self.traffic).__name__
            raise InputError(f"traffic is a {kind}. Pass it through mixlane.read first.")

    def __len__(self) -> int:
        return len(self.traffic)

    @property
    def names(self) -> pl.Series:
        return self.traffic._names

    @property
    def geo(self) -> Georeference | None:
        return self.traffic._geo

    @property
    def files(self) -> list[Path]:
        """The files that it was read from, as absolute paths. No output may replace them."""
        return self.traffic._files

    def set_source(self, files: list[Path], real_fixes: Callable[[Sequence[str]], RealFixes]) -> None:
        self.traffic._files, self.traffic._real_fixes = files, real_fixes

    def real_fixes(self, keep: Sequence[str] = ()) -> RealFixes:
        """Return the input's own fixes. To ``keep`` further columns, the input is read again."""
        if self.traffic._real_fixes is None:
            raise InputError("This traffic has no fixes of its own. Pass a table through mixlane.read.")
        return self.traffic._real_fixes(keep)

    @property
    def width(self) -> int:
        return self.traffic._width

    @property
    def extra_columns(self) -> tuple[str, ...]:
        """The keys of every chunk's :attr:`Scans.extras`."""
        return tuple(self.traffic._extras)

    def drop_extra(self, name: str) -> None:
        del self.traffic._extras[name]

    @property
    def time(self) -> Floats:
        """The time of each scan."""
        return self.traffic._time

    @property
    def scan_sizes(self) -> Ints:
        return np.diff(self.traffic._starts)

    def scans(self, first: int, stop: int) -> Scans:
        return self.traffic._scans(first, stop)

    def chunks(self, rows: int) -> Iterator[Scans]:
        """The whole trace, in runs of whole scans of about ``rows`` rows."""
        starts, first = self.traffic._starts, 0
        while first < len(starts) - 1:
            stop = min(int(np.searchsorted(starts, starts[first] + rows)), len(starts) - 1)
            yield self.scans(first, stop)
            first = stop

    def sample(self, rows: int) -> "Trace":
        """Scans spread over the whole trace, with about ``rows`` rows in all."""
        scans = len(self.time)
        wanted = min(scans, max(1, scans * rows // len(self)), 4096)
        picks = np.unique((np.arange(1, wanted + 1) * GOLDEN % 1 * scans).astype(np.int64))
        parts = (self.scans(pick, pick + 1) for pick in picks)
        return Trace(Traffic(parts, names=self.names, rate=self.traffic._rate))


def state_frame(row_time: Floats, state: Floats, geo: Georeference | None) -> pl.DataFrame:
    """States under their column names, with ``lat,lon`` if the frame's place is known."""
    columns = {"time": row_time, **dict(zip(STATE_COLUMNS, np.ascontiguousarray(state.T), strict=False))}
    if geo:
        columns["lat"], columns["lon"] = geo.to_lat_lon(columns["x"], columns["y"])
    return pl.DataFrame(columns)
