"""Which column names the vehicle: the one under which the rows move as vehicles do."""

import re
from dataclasses import replace

from mixlane.io.infer.preview import Grouping, Preview
from mixlane.io.infer.starts import DATE, DAY_NAME
from mixlane.io.schema.columns import FILE, FOLDER, InputColumn, plain
from mixlane.io.schema.table import ReadingLog

_VEHICLE = (
    "vehicle|veh|car|truck|bus|tram|van|cab|taxi|obu|driver|device|unit|asset|tracker|fleet|fahrzeug|"
    "vehicule|vehiculo|imei|plate|licenseplate|licenceplate|registration|vin"
)
_TRIP = "trip|journey|ride|trajectory|traj|session|fahrt"
_OWNER = (
    f"{_VEHICLE}|{_TRIP}|sender|transmitter|tx|source|src|node|user|probe|agent|actor|object|obj|entity|"
    "participant|station|track|mac|macaddress|serial"
)
_ID_WORD = "id|uid|uuid|no|nr|num|number|name|key|code|hash|ref|token|label"
_POSSIBLE_ID = re.compile(rf"(?:{_OWNER})+(?:{_ID_WORD})|(?:id)?(?:{_OWNER})")
_RARELY_AN_ID = ("source", "src", "unit", "fleet")
"""On their own, these more often name the kind of fix, a unit of measure, or a group of vehicles."""
_BARE_NAMES = ("id", "uid")


def _last_name(column: InputColumn) -> str:
    """Return the name of a nested column without the parts that lead to it."""
    parts = [plain(part) for part in column.label.split(".")]
    endings = ("".join(parts[-size:]) for size in (2, 1))
    return next(filter(_POSSIBLE_ID.fullmatch, endings), column.name)


def what_ids_name(column: InputColumn) -> str:
    """Say whether a column's name shows ids of ``vehicles`` or of ``trips``, or leaves that ``unknown``."""
    for kind, words in ("trips", _TRIP), ("vehicles", _VEHICLE):
        if re.search(rf"(?:{words})(?:{_ID_WORD})?$", _last_name(column)):
            return kind
    return "unknown"


def _better_than(
    named: InputColumn, likely: list[InputColumn], spare: list[InputColumn], preview: Preview
) -> InputColumn | None:
    """Find a vehicle's id beside a trip's, or a true id beside a bare one that only ranks the rows."""
    if named.name not in _BARE_NAMES and what_ids_name(named) != "trips" and named.name != "trackid":
        return None
    own, steps = preview.text(named.index), len(preview.steps(named.index))
    for column in dict.fromkeys([*likely, *(spare if named.name in _BARE_NAMES else ())]):
        ids = preview.text(column.index)
        if ids.count() < own.count() or not preview.holds_labels(column.index):
            continue
        if (
            len(found := preview.steps(column.index)) < steps / 2
            or preview.grouping(column.index) is not Grouping.TRACKS
        ):
            continue
        clashes = found.filter((found["time"] == 0) & ((found["x"] != 0) | (found["y"] != 0)))
        if len(clashes) > len(found) / 100:
            continue
        rough, other = preview.roughness(named.index), preview.roughness(column.index)
        if other < rough / 2 and own.n_unique() < (own + " " + ids).n_unique() > ids.n_unique():
            return column
        if (
            what_ids_name(column) == "vehicles"
            and column in likely
            and other <= 2 * rough + 1e-3 * preview.longest_step(named.index)
        ):
            return column
    return None


def _folder_of_a_vehicle(preview: Preview) -> InputColumn | None:
    """For files without ids, find folders that are named for vehicles, or whose files join up."""
    folder, file = preview.from_path(FOLDER), preview.from_path(FILE)
    if not (folder and file) or preview.share(folder.index, DATE.strip("^$")):
        return None
    if preview.grouping(folder.index) is not Grouping.TRACKS:
        return None
    joined, apart = (preview.steps(column.index)["time"].to_numpy() for column in (folder, file))
    unbroken = (joined <= apart.max(initial=0)).sum() - len(apart) > (len(joined) - len(apart)) / 2
    named = preview.share(folder.index, rf"(?i)(^|/)(?:{_VEHICLE})[^a-z/][^/]*$") == 1
    return folder if named or unbroken else None


def find_vehicle(preview: Preview, named: InputColumn | None, log: ReadingLog) -> InputColumn | None:
    """Return the first likely column under which the rows form tracks. ``named`` is the best by name."""
    spare = [replace(column, tentative=True) for column in preview.unused("vehicle")]
    spare = [column for column in spare if not DAY_NAME.search(column.name)]
    likely = [
        column for column in preview.header.usual("vehicle") if not named or column.index != named.index
    ]
    likely += [c for c in spare if _POSSIBLE_ID.fullmatch(_last_name(c)) and c.name not in _RARELY_AN_ID]
    likely.sort(key=lambda column: what_ids_name(column) == "trips")
    has_files = preview.from_path(FILE) is not None
    if not (spare or (named and named.name == "id") or (has_files and not named)) or not preview.cells:
        return named
    if has_files:  # a doubtful column with one value says less than the files do
        likely = [c for c in likely if not c.tentative or preview.text(c.index).n_unique() > 1]
    as_named = preview.grouping(named.index if named else None)
    row_numbers = bool(named and as_named is Grouping.LONE_ROWS and preview.numbers_the_rows(named.index))
    fresh_ids = as_named is Grouping.LONE_ROWS and not (row_numbers or (named and named.name in _BARE_NAMES))
    if (
        named
        and as_named is not Grouping.LONE_ROWS
        and (better := _better_than(named, likely, spare, preview))
    ):
        log.note(
            f"The column {better.label!r} was taken as the vehicle, since its ids last longer than those of "
            f"{named.label!r}. For that one, give --columns vehicle={named.word}."
        )
        return replace(better, tentative=False)
    if named and (as_named is Grouping.TRACKS or fresh_ids):
        return named
    for column in likely:
        if preview.grouping(column.index) is Grouping.TRACKS:
            if named:
                log.note(
                    f"The column {column.label!r} was taken as the vehicle, "
                    f"since {named.label!r} gives no tracks."
                )
            return column
    if named and not (as_named is Grouping.LONE_ROWS and named.name == "id"):
        return named
    as_one = preview.grouping(None)
    for column in spare:
        if preview.text(column.index).drop_nulls().n_unique() < 2 or not preview.holds_labels(column.index):
            continue
        explains_leaps = re.search(f"({_ID_WORD}|{_OWNER})$", column.name) and (
            preview.longest_step(None) > 10 * preview.longest_step(column.index) > 0
        )
        if preview.grouping(column.index) is Grouping.TRACKS and (
            as_one is not Grouping.TRACKS or explains_leaps
        ):
            log.note(
                f"The column {column.label!r} tells the vehicles apart, and was taken as their id. "
                "For another, give --columns vehicle=NAME."
            )
            return column
    steps = preview.steps(None)
    if named and as_one is Grouping.TRACKS and len(steps) >= 10 and (steps["time"] > 0).all():
        log.note(f"The column {named.label!r} only numbers the rows, and was not taken as the vehicle.")
        return None
    return named or next(iter(likely), None) or _folder_of_a_vehicle(preview)
