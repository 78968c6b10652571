"""Origin entropy, tracking and safety of one run, side by side."""

import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast, overload

import polars as pl

from mixlane.attacks.base import Tracker
from mixlane.attacks.custom import with_built_in
from mixlane.attacks.registry import TRACKERS
from mixlane.auditing.contest import prepared_contest
from mixlane.auditing.controls import controlled_result
from mixlane.auditing.listeners import USUAL_RANGE_M, Coverage, Listeners, Listening, checked_listening
from mixlane.auditing.members import Members
from mixlane.auditing.messages import Truth, messages_as_run
from mixlane.auditing.moved import audit_moved
from mixlane.auditing.subject import Subject
from mixlane.errors import InputError, argument
from mixlane.io.parsing.source import open_input
from mixlane.io.readers.pcap import is_capture
from mixlane.metrics.entropy import Eavesdropper
from mixlane.metrics.extrapolation import Extrapolation
from mixlane.metrics.gospa import Gospa
from mixlane.metrics.leaks.check import LeakCheck
from mixlane.metrics.leaks.findings import Findings
from mixlane.metrics.leaks.folder import check_folder
from mixlane.metrics.safety import Safety
from mixlane.pools import thread_pool
from mixlane.progress import Progress, silent
from mixlane.results import FORMAT_VERSION, AuditResult, CaptureAudit, SafetyResult
from mixlane.runs.ground_truth import read_ground_truth
from mixlane.runs.run import Run
from mixlane.runs.sizes import split_by_size
from mixlane.schemes.custom import scheme_of
from mixlane.schemes.pull import tracking_caveats
from mixlane.traffic.observations import GroundTruth
from mixlane.traffic.site import Site
from mixlane.traffic.table import Traffic

if TYPE_CHECKING:
    import pandas as pd

Trackers = Iterable[Tracker | str]


@overload
def audit(
    run: "Run | Traffic | pl.DataFrame | pd.DataFrame",
    *,
    truth: "Truth | None" = ...,
    trackers: Trackers = ...,
    listeners: "Listeners | None" = ...,
    range: float = ...,
    loss: float = ...,
    per_vehicle: bool = ...,
    progress: Progress = ...,
) -> AuditResult: ...


@overload
def audit(
    run: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    truth: "Truth | None" = ...,
    trackers: Trackers = ...,
    listeners: "Listeners | None" = ...,
    range: float = ...,
    loss: float = ...,
    per_vehicle: bool = ...,
    progress: Progress = ...,
) -> AuditResult | CaptureAudit: ...


def audit(
    run: Any,
    *,
    truth: "Truth | None" = None,
    trackers: Trackers = (),
    listeners: "Listeners | None" = None,
    range: float = USUAL_RANGE_M,
    loss: float = 0.0,
    per_vehicle: bool = False,
    progress: Progress = silent,
) -> AuditResult | CaptureAudit:
    """Attack some messages, and measure what they cost those who rely on them.

    Parameters
    ----------
    run : Run, path, list of paths, data frame or Traffic
        A run or its folder. Or messages that were made elsewhere, as a table of
        ``time, vehicle, x, y, vx, vy`` and any further public columns, in which ``vehicle`` is the secret
        sender. Or a raw capture, for which only what needs no key is reported.
    truth : Traffic, path or data frame, optional
        For a table of messages: the vehicles' true states, under the same ids. Without it, errors and safety
        are not measured.
    trackers : list of Tracker or str
        Your own trackers, which run beside the built-in ones.
    listeners : int, path or data frame, optional
        The trackers hear only what is sent near listeners. Give their number, to have them placed where most
        traffic passes, or their places as ``x, y`` or ``lat, lon``. Entropy and safety are not affected.
    range : float
        How far a listener hears, in metres.
    loss : float
        The share of messages that the trackers lose at random.
    per_vehicle : bool
        Add each vehicle's RMS errors, under ``per_vehicle``.
    progress : callable, optional
        Called with a stage's name, the work done and the work in all.

    Returns
    -------
    dict
        What ``mixlane audit --json`` prints. A figure that cannot be known is None. The measured entropy
        is the eavesdropper's surprise at the true senders. Its mean is the paper's
        H(labels | messages, true states).

    Examples
    --------
    >>> import mixlane, polars as pl
    >>> messages = pl.DataFrame({"time": [0, 1, 2], "vehicle": "a", "x": [0, 9, 18], "pseudonym": [5, 5, 8]})
    >>> messages = messages.with_columns(y=0, vx=9, vy=0)
    >>> result = mixlane.audit(messages)
    >>> result["followed_end_to_end"], result["entropy_bits_measured"]
    (1.0, None)
    """
    return audit_input(
        run, truth, trackers, per_vehicle, progress, {}, checked_listening(listeners, range, loss)
    )


def audit_input(
    run: Any,
    truth: "Truth | None",
    trackers: Trackers,
    per_vehicle: bool,
    progress: Progress,
    reading: Mapping[str, Any],
    listening: Listening | None = None,
) -> AuditResult | CaptureAudit:
    """:func:`audit`, with arguments of :func:`mixlane.read` for the truth, or else for the messages."""
    chosen = with_built_in(trackers)
    sources = list(run) if isinstance(run, list | tuple) else [run]
    for source in sources:
        if _names_folder(source) or names_capture(source):
            if len(sources) > 1:
                raise InputError(f"{source} is a folder or a capture. Audit it by itself.")
            if reading:
                raise InputError(
                    f"{source} is a folder or a capture, so {argument(next(iter(reading)))} does not apply. "
                    "Leave it out."
                )
    run = sources[0] if len(sources) == 1 else sources
    if names_capture(run):
        from mixlane.auditing.capture import audit_capture

        if truth is not None or chosen.keys() != TRACKERS.built_in.keys():
            raise InputError(
                f"{run} is a capture, which has no key to score against. Audit it with no truth or tracker."
            )
        return audit_capture(run, listening, progress)
    subject = _subject(run, truth, progress, reading)
    return audit_subject(subject, chosen, per_vehicle, progress, listening)


def _names_folder(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and Path(source).is_dir()


def names_capture(source: object) -> bool:
    if not isinstance(source, str | os.PathLike) or Path(source).is_dir():
        return False
    with open_input(source) as stream:
        return is_capture(stream.read(12))


def _subject(source: Any, truth: "Truth | None", progress: Progress, reading: Mapping[str, Any]) -> Subject:
    if _names_folder(source):
        source = Run.open(source)
    if isinstance(source, Run):
        if truth is not None:
            raise InputError(f"A run holds its own true states. Leave {argument('truth')} out.")
        return Subject.of_run(source)
    pandas = sys.modules.get("pandas")
    frames = (pl.DataFrame, pl.LazyFrame, *([pandas.DataFrame] if pandas else []))
    if not isinstance(source, (str, os.PathLike, list, Traffic, *frames)):
        raise InputError(
            f"Cannot audit a {type(source).__name__}. "
            "Give a run, its folder, a table of messages or a capture."
        )
    return messages_as_run(source, truth, progress, reading)


def _coverage(subject: Subject, listening: Listening) -> Coverage:
    return listening.coverage(
        lambda: (batch.truth.state[:, :2] for batch in read_ground_truth(subject.run)), subject.run.info.geo
    )


def audit_subject(
    subject: Subject,
    trackers: dict[str, Tracker],
    per_vehicle: bool = False,
    progress: Progress = silent,
    listening: Listening | None = None,
) -> AuditResult:
    run, info = subject.run, subject.run.info
    figures: dict[str, Any]
    errors: dict[str, Any] = dict.fromkeys(Safety(info).errors)
    if not info.moved_in_time:
        figures, errors = _in_real_time(subject, trackers, progress, listening)
    elif listening:
        raise InputError(
            "These messages are a published table, which nobody has to listen for. Audit it whole."
        )
    else:
        leaks, attack = audit_moved(run, trackers, Site(), progress)
        figures = {
            "gospa_m": None,
            **Eavesdropper(info).result(leaks.mismatches),
            **attack.tracking,
            **dict.fromkeys(SafetyResult.__annotations__),
            "notes": [*attack.notes, *leaks.notes],
        }
    result = {
        "format_version": FORMAT_VERSION,
        "scheme": info.scheme,
        "messages": info.messages,
        "vehicles": info.vehicles,
        "rms_expected": info.rms_expected if subject.has_truth else None,
        **figures,
    }
    if info.max_followed is not None:
        high = figures["followed_end_to_end_high"]
        result |= {
            "max_followed": info.max_followed,
            "target_met": high is not None and high <= info.max_followed,
        }
    if per_vehicle:
        columns = {f"rms_{name}": values and values.per_vehicle() for name, values in errors.items()}
        result["per_vehicle"] = run.vehicles.select("vehicle").with_columns(**columns).to_dicts()
    return cast(AuditResult, result)


def _in_real_time(
    subject: Subject, trackers: dict[str, Tracker], progress: Progress, listening: Listening | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Read the run once, and give each batch to the leak check, the metrics and the trackers.

    Returns the figures, and by name the errors of the messages or None.
    """
    run, info = subject.run, subject.run.info
    leak_check = LeakCheck(run) if subject.made_here else None
    members = Members(info)
    eavesdropper = Eavesdropper(members.info, test_order=subject.has_order)
    safety, gospa, extrapolation = Safety(info), Gospa(), Extrapolation(info)

    def add_entropy(batch: GroundTruth, own: GroundTruth | None) -> None:
        exact = None
        if own:
            by_size = split_by_size(own, info)
            eavesdropper.add(by_size)
            exact = eavesdropper.exact_states(by_size)
        if leak_check:
            leak_check.add(batch, members.with_others(batch, exact))

    def add_costs(batch: GroundTruth) -> None:
        believed = extrapolation.filled(batch)
        safety.add(batch, believed)
        gospa.add(believed)

    has_costs = subject.has_truth
    coverage = _coverage(subject, listening) if listening else None
    with thread_pool() as pool:
        trial = members.batches(read_ground_truth(run))
        contest = prepared_contest(members.info, trackers, trial, pool, subject.new_log, coverage)
        for batch in read_ground_truth(run):
            progress("Auditing", batch.truth.first_row, info.true_states)
            own = members.of(batch)
            jobs = [pool.submit(add_entropy, batch, own)]
            if has_costs:
                jobs.append(pool.submit(add_costs, batch))
            if own:
                contest.add(own)
            for job in jobs:
                job.result()
        progress("Training and scoring the trackers", 1, 2)
        tracking = controlled_result(contest, subject, pool)
    leaks = check_folder(run) if leak_check else Findings()
    leaks.extend(leak_check.result() if leak_check else Findings())
    figures = {
        "gospa_m": gospa.result() if has_costs else None,
        **members.facts(),
        **eavesdropper.result(leaks.mismatches + members.giveaways()),
        **tracking,
        **(safety.result() if has_costs else dict.fromkeys(SafetyResult.__annotations__)),
        "notes": [
            *subject.notes,
            *tracking_caveats(scheme_of(info).disclosure(info).pull),
            *contest.notes,
            *leaks.notes,
        ],
    }
    return figures, safety.errors if has_costs else dict.fromkeys(safety.errors)
