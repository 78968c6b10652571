"""Releasing recorded traffic from start to finish."""

import hashlib
import json
import os
import shutil
from collections.abc import Iterable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple, cast

import polars as pl

from mixlane._numeric.memory import return_freed_memory
from mixlane._numeric.randomness import Randomness
from mixlane.attacks.custom import with_built_in
from mixlane.auditing.audit import Audit, audit_subject
from mixlane.auditing.controls import told_true_times
from mixlane.auditing.subject import Subject
from mixlane.errors import InputError, ReleaseRefused, argument, number
from mixlane.files import scratch_folder, whole_folder, write_private
from mixlane.progress import Progress, silent
from mixlane.releasing.counts import counts_csv
from mixlane.releasing.examples import example_trips
from mixlane.releasing.fixes import check_timezone, gather_fixes
from mixlane.releasing.kept_columns import check_names, with_publishable_columns
from mixlane.releasing.measuring import singled_out_after
from mixlane.releasing.provenance import provenance
from mixlane.releasing.refusals import LEAST_TRIPS, too_few
from mixlane.releasing.search import Search
from mixlane.releasing.settings import DAYS, IDS, ShuffleSettings
from mixlane.releasing.shuffling import Cut
from mixlane.releasing.survey import Trips, survey
from mixlane.report.datasheet import Credits, datasheet
from mixlane.report.release_page import private_page
from mixlane.results import FollowedShare, JointScore, ReleaseSummary
from mixlane.runs.pools import thread_pool
from mixlane.runs.run import Run
from mixlane.schemes.run_info import TimeKind
from mixlane.traffic.table import Trace, Traffic

DATASHEET, COUNTS = Path("public", "datasheet.html"), Path("public", "counts.csv")
REPORT = Path("private", "report.html")
_FROM_THE_AUDIT = (
    *FollowedShare.__annotations__,
    *JointScore.__annotations__,
    *("vehicles_followed", "trips", "by_trip_length", "trackers", "controls"),
)
_TOLD_SHARE = 0.5
"""Signal phases, or cars that follow each other, may give away the true time of some pieces."""


def release(
    traffic: Traffic,
    max_followed: float = 0.1,
    *,
    out: str | os.PathLike[str] | None = None,
    format: str = "csv",
    days: str = "auto",
    timezone: str | None = None,
    ids: str = "auto",
    keep: Iterable[str] = (),
    title: str | None = None,
    provider: str | None = None,
    licence: str | None = None,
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
        From :func:`mixlane.read`. It takes a few hundred trips on shared roads.
    max_followed : float
        The largest share of trips that may be followed from end to end. The top of the 95% confidence
        interval must meet it. It also limits the share of vehicles whose usual trip end may be found.
    out : path, optional
        Write the release into this folder, with its datasheet and report. Without it, the run is held in
        memory.
    format : str
        Of the messages in ``out``: ``csv`` or ``parquet``.
    days : str
        What is kept of the day: the ``date``, ``weekday`` against weekend, or nothing (``pooled``). With
        ``auto``, days are pooled as far as thin traffic needs.
    timezone : str, optional
        For pooling days, such as ``"Europe/Berlin"``. By default it is the input's, or else UTC.
    ids : str
        ``vehicles`` if an id names a vehicle for good, or ``trips`` if it may be new for each trip. With
        ``auto``, ids count as vehicles only if most of them last through half of the recording.
    keep : list of str
        Further columns of the input to publish. The attacker sees them too.
    title, provider, licence : str, optional
        For the datasheet.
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
    mixlane.errors.ReleaseRefused: It takes 200 vehicles or trips to train an attacker ...
    """
    keep = tuple(dict.fromkeys([keep] if isinstance(keep, str) else keep))
    target, trace = check_release(max_followed, format, days, timezone, ids, keep), Trace(traffic)
    if format != "csv" and out is None:
        raise InputError(f"format={format!r} is for a release on disk. Name its folder with out=.")
    randomness = Randomness.from_seed(seed)
    with ExitStack() as stack:
        draft = stack.enter_context(
            scratch_folder() if out is None else whole_folder(Path(out), force, trace.files)
        )
        progress("Surveying", 1, 2)
        trips = survey(gather_fixes(trace, keep, timezone), len(trace.names), ShuffleSettings(ids=ids))
        if trips.found < LEAST_TRIPS:
            raise too_few(len(trace.names), trips.found, "this traffic has")
        trips = with_publishable_columns(trips)
        search = Search(trace, trips, target, days, randomness, progress)
        done = _confirmed(search, trips, draft / "run", format if out else "parquet", progress)
        summary, cells = _summary(search, done, progress)
        summary["max_followed"], summary["own_fixes"], summary["kept_columns"] = (
            target,
            trips.timing.sparse,
            list(keep),
        )
        if trips.timing.sparse:
            summary["notes"].append(
                "The release holds the input's own fixes. Notes on scans do not apply to it."
            )
        summary["provenance"] = provenance(trace, trips, seed is not None, keep)
        if out is None:
            del summary["format"]
            tables = {"messages": done.run.messages, "key": done.run.key, "vehicles": done.run.vehicles}
            return Run(summary, tables, trace.files)
        public = {
            DATASHEET: datasheet(summary, Credits(title, provider, licence)),
            COUNTS: counts_csv(cells, done.run.info, done.cut.clock.days_pooled(trips)),
        }
        _write(draft, summary, public, private_page(summary, example_trips(done.run, done.audit.contest)))
    return Run(summary, Path(out).absolute())


def check_release(
    max_followed: float, format: str, days: str, timezone: str | None, ids: str, keep: tuple[str, ...]
) -> float:
    """Refuse wrong arguments, and return the target."""
    if format not in ("csv", "parquet"):
        raise InputError(f"{argument('format')} is {format!r}. A release is written as csv or parquet.")
    for name, value, choices in (("days", days, ("auto", *DAYS)), ("ids", ids, IDS)):
        if value not in choices:
            raise InputError(f"{argument(name)} is {value!r}. Give one of {', '.join(choices)}.")
    check_timezone(timezone)
    check_names(keep)
    return number(argument("max_followed"), max_followed, 0.0, 1.0, above=True)


class _Confirmed(NamedTuple):
    cut: Cut
    run: Run
    audit: Audit


def _confirmed(search: Search, trips: Trips, folder: Path, format: str, progress: Progress) -> _Confirmed:
    """Settings that fail here are not drawn again, since that would only wait for luck."""
    with closing(search.promising_settings()) as promising:
        for settings in promising:
            if not (made := search.usable_cut(settings)):
                continue
            undated = settings.days == "date" and not trips.timing.dated
            run = search.write(made, folder, format, "seconds" if undated else cast(TimeKind, settings.days))
            audit = audit_subject(Subject.of_run(run), with_built_in(()), progress=progress)
            if not audit.result["consistent"]:
                raise ReleaseRefused(
                    f"The audit found a leak, so nothing was written. {audit.result['mismatches'][0]}"
                )
            if search.passes(made, *audit):
                return _Confirmed(made, run, audit)
            shutil.rmtree(folder)
    raise search.refusal()


def _summary(search: Search, done: _Confirmed, progress: Progress) -> tuple[ReleaseSummary, pl.DataFrame]:
    """Ask the remaining questions of the confirmed run. Also return its table of cells."""
    made, run, (result, contest) = done
    told = search.fresh_draws().random(run.info.pieces) < _TOLD_SHARE
    return_freed_memory()
    with thread_pool(1) as pool:
        with_times = pool.submit(told_true_times, contest, told)
        useful, cells = search.yardstick.usefulness(run, made)
        figures = {key: cast(dict[str, object], result)[key] for key in _FROM_THE_AUDIT} | {
            "followed_by_chance": result["controls"]["drawing_lots"],
            "singled_out_before": search.yardstick.singled_out_before(search.fresh_draws()),
            "singled_out": singled_out_after(run, contest, search.fresh_draws()),
            "usual_ends": search.homes.count,
            "homes_found_before": search.homes.found_in_input(),
            "homes_found": search.homes.found_in(made.selection.pieces),
            "homes_found_by_extending": search.homes.found_by_extending(
                made.selection.pieces, made.settings.trim_m
            ),
            "kept_share": useful["kept_share"],
            "usefulness": useful,
            "tried": search.tried,
        }
        progress("Attacking with half the true times", 1, 2)
        # An attacker may ignore what it is told.
        figures["followed_with_half_the_times"] = max(
            with_times.result().followed or 0.0, result["followed_end_to_end_by_place"]
        )
    return cast(ReleaseSummary, dict(run.summary) | figures), cells


def _write(draft: Path, summary: ReleaseSummary, public: dict[Path, str], report: str) -> None:
    """Move the confirmed run's files up into ``draft``, untouched, and add the others."""
    for name in ("public", "private"):
        (draft / "run" / name).rename(draft / name)
    shutil.rmtree(draft / "run")
    for path, text in public.items():
        (draft / path).write_bytes(text.encode())
    summary["public_files"] = {
        path.name: hashlib.sha256(text.encode()).hexdigest() for path, text in public.items()
    }
    write_private(draft / REPORT, report)
    write_private(draft / "summary.json", json.dumps(summary, indent=2, allow_nan=False) + "\n")
