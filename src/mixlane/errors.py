"""The one error that bad input raises, and the checks on plain arguments."""

import math
import operator
from typing import Any


class InputError(ValueError):
    """Input that cannot be used. The message names the place, the cause and the remedy."""


def number(name: str, value: Any, low: float = 0.0, high: float = math.inf, *, above: bool = False) -> float:
    """Return ``value`` as a finite float from ``low`` (excluded if ``above``) to ``high``."""
    try:
        result = float(value)
    except (TypeError, ValueError, OverflowError):
        result = math.nan
    if math.isfinite(result) and low <= result <= high and not (above and result == low):
        return result
    wanted = f"above {low:g}" if above else f"of at least {low:g}"
    if high < math.inf:
        wanted = f"{wanted} and at most {high:g}" if above else f"from {low:g} to {high:g}"
    raise InputError(f"{name} is {value!r}. Give a finite number {wanted}.")


def whole_number(name: str, value: Any, low: int = 0, high: float = math.inf) -> int:
    """Return ``value`` as an int from ``low`` to ``high``."""
    try:
        if low <= operator.index(value) <= high:
            return operator.index(value)
    except TypeError:
        pass
    wanted = f"from {low} to {high}" if high < math.inf else f"of at least {low}"
    raise InputError(f"{name} is {value!r}. Give a whole number {wanted}.")
