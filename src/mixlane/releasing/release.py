"""Releasing recorded traffic from start to finish."""

import hashlib
import json
import os
import shutil
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, closing
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple, cast

from mixlane._numeric.randomness import Randomness
from mixlane.attacks.custom import with_built_in
from mixlane.auditing.moved import audit_moved
from mixlane.auditing.moved_attack import MovedResult
from mixlane.errors import InputError, ReleaseRefused, argument, number
from mixlane.files import scratch_folder, whole_folder, write_private
from mixlane.pools import cores, thread_pool
from mixlane.progress import Progress, silent
from mixlane.releasing.adapter import Shuffle
from mixlane.releasing.counts import counts_csv
from mixlane.releasing.examples import example_trips
from mixlane.releasing.fixes import check_timezone, gather_fixes
from mixlane.releasing.kept_columns import KeptColumns, check_names, publishable_columns
from mixlane.releasing.measuring import singled_out_after, singled_out_before
from mixlane.releasing.provenance import provenance
from mixlane.releasing.recording import ShuffledRecording
from mixlane.releasing.refusals import LEAST_TRIPS, too_few
from mixlane.releasing.replaying import replay
from mixlane.releasing.search import Search
from mixlane.releasing.settings import DAYS, IDS, ShuffleSettings
from mixlane.releasing.survey import survey
from mixlane.releasing.trips import Survey
from mixlane.report.datasheet import Credits, datasheet
from mixlane.report.release_page import private_page
from mixlane.results import FollowedShare, JointScore, ReleaseSummary
from mixlane.runs.cluster import shared_site
from mixlane.runs.run import Run, long_tables
from mixlane.runs.tables import TableMaker
from mixlane.runs.totals import VehicleTotals
from mixlane.schemes.frames import secure_generator
from mixlane.schemes.run_info import TimeKind
from mixlane.schemes.sending import Work
from mixlane.schemes.settings import PARTS, Settings
from mixlane.traffic.site import MOST_THREADS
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
    workers: int | None = None,
    scheduler: str | None = None,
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
        Of the messages in ``out``: ``csv``, ``parquet`` or ``parquet-parts``.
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
    workers : int, optional
        Start a local Dask cluster with this many processes. This needs the format ``parquet-parts``.
    scheduler : str, optional
        Or use the Dask cluster at this address. Its workers must share the disk of ``out``.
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
    on_cluster = workers is not None or scheduler is not None
    target = check_release(max_followed, format, days, timezone, ids, keep, on_cluster=on_cluster)
    trace, randomness = Trace(traffic), Randomness.from_seed(seed)
    if format != "csv" and out is None:
        raise InputError(f"format={format!r} is for a release on disk. Name its folder with out=.")
    with ExitStack() as stack:
        draft = stack.enter_context(
            scratch_folder() if out is None else whole_folder(Path(out), force, trace.files)
        )
        if on_cluster and out is not None and not trace.site.shared:
            trace = trace.at(stack.enter_context(shared_site(scheduler, workers, Path(out), progress)))
        surveyed, kept = _surveyed(trace, keep, timezone, ids, progress)
        search = Search(surveyed, kept, target, days, randomness, progress)
        done = _confirmed(
            Work(trace, progress=progress), search, surveyed, kept, draft, format if out else "parquet"
        )
        summary, sparse = _summary(search, done), surveyed.timing.sparse
        summary["max_followed"], summary["own_fixes"], summary["kept_columns"] = target, sparse, list(keep)
        if sparse:
            summary["notes"].append(
                "The release holds the input's own fixes. Notes on scans do not apply to it."
            )
        summary["provenance"] = provenance(trace, surveyed.timing, seed is not None, keep)
        if out is None:
            del summary["format"]
            tables = {"messages": done.run.messages, "key": done.run.key, "vehicles": done.run.vehicles}
            return Run(summary, tables, trace.files)
        replayed = done.recording.replayed
        public = {
            DATASHEET: [datasheet(summary, Credits(title, provider, licence))],
            COUNTS: counts_csv(
                replayed.comparison.published(),
                done.run.info,
                done.recording.made.clock.days_pooled(surveyed),
            ),
        }
        examples = example_trips(done.recording, done.attack.guesses[0], trace.names)
        _write(draft, done.folder, summary, public, private_page(summary, examples))
    return Run(summary, Path(out).absolute())


def check_release(
    max_followed: float,
    format: str,
    days: str,
    timezone: str | None,
    ids: str,
    keep: tuple[str, ...],
    *,
    on_cluster: bool,
) -> float:
    """Refuse wrong arguments, and return the target."""
    if format not in ("csv", "parquet", PARTS):
        raise InputError(
            f"{argument('format')} is {format!r}. A release is written as csv, parquet or {PARTS}."
        )
    if on_cluster and format != PARTS:
        raise InputError(
            f"On a cluster, the workers write the release in parts. Add {argument('format', PARTS)}, or "
            f"leave {argument('workers')} and {argument('scheduler')} out."
        )
    for name, value, choices in (("days", days, ("auto", *DAYS)), ("ids", ids, IDS)):
        if value not in choices:
            raise InputError(f"{argument(name)} is {value!r}. Give one of {', '.join(choices)}.")
    check_timezone(timezone)
    check_names(keep)
    return number(argument("max_followed"), max_followed, 0.0, 1.0, above=True)


def _surveyed(
    trace: Trace, keep: tuple[str, ...], timezone: str | None, ids: str, progress: Progress
) -> tuple[Survey, KeptColumns]:
    source = gather_fixes(trace, keep, timezone, progress)
    surveyed = survey(trace, source, ShuffleSettings(ids=ids), progress)
    if surveyed.found < LEAST_TRIPS:
        raise too_few(len(trace.names), surveyed.found, "this traffic has")
    return surveyed, publishable_columns(surveyed, source.kept if len(surveyed) else {})


class _Confirmed(NamedTuple):
    recording: ShuffledRecording
    folder: Path
    run: Run
    attack: MovedResult


def _written(work: Work, recording: ShuffledRecording, folder: Path, format: str) -> Run:
    totals = VehicleTotals(work.trace, Shuffle(**asdict(recording.made.settings)), Settings())
    names = long_tables(falls_silent=False, triggered=False)
    folder.mkdir()
    with thread_pool(min(cores(), MOST_THREADS)) as pool:
        tables = TableMaker(work, recording, Randomness.from_seed(None), totals, names, pool)
        return Run(tables.into_folder(folder, format), folder)


def _confirmed(
    work: Work, search: Search, surveyed: Survey, kept: KeptColumns, draft: Path, format: str
) -> _Confirmed:
    """Settings that fail here are not drawn again, since that would only wait for luck."""
    with closing(search.promising_settings()) as promising:
        for attempt, settings in enumerate(promising):
            if not (made := search.usable_cut(settings)):
                continue
            undated = settings.days == "date" and not surveyed.timing.dated
            replayed = replay(surveyed, made, search.fresh_draws(), progress=work.progress)
            recording = ShuffledRecording(
                surveyed, made, replayed, kept, "seconds" if undated else cast(TimeKind, settings.days)
            )
            # Each attempt has a folder of its own, which no late task of an earlier one can write to.
            run = _written(work, recording, folder := draft / f"run-{attempt}", format)
            leaks, attack = audit_moved(run, with_built_in(()), surveyed.site, work.progress, _TOLD_SHARE)
            if leaks.mismatches:
                raise ReleaseRefused(f"The audit found a leak, so nothing was written. {leaks.mismatches[0]}")
            if search.passes(made, attack, vouched=attack.tracking["controls"]["passed"]):
                return _Confirmed(recording, folder, run, attack)
            shutil.rmtree(folder)
            replayed.shelf.discard()
    raise search.refusal()


def _summary(search: Search, done: _Confirmed) -> ReleaseSummary:
    """Ask the remaining questions of the confirmed run."""
    (recording, _, run, attack), rng = done, secure_generator(search.fresh_draws(), "victims")
    result, made, replayed = attack.tracking, recording.made, recording.replayed
    useful = replayed.comparison.figures(replayed.borders, recording.survey.rows)
    figures = {key: cast(dict[str, object], result)[key] for key in _FROM_THE_AUDIT} | {
        "followed_by_chance": result["controls"]["drawing_lots"],
        "singled_out_before": singled_out_before(recording.survey, rng),
        "singled_out": singled_out_after(recording, attack.guesses, rng),
        "usual_ends": search.homes.count,
        "homes_found_before": search.homes.found_in_input(),
        "homes_found": search.homes.found_in(made),
        "homes_found_by_extending": search.homes.found_by_extending(made),
        "kept_share": useful["kept_share"],
        "usefulness": useful,
        "tried": search.tried,
        # An attacker may ignore what it is told.
        "followed_with_half_the_times": max(
            attack.followed_if_told or 0.0, result["followed_end_to_end_by_place"]
        ),
        "notes": [*run.summary["notes"], *attack.notes],
    }
    return cast(ReleaseSummary, dict(run.summary) | figures)


def _write(
    draft: Path, run: Path, summary: ReleaseSummary, public: Mapping[Path, Iterable[str]], report: str
) -> None:
    """Move the confirmed run's files up into ``draft``, untouched, and add the others."""
    for name in ("public", "private"):
        (run / name).rename(draft / name)
    shutil.rmtree(run)
    summary["public_files"] = {}
    for path, texts in public.items():
        with (draft / path).open("x+b") as file:
            file.writelines(text.encode() for text in texts)
            file.seek(0)
            summary["public_files"][path.name] = hashlib.file_digest(file, "sha256").hexdigest()
    write_private(draft / REPORT, report)
    write_private(draft / "summary.json", json.dumps(summary, indent=2, allow_nan=False) + "\n")
