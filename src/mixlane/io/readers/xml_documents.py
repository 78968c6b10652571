"""XML, whose root element says which reader it needs."""

import re

from mixlane.errors import InputError
from mixlane.io.parsing.input_file import InputFile
from mixlane.io.parsing.xml import XmlStream
from mixlane.io.readers.gpx import read_gpx
from mixlane.io.readers.sumo import read_sumo_xml
from mixlane.io.schema.table import Table


def recognises(file: InputFile) -> bool:
    return bool(re.match(r"<[?!\w:-]+(\s|>\s*(<|$)|/>)", file.start))


def read(file: InputFile) -> list[Table]:
    document = XmlStream(file.text())
    if document.root == "fcd-export":
        return [read_sumo_xml(document, file.log, persons=file.options.all_road_users)]
    if document.root == "gpx":
        return [read_gpx(document, file.log)]
    raise InputError(
        f"this XML holds <{document.root[:40]}>. Give GPX, or what SUMO writes with --fcd-output."
    )
