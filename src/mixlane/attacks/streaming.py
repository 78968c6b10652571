"""The fast path of a tracker: one pass over the messages in batches, and then a step that joins tracks."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mixlane._numeric.compiled import Floats, Ints
from mixlane.attacks.base import Tracker
from mixlane.schemes.built_in import Disclosure
from mixlane.traffic.observations import Observations, observe
from mixlane.traffic.spool import Spool
from mixlane.traffic.trips import SPARSE_STEP_S

LONGEST_COAST_S = 11.0
"""The longest that a filter carries a silent track on. After that, a velocity no longer locates a car."""
_RARE_RUN, _VERY_RARE_RUN = 1e-3, 1e-6
"""A track outlasts runs of lost messages that have these chances. A trip has thousands of messages."""


@dataclass(frozen=True)
class Knowledge:
    """What the attacker knows in advance: the scheme and its public parameters."""

    interval_s: float
    """The longest time between two messages of one vehicle that is not silent."""
    rms: float = 0.0
    tau: float = 1.0
    scheme: Disclosure = field(default_factory=lambda: Disclosure(known=False))
    has_pseudonyms: bool = False
    messages: int = 0
    loss: float = 0.0
    """The share of messages that the attacker's receivers lose at random."""
    blind_spots: bool = False
    """Whether vehicles drive out of the range of its listeners."""

    @property
    def sparse(self) -> bool:
        """Whether a vehicle can turn or stop between two messages."""
        return self.interval_s > SPARSE_STEP_S

    @property
    def misses_messages(self) -> bool:
        return self.blind_spots or self.loss > 0.0

    def _lost_s(self, chance: float) -> float:
        if not 0.0 < self.loss < 1.0:
            return 0.0
        return min(self.interval_s * math.ceil(math.log(chance) / math.log(self.loss)), LONGEST_COAST_S)

    @property
    def usual_loss_s(self) -> float:
        """What loss adds to the wait for a message, but for breaks that rejoining can mend."""
        return self._lost_s(_RARE_RUN)

    @property
    def longest_loss_s(self) -> float:
        """What loss adds to the wait for a message, in nearly every trip."""
        return self._lost_s(_VERY_RARE_RUN)

    @property
    def coast_s(self) -> float:
        """How long a track waits for its next message."""
        return max(1.1, 3.0 * self.interval_s) + self.longest_loss_s


class Training(NamedTuple):
    """All that a tracker is told of the key: which trip a message belongs to, and whose trip that is.

    It stands for an attacker's own test drives or simulation. Only the step that joins tracks gets it.
    """

    trip_and_time: Callable[[Ints], tuple[Ints, Floats]]
    """Takes numbers of messages. Returns the trip at whose place each lies, and a rank in true time."""
    vehicle: Ints
    """Per trip, its vehicle."""


class TrackerRun(ABC):
    """A first pass over the messages, which leaves a track number for each in ``labels``."""

    def __init__(self) -> None:
        self.labels = Spool(np.int32)
        self.tracks = 0

    @abstractmethod
    def add(self, messages: pl.DataFrame, heard: Observations) -> None:
        """Take the next whole scans, as a frame and as arrays."""

    def finish(self) -> None:  # noqa: B027
        """Called after the last scans."""


class Attempt(ABC):
    """One tracker with one choice of settings."""

    @property
    @abstractmethod
    def first_pass(self) -> Callable[[], TrackerRun]:
        """Starts the first pass. Attempts for which this is equal share one."""

    def join(self, run: Any, training: Training | None) -> Ints:
        """Per track of the first pass, the number of its final track."""
        return np.arange(run.tracks)


class StreamingTracker(Tracker):
    """A tracker written for the fast path. :meth:`follow` goes through that, with its first settings."""

    @abstractmethod
    def attempts(self, knowledge: Knowledge) -> list[Attempt]:
        """The settings that are worth trying. The audit keeps the best result."""

    def left_out_because(self, trips: int) -> str | None:
        """A note for the audit, if this tracker cannot be used on so many trips."""
        return None

    def joined_without_key(self, heard: Observations, tracks: Ints) -> Ints:
        """A last step of :meth:`follow`, for a tracker that can train itself. ``tracks`` is per message."""
        return tracks

    def follow(self, messages: pl.DataFrame) -> NDArray[Any]:
        order = messages.select(pl.arg_sort_by("time", maintain_order=True)).to_series().to_numpy()
        heard = observe(messages[order])
        interval = float(np.median(np.diff(heard.time))) if len(heard.time) > 1 else 0.1
        attempt = self.attempts(
            Knowledge(interval, has_pseudonyms="pseudonym" in messages, messages=len(messages))
        )[0]
        run = attempt.first_pass()
        run.add(messages[order], heard)
        run.finish()
        tracks = attempt.join(run, None)[run.labels.read(0, len(messages))]
        return self.joined_without_key(heard, tracks)[np.argsort(order)]
