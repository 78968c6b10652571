"""What the pseudonym rules share. Each sends true states, and decides when to change or to fall silent."""

from abc import abstractmethod
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mixlane._numeric.compiled import Bools, Floats, Ints, inline, kernel
from mixlane.errors import InputError, number, whole_number
from mixlane.schemes.built_in import BuiltInScheme, Disclosure, Silence
from mixlane.schemes.frames import FrameSender
from mixlane.schemes.likelihood import Likelihood, NamedSenders
from mixlane.schemes.pseudonyms import PSEUDONYM_VALUES
from mixlane.schemes.run_info import RunInfo
from mixlane.schemes.sending import TIME_TOLERANCE_S, Sender, Work
from mixlane.traffic.observations import state_array
from mixlane.traffic.table import STATE_COLUMNS, scan_starts

KEEP, CHANGE, SILENT = 0, 1, 2
"""What a vehicle does in one scan: send under its pseudonym, send under a new one, or send nothing."""
RESTART_S = 600.0
"""A vehicle that has no state for this long was parked, and begins its rule again."""
LARGEST_PARAMETER = 1e9
Records = NDArray[np.void]
_COMMON = np.dtype([("last_seen", np.float64), ("pseudonym", np.int64)])


class Rows(NamedTuple):
    """Some whole scans, as a rule's kernel takes them. All arrays but ``starts`` are per row."""

    starts: Ints
    time: Floats
    vehicle: Ints
    """The index of the vehicle's record."""
    state: Floats
    begins: Bools
    """Whether a journey begins here. The vehicle then gets a new pseudonym whatever the rule says."""
    draw: Floats
    """Uniform from 0 to 1."""
    fresh: Ints
    """The pseudonym to take if the vehicle changes here."""


@inline
def tick(time: float, length: float) -> float:
    """The number of the stretch that ``time`` lies in, on a clock that all vehicles share."""
    return np.floor((time + TIME_TOLERANCE_S) / length)


@inline
def within(span: Any, draw: float) -> float:
    """The value that a uniform ``draw`` picks from the range ``span``."""
    return span[0] + (span[1] - span[0]) * draw


@kernel
def _journey_starts(time: Floats, vehicle: Ints, common: Records) -> Bools:
    begins = np.empty(len(time), np.bool_)
    for row in range(len(time)):
        own = common[vehicle[row]]
        begins[row] = time[row] - own.last_seen >= RESTART_S
        own.last_seen = time[row]
    return begins


@kernel
def _pseudonyms(rows: Rows, actions: Ints, common: Records) -> Ints:
    names = np.empty(len(actions), np.int64)
    for row in range(len(actions)):
        own = common[rows.vehicle[row]]
        if rows.begins[row] or actions[row] == CHANGE:
            own.pseudonym = rows.fresh[row]
        names[row] = own.pseudonym
    return names


class Fleet:
    """What a rule remembers of each vehicle from one chunk of scans to the next."""

    def __init__(self, record: np.dtype[np.void]) -> None:
        self.records: Records = np.zeros(0, record)
        self._forget()

    def _forget(self) -> None:
        self.records, self._common = self.records[:0], np.zeros(0, _COMMON)
        self._index: dict[Any, int] = {}
        self._latest = -np.inf

    def _indices(self, vehicle: pl.Series) -> Ints:
        present = vehicle.unique(maintain_order=True)
        indices = [self._index.setdefault(name, len(self._index)) for name in present.to_list()]
        if len(self._index) > len(self.records):
            room = 2 * len(self._index) - len(self.records)
            self.records = np.append(self.records, np.zeros(room, self.records.dtype))
            self._common = np.append(self._common, np.full(room, np.array((-np.inf, 0), _COMMON)))
        return (
            vehicle.replace_strict(present, indices, return_dtype=pl.Int64).cast(pl.Int64).to_numpy().copy()
        )

    def rows(self, states: pl.DataFrame, rng: np.random.Generator) -> Rows:
        """Take the next scans. Scans that are not later than the last ones begin a new trace."""
        time = states["time"].cast(pl.Float64).to_numpy().copy()
        if (np.diff(time) < 0.0).any():
            raise InputError('The states are not in time order. Sort them with .sort("time", "vehicle").')
        if len(time):
            if time[0] <= self._latest:
                self._forget()
            self._latest = time[-1]
        vehicle = self._indices(states["vehicle"])
        # Every row takes two draws, used or not, so that the size of chunks cannot change the result.
        draw, for_name = rng.random((len(time), 2)).T.copy()
        return Rows(
            starts=scan_starts(time),
            time=time,
            vehicle=vehicle,
            state=state_array(states, STATE_COLUMNS[:4]),
            begins=_journey_starts(time, vehicle, self._common),
            draw=draw,
            fresh=(for_name * PSEUDONYM_VALUES).astype(np.int64),
        )

    def messages(self, states: pl.DataFrame, rows: Rows, actions: Ints) -> pl.DataFrame:
        """The states that are sent, under their pseudonyms."""
        return states.with_columns(pseudonym=_pseudonyms(rows, actions, self._common)).filter(
            actions != SILENT
        )


def _span(name: str, value: Any) -> tuple[float, float]:
    ends = value if isinstance(value, list | tuple) else (value, value)
    if len(ends) == 2:
        low, high = (number(name, end, 0.0, LARGEST_PARAMETER) for end in ends)
        if low <= high:
            return low, high
    raise InputError(f"{name} is {value!r}. Give one number, or the lowest and the highest as in [3,13].")


@dataclass(frozen=True, kw_only=True)
class PseudonymRule(BuiltInScheme):
    """True states under pseudonyms.

    Parameters are checked by their types: an ``int`` is at least 1, a ``float`` is above 0, and a pair of
    floats is a range, for which one number may stand.
    """

    chunked = sends_true_states = True
    public_columns = ("pseudonym",)
    record: ClassVar[np.dtype[np.void]]
    """What the rule remembers of one vehicle."""
    fleet: Fleet = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "fleet", Fleet(self.record))
        for one in fields(self):
            name, value = f"The parameter {one.name} of {self.name}", getattr(self, one.name)
            if one.type is int:
                value = whole_number(name, value, 1, int(LARGEST_PARAMETER))
            elif one.type is float:
                value = number(name, value, 0.0, LARGEST_PARAMETER, above=True)
            elif one.type == tuple[float, float]:
                value = _span(name, value)
            object.__setattr__(self, one.name, value)

    @abstractmethod
    def decide(self, rows: Rows, records: Records, rng: np.random.Generator) -> Ints:
        """Return KEEP, CHANGE or SILENT for each row, and update the vehicles' records."""

    def send(self, states: pl.DataFrame, rng: np.random.Generator) -> pl.DataFrame:
        rows = self.fleet.rows(states, rng)
        return self.fleet.messages(states, rows, self.decide(rows, self.fleet.records, rng))

    def sender(self, work: Work) -> Sender:
        return FrameSender(replace(self), self.parameters, work)  # a copy, with a memory of its own

    @classmethod
    def likelihood(cls, info: RunInfo) -> Likelihood | None:
        return NamedSenders()

    @classmethod
    def disclosure(cls, info: RunInfo) -> Disclosure:
        """The bounds of the rule's silences, if it has a parameter ``silence_s``."""
        if not hasattr(cls, "silence_s"):
            return super().disclosure(info)
        bounds = _span("The parameter silence_s in the run's summary", info.parameters.get("silence_s"))
        return Disclosure(silence=Silence(*bounds))
