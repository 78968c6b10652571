"""The result of obfuscating traffic."""

import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl

from mixlane._numeric.randomness import Randomness
from mixlane.errors import InputError
from mixlane.files import whole_folder
from mixlane.io.writers.tables import rows_in
from mixlane.pools import thread_pool
from mixlane.results import RunSummary
from mixlane.runs import folder as folders
from mixlane.schemes.custom import scheme_of
from mixlane.schemes.run_info import RunInfo
from mixlane.traffic.geo import geodataframe

if TYPE_CHECKING:
    import geopandas


def long_tables(falls_silent: bool, triggered: bool) -> tuple[str, ...]:
    """The tables that grow with the trace. All but the first hold true states, and together hold them all."""
    return ("messages", "key", *("silent",) * falls_silent, *("waiting",) * triggered)


def long_tables_of(info: RunInfo) -> tuple[str, ...]:
    return long_tables(scheme_of(info).falls_silent, info.messages_waiting is not None)


class Run:
    """Messages with their key and summary, in memory or in a folder. Only ``messages`` may be published.

    Get one from :func:`mixlane.obfuscate` or :meth:`open`.

    Attributes
    ----------
    summary : dict
        The contents of ``summary.json``.

    Examples
    --------
    >>> import mixlane, polars as pl
    >>> drive = pl.DataFrame({"time": [0.0, 0.1], "vehicle": "a", "x": [2.0, 3.0], "y": 0.0})
    >>> run = mixlane.obfuscate(mixlane.read(drive), scheme="none")
    >>> run.messages.columns, run.key["vehicle"].to_list()
    (['time', 'x', 'y', 'vx', 'vy'], ['a', 'a'])
    """

    def __init__(
        self, summary: RunSummary, source: Path | dict[str, pl.DataFrame], inputs: Sequence[object] = ()
    ) -> None:
        """Wrap a run's folder or its tables. :meth:`save` never replaces one of the ``inputs``."""
        self.summary = summary
        self._source, self._inputs = source, inputs
        self._part: int | None = None
        """The only part that is read, in a view from :func:`parts_of`."""

    @classmethod
    def open(cls, folder: str | os.PathLike[str]) -> "Run":
        """Open a stored run. Its tables are read when they are asked for, and no code that it names is run.

        Parameters
        ----------
        folder : path
            A folder that :func:`mixlane.obfuscate` or :meth:`save` wrote.
        """
        return cls(folders.read_summary(Path(folder)), Path(folder))

    @cached_property
    def info(self) -> RunInfo:
        """The summary as a frozen, typed record. It is for mixlane's own code, and its fields may change."""
        return RunInfo.of(self.summary)

    def __repr__(self) -> str:
        bits, rms = self.info.entropy_bits_per_message, self.info.rms_expected
        promise = "no bits promised" if bits is None else f"{bits:.3f} bits per message"
        return f"<Run: {self.info.scheme}, {promise} at {rms:.3g} m RMS>"

    @property
    def messages(self) -> pl.DataFrame:
        """What the roadside unit hears, in arrival order."""
        return pl.concat(batches(self, "messages"))

    @property
    def key(self) -> pl.DataFrame:
        """Secret: row for row with ``messages``, the sender and its true state."""
        return pl.concat(batches(self, "key"))

    @property
    def vehicles(self) -> pl.DataFrame:
        """Secret: bits, error and cover per vehicle."""
        return pl.concat(batches(self, "vehicles")).with_columns(pl.col("no_cover").replace("", None))

    def to_geodataframe(self) -> "geopandas.GeoDataFrame":
        """The table ``messages`` with a point for each row. This needs GeoPandas.

        Returns
        -------
        geopandas.GeoDataFrame
            With points as in :meth:`Traffic.to_geodataframe`.
        """
        return geodataframe(self.messages)

    def save(self, out: str | os.PathLike[str], *, format: str = "csv", force: bool = False) -> None:
        """Write a run that is in memory to a folder.

        Parameters
        ----------
        out : path
            The folder, which appears whole or not at all.
        format : str
            ``csv`` or ``parquet``. For another, use ``obfuscate(out=...)``.
        force : bool
            Replace an earlier run in ``out``.

        Examples
        --------
        >>> import mixlane, polars as pl, tempfile
        >>> drive = pl.DataFrame({"time": [0.0, 0.1], "vehicle": "a", "x": [2.0, 3.0], "y": 0.0})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     mixlane.obfuscate(mixlane.read(drive), scheme="none").save(folder)
        ...     len(mixlane.Run.open(folder).messages)
        2
        """
        if isinstance(self._source, Path):
            raise InputError(f"This run is already stored in {self._source}. Copy that folder.")
        if format not in ("csv", "parquet"):
            raise InputError(f"save writes csv or parquet, not {format!r}. Use obfuscate(out=, format=).")
        with whole_folder(Path(out), force, self._inputs) as draft, thread_pool() as pool:
            writer = folders.FolderWriter(draft, format, None, Randomness.from_seed(None))
            writer.write_tables([folders.Batch(self._source, 0, 0)], long_tables_of(self.info), pool)
            writer.write_summary(self.summary, self.vehicles)


def files_of(run: Run, table: str) -> list[Path]:
    """A long table's files. There are none if the run is in memory."""
    files = folders.table_files(run._source, table, run.info) if isinstance(run._source, Path) else []
    return files if run._part is None else [files[run._part]]


def batches(run: Run, table: str) -> Iterator[pl.DataFrame]:
    """One of a run's tables in pieces, of which there is at least one."""
    if not isinstance(run._source, Path):
        return iter([run._source[table]])
    if table == "vehicles":
        return folders.read_vehicles(run._source)
    return folders.read_table(files_of(run, table), table, run.info)


def parts_of(run: Run) -> list[Run]:
    """Each part as a run of its own. A run in another format is its own only part."""
    if not run.info.parts:
        return [run]
    views = []
    for number, path in enumerate(files_of(run, "messages")):
        views.append(view := Run(run.summary | {"messages": rows_in(path)}, run._source))
        view._part = number
    if sum(view.summary["messages"] for view in views) != run.info.messages:
        raise InputError(
            f"{path_of(run, 'messages')} does not have the {run.info.messages:,} rows that the summary "
            "counts. Restore the run's files, or make the run again."
        )
    return views


def path_of(run: Run, table: str) -> Path | None:
    """A table's file or folder of parts, or None if the run is in memory."""
    if run._part is not None:
        return files_of(run, table)[0]
    if isinstance(run._source, Path):
        return folders.table_path(run._source, table, run.info.format)
    return None


def place_of(run: Run, table: str) -> str:
    """Where a table is, for error messages."""
    return str(path_of(run, table) or f"The run's {table}")
