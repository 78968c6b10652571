"""Which column plays which role, to judge by its name."""

import functools
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from mixlane.errors import InputError, argument
from mixlane.io.schema.dialects import Dialect, find_dialect
from mixlane.io.schema.units import PIXELS, find_unit

_NAMES = {
    "time": "time timestamp t datetime timestamputc timeutc utctime utc unixtime epoch epochtime gpstime "
    "simtime simulationtime localtime ts seconds elapsedtime timestep",
    "date": "date",
    "vehicle": "vehicle vehicleid vehid trackid carid objectid agentid stationid trajectoryid trajid tripid "
    "deviceid taxiid veh car station track vin id vehiclenumber vehicleno vehiclename vehiclelabel uid plate "
    "trip",
    "x": "x xcenter centerx xcentre posx positionx xpos xposition xcoord easting east utmx localx globalx",
    "y": "y ycenter centery ycentre posy positiony ypos yposition ycoord northing north utmy localy globaly",
    "lat": "lat latitude gpslat gpslatitude gnsslat gnsslatitude",
    "lon": "lon longitude lng long gpslon gpslng gpslong gpslongitude gnsslon gnsslng gnsslongitude",
    "vx": "vx xvelocity velocityx velx xvel speedx xspeed velocityeasting velocityeast veleast",
    "vy": "vy yvelocity velocityy vely yvel speedy yspeed velocitynorthing velocitynorth velnorth",
    "speed": "speed vehiclespeed velocity v vel spd groundspeed gpsspeed",
    "heading": "heading course bearing angle azimuth direction psi yaw yawangle theta orientation cog",
    "ax": "ax xacceleration accelerationx accx accelx xacc accelerationeasting",
    "ay": "ay yacceleration accelerationy accy accely yacc accelerationnorthing",
    "acceleration": "acceleration vehicleacceleration longitudinalacceleration lonacceleration accel",
}
_OTHER_NAMES = {
    "pseudonym": "pseudonym pseudonymid pseudo pseudoid senderpseudo senderpseudonym temporaryid tempid",
    "trip": "tripid trip tripno tripnumber journeyid journey rideid trajectoryid trajid trackid sessionid",
    "length": "length vehiclelength vehlength vlength carlength objectlength",
    "width": "width vehiclewidth vehwidth vwidth carwidth objectwidth",
    "z": "z posz positionz zpos zposition zcoord zcenter centerz localz globalz utmz up "
    "altitude alt elevation elev ele gpsaltitude",
    "class": "class agenttype objecttype objectclass vehicleclass vclass vehicletype vtype roadusertype "
    "stationtype actortype participanttype usertype classname classification type category label "
    "transportmode travelmode mode",
    "valid": "",
    "week": "gpsweek gnssweek gpsweeknumber gpswk weeknumber week wn wnc",
}
_MORE_FRAME_NAMES = (
    "tick",
    *(
        counted + word
        for counted in ("frame", "step", "sample", "timestep")
        for word in ("idx", "index", "nr", "no")
    ),
    "timeidx",
    "timeindex",
)
_FALLBACK_NAMES = {
    "time": "trackedat recordedat measuredat observedat capturedat sendtime senttime generationtime gentime "
    "fixtime gpstimestamp gnsstime eventtime sampletime logtime timestampits createdat rcvtime "
    "gpstow gnsstow tow itow timeofweek gpstimeofweek gpssow sow secondsofweek gpssecondsofweek gpsseconds "
    "gpssec gpssecs tst "
    "generationdeltatime gendeltatime secmark dsecond hhmmss utchhmmss timehhmmss "
    + " ".join(_MORE_FRAME_NAMES),
    "lat": "itslatitude",
    "lon": "itslongitude",
    "x": "xpixel pixelx imagex imgx",
    "y": "ypixel pixely imagey imgy",
}
"""Names that count only where no column has a usual one."""
ROLES = tuple(_NAMES)
"""The roles that make up a vehicle's state."""
OTHER_ROLES = tuple(_OTHER_NAMES)
"""Roles that a table can do without. Unless the user named it, a column that does not fit is passed over."""
FRAME_NAMES = ("frame", "frameid", "framenumber", "frameno", "framenum", "frameindex", "step")
STEP_COUNT_NAMES = (*FRAME_NAMES, *_MORE_FRAME_NAMES)
"""Columns that count frames, and so need a rate."""
POINT_X, POINT_Y = "pointx", "pointy"
"""The names of the columns that a column of points is split into."""
MATH_HEADING_NAMES = ("psi", "yaw", "yawangle", "theta", "orientation")
QUANTITY_OF = {
    role: quantity
    for quantity, roles in {
        "time": "time",
        "position": "x y lat lon",
        "speed": "vx vy speed",
        "heading": "heading",
        "size": "length width",
        "height": "z",
        "acceleration": "ax ay acceleration",
    }.items()
    for role in roles.split()
}
FILE, FOLDER, PATH_DATE, PLACE_IN_FILES = "file name", "folder name", "date in path", "place in files"
PATH_LABELS = (FILE, FOLDER, PATH_DATE, PLACE_IN_FILES)
"""The columns that are added to a table which is joined from several files."""
OF_SOMETHING_ELSE = re.compile(
    r"(?i)(^|[^a-z])(start|begin|first|end|last(?!.?(pos|loc|fix|known))|origin|dest|destination|pickup|dropoff|"
    r"depart\w*|arriv\w*|next|prev\w*|stop|home|depot|target|lead\w*|receiver|rsu|wind|engine|wheel|steering|"
    r"max|min|avg|average|mean|limit|accel\w*|acc|gyro\w*|mag\w*|vel\w*|rot\w*|size|err\w*|std|sigma|noise|"
    r"delta)([^a-z]|$)"
)
"""Words before a usual name which show that it is not about the vehicle's own fix, as in ``wind.speed``."""
_PAIRS = (("x", "y"), ("lat", "lon"), ("vx", "vy"), ("ax", "ay"))


@functools.lru_cache(4096)
def plain(text: str) -> str:
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", text).casefold())


@functools.lru_cache(4096)
def name_and_unit(label: str) -> tuple[str, str]:
    """``Speed (km/h)`` as ``("speed", "km/h")``."""
    label = unicodedata.normalize("NFKC", label[:200]).strip()
    parts = re.fullmatch(r"(.+?)[(\[](.*)[)\]]", label)
    return (plain(parts[1]), parts[2].strip()) if parts else (plain(label), "")


@dataclass(frozen=True)
class InputColumn:
    index: int
    label: str
    name: str
    """The label in lower case, without punctuation or unit."""
    unit: str
    tentative: bool = False
    """Whether it holds vehicle ids only if it has more than one value."""

    @property
    def word(self) -> str:
        """A name for it that can be typed in a command without quotes."""
        return (
            self.label if re.fullmatch(r"[\w.-]+", self.label) else plain(self.label) or str(self.index + 1)
        )


def _readings(role: str, index: int, label: str) -> list[InputColumn]:
    """The label as a whole, and with a unit cut off its end, as in ``speed_km_h`` or ``timeMs``."""
    readings = [InputColumn(index, label.strip(), *name_and_unit(label))]
    if role in QUANTITY_OF:
        for cut in re.finditer(r"[_ /-]+|(?<=[a-z])(?=[A-Z])", label[:60]):
            for tail in (label[cut.end() :], plain(label[cut.end() :])):
                if tail[:1].isalpha() and (tail in PIXELS or find_unit(QUANTITY_OF[role], tail)):
                    readings.append(InputColumn(index, label.strip(), plain(label[: cut.start()]), tail))
    if role in ("lat", "lon") and (
        parts := re.fullmatch(r"(.+?)(?:wgs84|wgs|dd|decimal|e([5-7]))", readings[0].name)
    ):
        readings.append(
            InputColumn(index, label.strip(), parts[1], f"1e-{parts[2]}deg" if parts[2] else "deg")
        )
    return readings


@functools.lru_cache(4096)
def _last_parts(label: str, *, words: bool) -> list[str]:
    """Return the endings of a label after each dot, longest first. With ``words``, after each word too."""
    cuts = r"[._ ]+|(?<=[a-z])(?=[A-Z])" if words else r"\."
    endings = (
        label[cut.end() :]
        for cut in re.finditer(cuts, re.split(r"[(\[]", label[:200])[0])
        if not OF_SOMETHING_ELSE.search(re.sub("(?<=[a-z])(?=[A-Z])", " ", label[: cut.start()]))
        and plain(label[cut.end() :]) not in ("type", "label", "mode", "" if "." in cut[0] else "id")
    )
    return [ending for ending in endings if ending]


def _likely_numbers(cells: Sequence[str]) -> dict[str, int]:
    """Guess the number of each role's column from one row of data, as an example for the user."""
    free = dict(enumerate(cells, 1))

    def take(pattern: str) -> int | None:
        number = next((n for n, cell in free.items() if re.search(pattern, cell)), min(free, default=None))
        free.pop(number or 0, None)
        return number

    degrees = r"^\s*-?1?\d?\d[.,]\d{2,}\s*$"
    in_degrees = sum(bool(re.search(degrees, cell)) for cell in cells) == 2
    found = {role: take(degrees) for role in ("lat", "lon") if in_degrees}
    found["time"] = take(r"\d:\d\d|^\s*1\d{9}")
    found |= {"vehicle": take("[A-Za-z]")} if len(cells) > 3 else {}
    found |= {} if in_degrees else {axis: take(r"\d") for axis in "xy"}
    return {role: found[role] or 1 for role in ROLES if role in found}


class Header:
    """A row of column labels. A nested column has a dotted label, and is also known by its last parts."""

    def __init__(self, labels: Sequence[str], dialect: Dialect | None = None) -> None:
        self.labels = labels
        self._plain_labels = [plain(label[:200]) for label in labels]
        innermost = (plain(label[-200:].rpartition(".")[2]) for label in labels if "." in label)
        self.dialect = dialect or find_dialect({*self._plain_labels, *innermost})

    def __str__(self) -> str:
        shown = ", ".join(label.strip()[-60:] for label in self.labels[:20] if label not in PATH_LABELS)
        return shown + (", ..." if len(self.labels) > 20 else "")

    def _readings(self, role: str) -> list[InputColumn]:
        return [column for index, label in enumerate(self.labels) for column in _readings(role, index, label)]

    def named(self, role: str, wanted: str) -> InputColumn | None:
        """The column that the user means, by its label or else by its number from 1."""
        readings = self._readings(role)
        for matches in (
            lambda column: column.label == wanted.strip(),
            lambda column: (plain(wanted) or wanted) in (column.name, plain(column.label)),
            lambda column: str(column.index + 1) == wanted,
            lambda column: column.label.endswith(f".{wanted}"),
        ):
            if found := list(filter(matches, readings)):
                return max((c for c in readings if c.index == found[0].index), key=lambda c: len(c.unit))
        return None

    def require(self, role: str, wanted: str, flag: str) -> InputColumn:
        """Like :meth:`named`, with an error that names ``flag`` if there is no such column."""
        if column := self.named(role, wanted):
            return column
        raise InputError(f"no column is called {wanted!r}. Give {flag} one of: {self}.")

    def _names(self, role: str) -> list[str]:
        names = self.dialect.names.get(role, (_NAMES | _OTHER_NAMES).get(role, "")).split()
        return [*names, *(FRAME_NAMES if role == "time" else ())]

    @functools.cached_property
    def names_position(self) -> bool:
        """Whether whole labels name the position. If not, the last words of all labels count too."""
        return any(all(self.called(role, self._names(role)) for role in pair) for pair in _PAIRS[:2])

    def usual(self, role: str) -> list[InputColumn]:
        """Return the columns with one of the role's usual names, best first."""
        names = self._names(role)
        found = self.called(role, names)
        if self.dialect.generic:
            found += self.ending_in(role, names, words=not self.names_position)
        return sorted(found, key=lambda column: names.index(column.name)) if role == "vehicle" else found

    def fallback(self, role: str) -> list[InputColumn]:
        names = _FALLBACK_NAMES.get(role, "").split()
        return self.called(role, names) or self.ending_in(role, names, words=False)

    def called(self, role: str, names: Sequence[str]) -> list[InputColumn]:
        """Return the columns with one of ``names``, in the order of those."""
        starts = tuple(names)
        likely = [index for index, name in enumerate(self._plain_labels) if name.startswith(starts)]
        found = [
            column
            for index in likely
            for column in _readings(role, index, self.labels[index])
            if column.name in names and column.label not in PATH_LABELS
        ]
        return sorted(found, key=lambda column: names.index(column.name))

    def ending_in(self, role: str, names: Sequence[str], *, words: bool) -> list[InputColumn]:
        """Return the columns whose last parts are one of ``names``. Among equals, the innermost is first."""
        found = [
            replace(column, label=label.strip())
            for index, label in enumerate(self.labels)
            for ending in _last_parts(label, words=words)
            for column in _readings(role, index, ending)
            if column.name in names and label not in PATH_LABELS
        ]
        return sorted(found, key=lambda column: (names.index(column.name), -column.label.count(".")))

    def score(self, chosen: Mapping[str, str]) -> int:
        """How many roles the labels name. The row with the most is the header."""
        by_label = {role: name for role, name in chosen.items() if name and not name.isdecimal()}
        return sum(
            bool(
                self.named(role, by_label[role])
                if role in by_label
                else self.usual(role) or self.fallback(role)
            )
            for role in ROLES
        )

    def column(self, role: str, index: int) -> InputColumn:
        """The column at ``index``, with the unit in its label if that suits ``role``."""
        return max(_readings(role, index, self.labels[index]), key=lambda column: len(column.unit))

    def roles(self, chosen: Mapping[str, str]) -> dict[str, InputColumn]:
        """The column of each role that has one: the user's choice, or else by its name."""
        wanted = {role: name for role, name in chosen.items() if name}
        if "+" in wanted.get("vehicle", "") and not self.named("vehicle", wanted["vehicle"]):
            parts = wanted["vehicle"].split("+")
            wanted |= {"vehicle": parts[-1]} | {f"id part {n}": name for n, name in enumerate(parts[:-1])}
        roles = {role: self.require(role, name, argument("columns")) for role, name in wanted.items()}
        for role in (*ROLES, "x_extent", "y_extent"):
            taken = {column.index for column in roles.values()}
            found = [] if role in chosen else [c for c in self.usual(role) if c.index not in taken]
            twins = sorted({c.index + 1 for c in found if plain(c.label) == plain(found[0].label)})
            if len(twins) > 1:
                raise InputError(
                    f"columns {twins[0]} and {twins[1]} are both called {found[0].label!r}. "
                    f"Choose one by number, as in {argument('columns', {role: twins[0]})}."
                )
            if found:
                roles[role] = found[0]
        for role in (*OTHER_ROLES, "lane", "edge"):
            if role not in chosen and (found := self.usual(role)):
                roles[role] = found[0]
        if "time" not in roles and "date" in roles:
            roles["time"] = roles.pop("date")
        for role in _FALLBACK_NAMES.keys() - roles.keys() - chosen.keys():
            if found := self.fallback(role):
                roles[role] = found[0]
        return roles

    def check(self, roles: dict[str, InputColumn], chosen: Mapping[str, str]) -> None:
        """Refuse a table without time or position, and take half of any other pair out of ``roles``."""
        if not self.labels:
            raise InputError("there are no rows of data. Give a file with trajectories.")
        missing = [] if "time" in roles else ["time"]
        if not any(set(pair) <= roles.keys() for pair in _PAIRS[:2]):
            pair = _PAIRS[1] if roles.keys() & {"lat", "lon"} else _PAIRS[0]
            missing += [role for role in pair if role not in roles]
        for pair in _PAIRS:
            present = [role for role in pair if role in roles]
            if len(present) == 1 and not missing:
                absent = pair[1 - pair.index(present[0])]
                if chosen.get(present[0]) or (pair == ("vx", "vy") and absent not in chosen):
                    raise InputError(
                        f"there is a column for {present[0]} and none for {absent}. Name it with "
                        f"{argument('columns', {absent: 'NAME'})}, or do without both with "
                        f"{argument('columns', dict.fromkeys(pair))}."
                    )
                del roles[present[0]]
        if missing:
            remedy = f"Name the missing ones, as in {argument('columns', dict.fromkeys(missing, 'NAME'))}"
            is_data = 2 * sum(bool(re.match(r"\s*-?\d", label)) for label in self.labels) > len(self.labels)
            if is_data and missing != ["time"]:
                numbers = argument("columns", _likely_numbers(self.labels))
                remedy = f"With no header, number the columns, as in {numbers}"
            raise InputError(
                f"no column for {' or '.join(missing)} among: {self}. A table needs time, vehicle and either "
                f"x,y or lat,lon. {remedy}."
            )
