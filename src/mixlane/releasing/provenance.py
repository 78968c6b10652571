"""What a release was made from, for the record of the decision."""

import hashlib
from collections.abc import Collection
from datetime import UTC, datetime
from pathlib import Path

from mixlane import __version__
from mixlane.releasing.fixes import Timing
from mixlane.results import FileDigest, Provenance
from mixlane.traffic.table import Trace


def _checksum(path: Path) -> FileDigest:
    """It is None for a pipe, and for a file that has gone since it was read."""
    try:
        if path.is_file():
            with path.open("rb") as file:
                return {"name": str(path), "sha256": hashlib.file_digest(file, "sha256").hexdigest()}
    except OSError:
        pass
    return {"name": str(path), "sha256": None}


def provenance(trace: Trace, timing: Timing, seeded: bool, keep: Collection[str]) -> Provenance:
    def moment(time: float) -> str:
        return f"{datetime.fromtimestamp(time, UTC):%F %T} UTC" if timing.dated else f"{time:,.10g} s"

    read = trace.traffic.summary
    unpublished = [
        *read.get("unused_columns", ()),
        *(read.get("columns", {}).get(role) for role in trace.extra_columns),
    ]
    return {
        "version": __version__,
        "made": f"{datetime.now(UTC):%F}",
        "seeded": seeded,
        "files": [_checksum(path) for path in trace.files],
        "first_time": moment(trace.time[0]),
        "last_time": moment(trace.time[-1]),
        "timezone": timing.zone,
        "columns_left_out": [name for name in dict.fromkeys(unpublished) if name and name not in keep],
    }
