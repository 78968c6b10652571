"""The files in a folder, and what their paths say: Hive's ``key=value`` parts, a date, and their names."""

import os
import re
from collections.abc import Sequence
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import unquote

from mixlane.errors import InputError
from mixlane.files import MARKER
from mixlane.io.schema.columns import FILE, FOLDER, PATH_DATE, QUANTITY_OF, Header
from mixlane.io.schema.table import ReadingLog

_NO_DATA = re.compile(
    r"(?i)^[._~]|^(readme|licen[cs]e|thumbs\.db|desktop\.ini)|\.(md|pdf|html?|png|jpe?g|svg|crc|vci|sca)$"
)
_DATE = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_/]?(0[1-9]|1[0-2])[-_/]?([0-3]\d)(?:\d{6})?(?!\d)")


def _in_natural_order(name: str) -> list[Any]:
    return [int(part) if place % 2 else part for place, part in enumerate(re.split("([0-9]+)", name))]


def files_in(folder: str, log: ReadingLog) -> list[str]:
    """Return the files at any depth, without hidden and empty ones, documents, and mixlane's own output."""

    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename}: {error.strerror}. Check the path and its permissions.")

    found = []
    for place, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = [
            name for name in folders if name[0] not in "._" and not Path(place, name, MARKER).exists()
        ]
        found += [str(Path(place, name)) for name in names]
    paths = [
        p
        for p in found
        if not _NO_DATA.search(Path(p).name) and (not Path(p).is_file() or Path(p).stat().st_size)
    ]
    if not paths:
        raise InputError(f"{folder}: this folder holds no files of data. Give one with trajectories.")
    if others := len(found) - len(paths):
        log.note(f"Files in the folder that are hidden, empty or documents, and were not read: {others:,}.")
    return sorted(paths, key=_in_natural_order)


def file_labels(paths: Sequence[str]) -> list[str]:
    """Return the files' stems, or if those collide, their names with enough folders to tell them apart."""
    parts = [Path(path).absolute().parts for path in paths]
    for depth in range(max(map(len, parts), default=1)):
        labels = [
            "/".join(one[-depth:]) if depth else PurePath(one[-1].removesuffix(".gz")).stem for one in parts
        ]
        if len(set(labels)) == len(set(parts)):
            break
    return [label.encode(errors="backslashreplace").decode() for label in labels]


def path_columns(paths: Sequence[str], labels: list[str]) -> dict[str, list[str | None]]:
    """Return further columns by label, each with a value for each file."""
    whole = [Path(path).absolute().as_posix().encode(errors="backslashreplace").decode() for path in paths]
    common = len(os.path.commonprefix(whole).rpartition("/")[0])  # noqa: RUF071
    keys = [dict(re.findall(r"/([^/=]+)=([^/]*)(?=/)", path)) for path in whole]
    columns: dict[str, list[str | None]] = {
        key: [
            None if one.get(key) in (None, "__HIVE_DEFAULT_PARTITION__") else unquote(one[key])
            for one in keys
        ]
        for key in dict.fromkeys(key for one in keys for key in one)
        if not any(Header([key]).usual(role) for role in QUANTITY_OF)  # such as a simulation's speed=50
    }
    dates = [_DATE.findall(path) for path in whole]
    if all(dates) and len({found[-1] for found in dates}) > 1:
        columns[PATH_DATE] = ["-".join(found[-1]) for found in dates]
    if len(set(folders := [path[common + 1 :].rpartition("/")[0] or "." for path in whole])) > 1:
        columns[FOLDER] = [*folders]
    return columns | {FILE: [*labels]}
