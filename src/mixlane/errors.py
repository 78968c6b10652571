"""The errors that mixlane raises, how they name arguments, and the checks on plain arguments."""

import math
import operator
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

_naming_flags = False


class InputError(ValueError):
    """Input that cannot be used. The message names the place, the cause and the remedy."""


class ReleaseRefused(Exception):
    """:func:`mixlane.release` cannot vouch for any output. The message says what would help."""


@contextmanager
def naming_flags() -> Iterator[None]:
    """Make errors within the block name a command's flags in place of Python's arguments."""
    global _naming_flags
    before, _naming_flags = _naming_flags, True
    try:
        yield
    finally:
        _naming_flags = before


def on_command_line() -> bool:
    return _naming_flags


def argument(name: str, example: object = None) -> str:
    """An argument as the user would write it: ``max_gap=2`` in Python, and ``--max-gap 2`` in a command."""
    if not _naming_flags:
        return f"`{name}`" if example is None else f"{name}={example!r}"
    flag = "--" + name.replace("_", "-")
    if example is None or example is True:
        return flag
    if isinstance(example, Mapping):
        example = [f"{key}={'' if value is None else value}" for key, value in example.items()]
    return f"{flag} {','.join(map(str, example)) if isinstance(example, list | tuple) else example}"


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
