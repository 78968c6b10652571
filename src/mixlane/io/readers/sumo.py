"""SUMO's floating car data as XML, and the place of its network on the earth."""

import math
import os
from collections.abc import Iterator
from typing import NamedTuple

from mixlane.errors import InputError
from mixlane.io.parsing.source import open_input
from mixlane.io.parsing.text import find_encoding, text_blocks
from mixlane.io.parsing.xml import XmlStream
from mixlane.io.schema.columns import Header
from mixlane.io.schema.dialects import SUMO
from mixlane.io.schema.table import ReadingLog, Table, record_batches
from mixlane.traffic.row_counts import SUMO_PERSON

_LABELS = ("time", "id", "x", "y", "speed", "angle", "acceleration", "z", "type")


def _fixes(document: XmlStream, log: ReadingLog, persons: bool) -> Iterator[dict[str, str]]:
    fixes: list[dict[str, str]] = []
    time = ""

    def open_element(name: str, attributes: dict[str, str]) -> None:
        nonlocal time
        document.depth += 1
        if name == "vehicle":
            attributes["time"] = time
            fixes.append(attributes)
        elif name == "timestep":
            time = attributes.get("time", "")
        elif name in ("person", "container") and persons:  # their ids may be the same as vehicles'
            fixes.append(attributes | {"time": time, "id": f"{name}:{attributes.get('id', '')}"})
        elif name in ("person", "container"):
            log.skipped[SUMO_PERSON] += 1

    def close_element(_: str) -> None:
        document.depth -= 1

    document.parser.StartElementHandler = open_element
    document.parser.EndElementHandler = close_element
    for _ in document.advance():
        yield from fixes
        fixes.clear()


def read_sumo_xml(document: XmlStream, log: ReadingLog, *, persons: bool) -> Table:
    return Table("XML", Header(_LABELS, SUMO), record_batches(_fixes(document, log, persons), _LABELS))


class NetworkLocation(NamedTuple):
    offset: tuple[float, float]
    """What to add to the network's x and y to reach the map's."""
    projection: str | None
    """The map's coordinate system, if the network names one."""


def read_network_location(path: str | os.PathLike[str]) -> NetworkLocation:
    """Read the element ``location`` at the top of a .net.xml file."""
    found: list[dict[str, str]] = []

    def open_element(name: str, attributes: dict[str, str]) -> None:
        if name == "location":
            found.append(attributes)

    with open_input(path) as stream:
        encoding = find_encoding(stream.read(256), None)
        stream.seek(0)
        document = XmlStream(text_blocks(stream, encoding, ReadingLog()))
        document.parser.StartElementHandler = open_element
        for _ in document.advance():
            if found:
                break
    try:
        x, y = map(float, found[0]["netOffset"].split(",")[:2])
    except (IndexError, KeyError, ValueError):
        x = y = math.nan
    if not math.isfinite(x + y):
        raise InputError("there is no location with a netOffset. Give the simulation's .net.xml file.")
    projection = found[0].get("projParameter", "!")
    return NetworkLocation((-x, -y), None if projection in ("!", "-", ".", "") else projection)
