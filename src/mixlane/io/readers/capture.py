"""The CAMs in a radio or network capture, as tables in SI units."""

from collections import Counter
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Ints
from mixlane.etsi import geonet
from mixlane.etsi.bits import Cursor, Skip
from mixlane.etsi.cam import UNAVAILABLE, decode_cams
from mixlane.etsi.its_time import FixClock
from mixlane.etsi.link_layers import LinkLayers
from mixlane.etsi.security import signer
from mixlane.io.parsing.input_file import InputFile
from mixlane.io.readers.pcap import is_capture, read_frames
from mixlane.io.schema.columns import Header
from mixlane.io.schema.dialects import Dialect
from mixlane.io.schema.table import Table, frame_batches

_CAPTURE = Dialect("CAM capture", units={"time": "s", "heading": "deg"}, heading="compass")
_LABELS = (
    "time",
    "station",
    "lat",
    "lon",
    "speed",
    "heading",
    "acceleration",
    "length",
    "width",
    "station_type",
)

_STEPS_PER_UNIT = {"lat": 1e7, "lon": 1e7, "speed": 100, "heading": 10, "acceleration": 10}
_SIZE_STEPS_PER_UNIT = {"length": 10.0, "width": 10.0}


def read_cams(
    stream: BinaryIO,
    name: str,
    skipped: Counter[str],
    *,
    marks: bool = False,
    bodies: bool = False,
    clock: FixClock | None = None,
) -> Iterator[pl.DataFrame]:
    """Vehicles' CAMs in capture order, in batches that are never empty. Other frames count in ``skipped``.

    The columns are ``time`` (Unix seconds of the fix), ``station``, ``lat``, ``lon``, ``speed``, ``heading``
    (degrees from true north) and ``acceleration`` (longitudinal), with null for "unavailable".

    ``marks`` adds what else may tell senders apart: ``arrival``, ``station_type``, ``length``, ``width``,
    ``path_points``, ``mac``, ``gn_address``, ``certificate``, ``ip_address`` (hashed) and ``udp_port``.
    ``bodies`` adds only ``station_type``, ``length`` and ``width``.
    """
    clock = clock or FixClock()
    for cursor, arrival, link in read_frames(stream, name, skipped):
        ends = cursor.stop >> 3
        links = LinkLayers(cursor)
        links.open_frames(link)
        fields = open_cams(cursor, links)
        cursor.count_rejected(skipped)
        good = cursor.good
        if not good.any():
            continue
        rows = slice(None) if good.all() else good
        fields = {key: values[rows] for key, values in fields.items()}
        columns = [
            pl.Series("time", clock.resolve(arrival[rows], fields)),
            pl.Series("station", fields["station"]),
            *_measures(fields, _STEPS_PER_UNIT),
        ]
        if marks or bodies:
            columns += [
                pl.Series("station_type", fields["station_type"]),
                *_measures(fields, _SIZE_STEPS_PER_UNIT),
            ]
        if marks:
            ip = pl.DataFrame([links.ip_high[rows], links.ip_low[rows]], orient="col").hash_rows()
            columns += [
                pl.Series("arrival", arrival[rows]),
                pl.Series("path_points", fields["path_points"]),
                pl.Series("mac", links.mac[rows]).replace([-1, 0], None),
                pl.Series("gn_address", fields["gn_address"]).replace(-1, None),
                _certificates(cursor, fields, ends[rows]),
                ip.scatter(np.flatnonzero(links.udp_port[rows] < 0), None).alias("ip_address"),
                pl.Series("udp_port", links.udp_port[rows]).replace(-1, None),
            ]
        yield pl.DataFrame(columns)


def recognises(file: InputFile) -> bool:
    return is_capture(file.head)


def read(file: InputFile) -> list[Table]:
    clock, log = FixClock(), file.log

    def frames() -> Iterator[pl.DataFrame]:
        for frame in read_cams(file.stream, file.name, log.skipped, bodies=True, clock=clock):
            yield frame.select(_LABELS)
        if clock.stuck_cams:
            log.note(f"CAMs whose sender's clock is stuck, timed by their arrival: {clock.stuck_cams:,}.")

    return [Table("", Header(_LABELS, _CAPTURE), frame_batches(frames()))]


def open_cams(cursor: Cursor, links: LinkLayers) -> dict[str, Ints]:
    """The raw fields of the CAM behind each link header. ``cursor.good`` then says which are real."""
    fields = geonet.open_packets(cursor, ~links.bare) | decode_cams(cursor, exact=links.bare)
    # A datagram that only began like a CAM was something else.
    cursor.overrule(links.bare & ~cursor.good & ~cursor.rejected(Skip.ROADSIDE), Skip.OTHER_TRAFFIC)
    return fields


def _measures(fields: dict[str, Ints], steps_per_unit: dict[str, float]) -> list[pl.Series]:
    return [
        pl.Series(
            key, np.where(fields[key] == UNAVAILABLE[key], np.nan, fields[key] / steps), nan_to_null=True
        )
        for key, steps in steps_per_unit.items()
    ]


def _certificates(cursor: Cursor, fields: dict[str, Ints], ends: Ints) -> pl.Series:
    digests = [
        signer(cursor.data[start:end].tobytes(), trailer - start) if start >= 0 else None
        for start, trailer, end in zip(
            fields["envelope"].tolist(), fields["trailer"].tolist(), ends.tolist(), strict=True
        )
    ]
    return pl.Series("certificate", digests, pl.String)
