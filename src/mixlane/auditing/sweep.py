"""Schemes and budgets, each run and audited on the same traffic."""

import secrets
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from mixlane._numeric.search import find_price
from mixlane.attacks.base import Tracker
from mixlane.auditing.audit import audit_subject
from mixlane.auditing.controls import why_blind
from mixlane.auditing.listeners import Listening
from mixlane.auditing.scene import Scene
from mixlane.auditing.subject import Subject
from mixlane.files import scratch_folder
from mixlane.metrics.entropy import Eavesdropper
from mixlane.progress import Progress
from mixlane.runs.broadcast import Broadcast
from mixlane.runs.engine import obfuscate
from mixlane.runs.ground_truth import read_ground_truth
from mixlane.runs.run import Run
from mixlane.runs.sizes import split_by_size
from mixlane.schemes.built_in import BuiltInScheme
from mixlane.schemes.frames import plain_values
from mixlane.schemes.joint.sender import OutOfReach
from mixlane.schemes.settings import Settings
from mixlane.traffic.table import Trace, Traffic

_IN_MEMORY_ROWS = 2_000_000
_SEARCH_ROWS = 20_000
_MOST_NOISE_M = 100.0
NOT_IN_CSV = ("by_listeners", "listener_places")
"""Lists that a row keeps, and that a table cannot hold."""
_FROM_SUMMARY = ("rms_budget", "entropy_bits_per_message", "no_cover_share", "saturated")


@dataclass
class Sweep:
    """``results``, ``vehicles`` and the scene's runs have one entry per run, in the same order."""

    scene: Scene
    results: list[dict[str, Any]] = field(default_factory=list)
    vehicles: list[pl.DataFrame] = field(default_factory=list)
    out_of_reach: dict[str, str] = field(default_factory=dict)
    """Per scheme that cannot reach the target, why."""
    notes: list[str] = field(default_factory=list)
    """Where a run differs from what was asked for."""

    def note(self, notes: Iterable[str]) -> None:
        self.notes += [note for note in notes if note not in self.notes]


def labelled(schemes: Sequence[BuiltInScheme]) -> dict[str, BuiltInScheme]:
    """By name. Schemes that share one are told apart by the parameters in which they differ."""
    unique = [one for i, one in enumerate(schemes) if not any(one.is_same(other) for other in schemes[:i])]
    uses = Counter(one.name for one in unique)
    chosen: dict[str, BuiltInScheme] = {}
    for one in unique:
        label = one.name
        if uses[one.name] > 1:
            values = [
                plain_values(o.settings.changed() | o.parameters) for o in (one, *unique) if o.name == label
            ]
            own = {key: value for key, value in values[0].items() if any(v.get(key) != value for v in values)}
            label += f" ({', '.join(f'{key}={value}' for key, value in own.items())})" * bool(own)
        chosen[f"{label} {len(chosen) + 1}" if label in chosen else label] = one
    return chosen


def _least_noise(traffic: Traffic, scheme: BuiltInScheme, bits: float, options: dict[str, Any]) -> float:
    """Noise promises no entropy, so search on what the eavesdropper measures, always with the same draws."""
    if len(traffic) > _SEARCH_ROWS and not scheme.promises_bits:  # a fleet needs its scans in a row
        traffic = Trace(traffic).sample(_SEARCH_ROWS).traffic

    def shortfall(rms: float) -> float:
        run = obfuscate(traffic, rms, scheme=scheme, **options)
        if scheme.promises_bits:
            return bits / max(run.info.entropy_bits_per_message or 0.0, 1e-12)
        eavesdropper = Eavesdropper(run.info)
        for batch in read_ground_truth(run):
            eavesdropper.add(split_by_size(batch, run.info))
        measured = eavesdropper.result([])["entropy_bits_per_message_measured"]
        if measured is None:
            raise OutOfReach("Its entropy cannot be measured, so no error can be found for a target in bits.")
        return bits / max(measured, 1e-12)

    if bits == 0.0:
        return 0.0
    found = find_price(
        shortfall,
        1.0,
        start=8.0,
        slope=-2.0,
        slack=(0.0, 0.01),
        resolution=0.005,
        bounds=(1e-3, _MOST_NOISE_M),
    )
    if found.cost > 1.0:
        raise OutOfReach(
            f"No error up to {_MOST_NOISE_M:g} m RMS was found to reach {bits:g} bits per message. "
            f"At that error it gives {bits / found.cost:.3g}."
        )
    return found.price


def _flat(result: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """An audit's figures as the cells of one row."""
    for key, value in result.items():
        if key == "trackers":
            yield from (
                (f"followed_by_{name}", own["followed_end_to_end_by_place"]) for name, own in value.items()
            )
        elif key == "controls":
            yield from ((f"control_{name}", figure) for name, figure in value.items())
        elif "_error_" in key and isinstance(value, dict):
            yield from ((f"{key}_{part}", figure) for part, figure in value.items())
        elif key in ("mismatches", *NOT_IN_CSV) or not (
            key in ("format_version", "scheme") or isinstance(value, dict | list)
        ):
            yield key, value


def _run(
    traffic: Traffic,
    scheme: BuiltInScheme,
    rms: float | None,
    bits: float | None,
    options: dict[str, Any],
    folder: Path,
) -> Run:
    stored: dict[str, Any] = {"out": folder, "format": "parquet"} if len(traffic) > _IN_MEMORY_ROWS else {}
    if bits is not None and scheme.takes("target_bits"):
        return obfuscate(traffic, target_bits=bits, scheme=scheme, **options, **stored)
    if bits is not None and scheme.takes("rms"):
        rms = _least_noise(traffic, scheme, bits, options)
    return obfuscate(traffic, rms, scheme=scheme, **options, **stored)


def sweep(
    traffic: Traffic,
    schemes: dict[str, BuiltInScheme],
    trackers: dict[str, Tracker],
    budgets: Sequence[float],
    target_bits: float | None,
    options: dict[str, Any],
    broadcast: Broadcast,
    progress: Progress,
    listening: Listening | None = None,
) -> Sweep:
    """Give ``budgets`` or ``target_bits``. ``options`` are further keywords of ``obfuscate``."""
    if options["seed"] is None:  # one secret for all runs, so that a search and its result draw alike
        options = options | {"seed": secrets.randbits(256)}
    jobs: list[tuple[str, float | None]] = []
    for label, scheme in schemes.items():
        jobs += [(label, rms) for rms in budgets] if budgets and scheme.takes("rms") else [(label, None)]
    done = Sweep(Scene(Trace(traffic)))
    done.note(broadcast.exceptions(schemes))
    for count, (label, rms) in enumerate(jobs):
        progress(f"Trying {label}" + (f" at {rms:g} m" if rms else ""), count, len(jobs))
        scheme = schemes[label]
        habits = asdict(broadcast.as_far_as_possible(scheme))
        own_options = options | habits | ({} if scheme.takes("period") else {"period": Settings.period})
        with scratch_folder() as folder:
            try:
                run = _run(traffic, scheme, rms, target_bits, own_options, Path(folder, "run"))
            except OutOfReach as error:
                done.out_of_reach[label] = str(error)
                continue
            summary: Mapping[str, Any] = run.summary
            row = {"scheme": label} | {key: summary[key] for key in _FROM_SUMMARY}
            hearing = None if run.info.moved_in_time else listening
            if hearing is not listening:
                done.note([f"The scheme {label} publishes a table, so its attacker has all of it."])
            audited = audit_subject(Subject.of_run(run), trackers, listening=hearing).result
            row |= _flat(audited)
            if audited["followed_end_to_end"] is None:
                done.note([f"The attack on {label} vouches for nothing: {why_blind(audited)}."])
            elif listening:
                done.note(audited["notes"])
            row |= {"has_budget": scheme.takes("rms"), "promises_bits": scheme.promises_bits}
            done.results.append(row | {"changes_nothing": scheme.changes_nothing} | habits)
            if not scheme.promises_bits:  # its notes are on saturation, which the row shows
                done.note(run.info.notes)
            done.vehicles.append(run.vehicles)
            done.scene.add(run)
    return done
