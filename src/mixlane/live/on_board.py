"""What a vehicle tells its own applications, so that its partners' moved CAMs do not mislead them."""

import json
import os
import stat
import threading
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypedDict

from mixlane.errors import InputError, argument
from mixlane.live.earth import State

_BACKLOG = 64
_FLUSH_S = 0.5


class Point(TypedDict):
    """The fields of :class:`mixlane.live.earth.State`."""

    lat: float
    lon: float
    east: float
    north: float


class ScanUpdate(TypedDict):
    """One scan, as on-board applications see it. The keys are described in docs/live.md."""

    time: float
    partner: Point | None
    partners: list[Point]
    set_aside: list[Point]


def _point(state: State) -> Point:
    return Point(lat=state.lat, lon=state.lon, east=state.east, north=state.north)


def scan_update(
    time: float, nearest: State | None, partners: Sequence[State], points: Sequence[State]
) -> ScanUpdate:
    """Make one scan's update. Its points are sorted, so that their order says nothing about the draws."""
    return ScanUpdate(
        time=time,
        partner=nearest and _point(nearest),
        partners=[_point(state) for state in partners],
        set_aside=[_point(point) for point in sorted(points)],
    )


class OnBoardStream:
    """Writes updates as JSON lines from a thread of its own, so that no reader can hold up the vehicle.

    If the reader falls behind, the oldest updates that wait here are dropped.
    """

    def __init__(self, connect: Callable[[], int], *, reconnect: bool = False) -> None:
        """Start writing to the descriptor that ``connect`` waits for, anew per reader if ``reconnect``."""
        self._connect, self._reconnect = connect, reconnect
        self._waiting: deque[ScanUpdate | None] = deque(maxlen=_BACKLOG)
        self._news = threading.Event()
        self._published = self._written = 0
        self._writer = threading.Thread(target=self._write_all, name="on-board stream", daemon=True)
        self._writer.start()

    def publish(self, update: ScanUpdate) -> None:
        self._published += 1
        self._waiting.append(update)
        self._news.set()

    def close(self) -> int:
        """Give the reader a moment to catch up, and return the number of updates that were not written."""
        self._waiting.append(None)
        self._news.set()
        self._writer.join(_FLUSH_S)
        return self._published - self._written

    def _write_all(self) -> None:
        while True:
            try:
                with os.fdopen(self._connect(), "wb") as stream:
                    while (update := self._next()) is not None:
                        stream.write(json.dumps(update).encode() + b"\n")
                        stream.flush()
                        self._written += 1
                return
            except OSError as error:
                if not (self._reconnect and isinstance(error, BrokenPipeError)):
                    return

    def _next(self) -> ScanUpdate | None:
        while not self._waiting:
            self._news.wait()
            self._news.clear()
        return self._waiting.popleft()


def check_stream_path(path: Path) -> None:
    """Refuse any path but a new file or the user's own private pipe, since updates hold true positions."""
    if path.is_fifo():
        status = path.stat()
        if status.st_uid != os.geteuid() or status.st_mode & (stat.S_IRWXG | stat.S_IRWXO):
            raise InputError(
                f"Other users could read other cars' true states from {path}. "
                f"Give {argument('on_board')} a pipe of your own, made with `mkfifo -m 600`."
            )
    elif os.path.lexists(path) or not path.parent.is_dir():
        cause = "exists" if os.path.lexists(path) else "is in a folder that does not exist"
        raise InputError(f"{path} {cause}. Give {argument('on_board')} a new file or a named pipe.")


def open_stream(path: Path) -> OnBoardStream:
    """Open a stream into a new owner-only file, or into a named pipe whose readers may come and go."""
    check_stream_path(path)
    if not path.is_fifo():
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        return OnBoardStream(lambda: descriptor)
    checked = path.stat()

    def connect() -> int:
        descriptor = os.open(path, os.O_WRONLY)  # waits for a reader
        status = os.fstat(descriptor)
        if not os.path.samestat(status, checked) or status.st_uid != checked.st_uid:
            os.close(descriptor)
            raise PermissionError(f"{path} was replaced")
        return descriptor

    return OnBoardStream(connect, reconnect=True)
