"""A user's own scheme, dressed as a built-in one that assumes nothing about it."""

import copy
import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from mixlane.errors import InputError, argument
from mixlane.plugins import parameter_names
from mixlane.schemes.base import Scheme, description_of
from mixlane.schemes.built_in import BuiltInScheme
from mixlane.schemes.frames import FrameSender
from mixlane.schemes.registry import DEFAULT_SCHEME, SCHEMES
from mixlane.schemes.run_info import RunInfo
from mixlane.schemes.sending import Sender, Work
from mixlane.schemes.settings import Settings

_PASSED_ON = ("rms", "max_shift", "period")
"""The shared arguments that reach a user's scheme if it has an attribute of that name."""


@dataclass(frozen=True, kw_only=True)
class CustomScheme(BuiltInScheme):
    """Wraps a user's own scheme, so that it answers what mixlane asks of a built-in one."""

    scheme: Scheme

    def __post_init__(self) -> None:
        name = self.scheme.name
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"The name of {type(self.scheme).__name__} is {name!r}. Give it some text.")
        object.__setattr__(self, "name", name)

    @property
    def settings(self) -> Settings:
        return Settings(rms=getattr(self.scheme, "rms", None))

    @property
    def description(self) -> str:
        return description_of(type(self.scheme))

    @property
    def parameters(self) -> dict[str, Any]:
        names = parameter_names(type(self.scheme))
        return {name: getattr(self.scheme, name) for name in names if hasattr(self.scheme, name)}

    def takes(self, setting: str) -> bool:
        return setting in _PASSED_ON and hasattr(self.scheme, setting)

    def is_same(self, other: BuiltInScheme) -> bool:
        return isinstance(other, CustomScheme) and other.scheme is self.scheme

    def send(self, states: pl.DataFrame, rng: np.random.Generator) -> pl.DataFrame:
        return self.scheme.send(states, rng)

    def sender(self, work: Work) -> Sender:
        # A chunked scheme remembers earlier scans in its attributes, so each run starts from a copy.
        return FrameSender(
            copy.deepcopy(self.scheme) if self.scheme.chunked else self.scheme, self.parameters, work
        )


def resolved(scheme: Scheme | str) -> BuiltInScheme:
    """Turn a name or a scheme into a built-in scheme, wrapping a user's own. Refuse anything else."""
    if isinstance(scheme, str):
        scheme = Scheme.named(scheme)
    if isinstance(scheme, type) and issubclass(scheme, Scheme):
        raise InputError(f"{scheme.__name__} is a class. Pass an instance: {scheme.__name__}().")
    if not isinstance(scheme, Scheme):
        raise InputError(f"The scheme is a {type(scheme).__name__}. Give a name or a mixlane.Scheme.")
    if isinstance(scheme, CustomScheme) or type(scheme) is SCHEMES.built_in_class(scheme.name):
        assert isinstance(scheme, BuiltInScheme)
        return scheme
    return CustomScheme(scheme=scheme)


def configured(scheme: Scheme | str, settings: Settings) -> BuiltInScheme:
    """The scheme with the shared arguments applied. The one that was passed in is not changed."""
    chosen, given = resolved(scheme), settings.changed()
    if "target_bits" in given and not chosen.takes("target_bits"):
        reason = "cannot see the future" if chosen.promises_bits else "guarantees no bits"
        raise InputError(
            f"The scheme {chosen.name} {reason}, so it cannot take {argument('target_bits')}. "
            f"Give {argument('rms')}, or let `compare` measure the error that each scheme needs."
        )
    for name in ("profile", "phi"):
        if name in given and not chosen.takes(name):
            raise InputError(
                f"{argument(name)} applies to {argument('scheme', DEFAULT_SCHEME)}, not to {chosen.name}. "
                "Leave one out."
            )
    chosen = _with_values(chosen, {name: value for name, value in given.items() if chosen.takes(name)})
    if chosen.takes("rms") and chosen.settings.rms is None and chosen.settings.target_bits is None:
        raise InputError(f"No error budget was given. Add {argument('rms', 2)}, or another value in metres.")
    return chosen


def _with_values(chosen: BuiltInScheme, values: dict[str, Any]) -> BuiltInScheme:
    if not isinstance(chosen, CustomScheme):
        return dataclasses.replace(chosen, **values)
    own = copy.copy(chosen.scheme) if values else chosen.scheme
    for name, value in values.items():
        object.__setattr__(own, name, value)  # it may be a frozen dataclass
    return CustomScheme(scheme=own)


def scheme_of(info: RunInfo) -> type[BuiltInScheme]:
    """The class that answers for a stored run. No code that the summary names is ever loaded."""
    if info.custom is not None:
        return CustomScheme
    found = SCHEMES.built_in_class(info.scheme)
    if found is None:
        raise InputError(f"The run's scheme {info.scheme!r} is not of this release. Upgrade mixlane.")
    return found
