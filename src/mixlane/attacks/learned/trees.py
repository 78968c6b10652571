"""Boosted trees that tell true pairs from false ones.

scikit-learn's wheels bring their own OpenMP. Those of LightGBM and XGBoost need one from the system.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixlane._numeric.compiled import Bools, Floats, Ints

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


class PairModel:
    """Log odds that a pair is true. ``describe`` gives the features of some of the ``rows``."""

    def __init__(self, describe: Callable[[Ints], Matrix], rows: Ints, true: Bools, trees: Trees) -> None:
        from sklearn.ensemble import HistGradientBoostingClassifier  # slow to load

        self._classifier: Any = None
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
        table = self._table(features)
        del features  # the full matrix is let go before the trees grow
        self._classifier = HistGradientBoostingClassifier(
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
            self._classifier.fit(table, true[kept])

    def _table(self, features: Matrix) -> Floats:
        """The features that vary, with a row per pair."""
        return np.ascontiguousarray(features[self._useful].T, np.float64)

    def score(self, features: Matrix) -> Floats:
        if self._classifier is None:
            return np.full(features.shape[1], self._offset)
        with _one_thread():
            return self._classifier.decision_function(self._table(features)) + self._offset


def _one_thread() -> Any:
    """The audit's own threads share the work. OpenMP's would spin against them on a busy machine."""
    return _controller().limit(limits=1, user_api="openmp")


@functools.cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
