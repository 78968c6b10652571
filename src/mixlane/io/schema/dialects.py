"""The layouts of well-known data sets and tools, recognised by their column names."""

from collections.abc import Mapping, Set
from dataclasses import dataclass, field, replace


@dataclass(frozen=True)
class Dialect:
    """What a format says about its columns, beyond their names."""

    name: str
    marks: str = ""
    """The columns by which it is recognised."""
    names: Mapping[str, str] = field(default_factory=dict)
    """Names that replace the usual ones, by role. ``reuse`` tells apart cars that share an id."""
    units: Mapping[str, str] = field(default_factory=dict)
    heading: str | None = None
    ids_per_file: bool = False
    """Whether each file numbers its vehicles afresh."""
    tentative_ids: bool = False
    """Whether a file with only one id is a vehicle named after the file."""
    y_down: bool = False
    """Whether y grows to the south, as in an image."""
    epoch: float = 0.0
    """The Unix time from which its times count."""
    generic: bool = False
    """Whether its columns are whatever the author chose, so that their contents help to find their roles."""
    may_hold_degrees: bool = False
    """Whether x and y hold metres or degrees under the same names."""
    on_network: bool = False
    """Whether it comes from a simulator's road network, which has its own offset and its own north."""
    wide: bool = False
    """Whether a row of the file holds several fixes, so that a fix's number is not that of its row."""
    fixed_units: bool = False
    """Whether a standard fixes its units, so that no motion can put them in doubt."""
    valid: str = ""
    """The only value of its column ``valid`` that marks a fix."""
    resends: bool = False
    """Whether a state is logged without a pseudonym when it is measured, and with one when it is sent."""


GENERAL = Dialect("table", generic=True)
SUMO = Dialect(
    "SUMO",
    "time id x y angle type speed pos",
    {"time": "timesteptime time", "heading": "angle", "class": "type", "lane": "lane", "edge": "edge"},
    heading="compass",
    may_hold_degrees=True,
    on_network=True,
)


def _sumo_table(element: str) -> Dialect:
    """Return SUMO's layout for a table that begins with ``element``, which then names all columns."""
    attributes = {"vehicle": "id", "heading": "angle", "class": "type"}
    names = {
        role: f"{element}{attributes.get(role, role)} {attributes.get(role, role)}"
        for role in ("vehicle", "x", "y", "z", "heading", "speed", "acceleration", "class", "lane", "edge")
    }
    marks = f"timesteptime {element}id {element}x {element}y"
    return replace(SUMO, marks=marks, names={**SUMO.names, **names})


NGSIM = Dialect(
    "NGSIM",
    "vehicleid globaltime vvel",
    {
        "time": "globaltime",
        "x": "globalx localx",
        "y": "globaly localy",
        "speed": "vvel",
        "acceleration": "vacc",
        "heading": "",
        "reuse": "totalframes vlength vwidth",
    },
    {"time": "ms", "position": "ft", "speed": "ft/s", "acceleration": "ft/s2", "size": "ft"},
    ids_per_file=True,
)
_HIGHD = Dialect(
    "highD",
    # Its width and height are the sides of a box in the image, and x and y are that box's top left corner.
    names={"x_extent": "width", "y_extent": "height", "length": "width", "width": "height"},
    units={"time": "25fps"},
    ids_per_file=True,
    y_down=True,
)
_DIALECTS = (
    *map(_sumo_table, ("vehicle", "person", "container")),
    SUMO,
    NGSIM,
    Dialect(
        "Songdo", "vehicleid orthox localx latitude vehiclespeed", units={"speed": "km/h"}, ids_per_file=True
    ),
    *(
        replace(_HIGHD, marks=f"frame id x y width height {mark}")
        for mark in ("xvelocity", "xacceleration", "laneid", "precedingid", "frontsightdistance")
    ),
    Dialect(
        "OwnTracks",
        "type tst lat lon",
        {"time": "tst", "vehicle": "topic tid", "valid": "type", "class": ""},
        {"speed": "km/h"},
        "compass",
        tentative_ids=True,
        generic=True,
        valid="location",
    ),
    Dialect("inD", "recordingid trackid frame xcenter", {}, {"time": "25fps"}, "math", ids_per_file=True),
    Dialect("INTERACTION", "trackid frameid timestampms agenttype", heading="math", ids_per_file=True),
    Dialect(
        "Argoverse 2",
        "trackid objecttype timestep positionx scenarioid",
        units={"time": "10fps", "heading": "rad"},
        heading="math",
        ids_per_file=True,
    ),
    Dialect(
        "Safety Pilot BSM",
        "rxdevice txdevice gentime latitude",
        # Its Ax and Ay lie along and across the vehicle.
        {
            "time": "gentime",
            "vehicle": "txdevice",
            "pseudonym": "txrandom",
            "acceleration": "ax",
            "ax": "",
            "ay": "",
            "z": "",
        },
        {"time": "us", "heading": "deg"},
        "compass",
        epoch=1_072_915_200.0,
    ),
)


def find_dialect(names: Set[str]) -> Dialect:
    """The layout that has these column names, given in lower case and without punctuation."""
    return next((dialect for dialect in _DIALECTS if names >= set(dialect.marks.split())), GENERAL)
