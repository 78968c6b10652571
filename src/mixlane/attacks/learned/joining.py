"""Joining pieces: list the plausible pairs, score them with trees, and solve one assignment."""

import copy
from dataclasses import dataclass

import numpy as np

from mixlane._numeric.compiled import Floats, Ints
from mixlane.attacks.learned.candidates import Pairs, confusion, plausible_pairs
from mixlane.attacks.learned.context import best_successors
from mixlane.attacks.learned.features import PairFeatures
from mixlane.attacks.learned.labels import Labels
from mixlane.attacks.learned.pieces import Pieces
from mixlane.attacks.learned.reach import extended, sides
from mixlane.attacks.learned.scoring import TrainingPairs, first_round_scores, held_out_scores
from mixlane.attacks.streaming import Knowledge

_ROOM, _ROOM_PER_PIECE = 16_000_000, 64
"""The pairs that may be added to reach the true joints: whichever of these allows more."""


@dataclass(frozen=True)
class JoinProblem:
    """Pieces, the pairs of them that may be joined, and the means to describe those."""

    pieces: Pieces
    pairs: Pairs
    features: PairFeatures

    @classmethod
    def of(cls, pieces: Pieces, knowledge: Knowledge, labels: Labels | None) -> "JoinProblem":
        """With ``labels``, the list of pairs is extended until it reaches the true joints."""
        periods, walk = knowledge.scheme.periods, confusion(pieces)
        pairs = plausible_pairs(pieces, knowledge, walk)
        if labels:
            times = pieces.ends["time"], pieces.starts["time"]
            end_clock, start_clock = (
                np.searchsorted(periods, own, "right") if periods else own for own in times
            )
            ends, starts = sides(pieces, end_clock, start_clock, labels.successor)
            for asking in (pieces.resumed_by < 0, pieces.resumed_by >= 0):
                pairs = extended(pairs, ends, starts, labels.successor, asking, _room(pieces), not periods)
        return cls(pieces, pairs, PairFeatures(pieces, walk, knowledge))

    def told(self, true_start: Floats, true_end: Floats, labels: Labels) -> "JoinProblem":
        """The same problem for an attacker who is told true times of moved pieces. The others are NaN."""
        pieces, features, is_told = self.pieces, copy.copy(self.features), np.isfinite(true_start)
        features.true_times = true_start, true_end
        ends, starts = sides(pieces, true_end, true_start, labels.successor)
        untold = self.pairs.take(~(is_told[self.pairs.end] & is_told[self.pairs.start]))
        pairs = extended(untold, ends, starts, labels.successor, is_told, _room(pieces), in_real_time=True)
        return JoinProblem(pieces, pairs, features)

    @property
    def shows_style(self) -> bool:
        """Whether any piece has two messages, or any message a further column."""
        return bool(
            self.pieces.further or (self.pieces.starts["message"] != self.pieces.ends["message"]).any()
        )

    def joints_listed(self, labels: Labels) -> float | None:
        """The share of the true joints that are among the pairs. None if there is no joint."""
        listed = self.pairs.joints_listed(labels.successor)[labels.successor >= 0]
        return float(listed.mean()) if len(listed) else None

    def successors(self, labels: Labels, with_style: bool, *, quick: bool = False) -> Ints:
        """Per piece, its likeliest successor or −1. A ``quick`` answer comes from the first round alone."""
        if not self.joints_listed(labels):
            return self.pieces.resumed_by
        listed = TrainingPairs(self.features, self.pairs, labels, with_style)
        scores = first_round_scores(listed) if quick else held_out_scores(listed)
        return best_successors(self.pairs, scores, len(self.pieces))


def _room(pieces: Pieces) -> int:
    return max(_ROOM, _ROOM_PER_PIECE * len(pieces))
