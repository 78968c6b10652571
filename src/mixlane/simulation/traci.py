"""The few commands of TraCI, SUMO's control protocol, that a recording needs.

SUMO's own Python client does not come with every `sumo`, and it waits for an answer to each command. This
one sends a step's commands in one message and decodes all vehicles' states as one array.
"""

import socket
import struct
from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_STEP, _CLOSE = 0x02, 0x7F
_GET_VEHICLE, _SET_VEHICLE, _SUBSCRIBE_VEHICLE, _VEHICLE_RESULT = 0xA4, 0xC4, 0xD4, 0xE4
_SUBSCRIBE_SIMULATION = 0xDB
_INTEGER, _DOUBLE, _STRING_LIST = 0x09, 0x0B, 0x0E
_NO_VALUE = -1073741824.0
_ALWAYS = struct.pack(">dd", _NO_VALUE, _NO_VALUE)
_INT = struct.Struct(">i")
_LONG_HEADER = struct.Struct(">BiB")


class Variable(IntEnum):
    """Variables of a vehicle, by their numbers in the protocol."""

    ID_LIST = 0x00
    SPEED = 0x40
    MAX_SPEED = 0x41
    POSITION = 0x42
    ANGLE = 0x43
    LENGTH = 0x44
    WIDTH = 0x4D
    SPEED_FACTOR = 0x5E


class Events(NamedTuple):
    """The clock, and what happened in the last step. Lists hold vehicle ids."""

    time: float
    expected_vehicles: int
    departed: list[bytes]
    arrived: list[bytes]
    teleport_started: list[bytes]
    teleport_ended: list[bytes]
    parking_started: list[bytes]
    parking_ended: list[bytes]


_EVENT_VARIABLES = bytes([0x66, 0x7D, 0x74, 0x7A, 0x76, 0x78, 0x6D, 0x6F])
"""The protocol's numbers for the fields of Events, in their order."""
_GET_PERSON = 0xAE
_STATE_VARIABLES = bytes([Variable.POSITION, Variable.ANGLE, Variable.SPEED])
# On the wire, three bytes come before each value: its variable, a status and its type.
_STATE = np.dtype({"names": ["x", "y", "angle", "speed"], "formats": [">f8"] * 4, "offsets": [3, 11, 22, 33]})

States = dict[bytes, bytes]
"""Each vehicle's state by its id, still encoded. :func:`decode` reads them."""


class TraciError(Exception):
    """SUMO refused a command, or closed the connection."""


def decode(states: Iterable[bytes]) -> NDArray[np.void]:
    """Decode states into x and y in metres, angle in degrees clockwise from north, and speed in m/s."""
    return np.frombuffer(b"".join(states), _STATE)


def on_road(records: NDArray[np.void]) -> NDArray[np.bool_]:
    return (records["x"] != _NO_VALUE) & (records["speed"] != _NO_VALUE)


def _command(code: int, content: bytes = b"") -> bytes:
    return _LONG_HEADER.pack(0, _LONG_HEADER.size + len(content), code) + content


def _string(text: bytes) -> bytes:
    return _INT.pack(len(text)) + text


def _subscription(code: int, name: bytes, variables: bytes) -> bytes:
    return _command(code, _ALWAYS + _string(name) + bytes([len(variables)]) + variables)


class _Answer:
    """A message from SUMO, read from front to back."""

    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    def take(self, size: int) -> bytes:
        self._at += size
        return self._data[self._at - size : self._at]

    def integer(self) -> int:
        return _INT.unpack(self.take(4))[0]

    def string(self) -> bytes:
        return self.take(self.integer())

    def header(self) -> None:
        """Pass a command's length, which has a short and a long form, and its code."""
        if self.take(1) == b"\0":
            self.take(4)
        self.take(1)

    def status(self) -> None:
        self.header()
        failed, reason = self.take(1) != b"\0", self.string()
        if failed:
            raise TraciError(reason.decode(errors="replace"))

    def value(self) -> Any:
        kind = self.take(1)[0]
        if kind == _INTEGER:
            return self.integer()
        if kind == _DOUBLE:
            return struct.unpack(">d", self.take(8))[0]
        if kind == _STRING_LIST:
            return [self.string() for _ in range(self.integer())]
        raise TraciError(f"a value has the unexpected TraCI type {kind}")

    def events(self) -> Events:
        self.header()
        self.string()
        values = []
        for _ in range(self.take(1)[0]):
            self.take(2)  # the variable and its status
            values.append(self.value())
        return Events(*values)

    def states(self, count: int) -> States:
        """Read ``count`` vehicles' states. It runs for each message of a trace, so it slices directly."""
        data, at, states = self._data, self._at, {}
        read_header, name_offset, size = _LONG_HEADER.unpack_from, _LONG_HEADER.size + 4, _STATE.itemsize
        for _ in range(count):
            _, length, code = read_header(data, at)
            if code != _VEHICLE_RESULT:
                raise TraciError(f"a vehicle's state has the unexpected TraCI code {code}")
            end = at + length
            states[data[at + name_offset : end - size - 1]] = data[end - size : end]
            at = end
        self._at = at
        return states


class Connection:
    """A running SUMO. Call :meth:`watch_events` first, and once."""

    def __init__(self, link: socket.socket) -> None:
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._link = link

    def _receive(self, size: int) -> bytes:
        parts = []
        while size:
            parts.append(self._link.recv(size))
            if not parts[-1]:
                raise TraciError("it closed the connection")
            size -= len(parts[-1])
        return b"".join(parts)

    def _ask(self, commands: Iterable[bytes]) -> _Answer:
        message = b"".join(commands)
        if not message:
            return _Answer(b"")
        try:
            self._link.sendall(_INT.pack(4 + len(message)) + message)
            return _Answer(self._receive(_INT.unpack(self._receive(4))[0] - 4))
        except OSError as error:
            raise TraciError("it closed the connection") from error

    def watch_events(self) -> Events:
        answer = self._ask([_subscription(_SUBSCRIBE_SIMULATION, b"", _EVENT_VARIABLES)])
        answer.status()
        return answer.events()

    def watch_vehicles(self, names: Sequence[bytes]) -> States:
        """Return these vehicles' states, and have every step report them until they arrive."""
        answer = self._ask(_subscription(_SUBSCRIBE_VEHICLE, name, _STATE_VARIABLES) for name in names)
        states: States = {}
        for _ in names:
            answer.status()
            states |= answer.states(1)
        return states

    def step(self, until: float = 0.0) -> tuple[Events, States]:
        """Simulate one step, or up to the time ``until``."""
        answer = self._ask([_command(_STEP, struct.pack(">d", until))])
        answer.status()
        results = answer.integer()
        return answer.events(), answer.states(results - 1)

    def _get(self, code: int, questions: Sequence[tuple[Variable, bytes]]) -> list[Any]:
        answer = self._ask(_command(code, bytes([variable]) + _string(name)) for variable, name in questions)
        values = []
        for _ in questions:
            answer.status()
            answer.header()
            answer.take(1)  # the variable
            answer.string()
            values.append(answer.value())
        return values

    def vehicles(self) -> list[bytes]:
        return self._get(_GET_VEHICLE, [(Variable.ID_LIST, b"")])[0]

    def persons(self) -> list[bytes]:
        return self._get(_GET_PERSON, [(Variable.ID_LIST, b"")])[0]

    def get(self, name: bytes, *variables: Variable) -> list[float]:
        return self._get(_GET_VEHICLE, [(variable, name) for variable in variables])

    def set(self, changes: Sequence[tuple[bytes, Variable, float]]) -> None:
        answer = self._ask(
            _command(_SET_VEHICLE, bytes([variable]) + _string(name) + struct.pack(">Bd", _DOUBLE, value))
            for name, variable, value in changes
        )
        for _ in changes:
            answer.status()

    def close(self) -> None:
        self._ask([_command(_CLOSE)]).status()
