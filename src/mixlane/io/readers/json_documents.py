"""JSON, whose first records say which reader it needs."""

import itertools
import re

from mixlane.errors import InputError
from mixlane.io.parsing.input_file import InputFile
from mixlane.io.parsing.json_records import json_records
from mixlane.io.readers.bsm import core_data, read_bsm_json
from mixlane.io.readers.veremi import is_veremi, read_veremi
from mixlane.io.schema.table import Table

_SEARCHED_RECORDS = 1000


def recognises(file: InputFile) -> bool:
    return bool(re.match(r"\{|\[\s*(\{|\[|\]|$)|(.*\n){1,2}\{\s*\x22", file.start))


def read(file: InputFile) -> list[Table]:
    cause = "this JSON holds neither VeReMi records nor BSMs"
    if re.search(r'"type"\s*:\s*"Feature', file.start):
        cause = "this is GeoJSON"
    else:
        records, seen = json_records(file.text(), file.log), []
        for record in itertools.islice(records, _SEARCHED_RECORDS):
            seen.append(record)
            if is_veremi(record):
                return [read_veremi(itertools.chain(seen, records), file.name, file.log)]
            if core_data(record):
                return [read_bsm_json(itertools.chain(seen, records), file.log)]
    raise InputError(
        f"the format is not one that can be read: {cause}. Export its trajectories as CSV or Parquet."
    )
