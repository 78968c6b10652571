"""Telling motor vehicles from the other road users that data sets record."""

import functools
import re
import unicodedata
from collections.abc import Iterator

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Bools, Floats
from mixlane.io.parsing.ids import Ids
from mixlane.io.schema.columns import InputColumn
from mixlane.io.schema.table import ReadingLog
from mixlane.traffic.row_counts import SUMO_PERSON
from mixlane.traffic.rows import Rows, Stored, count, take
from mixlane.traffic.spool import Spool

NOT_A_MOTOR_VEHICLE = "pedestrian, cyclist or other object, not a motor vehicle"

_PEOPLE = (
    "pedestrian ped pedtype person people human walker walk walking foot jogger runner child adult skater "
    "skateboard wheelchair stroller pram vru containertype fussganger fussgaenger pieton peaton pedone "
    "voetganger 行人"
)
_CYCLES = (
    "bicycle bicyclist bike biker biketype cyclist cycle cycling ebike pedelec escooter kickscooter segway "
    "fahrrad radfahrer velo cycliste bicicleta bicicletta ciclista fiets fietser 自行车"
)
_OBJECTS = "animal dog background cone trafficcone barrier sign pole rsu roadside tree"
_OBJECT_LABELS = ("static", "construction", "e scooter", "kick scooter", "road side unit")
_MOTOR_VEHICLES = (
    "car vehicle veh vehtype truck lorry van bus coach taxi trailer suv sedan pickup tram auto automobile "
    "motor motorcycle motorbike motorcyclist moped passenger pkw lkw drive driving"
)
_ETSI_STATION_TYPES = ("1", "2", "12", "13", "15")
"""Pedestrian, cyclist, light vehicle of a vulnerable road user, animal and roadside unit."""
_BRISK_WALK = 2.5
"""Metres a second."""


def _words(label: str) -> list[str]:
    """``TYPE_Fußgänger2`` as ``["type", "fussganger"]``."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label[:100])
    letters = "".join(c for c in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(c))
    return re.findall(r"[^\W\d_]+", letters.casefold())


def _mentions(label: str, vocabulary: str) -> bool:
    known = vocabulary.split()
    return any(word in known or word.removesuffix("s") in known for word in _words(label))


@functools.lru_cache(1024)
def is_other_road_user(label: str) -> bool:
    """Whether a class is known to be no motor vehicle. One that is not understood counts as a vehicle."""
    if _mentions(label, "motor car truck van bus"):  # as in "motor bike" or "people van"
        return False
    return _mentions(label, f"{_PEOPLE} {_CYCLES} {_OBJECTS}") or " ".join(_words(label)) in _OBJECT_LABELS


def names_road_users(cells: pl.Series) -> bool:
    """Whether most cells of a column, and two thirds of its values, are classes of road user."""
    labels = cells.drop_nulls().unique()
    if not 0 < len(labels) <= 30:
        return False
    known = [label for label in labels if is_other_road_user(label) or _mentions(label, _MOTOR_VEHICLES)]
    return 3 * len(known) >= 2 * len(labels) and 2 * cells.is_in(known).sum() > len(cells)


class _Classes:
    """Follows one table's column of classes through its batches."""

    def __init__(self, column: InputColumn | None) -> None:
        self._station_types = column is not None and column.name.endswith("stationtype")
        self._ids = Ids()
        self._labels: list[str] = []
        self._is_other = np.zeros(1, bool)

    def __len__(self) -> int:
        return len(self._labels)

    def codes(self, cells: pl.Series) -> Floats:
        """A number per row that stands for its class, or -1 for a blank."""
        return np.nan_to_num(self._ids.codes(cells), nan=-1)

    def are_other(self, codes: Floats) -> Bools:
        if new := self._ids.by_code()[len(self._labels) :].to_list():
            verdicts = [
                is_other_road_user(label) or (self._station_types and label in _ETSI_STATION_TYPES)
                for label in new
            ]
            self._labels += new
            self._is_other = np.concatenate((self._is_other[:-1], verdicts, [False]))
        return self._is_other[codes.astype(np.intp)]

    def unknown(self) -> list[str]:
        """Return the labels that count as motor vehicles only because they are not understood."""
        if self._station_types:
            return []
        return sorted(
            one for one in self._labels if not (is_other_road_user(one) or _mentions(one, _MOTOR_VEHICLES))
        )

    def label(self, code: float) -> str:
        return self._labels[int(code)] if code >= 0 else ""


class _SumoPersons:
    """Finds the persons in a table of SUMO's, which does not say what each row is.

    A person has an edge and no lane. So has a car in a mesoscopic run, where no row has a lane. There the
    persons are known by their type: it is named for pedestrians, or it is the first row's in a table whose
    columns are named after a person, or it only ever walks while other types drive.
    """

    def __init__(self, classes: _Classes, first_row_is_person: bool) -> None:
        self._classes, self._first_row_is_person = classes, first_row_is_person
        self._has_lanes = False
        self._top_speeds: dict[float, float] = {}

    def without_lane(self, lane_blank: Bools, edge_blank: Bools, codes: Floats, speed: Floats) -> Bools:
        """Note a batch, and return its rows that may turn out to be persons."""
        self._has_lanes |= not lane_blank.all()
        if not self._has_lanes:
            for code in dict.fromkeys([codes[0], *np.unique(codes)]):
                top = np.fmax.reduce(speed[codes == code])
                self._top_speeds[code] = np.fmax(top, self._top_speeds.get(code, np.nan))
        return lane_blank & ~edge_blank

    def are_persons(self, codes: Floats) -> Bools:
        """Once all batches are noted: which of the rows without a lane are persons, given their classes."""
        if self._has_lanes:
            return np.ones(len(codes), bool)
        some_drive = any(speed > 2 * _BRISK_WALK for speed in self._top_speeds.values())
        persons = [
            code
            for place, (code, speed) in enumerate(self._top_speeds.items())
            if code >= 0
            and (
                _mentions(self._classes.label(code), _PEOPLE)
                or (place == 0 and self._first_row_is_person)
                or (
                    some_drive
                    and 0 < speed < _BRISK_WALK
                    and not _mentions(self._classes.label(code), _MOTOR_VEHICLES)
                )
            )
        ]
        return np.isin(codes, persons)


class MotorVehicles:
    """Leaves out the rows of other road users."""

    def __init__(self, columns: dict[str, InputColumn], log: ReadingLog) -> None:
        self._log, self._column = log, columns.get("class")
        self._classes = _Classes(columns.get("class"))
        self._persons: _SumoPersons | None = None
        if "edge" in columns and "lane" in columns:
            self._persons = _SumoPersons(
                self._classes, columns["edge"].name.startswith(("person", "container"))
            )

    def of_batch(self, rows: Rows, batch: dict[str, pl.Series]) -> Rows:
        """Drop other road users. SUMO's rows without a lane stay for now, marked under ``laneless``."""
        if "class" not in batch and not self._persons:
            return rows
        codes = self._classes.codes(batch["class"]) if "class" in batch else np.full(count(rows), -1.0)
        other = self._classes.are_other(codes)
        if self._persons:
            lane_blank, edge_blank = (
                (batch[role].cast(pl.String) == "").fill_null(True).to_numpy() for role in ("lane", "edge")
            )
            laneless = self._persons.without_lane(
                lane_blank, edge_blank, codes, rows.get("speed", np.nan * codes)
            )
            if laneless.any():
                rows, other = rows | {"laneless": np.where(laneless, codes, np.nan)}, other & ~laneless
        return self._without(rows, other, NOT_A_MOTOR_VEHICLE)

    def of_whole(self, stored: list[Stored], spool: Spool) -> Iterator[Stored]:
        """The blocks without SUMO's persons, which only the whole table shows."""
        for block in stored:
            if not self._persons or "laneless" not in block.starts:
                yield block
                continue
            rows = block.get()
            codes = rows.pop("laneless")
            laneless, codes = ~np.isnan(codes), np.nan_to_num(codes, nan=-1)
            persons = laneless & self._persons.are_persons(codes)
            cyclists = (laneless & self._classes.are_other(codes))[~persons]
            rows = self._without(self._without(rows, persons, SUMO_PERSON), cyclists, NOT_A_MOTOR_VEHICLE)
            if count(rows):
                yield Stored.put(spool, rows)

    @property
    def labels(self) -> pl.Series:
        """The classes met so far."""
        return pl.Series([self._classes.label(code) for code in range(len(self._classes))], dtype=pl.String)

    def learn(self, labels: pl.Series) -> None:
        """Take note of classes that were met elsewhere."""
        if len(labels):
            self._classes.are_other(self._classes.codes(labels))

    def note_unknown_classes(self) -> None:
        """Name the classes that are not understood. A column called ``label`` more often holds ids."""
        unknown = self._classes.unknown()
        if self._column and unknown and (self._column.name != "label" or len(unknown) < len(self._classes)):
            listed = ", ".join(repr(label[:30]) for label in unknown[:12]) + (
                " and more" if unknown[12:] else ""
            )
            self._log.note(
                f"These classes in {self._column.label!r} were not understood, and count as motor vehicles: "
                f"{listed}. If they are none, they give cover that does not exist: remove their rows."
            )

    def _without(self, rows: Rows, which: Bools, reason: str) -> Rows:
        if not which.any():
            return rows
        self._log.skipped[reason] += int(which.sum())
        return take(rows, ~which)
