"""The fast path of a scheme: arrays in and out, one chunk of scans at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from mixlane._numeric.compiled import Bools, Floats, Ints, kernel
from mixlane._numeric.randomness import Randomness
from mixlane.progress import Progress, silent
from mixlane.traffic.site import SECTION_ROWS
from mixlane.traffic.spool import SpooledArrays
from mixlane.traffic.table import Scans, ScanStore, Trace

Result = TypeVar("Result")
TABLE_ROUNDING_M = 1e-7
CHUNK_ROWS = 1 << 16
TIME_TOLERANCE_S = 1e-4
"""Times this close are equal. A Unix time in a float is only good to about a microsecond."""


Layout = tuple[NDArray[Any], ...]
"""Arrays with an entry per row of a chunk, which later passes get as its ``cached``."""


def _cached_chunks(store: ScanStore, cache: SpooledArrays | None, rows: int) -> Iterator[Scans]:
    for scans in store.chunks(rows):
        first = scans.first_row
        yield scans if cache is None else replace(scans, cached=cache.read(first, first + len(scans)))


def _pass_over(
    function: Callable[[Scans], tuple[Result, Layout | None]],
    folder: Path | None,
    chunks: Callable[[], Iterable[Scans]],
) -> tuple[list[Result], SpooledArrays]:
    results, layouts = [], SpooledArrays(folder)
    for result, layout in map(function, chunks()):
        results.append(result)
        if layout is not None:
            layouts.append(layout)
    return results, layouts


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
    cache: SpooledArrays = field(default_factory=SpooledArrays)
    """Once :meth:`passing` has filled it for the whole trace, each chunk comes with its part."""

    @property
    def _is_cached(self) -> bool:
        return len(self.cache) == len(self.trace)

    def chunks(self, stage: str) -> Iterator[Scans]:
        return self._reported(
            self._by_section() if self._is_cached else self.trace.chunks(self.chunk_rows), stage
        )

    def _reported(self, chunks: Iterable[Scans], stage: str) -> Iterator[Scans]:
        for scans in chunks:
            self.progress(stage, scans.first_row, len(self.trace))
            yield scans

    def _by_section(self) -> Iterator[Scans]:
        """A layout numbers the rows within its chunk, so all that use the cache must cut the chunks alike."""
        return (scans for chunks in self.sections() for scans in chunks())

    def sections(self) -> list[Callable[[], Iterator[Scans]]]:
        """Runs of whole scans that end once they have SECTION_ROWS rows. Each gives its chunks in a task."""
        return [
            partial(
                _cached_chunks,
                store,
                self.cache.around(store.starts[0], store.starts[-1]) if self._is_cached else None,
                self.chunk_rows,
            )
            for store in self.trace.store.sections(SECTION_ROWS)
        ]

    def passing(self, function: Callable[[Scans], tuple[Result, Layout | None]], stage: str) -> list[Result]:
        """Return a small result for each chunk, and add any layout that comes with it to the cache."""
        site, results = self.trace.site, []
        if site.shared:
            task = partial(_pass_over, function, site.shelf().folder)
            for some, layouts in site.map(task, self.sections(), stage, self.progress):
                results += some
                self.cache.extend(layouts)
            return results
        for result, layout in self.map_chunks(function, self._reported(self._by_section(), stage)):
            results.append(result)
            if layout is not None:
                self.cache.append(layout)
        return results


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


class Recorded(ABC):
    """Messages that were made from a whole trace at once, and need not bear the time of their true states."""

    @property
    @abstractmethod
    def dropped(self) -> Floats:
        """Per vehicle, how many of its true states no message stands for."""

    @abstractmethod
    def parts(self, rows: int) -> list[Callable[[], Iterator[tuple[Scans, Sent]]]]:
        """At least one run of whole periods, each of which ends once it has so many messages.

        A task can get each one's messages in time order, beside scans that hold the true state behind each.
        """

    @abstractmethod
    def facts(self) -> dict[str, Any]: ...


def state_weights(tau: float, width: int) -> Floats:
    """The factors that turn position, velocity and acceleration into metres."""
    return np.array([1.0, 1.0, tau, tau, tau * tau / 2.0, tau * tau / 2.0])[:width]


@kernel
def _shuffle(order: Ints, starts: Ints, draws: Floats) -> None:
    for scan in range(len(starts) - 1):
        for row in range(starts[scan], starts[scan + 1]):
            other = min(starts[scan] + int(draws[row] * (row - starts[scan] + 1)), row)
            order[row], order[other] = order[other], order[row]


def arrival_order(scans: Scans, randomness: Randomness) -> Ints:
    """The rows, in a uniformly random order within each scan."""
    order, draws = np.arange(len(scans)), randomness.uniform("arrival", scans.first_row, len(scans), 1)
    _shuffle(order, scans.starts, draws.reshape(-1))
    return order


def true_states(scans: Scans, order: Ints, **public: Any) -> Sent:
    """The rows in ``order``, sent as they are."""
    nothing = np.zeros(len(scans))
    return Sent(scans.state[order], order, nothing, nothing, public=public)
