"""Every setting of a plan, run and audited on the same traffic in each repeat."""

import hashlib
import hmac
import secrets
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

from mixlane.comparing import fingerprint
from mixlane.comparing.finished import FinishedRuns, Outcome
from mixlane.comparing.means import mean_figures
from mixlane.comparing.plan import Plan, Setting
from mixlane.comparing.scene import Scene
from mixlane.comparing.trial import trial
from mixlane.comparing.variants import parameters_of
from mixlane.progress import Progress
from mixlane.schemes.custom import CustomScheme
from mixlane.schemes.frames import plain_values
from mixlane.schemes.settings import Settings
from mixlane.traffic.table import Trace, Traffic

Row = dict[str, Any]
_OWN_COLUMNS = {"scheme", "scheme_name", "repeat", "repeats"}


@dataclass(frozen=True)
class Sweep:
    scene: Scene
    results: list[Row]
    """A row per run."""
    outcomes: list[Outcome]
    """Row for row with ``results``."""
    means: list[Row]
    """A row per setting, over its repeats."""
    examples: list[Outcome]
    """Row for row with ``means``: the setting's first run."""
    out_of_reach: dict[str, str]
    """Per scheme that cannot reach the target, why."""
    notes: list[str]
    """Where a run differs from what was asked for."""


def repeat_seed(seed: int, repeat: int) -> int:
    """The seed of a repeat, counted from 1. Comparisons with different seeds share none."""
    if repeat == 1:
        return seed
    return int.from_bytes(hmac.digest(b"%d" % seed, b"mixlane repeat %d" % repeat, "sha256"))


def sweep(
    traffic: Traffic,
    plan: Plan,
    finished: FinishedRuns | None,
    progress: Progress,
    tell: Callable[[str], None],
) -> Sweep:
    """Do the runs that are not ``finished``, and add each to those. ``tell`` gets notices about them."""
    settings, scene = plan.settings(), Scene(Trace(traffic))
    jobs = [(index, repeat) for repeat in range(1, plan.repeats + 1) for index in range(len(settings))]
    keys: dict[tuple[int, int], bytes] = {}
    outcomes: dict[tuple[int, int], Outcome] = {}
    if finished is not None:
        digests = _digests(Trace(traffic), plan, settings, tell)
        keys = {(i, n): fingerprint.digest(digests[i], str(n)) for i, n in jobs if i in digests}
        outcomes = {job: found for job, key in keys.items() if (found := finished.get(key))}
        if outcomes:
            tell(f"Going on from {len(outcomes):,} of {len(jobs):,} runs, which are in {finished.folder}.")
        if others := len(finished) - len(outcomes):
            tell(
                f"Finished runs in {finished.folder} that are not used: {others:,}. "
                "They are damaged, or come from another input, seed, setting or code."
            )
    # All runs of a repeat share one seed, so that a search and its result draw alike.
    seed = secrets.randbits(256) if plan.seed is None else plan.seed
    for job in jobs:
        if job in outcomes:
            continue
        setting, repeat = settings[job[0]], job[1]
        stage = f"Trying {setting.label}" + (f" at {setting.rms:g} m" if setting.rms else "")
        progress(stage + f", repeat {repeat}" * (plan.repeats > 1), len(outcomes), len(jobs))
        outcomes[job] = trial(
            traffic, plan, setting, repeat_seed(seed, repeat), scene if repeat == 1 else None
        )
        if finished is not None and job in keys:
            finished.put(keys[job], outcomes[job])
    by_setting = [[outcomes[i, n] for n in range(1, plan.repeats + 1)] for i in range(len(settings))]
    return _gathered(plan, settings, by_setting, scene)


def _digests(
    trace: Trace, plan: Plan, settings: list[Setting], tell: Callable[[str], None]
) -> dict[int, bytes]:
    """By the index of a setting, the digest of all that decides its runs. Absent where that is not known."""
    replays = not all(one.scheme.for_the_air for one in plan.variants.values())
    traffic = fingerprint.of_traffic(trace, with_real_fixes=False)
    recording = fingerprint.of_traffic(trace, with_real_fixes=True) if replays else traffic
    # A guess at the seed can be tested only with the traffic at hand, and slowly.
    seed = hashlib.scrypt(str(plan.seed).encode(), salt=traffic, n=1 << 14, r=8, p=1)
    common = fingerprint.digest(fingerprint.of_mixlane(), seed)
    shared = plan.target_bits, plan.shared_options, plan.listening, plan.trackers
    by_label = {}
    for label, variant in plan.variants.items():
        scheme, values = variant.scheme, variant.given | parameters_of(variant.scheme)
        own = scheme.scheme if isinstance(scheme, CustomScheme) else scheme
        named = [values, *(getattr(one, "__dict__", {}) for one in plan.trackers.values())]
        try:
            by_label[label] = fingerprint.digest(
                common,
                traffic if scheme.for_the_air else recording,
                fingerprint.of_value(label, own, values, shared, own=[own, *plan.trackers.values()]),
                fingerprint.of_named_files(named),
            )
        except fingerprint.NoFingerprint as error:
            tell(
                f"The runs of {label} cannot be kept through an interruption, since a change to the scheme "
                f"or a tracker would go unnoticed: {error}."
            )
    return {
        index: fingerprint.digest(by_label[one.label], repr((one.rms, one.broadcast)))
        for index, one in enumerate(settings)
        if one.label in by_label
    }


def _parameters(plan: Plan, setting: Setting) -> Row:
    """The values that a setting is run with. A shared argument counts only if it is not at its default."""
    variant, scheme = setting.variant, setting.variant.scheme
    options = Settings(target_bits=plan.target_bits, **plan.shared_options)
    values = parameters_of(scheme) | variant.given_values
    values |= {name: value for name, value in options.changed().items() if scheme.takes(name)}
    values.setdefault("tau", options.tau)  # it weighs the error of every scheme
    for name in ("rms", "target_bits", "profile"):
        if name in values and scheme.takes(name) and (name == "rms" or values[name] is None):
            del values[name]  # the budget is among the figures
    return plain_values(values)


def _gathered(plan: Plan, settings: list[Setting], by_setting: list[list[Outcome]], scene: Scene) -> Sweep:
    """Lay the runs out as rows. A parameter that is named like another column gets a prefix."""
    schemes = {label: one.scheme for label, one in plan.variants.items()}
    notes = [note for broadcast in plan.broadcasts for note in broadcast.exceptions(schemes)]
    notes += [note for runs in by_setting for run in runs for note in run.notes]
    done = Sweep(scene, [], [], [], [], {}, list(dict.fromkeys(notes)))
    figures = {key for runs in by_setting for run in runs for key in run.figures}
    for setting, runs in zip(settings, by_setting, strict=True):
        scheme = setting.variant.scheme
        facts = {
            "has_budget": scheme.takes("rms"),
            "promises_bits": scheme.promises_bits,
            "changes_nothing": scheme.changes_nothing,
            **asdict(setting.broadcast),
        }
        taken = _OWN_COLUMNS | figures | facts.keys()
        names = {"scheme": setting.label, "scheme_name": scheme.name}
        values = {f"parameter_{k}" if k in taken else k: v for k, v in _parameters(plan, setting).items()}
        reached = {repeat: run for repeat, run in enumerate(runs, 1) if not run.out_of_reach}
        for repeat, run in reached.items():
            done.results.append(names | {"repeat": repeat} | values | run.figures | facts)
            done.outcomes.append(run)
        if reached:
            means = mean_figures([run.figures for run in reached.values()])
            done.means.append(names | {"repeats": len(reached)} | values | means | facts)
            done.examples.append(next(iter(reached.values())))
        if why := next((run.out_of_reach for run in runs if run.out_of_reach), None):
            share = f" ({100 * setting.broadcast.adoption:g}% adoption)" * (len(plan.broadcasts) > 1)
            if reached:
                done.notes.append(
                    f"The scheme {setting.label}{share} reached the target in only {len(reached)} of "
                    f"{len(runs)} repeats, and its figures are of those."
                )
            else:
                done.out_of_reach[setting.label + share] = why
    return done
