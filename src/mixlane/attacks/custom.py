"""A user's own tracker, put on the fast path: its first pass gathers all messages and calls ``follow``."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Ints
from mixlane.attacks.base import Tracker
from mixlane.attacks.registry import TRACKERS
from mixlane.attacks.streaming import Attempt, Knowledge, StreamingTracker, TrackerRun
from mixlane.errors import InputError
from mixlane.plugins import blaming
from mixlane.traffic.observations import Observations

_ON_NO_TRACK = -1
_TEXT_HINT = ' A column of text is turned into numbers by `.rank("dense")`.'


def checked_tracks(tracker: Tracker, messages: pl.DataFrame) -> Ints:
    """What ``follow`` returns, as numbers from 0."""
    with blaming(f"The tracker {tracker.name}"):
        answer: Any = tracker.follow(messages.clone())
    source, remedy = f"{tracker.name}.follow returned", "Return one whole number per message."
    try:
        tracks = np.asarray(answer)
    except ValueError:
        tracks = np.asarray(None)
    if tracks.shape != (len(messages),):
        found = f"the shape {tracks.shape}" if tracks.ndim else f"a {type(answer).__name__}"
        raise InputError(f"{source} {found} for {len(messages):,} messages. {remedy}")
    if tracks.dtype.kind not in "iuf":
        raise InputError(f"{source} values of the type {tracks.dtype}. {remedy}{_TEXT_HINT}")
    if len(bad := np.flatnonzero(~np.isfinite(tracks) | (tracks != np.round(tracks)))):
        raise InputError(f"{source} {tracks[bad[0]]} for message {bad[0]:,}. {remedy}")
    numbers = np.unique(tracks, return_inverse=True)[1]
    # A vehicle is in one place at a time. Otherwise one track on everything would "follow" every vehicle.
    first = pl.DataFrame({"time": messages["time"], "track": numbers}).to_struct().is_first_distinct()
    loose = (tracks == _ON_NO_TRACK) | ~first.to_numpy()
    numbers[loose] = numbers.max(initial=0) + 1 + np.arange(loose.sum())
    return numbers


class _WholeTable(TrackerRun):
    def __init__(self, tracker: Tracker) -> None:
        super().__init__()
        self._tracker = tracker
        self._parts: list[pl.DataFrame] = []

    def add(self, messages: pl.DataFrame, heard: Observations) -> None:
        self._parts.append(messages)

    def finish(self) -> None:
        messages, self._parts = pl.concat(self._parts, rechunk=True), []
        if len(messages):
            labels = checked_tracks(self._tracker, messages)
            self.labels.append(labels)
            self.tracks = int(labels.max()) + 1


class _OwnAttempt(Attempt):
    def __init__(self, tracker: Tracker) -> None:
        self._start = lambda: _WholeTable(tracker)

    @property
    def first_pass(self) -> Callable[[], TrackerRun]:
        return self._start


def resolved(tracker: Tracker | str) -> Tracker:
    """From whatever a user may pass as a tracker."""
    if isinstance(tracker, str):
        return Tracker.named(tracker)
    if isinstance(tracker, type) and issubclass(tracker, Tracker):
        raise InputError(f"{tracker.__name__} is a class. Pass an instance: {tracker.__name__}().")
    if not isinstance(tracker, Tracker):
        raise InputError(f"A tracker is a {type(tracker).__name__}. Give a name or a mixlane.Tracker.")
    return tracker


def with_built_in(trackers: Iterable[Tracker | str] | Tracker | str) -> dict[str, Tracker]:
    """By name, the built-in trackers and then the user's. A name that is taken gets a number."""
    chosen = {name: Tracker.named(name) for name in TRACKERS.built_in}
    for tracker in map(resolved, [trackers] if isinstance(trackers, Tracker | str | type) else trackers):
        if type(tracker) is not TRACKERS.built_in_class(tracker.name):
            names = (f"{tracker.name} {count}" if count > 1 else tracker.name for count in range(1, 10**6))
            chosen[next(name for name in names if name not in chosen)] = tracker
    return chosen


def is_users_own(tracker: Tracker) -> bool:
    """Whether it must be given all messages at once."""
    return not isinstance(tracker, StreamingTracker) or type(tracker).follow is not StreamingTracker.follow


def attempts_of(tracker: Tracker, knowledge: Knowledge) -> list[Attempt]:
    if isinstance(tracker, StreamingTracker) and not is_users_own(tracker):
        return tracker.attempts(knowledge)
    return [_OwnAttempt(tracker)]
