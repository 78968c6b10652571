"""The finished runs of a comparison, kept on disk until all of it is written."""

import io
import json
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats
from mixlane.errors import InputError, argument
from mixlane.files import cannot_write, whole_file

_OUR_FILE = re.compile(r"\.?[0-9a-f]{64}\.zip(\.\w+-\w+)?|\.DS_Store")
"""A finished run, or the draft of one."""


class Outcome(NamedTuple):
    """What a comparison needs of one run."""

    figures: dict[str, Any]
    notes: list[str]
    """Where the run differs from what was asked for."""
    out_of_reach: str | None = None
    """Why the scheme cannot reach the target in bits. There are then no figures."""
    vehicles: pl.DataFrame | None = None
    shift: Floats | None = None
    """For the report's map, from :meth:`Scene.shift`."""


class FinishedRuns:
    """A private folder with a file per run, which is named by the digest of all that decided the run."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def __len__(self) -> int:
        return sum(1 for _ in self.folder.glob("[0-9a-f]*.zip"))

    def _path(self, key: bytes) -> Path:
        return self.folder / f"{key.hex()}.zip"

    def open(self) -> None:
        self.folder.parent.mkdir(parents=True, exist_ok=True)
        self.folder.mkdir(mode=0o700, exist_ok=True)
        self.folder.chmod(0o700)

    def get(self, key: bytes) -> Outcome | None:
        """The run, or None if it is absent or damaged."""
        try:
            with zipfile.ZipFile(self._path(key)) as archive:
                parts = {name: io.BytesIO(archive.read(name)) for name in archive.namelist()}
            return Outcome(
                **json.load(parts["facts.json"]),
                vehicles=pl.read_parquet(parts["vehicles.parquet"]) if "vehicles.parquet" in parts else None,
                shift=np.load(parts["shift.npy"]) if "shift.npy" in parts else None,
            )
        except (OSError, EOFError, KeyError, ValueError, RuntimeError, zipfile.BadZipFile):
            return None

    def put(self, key: bytes, outcome: Outcome) -> None:
        facts = outcome._asdict()
        vehicles, shift = facts.pop("vehicles"), facts.pop("shift")
        self.open()
        with whole_file(self._path(key)) as file, zipfile.ZipFile(file, "w") as archive:
            archive.writestr("facts.json", json.dumps(facts))
            if vehicles is not None:
                vehicles.write_parquet(packed := io.BytesIO())
                archive.writestr("vehicles.parquet", packed.getvalue())
            if shift is not None:
                np.save(packed := io.BytesIO(), shift)
                archive.writestr("shift.npy", packed.getvalue())

    def clear(self) -> None:
        for path in self.folder.glob("*"):
            if _OUR_FILE.fullmatch(path.name):
                path.unlink(missing_ok=True)


@contextmanager
def finished_runs(out: Path) -> Iterator[FinishedRuns]:
    """Yield the finished runs beside ``out``. They are removed if the block ends without error."""
    target = Path(os.path.realpath(out))
    runs = FinishedRuns(folder := target.with_name(f"{target.name[:200]}.unfinished"))
    try:
        if os.path.lexists(folder) and (
            folder.is_symlink()
            or not folder.is_dir()
            or not all(_OUR_FILE.fullmatch(path.name) for path in folder.iterdir())
        ):
            raise InputError(
                f"{folder} is where this comparison keeps its finished runs, but it is or holds something "
                f"that mixlane did not write. Move that away, or choose another {argument('out')}."
            )
        runs.open()
    except OSError as error:
        raise cannot_write(out, error) from None
    try:
        yield runs
        runs.clear()
    finally:
        with suppress(OSError):
            folder.rmdir()  # only if it is empty
