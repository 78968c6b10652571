"""Reading the lists of values in the flags of `mixlane compare`."""

import contextlib
import inspect
import json
import os
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from mixlane.cli.options import name_and_value
from mixlane.cli.terminal import notice
from mixlane.comparing.variants import SchemeMaker, addressed
from mixlane.errors import InputError
from mixlane.plugins import blaming
from mixlane.schemes.custom import configured
from mixlane.schemes.registry import SCHEMES
from mixlane.schemes.settings import Settings

_TEXT_TYPE = re.compile(r"\b(str|Path|PathLike|Literal)\b")
_NUMBER_TYPES = ("int", "float", "int | None", "float | None")
_PIECE_MARKS = re.compile(r'"(?:\\.|[^"\\])*"|[][{},]')
"""Quoted text, brackets and commas."""


def numbers(flag: str, text: str, kind: Callable[[str], Any], example: str) -> list[Any]:
    """Read a flag that takes one number or several."""
    try:
        return [kind(piece) for piece in text.split(",")]
    except ValueError:
        wanted = "whole numbers" if kind is int else "numbers"
        raise InputError(
            f"{flag} is {text!r}. Give {wanted} joined by commas, as in {flag} {example}."
        ) from None


def _pieces(text: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes."""
    pieces, depth, start = [], 0, 0
    for mark in _PIECE_MARKS.finditer(text):
        depth += (mark[0] in "[{") - (mark[0] in "]}")
        if mark[0] == "," and depth == 0:
            pieces.append(text[start : mark.start()].strip())
            start = mark.end()
    return [*pieces, text[start:].strip()]


def _value(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text


def _listed_value(piece: str) -> Any:
    """As :func:`_value`, but also reading numbers that JSON lacks, such as .5."""
    if isinstance(value := _value(piece), str) and value == piece:
        with contextlib.suppress(ValueError):
            return float(piece)
    return value


def _runs_with(scheme: SchemeMaker, values: Mapping[str, Any]) -> bool:
    """Whether a user's scheme can be made with these values, and sends two cars' states with them."""
    cars = {"time": [0.0, 0.0, 0.1, 0.1], "vehicle": ["a", "b"] * 2, "x": [0.0, 9.0, 1.0, 10.0]}
    states = pl.DataFrame(cars).with_columns(y=0.0, vx=10.0, vy=0.0)
    try:
        with blaming(scheme.names[0]):
            configured(scheme.make(values), Settings(rms=1.0)).send(states, np.random.default_rng(0))
    except InputError:
        return False
    return True


def _declared(scheme: SchemeMaker, name: str) -> tuple[Any, str]:
    """A parameter's default, and its annotation as text."""
    if not (found := inspect.signature(scheme.kind).parameters.get(name)):
        return None, ""
    return found.default, inspect.formatannotation(found.annotation).strip("'")


def _takes_number(scheme: SchemeMaker, name: str) -> bool:
    default, annotation = _declared(scheme, name)
    return isinstance(default, int | float) or annotation in _NUMBER_TYPES


def _is_one_text(scheme: SchemeMaker, name: str, text: str, others: Mapping[str, Any]) -> bool:
    """Whether text with commas is a single value of this parameter, and not a list of values."""
    if os.path.exists(text):  # noqa: PTH110
        return True
    if scheme.kind is SCHEMES.built_in_class(scheme.given):
        return False
    default, annotation = _declared(scheme, name)
    if isinstance(default, str | os.PathLike) or _TEXT_TYPE.search(annotation):
        return True
    if _takes_number(scheme, name) or all(isinstance(_value(piece), list | dict) for piece in _pieces(text)):
        return False
    return _runs_with(scheme, {**others, name: text})


def _check_list(scheme: SchemeMaker, key: str, text: str, values: list[Any]) -> None:
    """Refuse values of the wrong kind here, since the scheme's own code would be blamed for them."""
    if "" in _pieces(text):
        raise InputError(f"--set {key} is {text!r}, which has an empty value. Remove the extra comma.")
    name = key.rpartition(".")[2]
    default, _ = _declared(scheme, name)
    if _takes_number(scheme, name) and (bad := [value for value in values if isinstance(value, str)]):
        wanted = "true or false" if isinstance(default, bool) else f"numbers, as in --set {key}=5,10,20"
        raise InputError(f"--set {key} has the value {bad[0]!r}. Give {wanted}.")
    if isinstance(default, list | tuple) and not any(isinstance(value, list) for value in values):
        remedy = f"For one range or list, write --set '{key}=[{text}]'."
        if scheme.kind is not SCHEMES.built_in_class(scheme.given):
            raise InputError(f"{key} takes a list. {remedy} For several, join such lists by commas.")
        notice(f"{key} is tried at {len(values)} fixed values. {remedy}")


def set_values(texts: Sequence[str], schemes: Sequence[SchemeMaker]) -> dict[str, list[Any]]:
    """Read --set as the argument ``vary`` of ``compare``. A name that is given again gets more values."""
    entries = [name_and_value(text) for text in texts]
    vary: dict[str, list[Any]] = {}
    for key, text in entries:
        name, concerned = key.rpartition(".")[2], addressed(key, schemes)
        values = [_value(text)]
        if len(pieces := _pieces(text)) > 1:
            if any(_is_one_text(one, name, text, _first_values(one, entries, schemes)) for one in concerned):
                notice(f"{key} takes text, so {text!r} is one value. To try several, give a --set for each.")
            else:
                values = [_listed_value(piece) for piece in pieces]
                for one in concerned:
                    _check_list(one, key, text, values)
        elif isinstance(values[0], list) and any(_takes_number(one, name) for one in concerned):
            notice(f"{key} gets {text} as one value. To try each number, leave the brackets out.")
        vary.setdefault(key, []).extend(values)
    return vary


def _first_values(
    scheme: SchemeMaker, entries: Sequence[tuple[str, str]], schemes: Sequence[SchemeMaker]
) -> dict[str, Any]:
    """A value for each of a scheme's parameters that --set names, so that the scheme can be tried out."""
    own = [(key, text) for key, text in entries if any(one is scheme for one in addressed(key, schemes))]
    return {key.rpartition(".")[2]: _value(_pieces(text)[0]) for key, text in own}
