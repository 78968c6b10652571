"""The entries of a run's ``public`` folder, and where its messages are cut into parts."""

import hashlib
import os
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np
import polars as pl

from mixlane.errors import InputError
from mixlane.metrics.leaks.findings import Findings
from mixlane.runs.run import Run, files_of, path_of
from mixlane.schemes.run_info import RunInfo

_MOST_LISTED = 10


def check_folder(run: Run) -> Findings:
    """Report whatever ``public`` holds beside the messages and the files whose SHA-256 the summary lists.

    The messages must have been read already, since this does not explain a file that is damaged.
    """
    if not (messages := path_of(run, "messages")):
        return Findings()
    found, files = _check_entries(messages.parent, "public", [messages.name], run.info.public_files), []
    if run.info.parts:
        files = files_of(run, "messages")
        found.extend(_check_entries(messages, "public/messages", {file.name for file in files}, {}))
    if miscut := _first_miscut(files, run.info):
        found.mismatches.append(
            f"public/messages/{miscut.name} does not begin or end where its messages say that it must. "
            "The place of the cut could name a sender."
        )
    return found


def _check_entries(folder: Path, label: str, own: Collection[str], digests: Mapping[str, str]) -> Findings:
    found = Findings()
    if folder.is_symlink():
        found.mismatches.append(f"{label} is a link, and what it points to can change after the audit.")
    try:
        with os.scandir(folder) as listing:
            entries = sorted(listing, key=lambda entry: entry.name)
        faults = [f"{label} holds {fault}" for entry in entries if (fault := _fault(entry, own, digests))]
    except OSError as error:
        raise InputError(
            f"{error.filename or folder} cannot be read ({error.strerror}). Restore it, or repeat the run."
        ) from None
    found.mismatches += faults[:_MOST_LISTED]
    if len(faults) > _MOST_LISTED:
        found.mismatches.append(f"{label} holds {len(faults) - _MOST_LISTED:,} more such entries.")
    for name in sorted(digests.keys() - {entry.name for entry in entries}):
        found.notes.append(f"The summary lists the file {name!r}, which is missing from {label}.")
    return found


def _fault(entry: os.DirEntry[str], own: Collection[str], digests: Mapping[str, str]) -> str | None:
    if entry.is_symlink():
        return f"the link {entry.name!r}, and what it points to can change after the audit."
    if entry.name in own:
        return None
    if not entry.is_file() or entry.name not in digests:
        return f"{entry.name!r}, which is no part of the run. Move it elsewhere."
    with Path(entry).open("rb") as file:
        if hashlib.file_digest(file, "sha256").hexdigest() != digests[entry.name]:
            return f"{entry.name!r}, which has changed since the run was made."
    return None


def _first_miscut(files: list[Path], info: RunInfo) -> Path | None:
    """The first part that breaks the rule of :mod:`mixlane.runs.parts`. A *unit* is a scan or a period."""
    latest = -np.inf
    for path in files:
        scans = pl.scan_parquet(path, glob=False).group_by("time").len().sort("time").collect()
        unit, rows = scans["time"].to_numpy(), scans["len"].to_numpy()
        if not len(unit):
            return path if files[1:] else None
        unit = np.searchsorted(info.periods, unit, side="right") if info.moved_in_time else unit
        full = rows.sum() >= info.part_messages or path == files[-1]
        if unit[0] <= latest or not full or rows[unit < unit[-1]].sum() >= info.part_messages:
            return path
        latest = unit[-1]
    return None
