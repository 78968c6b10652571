"""The trackers ``learned`` and ``learned-motion``: a first pass cuts pieces, and trees join them."""

from dataclasses import dataclass
from typing import ClassVar

from mixlane._numeric.compiled import Ints
from mixlane.attacks.learned.first_pass import PieceAttempt, PieceRun
from mixlane.attacks.learned.labels import LEAST_TO_TRAIN_ON
from mixlane.attacks.learned.rehearsal import self_trained_tracks
from mixlane.attacks.streaming import Attempt, Knowledge, StreamingTracker, Training
from mixlane.traffic.observations import Observations


@dataclass(frozen=True)
class _LearnedAttempt(PieceAttempt):
    with_style: bool

    def successors(self, run: PieceRun, training: Training) -> Ints:
        return run.learned_successors(training, self.with_style)


class Learned(StreamingTracker):
    """Boosted trees join sure pieces by motion, place, order, driving style and any further column."""

    name = "learned"
    with_style: ClassVar[bool] = True

    def left_out_because(self, trips: int) -> str | None:
        if trips >= LEAST_TO_TRAIN_ON:
            return None
        return (
            f"The learned tracker was left out: it needs {LEAST_TO_TRAIN_ON} trips to train on, and there "
            f"are {trips:,}. An attacker with data of its own may follow more."
        )

    def attempts(self, knowledge: Knowledge) -> list[Attempt]:
        return [_LearnedAttempt(knowledge, self.with_style)]

    def joined_without_key(self, heard: Observations, tracks: Ints) -> Ints:
        return self_trained_tracks(heard, tracks, self.with_style)


class _QuickAttempt(PieceAttempt):
    def successors(self, run: PieceRun, training: Training) -> Ints:
        problem = run.problem(training)
        return problem.successors(run.known_joints(training), problem.shows_style, quick=True)


class QuickLearned(Learned):
    """The learned tracker's first round alone. It screens settings, and never vouches for any."""

    def attempts(self, knowledge: Knowledge) -> list[Attempt]:
        return [_QuickAttempt(knowledge)]


class LearnedMotion(Learned):
    """The learned tracker without driving style."""

    name = "learned-motion"
    with_style = False
