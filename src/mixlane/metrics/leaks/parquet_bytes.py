"""Whether a Parquet file is exactly what its own values give when they are written again."""

import io
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, BinaryIO, cast

import polars as pl
from pyarrow import parquet

from mixlane.files import scratch_folder
from mixlane.io.writers.tables import ParquetWriter
from mixlane.metrics.leaks.findings import Findings

_KNOWN_WRITERS = re.compile(
    r"parquet-cpp-arrow version [\d.]{5,10}(-SNAPSHOT)?"
    r"|Polars( \(python\))?( version [\d.]{5,10}( \(build [0-9a-f]{7,40}\))?)?"
)


class _ComparingFile(io.RawIOBase):
    """A file that stores nothing, and compares what is written to it with another file."""

    def __init__(self, other: BinaryIO) -> None:
        self._other, self.same = other, True

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        written = bytes(data)
        self.same = self.same and self._other.read(len(written)) == written
        return len(written)


def check_parquet(path: Path, read: Callable[[], Iterable[pl.DataFrame]]) -> Findings:
    """Write the rows again and compare the bytes. ``read`` gives them in batches, anew at each call.

    Another writer or compressor gives other bytes for the same rows. Its file gets a note, not a mismatch.
    """
    theirs = parquet.read_metadata(path)
    name = f"public/{path.name}" if path.parent.name == "public" else f"public/messages/{path.name}"
    with path.open("rb") as file:
        _write_again(read(), theirs, cast(BinaryIO, comparison := _ComparingFile(file)))
        if comparison.same and not file.read(1):
            return Findings()
    with scratch_folder() as folder:
        with (folder / path.name).open("wb") as copy:
            _write_again(read(), theirs, copy)
        ours = parquet.read_metadata(folder / path.name)
    if _has_further_text(theirs, ours):
        return Findings([f"{name} holds metadata which its messages do not explain."])
    if theirs.created_by != ours.created_by:
        cause = f"was written by {theirs.created_by}, and this is {ours.created_by}"
    elif _is_compressed_otherwise(theirs, ours):
        cause = "was compressed on another kind of machine"
    else:
        return Findings([f"{name} holds bytes which its messages do not explain."])
    note = (
        f"{name} {cause}, so it could not be compared byte for byte. Its values and its named "
        "metadata were checked, but other bytes in it could name senders unnoticed."
    )
    return Findings(notes=[note])


def _write_again(batches: Iterable[pl.DataFrame], stored: Any, file: BinaryIO) -> None:
    writer = ParquetWriter(file)
    try:
        for batch in batches:
            # The writer may add a column of points, which a file is free to lack.
            writer.write(
                batch.to_arrow() if batch.columns == stored.schema.names else writer.encode(batch, 0)
            )
    finally:
        writer.finish()


def _has_further_text(theirs: Any, ours: Any) -> bool:
    """Whether a footer names an unknown writer, or has keys and values that mixlane's own lacks."""
    schema, allowed = theirs.schema.to_arrow_schema(), (ours.metadata or {}).items()
    pairs = [*(theirs.metadata or {}).items(), *(schema.metadata or {}).items()]
    return (
        not _KNOWN_WRITERS.fullmatch(theirs.created_by or "")
        or any(field.metadata for field in schema)
        or any(pair not in allowed for pair in pairs if pair[0] != b"ARROW:schema")
    )


def _is_compressed_otherwise(*footers: Any) -> bool:
    """Whether two files' columns have the same codec and size, and differ in size once compressed."""
    chunks = [
        [
            f.row_group(group).column(index)
            for group in range(f.num_row_groups)
            for index in range(f.num_columns)
        ]
        for f in footers
    ]
    plain = {tuple((c.compression, c.total_uncompressed_size) for c in own) for own in chunks}
    return len(plain) == 1 and len({tuple(c.total_compressed_size for c in own) for own in chunks}) > 1
