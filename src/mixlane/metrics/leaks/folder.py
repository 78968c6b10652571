"""The entries of a run's ``public`` folder."""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path

from mixlane.errors import InputError
from mixlane.metrics.leaks.findings import Findings

_MOST_LISTED = 10


def check_entries(messages: Path, digests: Mapping[str, str]) -> Findings:
    """Report each entry beside ``messages`` that is not a file with its SHA-256 in ``digests``."""
    public, found = messages.parent, Findings()
    if public.is_symlink():
        found.mismatches.append("public is a link, and what it points to can change after the audit.")
    try:
        with os.scandir(public) as listing:
            entries = sorted(listing, key=lambda entry: entry.name)
        faults = [fault for entry in entries if (fault := _fault(entry, messages.name, digests))]
    except OSError as error:
        raise InputError(
            f"{error.filename or public} cannot be read ({error.strerror}). Restore it, or repeat the run."
        ) from None
    found.mismatches += faults[:_MOST_LISTED]
    if len(faults) > _MOST_LISTED:
        found.mismatches.append(f"public holds {len(faults) - _MOST_LISTED:,} more such entries.")
    for name in sorted(digests.keys() - {entry.name for entry in entries}):
        found.notes.append(f"The summary lists the file {name!r}, which is missing from public.")
    return found


def _fault(entry: os.DirEntry[str], messages: str, digests: Mapping[str, str]) -> str | None:
    if entry.is_symlink():
        return f"public holds the link {entry.name!r}, and what it points to can change after the audit."
    if not entry.is_file() or (entry.name != messages and entry.name not in digests):
        return f"public holds {entry.name!r}, which is no part of the run. Move it elsewhere."
    if entry.name != messages:
        with Path(entry).open("rb") as file:
            if hashlib.file_digest(file, "sha256").hexdigest() != digests[entry.name]:
                return f"public holds {entry.name!r}, which has changed since the run was made."
    return None
