"""Tracks that keep each pseudonym together, however long it goes unheard."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Ints
from mixlane.attacks.rejoining import GapModel, TrackEnds
from mixlane.attacks.streaming import Attempt, TrackerRun, Training
from mixlane.traffic.observations import NO_PSEUDONYM, Observations

_LEAST_MESSAGES_PER_TRACK = 3
"""With fewer, pseudonyms do not last. Rejoining would then take very long, and the filters do better."""


class PseudonymRun(TrackerRun):
    """A track for each pseudonym, numbered in order of birth. A message without one is a track of its own."""

    def __init__(self) -> None:
        super().__init__()
        self._track: dict[int, int] = {}
        self.ends = TrackEnds()

    def add(self, messages: pl.DataFrame, heard: Observations) -> None:
        names, nameless = heard.pseudonym.copy(), heard.pseudonym == NO_PSEUDONYM
        names[nameless] = NO_PSEUDONYM - 1 - len(self._track) - np.arange(nameless.sum())
        values, first, inverse = np.unique(names, return_index=True, return_inverse=True)
        order, tracks = np.argsort(first), np.empty(len(values), np.int64)
        tracks[order] = [self._track.setdefault(name, len(self._track)) for name in values[order].tolist()]
        self.ends.add(heard, tracks[inverse])
        self.labels.append(tracks[inverse])
        self.tracks = self.ends.count


@dataclass(frozen=True)
class PseudonymAttempt(Attempt):
    """Follows each pseudonym, and joins one to the next by motion if ``gaps`` says how."""

    gaps: GapModel | None

    @property
    def first_pass(self) -> Callable[[], TrackerRun]:
        return PseudonymRun

    def join(self, run: PseudonymRun, training: Training | None) -> Ints:
        if self.gaps is None or len(run.labels) < _LEAST_MESSAGES_PER_TRACK * run.tracks:
            return np.arange(run.tracks)
        return run.ends.rejoined(self.gaps)

    def join_described(self, ends: TrackEnds) -> Ints:
        """The same for pseudonyms whose ends are known already."""
        return np.arange(ends.count) if self.gaps is None else ends.rejoined(self.gaps)
