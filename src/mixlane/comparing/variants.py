"""The schemes of a comparison: one variant for each combination of the values that are to be tried."""

import copy
import dataclasses
import itertools
import json
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mixlane.errors import InputError
from mixlane.plugins import check_parameters, parameter_names
from mixlane.schemes.base import Scheme
from mixlane.schemes.built_in import BuiltInScheme
from mixlane.schemes.custom import CustomScheme, resolved
from mixlane.schemes.frames import plain_values
from mixlane.schemes.registry import SCHEMES, members
from mixlane.schemes.settings import SHARED_NAMES


@dataclass(frozen=True)
class SchemeMaker:
    """A scheme that the user has named or passed, from which variants with other values are made."""

    kind: type[Scheme]
    given: Scheme | str

    @property
    def names(self) -> tuple[str, str]:
        """What may stand before the dot in ``SCHEME.NAME``. A scheme from a file goes by its class."""
        if isinstance(self.given, str):
            return self.given.rpartition(":")[2], self.kind.name
        return self.given.name, self.kind.__name__

    def make(self, values: Mapping[str, Any]) -> BuiltInScheme:
        if isinstance(self.given, str):
            return resolved(SCHEMES.build(self.given, self.kind, values))
        if not values:
            return resolved(self.given)
        names, culprit = parameter_names(self.kind), f"The scheme {self.given.name}"
        if lost := [name for name in names if name not in values and not hasattr(self.given, name)]:
            raise InputError(
                f"{culprit} has no attribute {lost[0]!r}, so it cannot be made again with other values. "
                "Keep each argument of its constructor under the same name, or pass an instance per value."
            )
        arguments = {name: getattr(self.given, name) for name in names if name not in values} | dict(values)
        check_parameters(culprit, self.kind, arguments)
        made = self.kind(**arguments)
        object.__setattr__(made, "name", self.given.name)
        return resolved(made)


def makers(schemes: Iterable[Scheme | str | SchemeMaker]) -> list[SchemeMaker]:
    """Load the schemes, with the name of each set replaced by its members. A name counts once."""
    found: list[SchemeMaker] = []
    groups = (members(given) if isinstance(given, str) else (given,) for given in schemes)
    for one in itertools.chain.from_iterable(groups):
        if isinstance(one, SchemeMaker):
            found.append(one)
        elif not isinstance(one, str):
            resolved(one)  # it refuses what is no scheme
            found.append(SchemeMaker(type(one), one))
        elif all(one != other.given for other in found):
            found.append(SchemeMaker(SCHEMES.load(one, Scheme), one))
    return found


def addressed(key: str, schemes: Sequence[SchemeMaker]) -> list[SchemeMaker]:
    """The schemes that ``SCHEME.NAME`` is for. A bare ``NAME`` is for all that have such a parameter."""
    scheme, _, parameter = key.rpartition(".")
    if found := [
        one for one in schemes if (scheme in one.names if scheme else parameter in parameter_names(one.kind))
    ]:
        return found
    compared = ", ".join(dict.fromkeys(one.names[0] for one in schemes))
    cause = "names" if scheme else "is a parameter of"
    raise InputError(
        f"{key} {cause} none of the schemes that are compared: {compared}. "
        "Give one of them and its parameter, as in periodic.period."
    )


def parameters_of(scheme: BuiltInScheme) -> dict[str, Any]:
    """All of a scheme's parameters: its own, and the shared arguments that it takes."""
    if isinstance(scheme, CustomScheme):
        taken = {name: getattr(scheme.scheme, name) for name in SHARED_NAMES if scheme.takes(name)}
        return scheme.parameters | taken
    return {one.name: getattr(scheme, one.name) for one in dataclasses.fields(scheme) if one.repr}


@dataclass(frozen=True)
class Variant:
    """A scheme with one value for each parameter."""

    scheme: BuiltInScheme
    given: dict[str, Any] = field(default_factory=dict)
    """The values that it was made with. A user's scheme need not keep them as attributes."""
    varied: tuple[str, ...] = ()
    """The parameters of which several values are tried."""

    @property
    def given_values(self) -> dict[str, Any]:
        """Those values as the scheme holds them, in a form that JSON can hold and that tells them apart."""
        values = self.given | parameters_of(self.scheme)
        return plain_values({name: _dict_as_text(values[name]) for name in self.given})

    @property
    def varied_values(self) -> dict[str, Any]:
        return {name: self.given_values[name] for name in self.varied}

    def with_option(self, name: str, value: Any) -> "Variant":
        """The same with one of several values of a shared argument."""
        if isinstance(self.scheme, CustomScheme):
            own = copy.copy(self.scheme.scheme)
            object.__setattr__(own, name, value)  # it may be a frozen dataclass
            scheme: BuiltInScheme = CustomScheme(scheme=own)
        else:
            scheme = dataclasses.replace(self.scheme, **{name: value})
        return Variant(scheme, self.given | {name: value}, (*self.varied, name))


def _dict_as_text(value: Any) -> Any:
    return json.dumps(plain_values(value), default=str) if isinstance(value, dict) else value


def listed_values(name: str, given: Any) -> list[Any]:
    """The distinct values of an argument that takes one value or several."""
    several = isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping)
    values: list[Any] = []
    for value in given if several else [given]:
        value = value.item() if isinstance(value, np.generic) else value
        if not any(_equal(value, other) for other in values):
            values.append(value)
    if not values:
        raise InputError(f"{name} is empty. Give at least one value.")
    return values


def _equal(one: Any, other: Any) -> bool:
    return one is other or (one == other) is True  # arrays and tables compare cell by cell


def variants(schemes: Sequence[SchemeMaker], vary: Mapping[str, Any]) -> list[Variant]:
    """Make each scheme with every combination of its values. ``SCHEME.NAME`` goes before a bare ``NAME``."""
    tried: dict[int, dict[str, list[Any]]] = {id(one): {} for one in schemes}
    for key in sorted(vary, key=lambda key: "." in key):
        values = listed_values(key, vary[key])
        for one in addressed(key, schemes):
            tried[id(one)][key.rpartition(".")[2]] = values
    found = []
    for one in schemes:
        own = tried[id(one)]
        varied = tuple(name for name, values in own.items() if len(values) > 1)
        for combination in itertools.product(*own.values()):
            given = dict(zip(own, combination, strict=True))
            found.append(Variant(one.make(given), given, varied))
    return found


def labelled(tried: Sequence[Variant]) -> dict[str, Variant]:
    """By name. Schemes that share one are told apart by the parameters in which they differ."""
    unique = [one for i, one in enumerate(tried) if not any(one.scheme.is_same(o.scheme) for o in tried[:i])]
    uses = Counter(one.scheme.name for one in unique)
    facts = [
        plain_values(one.scheme.settings.changed() | one.scheme.parameters) | one.varied_values
        for one in unique
    ]
    chosen: dict[str, Variant] = {}
    for one, own in zip(unique, facts, strict=True):
        label = one.scheme.name
        if uses[label] > 1:
            rivals = [theirs for o, theirs in zip(unique, facts, strict=True) if o.scheme.name == label]
            keys = [key for key in own if any(theirs.get(key) != own[key] for theirs in rivals)]
            keys.sort(key=lambda key: one.varied.index(key) if key in one.varied else -1)
            label += f" ({', '.join(f'{key}={own[key]}' for key in keys)})" * bool(keys)
        chosen[f"{label} {len(chosen) + 1}" if label in chosen else label] = one
    return chosen
