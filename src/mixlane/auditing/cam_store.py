"""The CAMs of a capture, in time order and without copies, kept on disk for several passes."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl

from mixlane.errors import InputError
from mixlane.etsi.security import UNKNOWN_SIGNER
from mixlane.io.parsing.source import open_input
from mixlane.io.readers.capture import read_cams
from mixlane.io.readers.pcap import is_capture
from mixlane.traffic.observations import codes
from mixlane.traffic.rows import Rows, Stored
from mixlane.traffic.sorting import sorted_rows
from mixlane.traffic.spool import Spool

UNKNOWN_CERTIFICATE = -1.0
_SAME_CAM = ("station", "time", "lat", "lon", "speed", "heading")
"""Copies agree in these. The time of a CAM whose clock is stuck is the arrival of its first copy."""
_LARGEST_INSTANT = 1 << 18
"""CAMs with one time stay in the order of the capture, up to this many."""


def _rows(table: pl.DataFrame) -> Rows:
    return {column.name: column.cast(pl.Float64).to_numpy() for column in table}


def _table(rows: Rows) -> pl.DataFrame:
    return pl.DataFrame(rows, nan_to_null=True)


def sorted_by(tables: Iterable[pl.DataFrame], major: str, minor: str) -> Iterator[pl.DataFrame]:
    """Sort tables of numbers on disk by two columns that have no blanks. Equal keys share a block."""
    return map(_table, sorted_rows(map(_rows, tables), major, minor).blocks())


def _as_numbers(cams: pl.DataFrame, first_row: int) -> pl.DataFrame:
    """Number the CAMs from ``first_row``, and hash the identifiers that a float cannot hold."""
    hashed: dict[str, pl.Expr] = {
        name: pl.when(pl.col(name).is_not_null()).then(pl.Series(codes(cams[name])))
        for name in ("ip_address", "certificate")
    }
    unknown = pl.col("certificate") == UNKNOWN_SIGNER
    hashed["certificate"] = pl.when(unknown).then(UNKNOWN_CERTIFICATE).otherwise(hashed["certificate"])
    return cams.drop("arrival", "acceleration").with_columns(**hashed, row=first_row + np.arange(len(cams)))


class CamStore:
    """A capture's CAMs on disk, in time order and without copies.

    Its columns are those of ``read_cams``, all as floats, and ``row``, which counts the CAMs in order.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.name, self.cams = os.fspath(path), 0
        self.skipped: Counter[str] = Counter()
        self._spool = Spool(np.float64)
        self._blocks: list[Stored] = []
        held = pl.DataFrame()
        for block in sorted_by(self._read(path), "time", "station"):
            # One CAM that was captured twice is no evidence of an identifier that stays.
            unique = block.sort("row").unique(_SAME_CAM, keep="first")
            if len(unique) < len(block):
                self.skipped["copies of an earlier CAM"] += len(block) - len(unique)
            cams = (pl.concat([held, unique]) if len(held) else unique).sort("time", "row")
            last_instant = min(int((cams["time"] == cams["time"][-1]).sum()), _LARGEST_INSTANT)
            self._store(cams.head(len(cams) - last_instant))
            held = cams.tail(last_instant)
        self._store(held)
        if not self.cams:
            found = ", ".join(f"{why}: {count:,}" for why, count in self.skipped.most_common()) or "no frames"
            raise InputError(
                f"{self.name} holds no CAM from a vehicle ({found}). Give a capture of V2X traffic."
            )

    def _read(self, path: str | os.PathLike[str]) -> Iterator[pl.DataFrame]:
        with open_input(path) as stream:
            if not is_capture(stream.read(12)):
                raise InputError(
                    f"{self.name} is not a pcap or pcapng file. Give a capture, or a run's whole folder."
                )
            stream.seek(0)
            rows = 0
            for cams in read_cams(stream, self.name, self.skipped, marks=True):
                yield _as_numbers(cams, rows)
                rows += len(cams)

    def _store(self, cams: pl.DataFrame) -> None:
        if len(cams):
            numbered = cams.with_columns(row=self.cams + np.arange(len(cams)))
            self._blocks.append(Stored.put(self._spool, _rows(numbered)))
            self.cams += len(cams)

    def blocks(self, *columns: str) -> Iterator[pl.DataFrame]:
        """These columns of all CAMs, in blocks that are not empty."""
        for block in self._blocks:
            yield _table({name: block.column(name, 0, block.rows) for name in columns})

    @property
    def duration_s(self) -> float:
        first, last = self._blocks[0], self._blocks[-1]
        return float(last.column("time", last.rows - 1, last.rows)[0] - first.column("time", 0, 1)[0])
