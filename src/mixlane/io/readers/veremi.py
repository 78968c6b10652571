"""VeReMi and its extension: a simulation's ground truth, or what one vehicle heard.

A record of type 2 is the receiver's own state, type 3 a message that it heard, and type 4 a true state.
"""

import re
from collections.abc import Iterator
from pathlib import Path

from mixlane.io.parsing.json_records import Record, text_of
from mixlane.io.schema.columns import Header
from mixlane.io.schema.dialects import Dialect
from mixlane.io.schema.table import ReadingLog, Table, record_batches

# Its positions are those of OMNeT++'s canvas.
_VEREMI = Dialect("VeReMi", units={"time": "s", "position": "m"}, y_down=True)
_LABELS = ("time", "vehicle", "pseudonym", "x", "y", "z", "vx", "vy", "ax", "ay")
_VECTORS = {"pos": ("x", "y", "z"), "spd": ("vx", "vy"), "acl": ("ax", "ay")}
_OWN_STATE, _HEARD, _TRUE_STATE = "2", "3", "4"


def _kind(record: Record) -> str:
    return (text_of(record.get("type")) or "").removesuffix(".0")


def is_veremi(record: Record) -> bool:
    return _kind(record) in (_OWN_STATE, _HEARD, _TRUE_STATE) and isinstance(record.get("pos"), list)


def _receiver(path: str) -> str:
    """The receiver's id as a sender, which the data set's file names hold. Other logs know it by that."""
    name = Path(path).name.encode(errors="backslashreplace").decode()
    number = re.match(r"traceJSON-(\d+)-|JSONlog-\d+-(\d+)-", name)
    return number[1] or number[2] if number else f"receiver of {name}"


def _fixes(records: Iterator[Record], receiver: str, log: ReadingLog) -> Iterator[dict[str, str | None]]:
    for record in records:
        if not is_veremi(record):
            log.skipped["record without a position"] += 1
            continue
        own = _kind(record) == _OWN_STATE
        fix = {
            "time": text_of(record.get("sendTime") or record.get("time") or record.get("rcvTime")),
            "vehicle": text_of(record.get("sender")) or (receiver if own else None),
            "pseudonym": text_of(record.get("senderPseudo")),
        }
        for key, labels in _VECTORS.items():
            if isinstance(vector := record.get(key), list):
                fix.update(zip(labels, map(text_of, vector), strict=False))
        yield fix


def read_veremi(records: Iterator[Record], path: str, log: ReadingLog) -> Table:
    return Table(
        "JSON", Header(_LABELS, _VEREMI), record_batches(_fixes(records, _receiver(path), log), _LABELS)
    )
