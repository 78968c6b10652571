"""Frozen dataclasses that are read from JSON, and checked against their own type annotations."""

from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, TypeVar, Union, get_args, get_origin, get_type_hints

Record = TypeVar("Record")


class Within(NamedTuple):
    """The bounds of a number, as in ``Annotated[float, Within(0, 1)]``. Both are included."""

    low: float
    high: float


class DamagedEntry(Exception):
    """An entry is missing, or holds a value of the wrong type or size. The text is its key."""


def read_record(kind: type[Record], entries: Mapping[str, Any], *, check: bool = True) -> Record:
    """Make the dataclass ``kind`` from the entries that are named like its fields. Others are ignored.

    Lists become tuples, and dictionaries become records where the field is one. With ``check``, the first
    entry that does not fit its annotation raises :class:`DamagedEntry`.
    """
    values = {}
    for name, hint, required in _fields_of(kind):  # type: ignore[arg-type]
        try:
            if required or name in entries:
                values[name] = _read(hint, entries[name], check)
        except (KeyError, DamagedEntry):
            raise DamagedEntry(name) from None
    return kind(**values)


@cache
def _fields_of(kind: Any) -> list[tuple[str, Any, bool]]:
    """The name and annotation of each field, and whether it lacks a default."""
    hints = get_type_hints(kind, include_extras=True)
    return [(f.name, hints[f.name], f.default is f.default_factory is MISSING) for f in fields(kind)]


def _read(hint: Any, value: Any, check: bool) -> Any:
    origin, parts = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):  # only `X | None` is supported
        return None if value is None and NoneType in parts else _read(parts[0], value, check)
    if origin is tuple and isinstance(value, list):
        return tuple(_read(parts[0], item, check) for item in value)
    if origin is Mapping and isinstance(value, dict):
        return {key: _read(parts[1], item, check) for key, item in value.items()}
    if isinstance(hint, type) and is_dataclass(hint) and isinstance(value, dict):
        return read_record(hint, value, check=check)
    if check and not _fits(hint, value):
        raise DamagedEntry
    return value


def _fits(hint: Any, value: Any) -> bool:
    origin, parts = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return _fits(parts[0], value) and parts[1].low <= value <= parts[1].high
    if origin is Literal:
        return value in parts
    return hint is Any or type(value) in ((int, float) if hint is float else (hint,))
