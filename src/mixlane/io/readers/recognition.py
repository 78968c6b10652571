"""Telling from a file's content which reader it needs."""

import contextlib
import itertools
import re
import shutil
import tempfile
from collections.abc import Iterator
from typing import BinaryIO

from mixlane.errors import InputError
from mixlane.files import writing_temporary_files
from mixlane.io.options import Options
from mixlane.io.parsing.json_records import json_records
from mixlane.io.parsing.source import is_packed
from mixlane.io.parsing.text import find_encoding, text_blocks
from mixlane.io.parsing.xml import XmlStream
from mixlane.io.readers.bsm import as_bsm, core_data, read_bsm_json
from mixlane.io.readers.geolife import is_geolife, read_geolife
from mixlane.io.readers.geometry import with_points
from mixlane.io.readers.gpx import read_gpx
from mixlane.io.readers.nmea import holds_sentences, is_nmea, read_nmea, text_between_binary
from mixlane.io.readers.ns2 import is_ns2, read_ns2
from mixlane.io.readers.openacc import one_row_per_car
from mixlane.io.readers.parquet import read_parquet
from mixlane.io.readers.pcap import is_capture
from mixlane.io.readers.pneuma import is_pneuma, read_pneuma
from mixlane.io.readers.sumo import read_sumo_xml
from mixlane.io.readers.table import FORMATS, ReadingLog, Table
from mixlane.io.readers.tshark import as_cam_fields, as_tshark_fields
from mixlane.io.readers.veremi import is_veremi, read_veremi

_HEAD_BYTES = 1 << 13
_SEARCHED_BYTES = 4 << 20
"""How far into another log to look for NMEA sentences."""
_SEARCHED_RECORDS = 1000
_AS_TABLE = "Export its trajectories as CSV or Parquet."
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old or a locked Excel workbook. Save it as xlsx or CSV, with no password.",
    rb"%PDF-": f"a PDF document. Give {FORMATS}.",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": f"an image. Give {FORMATS}.",
    rb"SQLite format 3\0": f"an SQLite database or a GeoPackage. {_AS_TABLE}",
    rb"\0\0\x27\x0a\0{20}": f"a shapefile. {_AS_TABLE}",
    rb"\x89HDF|MATLAB \d": f"an HDF5 or MATLAB file. {_AS_TABLE}",
    rb"#ROSBAG|\x89MCAP": f"a ROS recording. {_AS_TABLE}",
    rb"ARROW1|FEA1": f"an Arrow or Feather file. {_AS_TABLE}",
    rb"\x93NUMPY|\x80[\x02-\x05][\x95c}\]]": f"a NumPy or pickle file. {_AS_TABLE}",
    rb".{8}\.FIT": "a Garmin FIT file. Convert it to GPX.",
    rb".{257}ustar[ \0]": "a tar archive. Unpack it.",
    rb"version https://git-lfs": "a Git LFS pointer in place of the data. Fetch that with git lfs pull.",
    rb"version [23]\r?\nrun ": f"a result file of OMNeT++. {_AS_TABLE}",
}


def _read_xml(document: XmlStream, options: Options, log: ReadingLog) -> Table:
    if document.root == "fcd-export":
        return read_sumo_xml(document, log, persons=options.all_road_users)
    if document.root == "gpx":
        return read_gpx(document, log)
    raise InputError(
        f"this XML holds <{document.root[:40]}>. Give GPX, or what SUMO writes with --fcd-output."
    )


def _read_json(text: Iterator[str], name: str, log: ReadingLog) -> Table:
    records, seen = json_records(text, log), []
    for record in itertools.islice(records, _SEARCHED_RECORDS):
        seen.append(record)
        if is_veremi(record):
            return read_veremi(itertools.chain(seen, records), name, log)
        if core_data(record):
            return read_bsm_json(itertools.chain(seen, records), log)
    raise InputError(
        "the format is not one that can be read: this JSON holds neither VeReMi records nor BSMs. "
        f"{_AS_TABLE}"
    )


def _read_text(stream: BinaryIO, name: str, head: bytes, options: Options, log: ReadingLog) -> Table:
    encoding = find_encoding(head, options.encoding)
    start = head.decode(encoding, "replace").lstrip().replace("\r\n", "\n").replace("\r", "\n")
    text = text_blocks(stream, encoding, log)
    if not start and len(head) < _HEAD_BYTES:
        raise InputError("the file is empty. Give a file with trajectories.")
    if head.startswith(b"\xb5b"):
        raise InputError("this is a u-blox log without NMEA sentences. Convert it to NMEA, GPX or CSV.")
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", start)) > len(start) / 20:
        raise InputError(f"the format is not one that can be read. Give {FORMATS}.")
    if re.match(r"<[?!\w:-]+(\s|>\s*(<|$)|/>)", start):
        return _read_xml(XmlStream(text), options, log)
    if is_nmea(start):
        return read_nmea(text, log)
    if re.match(r"\{|\[\s*(\{|\[|\]|$)|(.*\n){1,2}\{\s*\x22", start):
        if re.search(r'"type"\s*:\s*"Feature', start):
            raise InputError(f"the format is not one that can be read: this is GeoJSON. {_AS_TABLE}")
        return _read_json(text, name, log)
    if is_geolife(start):
        return read_geolife(text, log)
    if is_pneuma(start):
        return read_pneuma(text, start, log)
    if is_ns2(start):
        return read_ns2(text, options.rate, log)
    from mixlane.io.readers.delimited import read_delimited

    return read_delimited(text, options.columns, log)


def _read_text_or_nmea(stream: BinaryIO, name: str, head: bytes, options: Options, log: ReadingLog) -> Table:
    """A file that is no other format, and no table of positions, may be a log with NMEA sentences in it."""
    table: Table | InputError
    try:
        table = _read_text(stream, name, head, options, log)
        if (
            table.header.dialect.name != "table"
            or table.header.score(options.columns) >= 3
            or options.columns
        ):
            return table
    except InputError as error:
        table = error
    position = stream.tell()
    stream.seek(0)
    searched, encoding = stream.read(_SEARCHED_BYTES), find_encoding(head, options.encoding)
    is_wide = encoding.startswith(("utf-16", "utf-32")) and not holds_sentences(searched)
    if holds_sentences(
        searched.decode(encoding, "replace").encode(errors="replace") if is_wide else searched
    ):
        stream.seek(0)
        log.notes.clear()
        log.skipped.clear()
        return read_nmea(text_blocks(stream, encoding, log) if is_wide else text_between_binary(stream), log)
    if isinstance(table, InputError):
        raise table
    stream.seek(position)
    return table


def with_known_layout(table: Table, options: Options, log: ReadingLog) -> Table:
    """The table with one row per fix and plain columns, if its own layout is another."""
    table = as_tshark_fields(as_bsm(one_row_per_car(table), options), log)
    return with_points(as_cam_fields(table, options), options.columns)


@contextlib.contextmanager
def open_tables(stream: BinaryIO, name: str, options: Options, log: ReadingLog) -> Iterator[list[Table]]:
    """The tables in a stream of :func:`open_input`. A reader's libraries load only if it is needed."""
    head = stream.read(_HEAD_BYTES)
    stream.seek(0)
    for signature, description in _OTHER_FORMATS.items():
        if re.match(signature, head, re.DOTALL):
            raise InputError(f"this is {description}")
    if head.startswith(b"PAR1") and is_packed(stream):
        with writing_temporary_files(), tempfile.TemporaryFile() as unpacked:
            shutil.copyfileobj(stream, unpacked)
            yield [read_parquet(unpacked)]
    elif head.startswith(b"PAR1"):
        yield [read_parquet(stream)]
    elif head.startswith(b"PK\x03\x04"):
        from mixlane.io.readers.workbook import read_workbook

        yield read_workbook(stream, options.columns, log)
    elif is_capture(head):
        from mixlane.io.readers.capture import read_capture

        yield [read_capture(stream, name, log)]
    else:
        yield [_read_text_or_nmea(stream, name, head, options, log)]
