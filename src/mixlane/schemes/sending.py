"""The fast path of a scheme: arrays in and out, one chunk of scans at a time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from mixlane._numeric.compiled import Bools, Floats, Ints, kernel
from mixlane._numeric.randomness import Randomness
from mixlane.progress import Progress, silent
from mixlane.traffic.spool import PointCache
from mixlane.traffic.table import Scans, Trace

TABLE_ROUNDING_M = 1e-7
CHUNK_ROWS = 1 << 16
TIME_TOLERANCE_S = 1e-4
"""Times this close are equal. A Unix time in a float is only good to about a microsecond."""


@dataclass(frozen=True)
class Work:
    """A trace, and the means to go through it."""

    trace: Trace
    map_chunks: Callable[[Callable[[Scans], Any], Iterable[Scans]], Iterator[Any]] = map
    """Applies a function to chunks, perhaps on a pool, and gives the results in order."""
    chunk_rows: int = CHUNK_ROWS
    progress: Progress = silent
    rounding: float = TABLE_ROUNDING_M
    """How far the output format may move a position, in metres."""
    cache: PointCache = field(default_factory=PointCache)
    """Once a scheme has filled it for the whole trace, each chunk comes with its part."""

    def chunks(self, stage: str) -> Iterator[Scans]:
        filled = len(self.cache) == len(self.trace)
        for scans in self.trace.chunks(self.chunk_rows):
            first = scans.first_row
            self.progress(stage, first, len(self.trace))
            yield replace(scans, cached=self.cache.read(first, first + len(scans))) if filled else scans


@dataclass(frozen=True)
class Sent:
    """What a scheme made of some scans."""

    state: Floats
    """Per message, in arrival order."""
    sender: Ints
    """Per message, the row of its sender. Rows that are not named stayed silent."""
    cost: Floats | None
    """Per row, the expected squared error. None if the scheme does not know it."""
    nats: Floats
    """Per row, its share of the entropy that the scheme guarantees."""
    in_company: Bools | None = None
    """Per row, whether a vehicle was near enough to mix with."""
    public: dict[str, Any] = field(default_factory=dict)
    """Further columns of the messages."""
    private: dict[str, Any] = field(default_factory=dict)
    """Further columns of the key, per message."""
    waiting: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    """The rows that sent nothing only because no CAM was due. They do not count as silent."""
    is_member: Bools | None = None
    """Per row, whether its vehicle takes part in the scheme. None if all do."""


class Sender(Protocol):
    """A scheme at work on one trace. Making it may take passes over the trace."""

    @property
    def sequential(self) -> bool:
        """Whether it remembers earlier scans. If not, it is pickled and given chunks in any order."""

    def send(self, scans: Scans, randomness: Randomness) -> Sent:
        """Turn some scans into messages. The result must not depend on how the trace is cut into chunks."""

    def facts(self) -> dict[str, Any]:
        """Entries for the run's summary, with any remarks under ``notes``."""


class Recorded(Protocol):
    """Messages that were made from a whole trace at once, and need not bear the time of their true states."""

    dropped: Floats
    """Per vehicle, how many of its true states no message stands for."""

    def chunks(self, rows: int) -> Iterator[tuple[Scans, Sent]]:
        """The messages in time order, beside scans that hold the true state behind each."""

    def facts(self) -> dict[str, Any]: ...


def state_weights(tau: float, width: int) -> Floats:
    """The factors that turn position, velocity and acceleration into metres."""
    return np.array([1.0, 1.0, tau, tau, tau * tau / 2.0, tau * tau / 2.0])[:width]


@kernel
def _shuffle(starts: Ints, draws: Floats) -> Ints:
    order = np.arange(len(draws))
    for scan in range(len(starts) - 1):
        for row in range(starts[scan], starts[scan + 1]):
            other = min(starts[scan] + int(draws[row] * (row - starts[scan] + 1)), row)
            order[row], order[other] = order[other], order[row]
    return order


def arrival_order(scans: Scans, randomness: Randomness) -> Ints:
    """The rows, in a uniformly random order within each scan."""
    return _shuffle(scans.starts, randomness.uniform("arrival", scans.first_row, len(scans), 1).reshape(-1))


def true_states(scans: Scans, order: Ints, **public: Any) -> Sent:
    """The rows in ``order``, sent as they are."""
    nothing = np.zeros(len(scans))
    return Sent(scans.state[order], order, nothing, nothing, public=public)
