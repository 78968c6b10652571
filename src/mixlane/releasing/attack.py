"""Further questions to the learned tracker's work on a shuffled run."""

import copy
from dataclasses import dataclass

import numpy as np

from mixlane._numeric.compiled import Bools, Floats, Ints
from mixlane.attacks.learned.candidates import with_true_times
from mixlane.attacks.learned.joining import JoinProblem
from mixlane.attacks.learned.labels import Labels
from mixlane.attacks.learned.tracker import Learned
from mixlane.attacks.rejoining import chains
from mixlane.auditing.contest import Contest

_TOLD_SHARE = 0.5
_CHANCE_ROUNDS = 5


@dataclass(frozen=True)
class Attack:
    """Arrays are per piece."""

    problem: JoinProblem
    labels: Labels
    successor: Ints
    """As the attacker guessed it."""
    trip: Ints
    true_start: Floats
    true_end: Floats

    @classmethod
    def of(cls, contest: Contest) -> "Attack":
        run, training, successor = contest.piece_run, contest.training, contest.successors[Learned.name]
        assert successor is not None
        trip, start = training.trip_and_time(run.pieces().starts["message"])
        end = training.trip_and_time(run.pieces().ends["message"])[1]
        return cls(run.problem(), run.known_joints(training), successor, trip, start, end)

    def trip_ends(self) -> tuple[Ints, Ints]:
        """Per trip, its first and its last piece."""
        order = np.lexsort((self.true_start, self.trip))
        opens = np.flatnonzero(np.diff(self.trip[order], prepend=-1))
        return order[opens], order[np.append(opens[1:], len(order)) - 1]

    def followed(self, successor: Ints) -> Bools:
        """Per trip, whether these joins put its first and last piece on one track."""
        (first, last), track = self.trip_ends(), chains(successor)
        return track[first] == track[last]

    def followed_with_half_the_times(self, rng: np.random.Generator) -> float:
        """Signal phases, or cars that follow each other, may give away the true time of some pieces."""
        told, features = rng.random(len(self.trip)) < _TOLD_SHARE, copy.copy(self.problem.features)
        features.true_times = np.where(told, self.true_start, np.nan), np.where(told, self.true_end, np.nan)
        informed = JoinProblem(
            self.problem.pieces,
            with_true_times(self.problem.pairs, self.problem.pieces, *features.true_times),
            features,
        )
        return float(self.followed(informed.successors(self.labels, with_style=True)).mean())

    def followed_by_chance(self, rng: np.random.Generator) -> float:
        """By one who knows where each trip goes on, and draws lots among the pieces that go on there."""
        joined = np.flatnonzero(self.labels.successor >= 0)
        true, place = self.labels.successor[joined], self.problem.features.meeting_places()
        shares = []
        for _ in range(_CHANCE_ROUNDS):
            drawn = np.full(len(self.trip), -1)
            by_lot = np.lexsort((rng.random(len(true)), place[true]))
            drawn[joined[np.argsort(place[true], kind="stable")]] = true[by_lot]
            shares.append(self.followed(drawn).mean())
        return float(np.mean(shares))
