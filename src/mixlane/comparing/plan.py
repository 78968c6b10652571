"""What a comparison is to run. All of it is checked before any traffic is needed."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from mixlane.attacks.base import Tracker
from mixlane.attacks.custom import with_built_in
from mixlane.auditing.listeners import Listeners, Listening, checked_listening
from mixlane.comparing.variants import SchemeMaker, Variant, labelled, listed_values, makers, variants
from mixlane.errors import InputError, argument, number, whole_number
from mixlane.runs.broadcast import Broadcast
from mixlane.schemes.base import Scheme
from mixlane.schemes.settings import MOST_METRES, USUAL_BUDGETS, Settings

MOST_REPEATS = 1000


class Setting(NamedTuple):
    """A variant at one budget and one share of adoption. It is run once in each repeat."""

    label: str
    variant: Variant
    rms: float | None
    broadcast: Broadcast


@dataclass(frozen=True, kw_only=True)
class Plan:
    variants: dict[str, Variant]
    """By label."""
    budgets: list[float]
    """Empty if there is a target in bits."""
    target_bits: float | None
    options: dict[str, list[Any]]
    """The values of the shared arguments. Where there are several, the variants hold them."""
    broadcasts: list[Broadcast]
    trackers: dict[str, Tracker]
    listening: Listening | None
    repeats: int
    seed: int | None
    files: list[object]
    """The arguments that may name files, which no output may replace."""

    @property
    def shared_options(self) -> dict[str, Any]:
        """The keywords of ``obfuscate`` that hold for every run."""
        return {name: values[0] for name, values in self.options.items() if len(values) == 1}

    def settings(self) -> list[Setting]:
        found = []
        for label, variant in self.variants.items():
            budgets = self.budgets if self.budgets and variant.scheme.takes("rms") else [None]
            possible = dict.fromkeys(one.as_far_as_possible(variant.scheme) for one in self.broadcasts)
            found += [Setting(label, variant, rms, broadcast) for broadcast in possible for rms in budgets]
        return found


def checked_plan(
    rms: float | Sequence[float] | None,
    *,
    target_bits: float | None,
    schemes: Iterable[Scheme | str | SchemeMaker],
    vary: Mapping[str, Any] | None,
    repeats: int,
    trackers: Iterable[Tracker | str],
    listeners: "Listeners | None",
    range_m: float,
    loss: float,
    generation: str,
    publish_size: bool,
    adoption: float | Sequence[float],
    seed: int | None,
    **options: Any,
) -> Plan:
    """Check the arguments of :func:`mixlane.compare`. ``options`` are the shared ones, such as ``tau``."""
    budgets = (
        [] if rms is None and target_bits is not None else _budgets(USUAL_BUDGETS if rms is None else rms)
    )
    target_bits = Settings(rms=budgets[0] if budgets else None, target_bits=target_bits).target_bits
    options = {
        name: [getattr(Settings(**{name: value}), name) for value in listed_values(argument(name), given)]
        for name, given in options.items()
    }
    if not (loaded := makers([schemes] if isinstance(schemes, Scheme | str) else schemes)):
        raise InputError(f"{argument('schemes')} is empty. Name at least one scheme.")
    vary = {} if vary is None else vary
    if not isinstance(vary, Mapping) or not all(isinstance(key, str) for key in vary):
        raise InputError(f"`vary` is {vary!r}. Give values by name, as in vary={{'joint.tau': [0.5, 1]}}.")
    chosen = labelled(_with_options(variants(loaded, vary), options))
    broadcasts = [
        Broadcast(generation, publish_size, one) for one in listed_values(argument("adoption"), adoption)
    ]
    for broadcast in broadcasts:
        broadcast.check_any([one.scheme for one in chosen.values()])
    return Plan(
        variants=chosen,
        budgets=budgets,
        target_bits=target_bits,
        options=options,
        broadcasts=broadcasts,
        trackers=with_built_in(trackers),
        listening=checked_listening(listeners, range_m, loss),
        repeats=whole_number(argument("repeats"), repeats, 1, MOST_REPEATS),
        seed=None if seed is None else whole_number(argument("seed"), seed),
        files=[
            listeners,
            *(v for one in chosen.values() for v in (one.given | one.scheme.parameters).values()),
        ],
    )


def _budgets(rms: float | Sequence[float]) -> list[float]:
    given = rms if isinstance(rms, Iterable) and not isinstance(rms, str) else [rms]
    if budgets := sorted({number(argument("rms"), value, 0.0, MOST_METRES) for value in given}):
        return budgets
    raise InputError(
        f"{argument('rms')} is empty. Give budgets in metres, such as {argument('rms', [1, 2, 3])}."
    )


def _with_options(tried: list[Variant], options: Mapping[str, list[Any]]) -> list[Variant]:
    """Try each variant at every value of the shared arguments that it takes."""
    given = [name for name, values in options.items() if values != [getattr(Settings, name)]]
    for one in tried:
        for name in ("rms", "target_bits", *given):
            if name in one.varied and one.scheme.takes(name):
                raise InputError(
                    f"{one.scheme.name}.{name} has several values, which {argument(name)} would override. "
                    + (f"Give them to {argument(name)} alone." if name != "target_bits" else "Give it one.")
                )
    for name, values in options.items():
        if len(values) == 1:
            continue
        if not any(one.scheme.takes(name) for one in tried):
            raise InputError(
                f"{argument(name)} has several values, but none of the schemes that are compared takes it. "
                "Leave it out, or add a scheme that does."
            )
        tried = [
            made
            for one in tried
            for made in ([one.with_option(name, v) for v in values] if one.scheme.takes(name) else [one])
        ]
    return tried
