"""A run on disk: its layout, and writing and reading its files."""

import json
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import polars as pl
import pyarrow as pa

from mixlane._numeric.compiled import Ints
from mixlane._numeric.randomness import Randomness
from mixlane.errors import InputError
from mixlane.files import private_file, private_folder, write_private
from mixlane.io.parsing.source import open_input
from mixlane.io.writers import tables
from mixlane.pools import OrderedPool, thread_pool
from mixlane.results import FORMAT_VERSION, RunSummary
from mixlane.runs import parts
from mixlane.runs.parts import part_name, parts_folder
from mixlane.schemes.pseudonyms import PSEUDONYM_VALUES
from mixlane.schemes.records import DamagedEntry
from mixlane.schemes.run_info import RunInfo
from mixlane.schemes.settings import PARTS
from mixlane.traffic.geo import Georeference
from mixlane.traffic.observations import codes, further_columns
from mixlane.traffic.table import STATE_COLUMNS

TRUE_COLUMNS = tuple(f"true_{name}" for name in STATE_COLUMNS)
_TYPES = {
    **dict.fromkeys(
        (
            "time",
            "lat",
            "lon",
            "price",
            "true_time",
            "level",
            "bits_per_message",
            *STATE_COLUMNS,
            *TRUE_COLUMNS,
        ),
        pa.float64(),
    ),
    **dict.fromkeys(("vehicle_index", "group"), pa.int32()),
    **dict.fromkeys(("vehicle", "no_cover"), pa.string()),
    "pseudonym": pa.int64(),
    "trip": pa.int64(),
}
_COLUMN_TYPES = {"Int64": pa.int64(), "Float64": pa.float64(), "String": pa.string()}
"""By their names under ``columns`` in the summary."""


@dataclass(frozen=True)
class Batch:
    """Some whole scans of each of a run's tables: ``messages``, ``key``, any ``silent`` and ``waiting``."""

    tables: dict[str, pl.DataFrame]
    first_row: int
    """The number of true states before it."""
    first_message: int


def table_path(folder: Path, table: str, format: str | None) -> Path:
    """A table's file, or the folder of its parts."""
    if format == PARTS:
        return parts_folder(folder, table)
    if table == "messages":
        return folder / "public" / f"messages.{format}"
    return folder / "private" / f"{table}.{'parquet' if format == 'parquet' else 'csv'}"


def _six_bytes(pseudonyms: pl.Series) -> Ints:
    """Numbers that fill a station id and a MAC address. Text and small counters are hashed to get them."""
    if pseudonyms.null_count():
        raise InputError("Some messages have no pseudonym. Give all of them one, or write csv or parquet.")
    if not pseudonyms.dtype.is_integer():
        return codes(pseudonyms)
    values = pseudonyms.to_numpy()
    return np.where((values >= 1 << 16) & (values < PSEUDONYM_VALUES), values, codes(pseudonyms))


class PcapWriter:
    """Writes messages as CAMs. Identifiers are fresh for each message, or follow its pseudonym."""

    def __init__(self, file: BinaryIO, geo: Georeference, randomness: Randomness) -> None:
        from mixlane.io.writers import cams as messages_pcap

        self._file, self._geo, self._randomness, self._codec = file, geo, randomness, messages_pcap
        self.clamped = 0
        file.write(messages_pcap.FILE_HEADER)

    def encode(self, rows: pl.DataFrame, first_row: int) -> tuple[bytes, int]:
        """Return the frames, and how many values were clamped. ``first_row`` counts the earlier messages."""
        state = rows.select(name for name in STATE_COLUMNS if name in rows).to_numpy()
        sizes = {
            name: rows[name].cast(pl.Float64).to_numpy()
            for name in self._codec.SIZE_COLUMNS
            if name in rows and rows[name].dtype.is_numeric()
        }
        if lost := [name for name in further_columns(rows) if name not in ("pseudonym", *sizes)]:
            raise InputError(f"A CAM has no field for the scheme's column {lost[0]!r}. Write csv or parquet.")
        if "pseudonym" in rows:
            digits = _six_bytes(rows["pseudonym"]).astype("<u8").view(np.uint8).reshape(-1, 8)[:, :6]
            noise = np.tile(digits, 2)[:, : self._codec.NOISE_BYTES]
        else:
            noise = self._randomness.bytes("identifiers", first_row, len(rows), self._codec.NOISE_BYTES)
        frames = self._codec.encode(rows["time"].to_numpy(), state, self._geo, noise, sizes)
        return frames, self._codec.out_of_range(state)

    def write(self, encoded: tuple[bytes, int]) -> None:
        self._file.write(encoded[0])
        self.clamped += encoded[1]

    def finish(self) -> None:
        pass


class FolderWriter:
    """Writes a run's tables and summary into an empty folder."""

    def __init__(self, folder: Path, format: str, geo: Georeference | None, randomness: Randomness) -> None:
        self._folder, self._format, self._geo, self._randomness = folder, format, geo, randomness
        self._notes: list[str] = []
        (folder / "public").mkdir()
        private_folder(folder / "private")

    @contextmanager
    def _open(self, table: str) -> Iterator[tables.Writer]:
        path = table_path(self._folder, table, self._format)
        with path.open("xb") if table == "messages" else private_file(path) as file:
            writer: tables.Writer
            if path.suffix == ".pcap" and self._geo:
                writer = PcapWriter(file, self._geo, self._randomness)
            else:
                writer = tables.WRITERS[path.suffix[1:]](file)
            try:
                yield writer
            finally:
                writer.finish()
        if isinstance(writer, PcapWriter) and writer.clamped:
            self._notes.append(f"{writer.clamped:,} speeds or accelerations were clamped to a CAM's range.")

    def prepare_parts(self, names: Iterable[str]) -> None:
        """Make the folders of the named tables."""
        for name in names:
            parts_folder(self._folder, name).mkdir(0o777 if name == "messages" else 0o700)

    def write_tables(self, batches: Iterable[Batch], names: Iterable[str], pool: OrderedPool) -> None:
        """Write the named tables. Batches are encoded on ``pool``, and each file has a thread of its own."""
        if self._format == PARTS:
            self.prepare_parts(names)
            for number, own in parts.in_parts(batch.tables for batch in batches):
                parts.write_part(self._folder, number, own)
            return
        with ExitStack() as stack:
            writers = {name: stack.enter_context(self._open(name)) for name in names}
            scribes = stack.enter_context(thread_pool(len(writers)))

            def encode(batch: Batch) -> list[tuple[tables.Writer, Any]]:
                encoded: list[tuple[tables.Writer, Any]] = []
                for name, writer in writers.items():
                    first = batch.first_message if isinstance(writer, PcapWriter) else batch.first_row
                    encoded.append((writer, writer.encode(batch.tables[name], first)))
                return encoded

            writing: list[Any] = []
            for encoded in pool.map(encode, batches):
                for job in writing:
                    job.result()
                writing = [scribes.submit(writer.write, part) for writer, part in encoded]
            for job in writing:
                job.result()

    def write_summary(self, summary: RunSummary, vehicles: pl.DataFrame) -> RunSummary:
        """Write and return the summary, in private since realised errors depend on the secret draws."""
        summary = summary.copy()
        summary.update({"format": self._format, "notes": summary["notes"] + self._notes})
        if self._format == PARTS:
            summary["parts"] = len(list(parts_folder(self._folder, "messages").iterdir()))
            summary["part_messages"] = parts.PART_MESSAGES
        write_private(self._folder / "private" / "vehicles.csv", tables.spreadsheet_csv(vehicles))
        write_private(self._folder / "summary.json", json.dumps(summary, indent=2, allow_nan=False) + "\n")
        return summary


def read_summary(folder: Path) -> RunSummary:
    """Read and check a stored run's ``summary.json``."""
    path, remedy = folder / "summary.json", "Give a folder that `mixlane obfuscate` wrote."
    try:
        summary = json.loads(path.read_bytes())
        version = summary["format_version"]
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). {remedy}") from None
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path} is not a run's summary. {remedy}") from None
    if "results" in summary:
        raise InputError(f"{folder} is a comparison, whose runs are audited already. {remedy}")
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version!r}, and this release reads version {FORMAT_VERSION}. "
            "Upgrade mixlane."
        )
    try:
        RunInfo.of_stored(summary)
    except DamagedEntry as key:
        raise InputError(f"{path} has no usable `{key}`. Restore that file, or make the run again.") from None
    return summary


def table_files(folder: Path, table: str, info: RunInfo) -> list[Path]:
    path = table_path(folder, table, info.format)
    return [path / part_name(number) for number in range(info.parts)] if info.parts else [path]


def read_vehicles(folder: Path) -> Iterator[pl.DataFrame]:
    return map(tables.unquote_spreadsheet, tables.read_batches(table_path(folder, "vehicles", "csv"), _TYPES))


def read_table(files: Iterable[Path], table: str, info: RunInfo) -> Iterator[pl.DataFrame]:
    """Some files of a long table, in batches."""
    own, schema = (info.columns or {}) if table == "messages" else {}, None
    types = _TYPES | {name: _COLUMN_TYPES[kind] for name, kind in own.items()}
    for path in files:
        for batch in _read_pcap(path, info) if path.suffix == ".pcap" else tables.read_batches(path, types):
            if batch.schema != (schema := schema or batch.schema):
                raise InputError(
                    f"{path} has other columns than the first part. Restore it, or repeat the run."
                )
            yield batch


def _read_pcap(path: Path, info: RunInfo) -> Iterator[pl.DataFrame]:
    from mixlane.io.writers.cams import SIZE_COLUMNS, decode

    sizes = [name for name in SIZE_COLUMNS if name in (info.columns or {})]
    with open_input(path) as stream:
        yield from decode(stream, str(path), Georeference(str(info.crs)), sizes)
