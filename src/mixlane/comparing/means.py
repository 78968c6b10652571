"""The figures of one setting over its repeats."""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

from scipy.special import stdtrit

from mixlane.results import MARGIN

_FOLLOWED = "followed_end_to_end"
_WITHOUT_MARGIN = ("_low", "_high", "_standard_error")
_TRUE_IF_ANY = ("saturated",)
"""Any other fact holds for a setting only if it holds in every repeat."""


def margin(values: Sequence[float]) -> float | None:
    """Half the width of the mean's 95% confidence interval, by Student's t. None for a single value."""
    if (count := len(values)) < 2:
        return None
    return float(stdtrit(count - 1, 0.975)) * statistics.stdev(values) / math.sqrt(count)


def mean_figures(repeats: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Average the repeats' figures, each with its margin. What one repeat did not measure has no mean."""
    means: dict[str, Any] = {}
    for key in dict.fromkeys(key for figures in repeats for key in figures):
        values: list[Any] = [figures.get(key) for figures in repeats]
        if key == "mismatches":
            means[key] = list(dict.fromkeys(text for texts in values for text in texts))
        elif key == "by_listeners":
            means[key] = [mean_figures(rows) for rows in zip(*values, strict=True)]
        elif isinstance(values[0], bool):
            means[key] = any(values) if key in _TRUE_IF_ANY else all(values)
        elif isinstance(values[0], list | str):
            means[key] = values[0]
        else:
            measured = None not in values
            means[key] = statistics.mean(values) if measured else None
            if not key.endswith(_WITHOUT_MARGIN):
                means[key + MARGIN] = margin(values) if measured else None
    _widen_followed(means)
    return means


def _widen_followed(means: dict[str, Any]) -> None:
    """Make the interval of the trips followed cover both kinds of chance: the trips, and the draws.

    Every repeat has the same trips, so repeats must not narrow the interval that comes from their number.
    """
    low, high, half = (means.get(_FOLLOWED + end) for end in ("_low", "_high", MARGIN))
    if low is not None and high is not None and half is not None:
        means[f"{_FOLLOWED}_low"] = max(min(low, means[_FOLLOWED] - half), 0.0)
        means[f"{_FOLLOWED}_high"] = min(max(high, means[_FOLLOWED] + half), 1.0)
