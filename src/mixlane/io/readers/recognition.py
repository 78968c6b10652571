"""Telling from a file's content which reader it needs."""

import functools
import importlib
import re

from mixlane.errors import InputError
from mixlane.io.parsing.input_file import HEAD_BYTES, InputFile
from mixlane.io.readers.bsm import as_bsm
from mixlane.io.readers.geometry import with_points
from mixlane.io.readers.nested import one_row_per_point, without_structs
from mixlane.io.readers.nmea import read_within_other_log
from mixlane.io.readers.openacc import one_row_per_car
from mixlane.io.readers.tshark import as_cam_fields, as_tshark_fields
from mixlane.io.schema.columns import Header
from mixlane.io.schema.options import Options
from mixlane.io.schema.table import FORMATS, ReadingLog, Table

BINARY_READERS = ("parquet", "capture", "workbook")
TEXT_READERS = ("xml_documents", "nmea", "omnet", "json_documents", "geolife", "pneuma", "ns2", "delimited")
"""The modules of this package that are asked in turn. Each is imported only when its turn comes."""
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
}


def _read_with(readers: tuple[str, ...], file: InputFile) -> list[Table]:
    modules = (importlib.import_module(f"{__package__}.{name}") for name in readers)
    return next((module.read(file) for module in modules if module.recognises(file)), [])


def _read_text(file: InputFile) -> list[Table]:
    if not file.start and len(file.head) < HEAD_BYTES:
        raise InputError("the file is empty. Give a file with trajectories.")
    if file.head.startswith(b"\xb5b"):
        raise InputError("this is a u-blox log without NMEA sentences. Convert it to NMEA, GPX or CSV.")
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", file.start)) > len(file.start) / 20:
        raise InputError(f"the format is not one that can be read. Give {FORMATS}.")
    return _read_with(TEXT_READERS, file)


@functools.lru_cache(16)
def _names_fixes(labels: tuple[str, ...]) -> bool:
    return Header(labels).score({}) >= 3


def read_tables(file: InputFile) -> list[Table]:
    """Return the file's tables. If it is no known format and no table of positions, look for NMEA in it."""
    for signature, description in _OTHER_FORMATS.items():
        if re.match(signature, file.head, re.DOTALL):
            raise InputError(f"this is {description}")
    if tables := _read_with(BINARY_READERS, file):
        return tables
    refusal = None
    try:
        header = (tables := _read_text(file))[0].header
        if not header.dialect.generic or file.options.columns or _names_fixes(tuple(header.labels)):
            return tables
    except InputError as error:
        refusal = error
    if sentences := read_within_other_log(file):
        file.log.notes.clear()
        file.log.skipped.clear()
    elif refusal:
        raise refusal
    return sentences or tables


def with_known_layout(table: Table, options: Options, log: ReadingLog) -> Table:
    """Return the table with one row per fix and plain columns, if its own layout is another."""
    table = as_tshark_fields(as_bsm(one_row_per_car(without_structs(table)), options), log)
    return with_points(one_row_per_point(as_cam_fields(table, options), options), options.columns, log)
