"""Releasing recorded traffic from start to finish."""

import hashlib
import json
import os
import shutil
from contextlib import ExitStack, closing
from pathlib import Path
from typing import cast

from mixlane._numeric.memory import return_freed_memory
from mixlane._numeric.randomness import Randomness
from mixlane.attacks.custom import with_built_in
from mixlane.auditing.audit import audit_subject
from mixlane.auditing.subject import Subject
from mixlane.errors import InputError, ReleaseRefused, argument, number
from mixlane.files import scratch_folder, whole_folder, write_private
from mixlane.progress import Progress, silent
from mixlane.releasing.attack import Attack
from mixlane.releasing.examples import example_trips
from mixlane.releasing.search import LEAST_VEHICLES, Search, kept_share
from mixlane.report.datasheet import datasheet
from mixlane.report.release_page import private_page
from mixlane.results import AuditResult, ReleaseSummary
from mixlane.runs.pools import thread_pool
from mixlane.runs.run import Run
from mixlane.schemes.frames import secure_generator
from mixlane.traffic.table import Trace, Traffic

DATASHEET = Path("public", "datasheet.html")
REPORT = Path("private", "report.html")
_FROM_THE_AUDIT = (
    "followed_end_to_end",
    "followed_end_to_end_low",
    "followed_end_to_end_high",
    "trips",
    "by_trip_length",
    "trackers",
)


def release(
    traffic: Traffic,
    max_followed: float = 0.1,
    *,
    out: str | os.PathLike[str] | None = None,
    format: str = "csv",
    seed: int | None = None,
    force: bool = False,
    progress: Progress = silent,
) -> Run:
    """Shuffle recorded traffic so that few of its trips can be followed, and confirm that by attacking it.

    It tries the scheme ``shuffle`` from mild settings to strong ones. Settings that pass a trial are used
    again with fresh draws, and that very output is audited with all trackers, trained anew. This is measured
    protection. It is no proof, and the result is not anonymous.

    Parameters
    ----------
    traffic : Traffic
        From :func:`mixlane.read`. It takes a few hundred vehicles on shared roads.
    max_followed : float
        The largest share of trips that may be followed from end to end. The top of the 95% confidence
        interval must meet it.
    out : path, optional
        Write the release into this folder, with its datasheet and report. Without it, the run is held in
        memory.
    format : str
        Of the messages in ``out``: ``csv`` or ``parquet``.
    seed : int, optional
        For repeatable experiments. Whoever knows or guesses it can undo the shuffle.
    force : bool
        Replace an earlier result in ``out``.
    progress : callable, optional
        Called with a stage's name, the work done and the work in all.

    Returns
    -------
    Run
        Its ``summary`` is what ``mixlane release --json`` prints.

    Raises
    ------
    ReleaseRefused
        If the traffic is too thin or too short. Nothing is written, and the message says what would help.

    Examples
    --------
    >>> import mixlane, polars as pl
    >>> drive = pl.DataFrame({"time": [0.0, 0.1], "vehicle": "a", "x": [2.0, 3.0], "y": 0.0})
    >>> mixlane.release(mixlane.read(drive))  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    mixlane.errors.ReleaseRefused: It takes 200 vehicles to train an attacker ...
    """
    target = check_release(max_followed, format)
    if format != "csv" and out is None:
        raise InputError(f"format={format!r} is for a release on disk. Name its folder with out=.")
    search = Search(traffic, target, Randomness.from_seed(seed), progress)
    with ExitStack() as stack:
        if out is None:
            draft = stack.enter_context(scratch_folder())
        else:
            draft = stack.enter_context(whole_folder(Path(out), force, Trace(traffic).files))
        if (vehicles := len(Trace(traffic).names)) < LEAST_VEHICLES:
            raise ReleaseRefused(
                f"It takes {LEAST_VEHICLES} vehicles to train an attacker that can vouch for a release, and "
                f"this traffic has {vehicles:,}. Record more vehicles on the same roads, or pool recordings."
            )
        run, summary, attack = _confirmed(search, draft / "run", format if out else "parquet")
        if out is None:
            del summary["format"]
            tables = {"messages": run.messages, "key": run.key, "vehicles": run.vehicles}
            return Run(summary, tables, Trace(traffic).files)
        _write(draft, run, summary, attack)
    return Run(summary, Path(out).absolute())


def check_release(max_followed: float, format: str) -> float:
    """Refuse wrong arguments, and return the target."""
    if format not in ("csv", "parquet"):
        raise InputError(f"{argument('format')} is {format!r}. A release is written as csv or parquet.")
    return number(argument("max_followed"), max_followed, 0.0, 1.0, above=True)


def _confirmed(search: Search, folder: Path, format: str) -> tuple[Run, ReleaseSummary, Attack]:
    """Settings that fail here are not drawn again, since that would only wait for luck."""
    with closing(search.promising_settings()) as settings:
        for scheme in settings:
            run = search.shuffle(scheme, folder, format)
            if search.is_usable(run):
                result, contest = audit_subject(
                    Subject.of_run(run), with_built_in(()), progress=search.progress
                )
                if not result["consistent"]:
                    raise ReleaseRefused(
                        f"The audit found a leak, so nothing was written. {result['mismatches'][0]}"
                    )
                if search.passes(run, result):
                    attack = Attack.of(contest)
                    return run, _summary(search, run, result, attack), attack
            shutil.rmtree(folder)
    raise search.refusal()


def _summary(search: Search, run: Run, result: AuditResult, attack: Attack) -> ReleaseSummary:
    audited = dict(result)
    for_times, for_chance = (secure_generator(search.randomness, use) for use in ("times", "chance"))

    return_freed_memory()
    with thread_pool(1) as pool:
        told = pool.submit(attack.followed_with_half_the_times, for_times)
        useful = search.usefulness(run)
        search.progress("Attacking with half the true times", 1, 2)
        figures = {key: audited[key] for key in _FROM_THE_AUDIT} | {
            # An attacker may ignore what it is told.
            "followed_with_half_the_times": max(told.result(), result["followed_end_to_end"]),
            "followed_by_chance": attack.followed_by_chance(for_chance),
            "max_followed": search.max_followed,
            "kept_share": kept_share(run, search.traffic),
            "usefulness": useful,
            "tried": search.tried,
        }
    return cast(ReleaseSummary, dict(run.summary) | figures)


def _write(draft: Path, run: Run, summary: ReleaseSummary, attack: Attack) -> None:
    """Move the confirmed run's files up into ``draft``, untouched, and add the pages."""
    page, sheet = private_page(summary, example_trips(run, attack)), datasheet(summary).encode()
    for name in ("public", "private"):
        (draft / "run" / name).rename(draft / name)
    shutil.rmtree(draft / "run")
    (draft / DATASHEET).write_bytes(sheet)
    summary["public_files"] = {DATASHEET.name: hashlib.sha256(sheet).hexdigest()}
    write_private(draft / REPORT, page)
    write_private(draft / "summary.json", json.dumps(summary, indent=2, allow_nan=False) + "\n")
