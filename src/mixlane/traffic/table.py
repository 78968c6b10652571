"""The table of true states, scan by scan."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise, starmap
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mixlane._numeric.compiled import Floats, Ints
from mixlane.errors import InputError
from mixlane.traffic.geo import Georeference, geodataframe
from mixlane.traffic.real_fixes import RealFixes
from mixlane.traffic.site import SECTION_ROWS, Site
from mixlane.traffic.spool import SpooledArrays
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
    """These rows' part of the arrays that an earlier pass stored. Empty if there is none."""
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


@dataclass(frozen=True)
class ScanStore:
    """Scans on disk, of which only the times and sizes are in memory."""

    time: Floats
    starts: Ints
    """The first row of each scan, and the end of the last."""
    arrays: SpooledArrays
    """The vehicles, the states, and the extras in their order."""
    width: int
    extras: tuple[str, ...]

    @classmethod
    def of(cls, parts: Iterable[Scans], folder: Path | None = None) -> "ScanStore":
        """In a ``folder``, other processes can read the store."""
        arrays, times, sizes, width = SpooledArrays(folder), [np.empty(0)], [], 0
        extras: tuple[str, ...] = ()
        for part in parts:
            width, extras = part.state.shape[1], tuple(part.extras)
            vehicle, state = np.asarray(part.vehicle, np.int32), np.asarray(part.state, np.float64)
            arrays.append((vehicle, state, *part.extras.values()))
            times.append(part.time)
            sizes.append(np.diff(part.starts))
        return cls(np.concatenate(times), np.concatenate([[0], *sizes]).cumsum(), arrays, width, extras)

    @classmethod
    def joined(cls, stores: Iterable["ScanStore"]) -> "ScanStore":
        filled, arrays = [store for store in stores if len(store.time)], SpooledArrays()
        for store in filled:
            arrays.extend(store.arrays)
        time = np.concatenate([store.time for store in filled])
        starts = np.concatenate([[0], *(np.diff(store.starts) for store in filled)]).cumsum()
        return replace(filled[0], time=time, starts=starts, arrays=arrays)

    def scans(self, first: int, stop: int) -> Scans:
        starts = self.starts[first : stop + 1]
        vehicle, state, *others = self.arrays.read(int(starts[0]), int(starts[-1]))
        extras = {name: values for name, values in zip(self.extras, others, strict=True) if name}
        return Scans(self.time[first:stop], starts - starts[0], vehicle, state, int(starts[0]), extras=extras)

    def chunks(self, rows: int) -> Iterator[Scans]:
        """All scans, in runs of about ``rows`` rows."""
        return starmap(self.scans, pairwise(cuts_after(self.starts, rows)))

    def sections(self, rows: int) -> list["ScanStore"]:
        """The same runs as stores of their own, each for one task."""
        return [
            replace(
                self,
                time=self.time[first:stop],
                starts=self.starts[first : stop + 1],
                arrays=self.arrays.around(self.starts[first], self.starts[stop]),
            )
            for first, stop in pairwise(cuts_after(self.starts, rows))
        ]

    def sample(self, rows: int, folder: Path | None = None) -> "ScanStore":
        """Scans spread over the whole store, with about ``rows`` rows in all."""
        scans = len(self.time)
        wanted = min(scans, max(1, scans * rows // int(self.starts[-1])), 4096)
        picks = np.unique((np.arange(1, wanted + 1) * GOLDEN % 1 * scans).astype(np.int64))
        return ScanStore.of((self.scans(pick, pick + 1) for pick in picks), folder)


def cuts_after(bounds: Ints, rows: int) -> list[int]:
    """Group the units whose rows are ``bounds[i]:bounds[i + 1]``. A group ends once it has so many rows.

    Returns the first unit of each group, and the number of units.
    """
    cuts = [0]
    while cuts[-1] < len(bounds) - 1:
        cuts.append(min(int(np.searchsorted(bounds, bounds[cuts[-1]] + rows)), len(bounds) - 1))
    return cuts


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
        parts: Iterable[Scans] | ScanStore,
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
        self._zone: str | None = None
        self._real_fixes: Callable[[Sequence[str], Site], RealFixes] | None = None
        self._store = parts if isinstance(parts, ScanStore) else ScanStore.of(parts)
        self._site = Site()

    def __len__(self) -> int:
        """The number of messages."""
        return int(self._store.starts[-1])

    def __repr__(self) -> str:
        return f"<Traffic: {len(self):,} messages, {len(self._names):,} vehicles, {self._rate:g} Hz>"

    @property
    def summary(self) -> TrafficSummary:
        """What was read and how: the same as ``mixlane inspect --json``. The manual lists the keys."""
        time = self._store.time
        summary = {
            "messages": len(self),
            "vehicles": len(self._names),
            "scans": len(time),
            "duration_s": round(float(time[-1] - time[0]), 6),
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
        scans = self._store.scans(0, len(self._store.time))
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

    @property
    def zone(self) -> str | None:
        """The time zone as the input names it."""
        return self.traffic._zone

    def set_source(
        self, files: list[Path], zone: str | None, real_fixes: Callable[[Sequence[str], Site], RealFixes]
    ) -> None:
        self.traffic._files, self.traffic._zone, self.traffic._real_fixes = files, zone, real_fixes

    def real_fixes(self, keep: Sequence[str] = ()) -> RealFixes:
        """Return the input's own fixes. To ``keep`` further columns, the input is read again."""
        if self.traffic._real_fixes is None:
            raise InputError("This traffic has no fixes of its own. Pass a table through mixlane.read.")
        return self.traffic._real_fixes(keep, self.site)

    @property
    def store(self) -> ScanStore:
        return self.traffic._store

    @property
    def site(self) -> Site:
        """Where tasks can read the store."""
        return self.traffic._site

    def at(self, site: Site, store: ScanStore | None = None) -> "Trace":
        """The same trace for tasks at ``site``, or one with the scans of a ``store`` that lies there."""
        if store is None and site.shared and site.shared != self.site.shared:
            store = ScanStore.of(self.chunks(SECTION_ROWS), site.shelf().folder)
        traffic = copy.copy(self.traffic)
        traffic._site, traffic._store = site, store or self.store
        return Trace(traffic)

    @property
    def width(self) -> int:
        return self.store.width

    @property
    def extra_columns(self) -> tuple[str, ...]:
        """The keys of every chunk's :attr:`Scans.extras`."""
        return tuple(filter(None, self.store.extras))

    def drop_extra(self, name: str) -> None:
        """The store keeps its values, under an empty name."""
        extras = tuple("" if own == name else own for own in self.store.extras)
        self.traffic._store = replace(self.store, extras=extras)

    @property
    def time(self) -> Floats:
        """The time of each scan."""
        return self.store.time

    @property
    def scan_sizes(self) -> Ints:
        return np.diff(self.store.starts)

    def scans(self, first: int, stop: int) -> Scans:
        return self.store.scans(first, stop)

    def chunks(self, rows: int) -> Iterator[Scans]:
        """The whole trace, in runs of whole scans of about ``rows`` rows."""
        return self.store.chunks(rows)

    def sample(self, rows: int) -> "Trace":
        """Scans spread over the whole trace, with about ``rows`` rows in all. They lie at the same site."""
        draw = partial(ScanStore.sample, rows=rows, folder=self.site.shelf().folder)
        return self.at(self.site, *self.site.map(draw, [self.store]))


def state_frame(row_time: Floats, state: Floats, geo: Georeference | None) -> pl.DataFrame:
    """States under their column names, with ``lat,lon`` if the frame's place is known."""
    columns = {"time": row_time, **dict(zip(STATE_COLUMNS, np.ascontiguousarray(state.T), strict=False))}
    if geo:
        columns["lat"], columns["lon"] = geo.to_lat_lon(columns["x"], columns["y"])
    return pl.DataFrame(columns)
