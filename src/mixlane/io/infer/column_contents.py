"""Which column plays which role where the names do not settle it, to judge by the first rows."""

import re
from collections.abc import Mapping

import numpy as np
import polars as pl

from mixlane.io.infer.clocks import DAY_S
from mixlane.io.infer.preview import Preview
from mixlane.io.infer.road_users import names_road_users
from mixlane.io.infer.starts import DATE, DAY_NAME, START_NAME
from mixlane.io.infer.vehicle_ids import find_vehicle, what_ids_name
from mixlane.io.parsing.times import unix_seconds
from mixlane.io.schema.columns import FILE, FOLDER, PATH_DATE, InputColumn, plain
from mixlane.io.schema.table import ReadingLog, Table

_SIDES = {"lat": ("n", "north", "s", "south"), "lon": ("e", "east", "w", "west")}
_SIDE_NAMES = {"lat": r"^ns|ns$|northsouth|^lat|lat.*ref", "lon": r"^ew|ew$|eastwest|^lo?ng?|lon.*ref"}
_STAMP = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d"
_CLOCK = r"^\d\d?:\d\d:\d\d"
_TIME_NAME = re.compile("time|stamp|date|zeit|epoch|utc|at$|ts$")
_OWN_TIME = re.compile(
    "fix|gps|gnss|device|position|location|vehicle|measur|observ|sampl|captur|record|event"
)
_RELATIVE_TIMES = (
    "elapsed elapsedseconds elapsedmillis offset timeoffset reltime relativetime timerel trel timesincestart "
    "secondssincestart sincestart secondsofday secofday secondofday timeofday tod sod secondssincemidnight "
    "secondsaftermidnight clock uptime ticks uhrzeit "
    "millis milliseconds msec microseconds ms micros sec secs daysec dt"
)
_OTHER_DATES = re.compile(
    "birth|export|regist|install|updat|modif|expir|load|ingest|process|manufact|holiday|^is|^end|end(date|time)"
)
_FLAG = re.compile(
    "(is|has)?(gps|gnss|fix|pos|position|location|loc|signal)*"
    "(valid|validity|ok|fix|lock|(?<=[xsn])status|(?<=[xs])quality|(?P<against>invalid|stale|held|outdated|frozen|lost))"
    "(flag|status|quality|type|gps|fix|position)?"
)
_NO, _YES = (
    r"(?i)^(f|false|0|0\.0|no?|v|void|invalid|no.?fix|none|bad|stale|lost|falsch)$",
    r"(?i)^(t|true|1|1\.0|y|yes|wahr)$",
)


def flagged_invalid(cells: pl.Series, column: InputColumn, only: str = "") -> pl.Series:
    """Mark the rows that the column ``valid`` gives as no fix. With ``only``, any other value does that."""
    text = cells.cast(pl.String).str.strip_chars()
    flag = _FLAG.fullmatch(plain(column.label.rpartition(".")[2]))
    return (text != only if only else text.str.contains(_YES if flag and flag["against"] else _NO)).fill_null(
        False
    )


def _find_flag(preview: Preview) -> InputColumn | None:
    """Find a column that says whether a fix is valid. One that is never set says nothing."""
    for column in preview.unused():
        name, cells = plain(column.label.rpartition(".")[2]), preview.text(column.index)
        as_in_nmea = name.endswith("status") and preview.share(column.index, "^[AV]$") == 1
        if (
            (as_in_nmea or _FLAG.fullmatch(name))
            and cells.n_unique() <= 8
            and not flagged_invalid(cells, column).all()
        ):
            return column
    return None


def _find_time(preview: Preview, named: InputColumn | None) -> dict[str, InputColumn]:
    """Find the time where no label is a usual one, or where the ``named`` one only holds a date."""
    if named and not (named.name == "date" and preview.cells and preview.share(named.index, DATE) > 0.5):
        return {}
    header, names, unused = preview.header, _RELATIVE_TIMES.split(), preview.unused("time")
    stamped = [column for column in unused if preview.share(column.index, _STAMP) > 0.5]
    own = [column for column in stamped if not START_NAME.search(column.name)]
    found = [
        *header.fallback("time"),
        *(own if len(own) == 1 else ()),
        *header.ending_in("time", ["time", "timestamp", "ts", "datetime", "seconds"], words=True),
        *header.called("time", names),
        *header.ending_in("time", names[: names.index("ms")], words=True),
        *(column for column in unused if preview.share(column.index, _CLOCK) > 0.5),
        *(own or stamped),
        *(c for c in unused if c.name.isdecimal() and unix_seconds(preview.cells[c.index]) is not None),
    ]
    return ({"date": named} if named else {}) | {"time": found[0]} if found else {}


def _find_start(preview: Preview) -> dict[str, InputColumn]:
    """Find what times without a date count from: a trip's start, a date, or a day's number or name."""
    filled = [column for column in preview.unused("time") if preview.share(column.index, ".") > 0.9]
    columns = {plain(c.label.rpartition(".")[2]): c for c in filled if not _OTHER_DATES.search(c.name)}

    def holding(pattern: str) -> list[InputColumn]:
        return [column for column in columns.values() if preview.share(column.index, pattern) > 0.9]

    starts = [column for column in holding(r"^\d") if START_NAME.search(column.name)]
    dates = [c for c in holding(DATE[:-1] + "([T ]00:00[:0.Z+]*)?$") if not re.search("(?<!date)id$", c.name)]
    days = [column for column in columns.values() if DAY_NAME.search(column.name)]
    if not (starts or dates) and {"month", "day"} <= columns.keys():
        return {"date": columns["day"]} | {
            part: columns[part] for part in ("month", "year") if part in columns
        }
    moments = [column for column in starts if unix_seconds(preview.cells[column.index]) is not None]
    moments += [column for column in holding(_STAMP) if preview.restarts_with(column.index)]
    found = [*moments, *(c for c in dates if c in days), *dates, preview.from_path(PATH_DATE), *starts, *days]
    roles = next(({"date": column} for column in found if column), {})
    clocks = [column for column in holding(_CLOCK) if column in starts and [column] != [*roles.values()]]
    return roles | ({"start clock": clocks[0]} if clocks and roles["date"] not in moments else {})


def _find_own_time(preview: Preview, time: InputColumn, vehicle: int | None, log: ReadingLog) -> InputColumn:
    """Among several full times of a row, return the one at which its position was measured."""
    others = [
        column
        for column in preview.unused("time")
        if _TIME_NAME.search(plain(column.label)) or preview.share(column.index, _STAMP) > 0.5
    ]
    if not others or (first := unix_seconds(preview.cells[time.index])) is None:
        return time

    def cost(column: InputColumn) -> float:
        seconds = unix_seconds(preview.cells[column.index])
        if seconds is None or not (np.abs(seconds - first) < DAY_S).mean() >= 0.9 * np.isfinite(first).mean():
            return np.inf
        rough = preview.roughness(vehicle, pl.Series(seconds, nan_to_null=True)) + 1e-3 * scale
        return rough * (0.8 if _OWN_TIME.search(plain(column.label)) else 1 if column == time else 2)

    scale = preview.longest_step(vehicle) / max(np.nanmax(first) - np.nanmin(first), 1)
    best = min([time, *others], key=cost)
    if best != time:
        log.note(
            f"The column {best.label!r} was taken as the time of the fix. "
            f"For {time.label!r}, give --columns time={time.word}."
        )
    return best


def _find_sides(preview: Preview) -> dict[str, InputColumn]:
    """Columns of N or S and of E or W. One alone counts only if its name says that it is a hemisphere."""
    found = {}
    for axis, sides in _SIDES.items():
        for column in preview.unused():
            values = preview.text(column.index).drop_nulls().str.to_lowercase()
            if "hemi" in column.name:  # both in one cell, as in SW
                values = values.str.extract(
                    "^[ns]?[ /]?([ew])$" if axis == "lon" else "^([ns])[ /]?[ew]?$"
                ).fill_null(values)
            if values.is_in(sides).sum() > 0.9 * len(values) and (
                axis not in found or re.search(_SIDE_NAMES[axis], column.name)
            ):
                found[axis] = column
    return {
        f"{axis}_side": column
        for axis, column in found.items()
        if len(found) == 2 or re.search(_SIDE_NAMES[axis] + "|hemi", column.name)
    }


def _find_class(preview: Preview) -> InputColumn | None:
    """The column that names classes of road user, which may stand beside one that only numbers them."""
    named = [column.index for column in preview.header.usual("class")]
    for column in sorted(preview.unused(), key=lambda column: column.index not in named):
        # The class of the vehicle ahead, or of the road, says nothing about this row.
        of_another = re.search("lead|preced|follow|front|target|other|ego|road(?!user)|lane|way", column.name)
        if not of_another and names_road_users(preview.text(column.index)):
            return column
    return None


def choose_columns(
    table: Table, chosen: Mapping[str, str], log: ReadingLog
) -> tuple[dict[str, InputColumn], list[InputColumn]]:
    """Return the column of each role: the user's choice, or else by name, or else by content.

    Also return the other columns that hold labels, any of which may tell vehicles or recordings apart.
    """
    header = table.header
    roles = header.roles(chosen)
    preview, fixed = Preview(table, roles), {*chosen, *header.dialect.names}
    if header.dialect.generic and "time" not in fixed:
        roles |= _find_time(preview, roles.get("time"))
    header.check(roles, chosen)
    if not header.dialect.generic or not preview.cells:
        return roles, []
    time = preview.cells[roles["time"].index]
    for role in {"speed", "heading", "acceleration"} & roles.keys() - fixed:
        if preview.share(roles[role].index, r"^\[.*,") > 0.5:  # a vector
            del roles[role]
    if "date" not in fixed and unix_seconds(time) is None:
        date = roles.pop("date", None)
        roles |= _find_start(preview) or ({"date": date} if date else {})
    if "lat" in roles:
        roles |= _find_sides(preview)
    if "valid" not in fixed and (flag := _find_flag(preview)):
        roles["valid"] = flag
    if "vehicle" not in fixed:
        named = roles.get("vehicle")
        vehicle = find_vehicle(preview, named, log)
        roles.pop("vehicle", None)
        roles |= {"vehicle": vehicle} if vehicle else {}
        if named and "trip" not in {*roles, *chosen} and what_ids_name(named) == "trips":
            roles["trip"] = named
    if "time" not in fixed:
        ids = roles["vehicle"].index if "vehicle" in roles else None
        roles["time"] = _find_own_time(preview, roles["time"], ids, log)
    if "class" not in fixed and (classes := _find_class(preview)):
        roles["class"] = classes
    # Beside a width, a height is the vehicle's own.
    if "z" not in {*roles, *chosen} and "width" not in roles and (heights := header.called("z", ["height"])):
        roles["z"] = heights[0]
    labels = [column for column in preview.unused() if preview.holds_labels(column.index)]
    return roles, [*labels[:20], *filter(None, map(preview.from_path, (FOLDER, FILE)))]
