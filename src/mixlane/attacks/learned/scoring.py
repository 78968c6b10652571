"""Scoring pairs with boosted trees, so that no pair's score rests on the labels of its own vehicle.

The vehicles are dealt into three folds. A pair belongs to the fold of the vehicle whose piece ends. There are
two rounds. In the first, a small model per fold scores the other folds' pairs and rules most of them out. In
the second, a larger model also sees what the first round made of each pair's rivals and neighbours. All that
goes into the final scores of one fold, in both rounds, is trained on the other two.
"""

from functools import partial
from itertools import chain

import numpy as np

from mixlane._numeric.compiled import Floats, Ints
from mixlane.attacks.learned.candidates import Pairs
from mixlane.attacks.learned.context import Context, kth_best, marginals
from mixlane.attacks.learned.features import Named, PairFeatures, style_features
from mixlane.attacks.learned.labels import FOLDS, Labels
from mixlane.attacks.learned.trees import RULED_OUT, Matrix, PairModel, Trees, matrix
from mixlane.pools import thread_pool

_BLOCK_ROWS = 1 << 13
_SHORTLIST = 24
"""The second round keeps each end's and each start's best pairs, up to this many."""
_HOPELESS_LOG_ODDS, _HOPELESS_CHANCE = -9.0, 0.002


_FIRST_ROUND = Trees(rounds=30, leaves=20, learning_rate=0.25, most_rows=30_000)
_SECOND_ROUND = Trees(rounds=80, leaves=20, learning_rate=0.12, most_rows=100_000)


def _blocks(rows: Ints) -> list[Ints]:
    return [rows[first : first + _BLOCK_ROWS] for first in range(0, len(rows), _BLOCK_ROWS)]


def _shortlist(pairs: Pairs, log_odds: Floats, pieces: int) -> Ints:
    bars = [kth_best(own, log_odds, pieces, _SHORTLIST)[:, -1][own] for own in pairs]
    rows = np.flatnonzero((log_odds >= np.minimum(*bars)) & (log_odds > _HOPELESS_LOG_ODDS))
    return rows[marginals(pairs.take(rows), log_odds[rows], pieces) > _HOPELESS_CHANCE]


class TrainingPairs:
    """The listed pairs, each with its features, its label and its folds."""

    def __init__(self, features: PairFeatures, pairs: Pairs, labels: Labels, with_style: bool) -> None:
        self.features, self.pairs, self.with_style = features, pairs, with_style
        self.true = labels.successor[pairs.end] == pairs.start
        self.fold = labels.end_fold.astype(np.int8)[pairs.end]
        self.start_fold = labels.start_fold.astype(np.int8)[pairs.start]
        self.known = labels.end_known[pairs.end] | labels.start_known[pairs.start]

    def basic(self, rows: Ints) -> Named:
        """The features of the first round."""
        pairs = self.pairs.take(rows)
        yield from self.features.motion(pairs)
        if self.with_style:
            yield from style_features(self.features.style, self.features.style, pairs)


def fit_first_round(listed: TrainingPairs, fold: int) -> PairModel:
    """Fit a small model on the pairs that lie wholly within one fold."""
    rows = np.flatnonzero((listed.fold == fold) & (listed.start_fold == fold) & listed.known)
    return PairModel(lambda rows: matrix(listed.basic(rows)), rows, listed.true[rows], _FIRST_ROUND)


def score_first_round(listed: TrainingPairs, models: list[PairModel]) -> Floats:
    """Score all pairs once per fold. Row f rests on no label of fold f."""
    scores = np.empty((FOLDS, len(listed.fold)))
    for fold in range(FOLDS):
        one, other = (fold + 1) % FOLDS, (fold + 2) % FOLDS
        for rows in _blocks(np.flatnonzero(listed.fold == fold)):
            features = matrix(listed.basic(rows))
            scores[one, rows], scores[other, rows] = (
                models[other].score(features),
                models[one].score(features),
            )
            scores[fold, rows] = (scores[one, rows] + scores[other, rows]) / 2
    return scores


class SecondRound:
    """The pairs that the first round's scores leave in the running, described with their rivals."""

    def __init__(self, listed: TrainingPairs, first: Floats) -> None:
        self._listed = listed
        self._rows = _shortlist(listed.pairs, first, len(listed.features.pieces))
        self._pairs = listed.pairs.take(self._rows)
        self._context = Context(listed.features, self._pairs, first[self._rows], listed.with_style)

    def _describe(self, rows: Ints) -> Matrix:
        around = self._listed.features.surroundings(self._pairs.take(rows))
        return matrix(chain(self._listed.basic(self._rows[rows]), around, self._context.features(rows)))

    def fit(self, held_out: int) -> PairModel:
        """Fit a model on the pairs that touch no vehicle of the fold ``held_out``."""
        listed = self._listed
        usable = (listed.fold != held_out) & (listed.start_fold != held_out) & listed.known
        rows = np.flatnonzero(usable[self._rows])
        return PairModel(self._describe, rows, listed.true[self._rows[rows]], _SECOND_ROUND)

    def score(self, model: PairModel, fold: int, scores: Floats) -> None:
        """Put the log odds of one fold's pairs into ``scores``."""
        for rows in _blocks(np.flatnonzero(self._listed.fold[self._rows] == fold)):
            scores[self._rows[rows]] = model.score(self._describe(rows))


def first_round_scores(listed: TrainingPairs) -> Floats:
    """A quick and weaker stand-in for :func:`held_out_scores`."""
    with thread_pool(FOLDS) as pool:
        scores = score_first_round(listed, list(pool.map(partial(fit_first_round, listed), range(FOLDS))))
    return scores[listed.fold, np.arange(len(listed.fold))]


def held_out_scores(listed: TrainingPairs) -> Floats:
    """Per pair, its log odds by models that saw no label of its fold."""
    scores = np.full(len(listed.fold), RULED_OUT)
    models = [fit_first_round(listed, fold) for fold in range(FOLDS)]
    for fold, first in enumerate(score_first_round(listed, models)):
        second = SecondRound(listed, first)
        second.score(second.fit(held_out=fold), fold, scores)
    return scores
