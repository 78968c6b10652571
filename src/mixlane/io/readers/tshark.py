"""CAMs as ``tshark -T fields -E header=y`` exports them, in ETSI's whole numbers."""

import re
from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from mixlane.io.parsing.ids import text_or_blank
from mixlane.io.parsing.numbers import are_tenths_of_microdegrees
from mixlane.io.schema.columns import Header, plain
from mixlane.io.schema.dialects import GENERAL, Dialect
from mixlane.io.schema.options import Options
from mixlane.io.schema.table import Batches, ReadingLog, Table

_FIELDS = {
    "time": "frametimeepoch frametimeutc frametime frametimerelative wscoltime generationdeltatime",
    "vehicle": "stationid geonwsrcposaddr geonwsrcposaddrmid",
    "lat": "latitude geonwsrcposlat",
    "lon": "longitude geonwsrcposlong",
    "speed": "speedvalue geonwsrcposspeed",
    "heading": "headingvalue geonwsrcposhdg",
    "acceleration": "longitudinalaccelerationvalue",
    "length": "vehiclelengthvalue",
    "width": "vehiclewidth",
    "class": "stationtype",
}
_UNITS = {
    "position": "1e-7deg",
    "speed": "cm/s",
    "heading": "0.1deg",
    "acceleration": "0.1m/s2",
    "size": "0.1m",
}
_TSHARK = Dialect("tshark fields", names=_FIELDS, units=_UNITS, heading="compass")
_MESSAGE_ID, _CAM = "messageid", "2"


def as_cam_fields(table: Table, options: Options) -> Table:
    """The table in ETSI's units if it has a CAM's own field names and whole numbers."""
    names = [plain(label[:200]) for label in table.header.labels]
    is_cam = {"stationid", "latitude", "longitude"} <= set(names) and {"speedvalue", "headingvalue"} & set(
        names
    )
    if not is_cam or table.header.dialect is not GENERAL or "position" in options.units:
        return table
    cells = table.preview()
    if not cells or not are_tenths_of_microdegrees(cells[names.index("latitude")]):
        return table
    fields = {role: field for role, field in _FIELDS.items() if role != "time"}
    return replace(
        table, header=Header(table.header.labels, replace(_TSHARK, name="CAM fields", names=fields))
    )


def _field(label: str) -> str:
    """The name of a known field without its protocol, which differs between versions of the CAM."""
    name = re.sub("^(its|cam)(v1)?", "", plain(label[:200]))
    has_protocol = name != plain(label[:200]) or name.startswith(("frame", "geonw", "wscol"))
    return name if has_protocol and name in (*" ".join(_FIELDS.values()).split(), _MESSAGE_ID) else ""


def as_tshark_fields(table: Table, log: ReadingLog) -> Table:
    """The table in ETSI's units if tshark wrote it, or else as it is."""
    names = [_field(label) for label in table.header.labels]
    latitudes = [index for index, name in enumerate(names) if name in _FIELDS["lat"].split()]
    if table.header.dialect is not GENERAL or not latitudes or not (preview := table.preview()):
        return table
    written = pl.concat(text_or_blank(preview[index]) for index in latitudes)
    # A spreadsheet writes 481,000,000, which is one number and not three occurrences.
    grouped = bool(written.str.contains(r"^-?\d{1,3}(,\d{3}){2,}$").any())
    if written.str.contains(r"\.\d*[1-9]").any():  # decoded already, as in a camera's cam_latitude
        return table
    # Each field is read from all the columns that hold it, and labelled at the first of them.
    versions = {name: [index for index, other in enumerate(names) if other == name] for name in names if name}
    labels = [
        (name if versions[name][0] == index else "") if name else label
        for index, (label, name) in enumerate(zip(table.header.labels, names, strict=True))
    ]
    message_id = versions.get(_MESSAGE_ID, [])[:1]

    def joined(name: str, cells: list[pl.Series]) -> pl.Series:
        column = pl.select(pl.coalesce(pl.lit(text_or_blank(version)) for version in cells)).to_series()
        if not name or name.startswith("frame"):
            return column
        # tshark lists a field that a frame has several times with commas. The sender's own comes first.
        return column.str.replace_all(",", "") if grouped else column.str.replace(",.*", "")

    def batches(indices: Sequence[int]) -> Batches:
        groups = [versions.get(names[index], [index]) for index in (*indices, *message_id)]
        for batch in table.batches([index for group in groups for index in group]):
            cells = iter(batch)
            columns = [joined(names[group[0]], [next(cells) for _ in group]) for group in groups]
            if message_id:
                is_cam = columns.pop().fill_null(_CAM) == _CAM
                log.skipped["other V2X message, not a CAM"] += int((~is_cam).sum())
                columns = [column.filter(is_cam) for column in columns]
            yield columns

    return Table(table.container, Header(labels, _TSHARK), batches)
