"""Between a scheme that is written on data frames and the arrays that a run is made of."""

import math
from typing import Any

import numpy as np
import polars as pl

from mixlane._numeric.randomness import Randomness
from mixlane.errors import InputError
from mixlane.plugins import blaming
from mixlane.schemes.base import Scheme
from mixlane.schemes.sending import Sent, Work, arrival_order
from mixlane.traffic.observations import further_columns, state_array
from mixlane.traffic.table import STATE_COLUMNS, Scans, Trace, Traffic, state_frame

LARGEST_VALUE = 1e15
_JOIN_ROWS = 1 << 18
"""How many messages are matched to their states at a time."""
_ROW = "__row"
_NEEDED = ("time", "vehicle", *STATE_COLUMNS[:4])


def secure_generator(randomness: Randomness, purpose: str) -> np.random.Generator:
    """Make a ChaCha20 generator. NumPy's own can be run backwards from output that a scheme may publish."""
    from randomgen import ChaCha

    key = int.from_bytes(randomness.bytes(purpose, 0, 1, 32).tobytes(), "little")
    return np.random.Generator(ChaCha(key=key, rounds=20))


def states_frame(trace: Trace, scans: Scans) -> pl.DataFrame:
    """Turn scans into the table that :meth:`mixlane.Scheme.send` is given."""
    vehicle = trace.names.gather(scans.vehicle).alias("vehicle")
    return state_frame(scans.row_time, scans.state, None).insert_column(1, vehicle)


def messages_frame(trace: Trace, scans: Scans, sent: Sent) -> pl.DataFrame:
    """Turn what was sent into the table that :meth:`mixlane.Scheme.send` returns."""
    vehicle = trace.names.gather(scans.vehicle[sent.sender]).alias("vehicle")
    states = state_frame(scans.row_time[sent.sender], sent.state, None)
    return states.insert_column(1, vehicle).with_columns(**sent.public)


def trace_of(states: pl.DataFrame) -> Trace:
    """Turn a table of states back into a trace, with no cleaning or resampling."""
    rows = states.with_columns(pl.col("vehicle").cast(pl.String)).sort("time", "vehicle")
    time, vehicle = rows["time"].cast(pl.Float64).to_numpy(), rows["vehicle"].rank("dense").to_numpy() - 1
    scans = Scans.from_rows(time, vehicle, state_array(rows, STATE_COLUMNS))
    step = float(np.median(np.diff(scans.time))) if len(scans.time) > 1 else 0.1
    return Trace(Traffic([scans], names=rows["vehicle"].unique().sort(), rate=round(1.0 / step, 6)))


def checked_messages(name: str, states: pl.DataFrame, messages: Any) -> tuple[pl.DataFrame, pl.Series]:
    """Check what ``send`` gave, and return it in the order of ``states``, with each message's row there."""
    source = f"{name}.send returned"
    if not isinstance(messages, pl.DataFrame):
        library = "pandas " if type(messages).__module__.startswith("pandas") else ""
        raise InputError(f"{source} a {library}{type(messages).__name__}. Return a Polars DataFrame.")
    if missing := [column for column in _NEEDED if column not in messages]:
        raise InputError(
            f"{source} no column {missing[0]!r}. Keep {', '.join(_NEEDED)}. "
            "`vehicle` says whose message it is, and is moved to the secret key."
        )
    _check_columns(source, states, messages)
    numbers = [column for column in ("time", *STATE_COLUMNS) if column in messages]
    messages = messages.with_columns(pl.col(numbers).cast(pl.Float64), pl.col("vehicle").cast(pl.String))
    for column in numbers:
        if len(bad := (messages[column].abs() < LARGEST_VALUE).fill_null(False).not_().arg_true()):
            raise InputError(
                f"{source} {messages[column][bad[0]]} as {column!r} in row {bad[0]:,}, and no finite number "
                f"in {len(bad):,} rows in all. To send nothing, leave the row out."
            )
    return _matched(source, states, messages)


def _check_columns(source: str, states: pl.DataFrame, messages: pl.DataFrame) -> None:
    for column, dtype in messages.schema.items():
        if column in ("lat", "lon") or (column in STATE_COLUMNS and column not in states):
            raise InputError(
                f"{source} a column {column!r} that it was not given. Leave it out or rename it."
            )
        if column in ("time", *STATE_COLUMNS) and not dtype.is_numeric():
            raise InputError(f"{source} {dtype} values as {column!r}. Return one number per row.")
        if not (dtype.is_numeric() or dtype in (pl.String, pl.Boolean, pl.Categorical, pl.Enum)):
            raise InputError(f"{source} {dtype} values as {column!r}. Return numbers or text.")
    if ("ax" in messages) != ("ay" in messages):
        raise InputError(f"{source} only one of 'ax' and 'ay'. Return both or neither.")


def _rows_of(messages: pl.DataFrame, states: pl.DataFrame) -> pl.Series:
    """Where each message's time and vehicle stand in ``states``, or null. Joining by parts saves memory."""
    states = states.with_row_index(_ROW)
    parts = [messages]
    if len(messages) > _JOIN_ROWS and messages["time"].is_sorted():
        parts = list(messages.iter_slices(_JOIN_ROWS))
    found = []
    for part in parts:
        near = states.filter(pl.col("time").is_between(part["time"].min(), part["time"].max()))
        found.append(part.join(near, on=messages.columns, how="left", maintain_order="left")[_ROW])
    return pl.concat(found)


def _matched(source: str, states: pl.DataFrame, messages: pl.DataFrame) -> tuple[pl.DataFrame, pl.Series]:
    identity = ["time", "vehicle"]
    if messages.select(identity).equals(states.select(identity)):
        return messages, pl.int_range(len(states), eager=True)
    rows = messages.with_columns(_rows_of(messages.select(identity), states.select(identity)))
    if rows[_ROW].has_nulls() or not rows[_ROW].is_sorted():
        rows = rows.sort(_ROW)
    for wrong, cause, remedy in (
        (rows[_ROW].is_null(), "which was not among the states", "Leave `time` and `vehicle` as they were"),
        (rows[_ROW].diff() == 0, "twice", "Return at most one row for each state"),
    ):
        if wrong.any():
            time, vehicle = rows.filter(wrong).select(identity).row(0)
            raise InputError(
                f"{source} a message of vehicle {vehicle!r} at time {time:g}, {cause}. {remedy}."
            )
    return rows.drop(_ROW), rows[_ROW].cast(pl.Int64)


def _storable(column: pl.Series) -> pl.Series:
    """Cast a column to one of the three types that a run's files know."""
    if column.dtype == pl.UInt64:
        return column.reinterpret(signed=True)
    if column.dtype.is_integer() or column.dtype == pl.Boolean:
        return column.cast(pl.Int64)
    return column.cast(pl.Float64 if column.dtype.is_numeric() else pl.String)


def plain_values(parameters: dict[str, Any]) -> dict[str, Any]:
    """Convert parameters to what JSON can hold. Of anything else, which may be secret, keep only the type."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, float) and not math.isfinite(value):
            return str(value)
        return value if value is None or isinstance(value, int | float | str) else f"<{type(value).__name__}>"

    return {name: plain(value) for name, value in parameters.items()}


class FrameSender:
    """Calls a scheme's public ``send``, on each chunk or once on the whole trace."""

    sequential = True

    def __init__(self, scheme: Scheme, parameters: dict[str, Any], work: Work) -> None:
        self._scheme, self._parameters, self._work = scheme, parameters, work
        self._rng: np.random.Generator | None = None
        self._whole: tuple[pl.DataFrame, pl.Series] | None = None
        self._columns: dict[str, str] | None = None
        self.notes: list[str] = []

    def _call(self, scans: Scans, randomness: Randomness) -> tuple[pl.DataFrame, pl.Series]:
        self._rng = self._rng or secure_generator(randomness, "scheme")
        states = states_frame(self._work.trace, scans)
        with blaming(f"The scheme {self._scheme.name}"):
            messages = self._scheme.send(states.clone(), self._rng)
        return checked_messages(self._scheme.name, states, messages)

    def _messages(self, scans: Scans, randomness: Randomness) -> tuple[pl.DataFrame, pl.Series]:
        if self._scheme.chunked:
            return self._call(scans, randomness)
        if self._whole is None:
            self._whole = self._call(self._work.trace.scans(0, len(self._work.trace.time)), randomness)
        messages, rows = self._whole
        first, stop = np.searchsorted(rows.to_numpy(), [scans.first_row, scans.first_row + len(scans)])
        return messages[first:stop], rows[first:stop] - scans.first_row

    def send(self, scans: Scans, randomness: Randomness) -> Sent:
        messages, rows = self._messages(scans, randomness)
        message_of = np.full(len(scans), -1)
        message_of[rows.to_numpy()] = np.arange(len(rows))
        order = arrival_order(scans, randomness)
        order = order[message_of[order] >= 0]
        arrived = messages.drop("vehicle")[message_of[order]]
        public = {name: _storable(arrived[name]) for name in further_columns(arrived)}
        self._note_columns({name: str(column.dtype) for name, column in public.items()})
        return Sent(state_array(arrived, STATE_COLUMNS), order, None, np.zeros(len(scans)), public=public)

    def _note_columns(self, columns: dict[str, str]) -> None:
        if self._columns is not None and list(columns.items()) != list(self._columns.items()):
            raise InputError(
                f"{self._scheme.name}.send returned the further columns {self._columns} for one chunk and "
                f"{columns} for another. Return the same columns every time."
            )
        self._columns = columns

    def facts(self) -> dict[str, Any]:
        parameters = plain_values(self._parameters)
        return {"parameters": parameters, "columns": self._columns or {}, "notes": list(self.notes)}
