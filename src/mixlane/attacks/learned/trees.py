"""Boosted trees that tell true pairs from false ones.

scikit-learn's wheels bring their own OpenMP. Those of LightGBM and XGBoost need one from the system.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixlane._numeric.compiled import Bools, Floats, Ints, kernel

Matrix = NDArray[np.float32]
RULED_OUT = -30.0
"""The log odds of a pair that is not worth scoring."""
_TRUE_SHARE = 0.25
"""Of too many rows, this share of those that are kept may be true pairs."""


class Trees(NamedTuple):
    rounds: int
    leaves: int
    learning_rate: float
    most_rows: int


def matrix(features: Iterable[tuple[str, NDArray[Any]]]) -> Matrix:
    """A row per feature. NaN stands for "does not apply"."""
    with np.errstate(all="ignore"):
        rows = np.array([values for _, values in features], np.float32)
    return np.clip(rows, -1e30, 1e30, out=rows)


class _Forest(NamedTuple):
    """The nodes of all trees. Tree t has ``bounds[t]:bounds[t + 1]``, with parents before children."""

    bounds: Ints
    feature: Ints
    """−1 for a leaf."""
    threshold: Matrix
    blank_goes_left: Bools
    left: NDArray[np.int32]
    right: NDArray[np.int32]
    """Both count within the tree."""
    value: Floats


def forest_of(classifier: Any, features: Ints) -> tuple[_Forest, float]:
    """A fitted classifier's trees and its first log odds. Its columns are these rows of a Matrix.

    scikit-learn has no public name for either. A test compares the scores with its own.
    """
    trees = [tree.nodes for (tree,) in classifier._predictors]
    nodes = np.concatenate(trees)
    # The highest float32 that is not above a threshold divides float32 values as the threshold does.
    threshold = nodes["num_threshold"].astype(np.float32)
    threshold = np.where(threshold > nodes["num_threshold"], np.nextafter(threshold, -np.inf), threshold)
    forest = _Forest(
        np.cumsum([0, *map(len, trees)]),
        np.where(nodes["is_leaf"], -1, features[nodes["feature_idx"]]),
        threshold,
        nodes["missing_go_to_left"].astype(np.bool_),
        nodes["left"].astype(np.int32),
        nodes["right"].astype(np.int32),
        nodes["value"].astype(np.float64),
    )
    return forest, float(classifier._baseline_prediction.item())


@kernel
def log_odds(forest: _Forest, baseline: float, features: Matrix) -> Floats:
    """Score all pairs one node at a time, in vector instructions, which scikit-learn does not use."""
    pairs = features.shape[1]
    total, at = np.empty(pairs), np.empty(pairs, np.int32)
    for pair in range(pairs):
        total[pair] = baseline
    for tree in range(len(forest.bounds) - 1):
        first = forest.bounds[tree]
        for pair in range(pairs):
            at[pair] = 0
        for node in range(first, forest.bounds[tree + 1]):
            if forest.feature[node] >= 0:
                values, threshold, here = (
                    features[forest.feature[node]],
                    forest.threshold[node],
                    np.int32(node - first),
                )
                left, right = forest.left[node], forest.right[node]
                blank = left if forest.blank_goes_left[node] else right
                for pair in range(pairs):
                    child = (
                        left if values[pair] <= threshold else right if values[pair] > threshold else blank
                    )
                    at[pair] = child if at[pair] == here else at[pair]
        for pair in range(pairs):
            total[pair] += forest.value[first + at[pair]]
    return total


class PairModel:
    """Log odds that a pair is true. ``describe`` gives the features of some of the ``rows``."""

    def __init__(self, describe: Callable[[Ints], Matrix], rows: Ints, true: Bools, trees: Trees) -> None:
        from sklearn.ensemble import HistGradientBoostingClassifier  # slow to load

        self._forest: _Forest | None = None
        positive, negative = int(true.sum()), int((~true).sum())
        if min(positive, negative) < 2:
            self._offset = math.log((positive + 0.5) / (negative + 0.5)) if positive else RULED_OUT
            return
        true_kept = min(_TRUE_SHARE * trees.most_rows / positive, 1.0)
        false_kept = min((trees.most_rows - true_kept * positive) / negative, 1.0)
        kept = np.random.default_rng(0).random(len(rows)) < np.where(true, true_kept, false_kept)
        self._offset = math.log(false_kept / true_kept)  # undoes the thinning
        features = describe(rows[kept])
        self._useful = np.flatnonzero(np.fmax.reduce(features, axis=1) > np.fmin.reduce(features, axis=1))
        table = features[self._useful].astype(np.float64).T
        del features  # the full matrix is let go before the trees grow
        classifier = HistGradientBoostingClassifier(
            learning_rate=trees.learning_rate,
            max_iter=trees.rounds,
            max_leaf_nodes=trees.leaves,
            l2_regularization=10.0,
            max_features=0.5,
            max_bins=63,
            early_stopping=False,
            random_state=0,
        )
        with _one_thread():
            classifier.fit(table, true[kept])
        self._forest, self._baseline = forest_of(classifier, self._useful)

    def score(self, features: Matrix) -> Floats:
        if self._forest is None:
            return np.full(features.shape[1], self._offset)
        return log_odds(self._forest, self._baseline, features) + self._offset


def _one_thread() -> Any:
    """The audit's own threads share the work. OpenMP's would spin against them on a busy machine."""
    return _controller().limit(limits=1, user_api="openmp")


@functools.cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
