"""VeReMi, its extension and NextGen: a simulation's ground truth, or what one vehicle heard.

A record of type 2 is the receiver's own state, type 3 a message that it heard, and type 4 a true state.
In NextGen, each record is a message that was heard, with the states of its sender and its receiver.
"""

import re
from collections.abc import Iterator
from pathlib import Path

from mixlane.io.parsing.input_file import InputFile
from mixlane.io.parsing.json_records import Record, text_of
from mixlane.io.schema.columns import Header
from mixlane.io.schema.dialects import Dialect
from mixlane.io.schema.table import Table, record_batches

# Its positions are those of OMNeT++'s canvas.
_VEREMI = Dialect("VeReMi", units={"time": "s", "position": "m"}, y_down=True, resends=True)
_LABELS = ("time", "vehicle", "pseudonym", "x", "y", "z", "vx", "vy", "ax", "ay")
_VECTORS = {"pos": ("x", "y", "z"), "spd": ("vx", "vy"), "acl": ("ax", "ay")}
_OWN_STATE, _HEARD, _TRUE_STATE = "2", "3", "4"
_NEXT_GEN = Dialect("VeReMi NextGen", units={"time": "ns", "position": "m"})
_NEXT_GEN_SCALARS = {"speed": "spd", "heading": "hed", "acceleration": "acl"}
_Fix = dict[str, str | None]


def _kind(record: Record) -> str:
    return (text_of(record.get("type")) or "").removesuffix(".0")


def _is_next_gen(record: Record) -> bool:
    return isinstance(sender := record.get("sender"), dict) and "pos" in sender and "sendTime" in record


def is_record(record: Record) -> bool:
    is_original = _kind(record) in (_OWN_STATE, _HEARD, _TRUE_STATE) and isinstance(record.get("pos"), list)
    return is_original or _is_next_gen(record)


def _fixes(record: Record, name: str) -> Iterator[_Fix]:
    """Yield the record's fix. A receiver's own is given the id that the file's ``name`` holds."""
    number = re.match(r"traceJSON-(\d+)-|JSONlog-\d+-(\d+)-", name)
    receiver = number[1] or number[2] if number else f"receiver of {name}"
    fix = {
        "time": text_of(record.get("sendTime") or record.get("time") or record.get("rcvTime")),
        "vehicle": text_of(record.get("sender")) or (receiver if _kind(record) == _OWN_STATE else None),
        "pseudonym": text_of(record.get("senderPseudo")),
    }
    for key, labels in _VECTORS.items():
        if isinstance(vector := record.get(key), list):
            fix.update(zip(labels, map(text_of, vector), strict=False))
    yield fix


def _next_gen_fixes(record: Record, name: str) -> Iterator[_Fix]:
    """Yield the sender's fix, and the receiver's if the file's ``name`` shows its id."""
    sender = text_of(record.get("sender_id"))
    sides = [("sender", "sendTime", sender, text_of(record.get("sender_alias")))]
    if (
        sender
        and (prefix := sender.rstrip("0123456789"))
        and (own := re.search(re.escape(prefix) + r"\d+", name))
    ):
        sides.append(("receiver", "rcvTime", own[0], None))
    for side, time, vehicle, pseudonym in sides:
        if isinstance(state := record.get(side), dict):
            place = state.get("pos")
            place = map(text_of, place) if isinstance(place, list) else (text_of(place) or "").split(",")
            yield {
                "time": text_of(record.get(time)),
                "vehicle": vehicle,
                "pseudonym": pseudonym,
                **dict(zip("xyz", place, strict=False)),
                **{label: text_of(state.get(key)) for label, key in _NEXT_GEN_SCALARS.items()},
            }


def read_records(records: Iterator[Record], file: InputFile) -> Table:
    name = Path(file.name).name.encode(errors="backslashreplace").decode()
    next_gen = bool(re.search(r'"sender"\s*:\s*\{', file.start))

    def fixes() -> Iterator[_Fix]:
        for record in records:
            if is_record(record):
                yield from (_next_gen_fixes if next_gen else _fixes)(record, name)
            else:
                file.log.skipped["record without a position"] += 1

    header = Header((*_LABELS[:6], *_NEXT_GEN_SCALARS), _NEXT_GEN) if next_gen else Header(_LABELS, _VEREMI)
    return Table("JSON", header, record_batches(fixes(), header.labels))
