"""The tracker ``kalman``: the textbook filters, tuned to the scheme's error and nothing more.

All settings here come from a random search on simulated and real traffic.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Ints
from mixlane.attacks.by_pseudonym import PseudonymAttempt
from mixlane.attacks.filtering import FilterBank, KalmanSettings
from mixlane.attacks.rejoining import GapModel, TrackEnds
from mixlane.attacks.streaming import (
    LONGEST_COAST_S,
    Attempt,
    Knowledge,
    StreamingTracker,
    TrackerRun,
    Training,
)
from mixlane.attacks.unmixing import Unmixer, UnmixingSettings
from mixlane.traffic.observations import NO_PSEUDONYM, Observations

NARROW_GATE, _WIDE_GATE = 60.0, 250.0
"""A narrow gate keeps tracks from stealing messages, and a wide one keeps them through outliers."""
_COASTING_GATES = (10.0, 30.0)
"""For a track that coasts through a silence, whose variance has grown large."""


def filter_for(settings: KalmanSettings | UnmixingSettings) -> FilterBank | Unmixer:
    return FilterBank(settings) if isinstance(settings, KalmanSettings) else Unmixer(settings)


class FilterRun(TrackerRun):
    def __init__(self, settings: KalmanSettings | UnmixingSettings, use_pseudonyms: bool) -> None:
        super().__init__()
        self._filters = filter_for(settings)
        self._use_pseudonyms, self.ends = use_pseudonyms, TrackEnds()

    def add(self, messages: pl.DataFrame, heard: Observations) -> None:
        if not self._use_pseudonyms:
            heard = heard._replace(pseudonym=np.full(len(heard.state), NO_PSEUDONYM))
        labels = self._filters.estimate(heard)[0]
        self.ends.add(heard, labels)
        self.labels.append(labels)
        self.tracks = self.ends.count


@dataclass(frozen=True)
class Filtering:
    settings: KalmanSettings | UnmixingSettings
    use_pseudonyms: bool = True

    def __call__(self) -> FilterRun:
        return FilterRun(self.settings, self.use_pseudonyms)


@dataclass(frozen=True)
class FilterAttempt(Attempt):
    filtering: Filtering
    gaps: GapModel | None = None

    @property
    def first_pass(self) -> Callable[[], TrackerRun]:
        return self.filtering

    def join(self, run: FilterRun, training: Training | None) -> Ints:
        return np.arange(run.tracks) if self.gaps is None else run.ends.rejoined(self.gaps)


def against_noise(knowledge: Knowledge, gate: float) -> dict[str, KalmanSettings]:
    """Settings for noisy messages by kind of traffic. The first smooth hard, and the last follow any turn."""
    noise = 0.3 + 0.4 * knowledge.rms  # each axis has about half the RMS, and true states are not exact

    def settings(process_noise: float, position_drift: float, velocity_ratio: float) -> KalmanSettings:
        velocity_noise = noise * velocity_ratio / knowledge.tau
        return KalmanSettings(noise, velocity_noise, process_noise, position_drift, gate, knowledge.coast_s)

    return {
        "motorway": settings(process_noise=0.8, position_drift=0.1, velocity_ratio=1.5),
        "steady": settings(process_noise=2.0, position_drift=0.1, velocity_ratio=1.0),
        "town": settings(process_noise=10.0, position_drift=1.0, velocity_ratio=1.0),
        "rough data": settings(process_noise=30.0, position_drift=5.0, velocity_ratio=4.0),
    }


def all_against_noise(knowledge: Knowledge) -> list[KalmanSettings]:
    narrow, wide = (against_noise(knowledge, gate).values() for gate in (NARROW_GATE, _WIDE_GATE))
    return [settings for pair in zip(narrow, wide, strict=True) for settings in pair]


def against_noise_in_queues(knowledge: Knowledge) -> KalmanSettings:
    """Settings that expect slow cars to stay put, which best tells apart those that wait side by side."""
    steady = against_noise(knowledge, 2.0 * NARROW_GATE)["steady"]
    return steady._replace(process_noise=2.5, moving_mps=2.0 * steady.velocity_noise, crawl_mps=4.0)


def for_true_states(knowledge: Knowledge) -> KalmanSettings:
    return against_noise(knowledge, NARROW_GATE)["town"]


def against_merging(knowledge: Knowledge) -> list[KalmanSettings]:
    """Settings that follow closely, since merged points move smoothly but for jumps when groups change."""
    longest_jump = 6.0 + 5.0 * knowledge.rms

    def settings(noise: float, velocity_ratio: float, process_noise: float, drift: float) -> KalmanSettings:
        gate = (longest_jump / noise) ** 2
        return KalmanSettings(noise, noise * velocity_ratio, process_noise, drift, gate, knowledge.coast_s)

    return [
        settings(noise=0.5, velocity_ratio=0.6, process_noise=5.0, drift=6.0),  # goes with each jump
        settings(noise=0.9, velocity_ratio=0.6, process_noise=4.0, drift=0.5),  # trusts the velocity
        settings(noise=1.0, velocity_ratio=2.0, process_noise=10.0, drift=1.0),  # trusts the position
    ]


def _through_silence(knowledge: Knowledge) -> list[KalmanSettings]:
    _, steady, *others = against_noise(knowledge, NARROW_GATE).values()
    coast = LONGEST_COAST_S + 2.0 * knowledge.interval_s
    return [steady, *others, *(steady._replace(coast_s=coast, gate=gate) for gate in _COASTING_GATES)]


class Kalman(StreamingTracker):
    """Constant-velocity Kalman filters with gating and a global assignment."""

    name = "kalman"

    def attempts(self, knowledge: Knowledge) -> list[Attempt]:
        scheme = knowledge.scheme
        if scheme.periods:
            return [PseudonymAttempt(gaps=None)]
        if scheme.merges_points:
            settings = against_merging(knowledge)
        elif scheme.silence:
            settings = _through_silence(knowledge)
        elif scheme.known:
            settings = all_against_noise(knowledge)
        else:
            settings = [
                for_true_states(knowledge),
                *all_against_noise(knowledge),
                *_through_silence(knowledge),
            ]
            settings += against_merging(knowledge) if knowledge.rms else []
        filters = [Filtering(one) for one in settings]
        if knowledge.has_pseudonyms and not scheme.known:  # vehicles may swap or share them, to mislead
            filters.append(Filtering(for_true_states(knowledge), use_pseudonyms=False))
        attempts: list[Attempt] = [FilterAttempt(one) for one in dict.fromkeys(filters)]
        if knowledge.has_pseudonyms and knowledge.misses_messages:
            longest = knowledge.coast_s + (LONGEST_COAST_S if scheme.silence else 0.0)
            attempts.append(PseudonymAttempt(GapModel(0.0, longest, longest, drift=1.0, reward=14.0)))
        return attempts
