"""The user's choices on how to read, checked once."""

import io
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mixlane.errors import InputError, argument, number
from mixlane.io.schema.columns import OTHER_ROLES, ROLES
from mixlane.io.schema.units import QUANTITIES, Unit, find_unit, unit_names

HEADINGS = {"compass": "clockwise from north", "math": "anticlockwise from the x axis"}
MAX_RATE = 1000.0


@dataclass
class Options:
    """The keywords of :func:`mixlane.read`."""

    columns: dict[str, str] = field(default_factory=dict)
    units: dict[str, Unit] = field(default_factory=dict)
    heading: str | None = None
    crs: str | None = None
    origin: tuple[float, float] | None = None
    rate: float | None = None
    max_gap: float | None = None
    encoding: str | None = None
    network: str | os.PathLike[str] | None = None
    y_down: bool = False
    all_road_users: bool = False
    trust_input: bool = False
    keep: tuple[str, ...] = ()
    """Further columns to carry along with the fixes."""
    marks: bool = False
    """Whether to record the unused columns that may tell vehicles or recordings apart."""

    def __post_init__(self) -> None:
        if self.heading not in (None, *HEADINGS):
            choices = " or ".join(f"{name} ({sense})" for name, sense in HEADINGS.items())
            raise InputError(f"{argument('heading')} is {self.heading!r}. Give {choices}.")
        if self.rate is not None:
            self.rate = number(argument("rate"), self.rate, 0.001, MAX_RATE)
        if self.max_gap is not None:
            self.max_gap = number(argument("max_gap"), self.max_gap)
        if not isinstance(self.network, str | os.PathLike | None):
            raise InputError(f"{argument('network')} is {self.network!r}. Give the path of a SUMO network.")
        if self.origin is not None:
            self.origin = checked_origin(self.origin)
        if self.encoding is not None:
            try:
                io.TextIOWrapper(io.BytesIO(b"test"), self.encoding, "replace").read()
            except (LookupError, TypeError, ValueError):
                raise InputError(
                    f"{argument('encoding')} is {self.encoding!r}. "
                    "Give the name of a text encoding, as in cp1251."
                ) from None


def checked_origin(origin: Any) -> tuple[float, float]:
    try:
        lat, lon = origin.split(",") if isinstance(origin, str) else origin
    except (TypeError, ValueError):
        raise InputError(
            f"{argument('origin')} is {origin!r}. Give latitude and longitude, as in (48.1, 11.6)."
        ) from None
    latitude = number(f"The latitude of {argument('origin')}", lat, -90, 90)
    return latitude, number(f"The longitude of {argument('origin')}", lon, -180, 180)


def _mapping(name: str, given: Any, keys: tuple[str, ...]) -> dict[str, str]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{name} is {given!r}. Give a mapping with keys among {', '.join(keys)}.")
    for key in given or ():
        if key not in keys:
            raise InputError(f"{name} has the unknown key {key!r}. Give one of {', '.join(keys)}.")
    return {key: "" if value is None else str(value) for key, value in (given or {}).items()}


def checked_columns(given: Any) -> dict[str, str]:
    return _mapping(argument("columns"), given, (*ROLES, *OTHER_ROLES, "geometry"))


def checked_units(given: Any) -> dict[str, Unit]:
    units = {}
    for quantity, text in _mapping(argument("units"), given, QUANTITIES).items():
        if not (found := find_unit(quantity, text)):
            raise InputError(
                f"{argument('units')} has {quantity}={text}. Give one of {unit_names(quantity)}."
            )
        units[quantity] = found
    return units
