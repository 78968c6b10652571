"""Joining pieces: list the plausible pairs, score them with trees, and solve one assignment."""

from dataclasses import dataclass

from mixlane._numeric.compiled import Ints
from mixlane.attacks.learned.candidates import Pairs, Search, confusion, plausible_pairs
from mixlane.attacks.learned.context import best_successors
from mixlane.attacks.learned.features import PairFeatures
from mixlane.attacks.learned.labels import Labels
from mixlane.attacks.learned.pieces import Pieces
from mixlane.attacks.learned.scoring import TrainingPairs, held_out_scores
from mixlane.attacks.streaming import Knowledge


@dataclass(frozen=True)
class JoinProblem:
    """Pieces, the pairs of them that may be joined, and the means to describe those."""

    pieces: Pieces
    pairs: Pairs
    features: PairFeatures

    @classmethod
    def of(cls, pieces: Pieces, knowledge: Knowledge) -> "JoinProblem":
        periods, walk = knowledge.scheme.periods, confusion(pieces)
        pairs = plausible_pairs(pieces, Search(periods=periods), walk)
        return cls(pieces, pairs, PairFeatures(pieces, walk, periods))

    def successors(self, labels: Labels, with_style: bool) -> Ints:
        """Per piece, its likeliest successor or −1."""
        if not (labels.successor >= 0).any():
            return self.pieces.resumed_by
        scores = held_out_scores(TrainingPairs(self.features, self.pairs, labels, with_style))
        return best_successors(self.pairs, scores, len(self.pieces))
