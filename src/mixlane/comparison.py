"""Comparing schemes from start to finish: the sweep, its findings and its folder."""

import json
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

import polars as pl

from mixlane.attacks.base import Tracker
from mixlane.auditing.listeners import USUAL_RANGE_M, Listeners
from mixlane.comparing.finished import finished_runs
from mixlane.comparing.plan import Plan, checked_plan
from mixlane.comparing.sweep import Row, Sweep, sweep
from mixlane.comparing.trial import NOT_IN_CSV
from mixlane.errors import InputError
from mixlane.files import check_place, private_folder, whole_folder, write_private
from mixlane.io.writers.tables import spreadsheet_csv
from mixlane.progress import Progress, silent
from mixlane.report.aims import aims
from mixlane.report.findings import NOTES, findings
from mixlane.report.page import page
from mixlane.report.words import counted
from mixlane.results import FORMAT_VERSION, Comparison
from mixlane.schemes.base import Scheme
from mixlane.schemes.frames import plain_values
from mixlane.schemes.registry import USUAL_COMPARISON
from mixlane.traffic.table import Trace, Traffic

REPORT = Path("private", "report.html")
SHAREABLE_REPORT = Path("report-to-share.html")
RUNS_TABLE, MEANS_TABLE = Path("comparison.csv"), Path("means.csv")


def compare(
    traffic: Traffic,
    rms: float | Sequence[float] | None = None,
    *,
    target_bits: float | None = None,
    schemes: Sequence[Scheme | str] = USUAL_COMPARISON,
    vary: Mapping[str, Sequence[Any]] | None = None,
    repeats: int = 1,
    trackers: Iterable[Tracker | str] = (),
    listeners: "Listeners | None" = None,
    range: float = USUAL_RANGE_M,
    loss: float = 0.0,
    group_size: int | Sequence[int] = 6,
    max_shift: float | Sequence[float] = 25.0,
    tau: float | Sequence[float] = 1.0,
    period: float | Sequence[float] = 30.0,
    generation: str = "fixed",
    publish_size: bool = False,
    adoption: float | Sequence[float] = 1.0,
    seed: int | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    progress: Progress = silent,
) -> Comparison:
    """Run and audit several schemes on the same traffic, each at every error budget that it takes.

    Parameters
    ----------
    traffic : Traffic
        From :func:`mixlane.read`.
    rms : float or list of float, optional
        The error budgets in metres. By default 0.5, 1, 2 and 3.
    target_bits : float, optional
        In place of ``rms``: find for each scheme the least error that reaches this many bits per message.
    schemes : list of Scheme or str
        Those to try: your own, anything that :meth:`Scheme.named` takes, or the name of a set: ``default``,
        ``standards``, ``noise``, ``prext``, ``recorded`` or ``all``.
    vary : dict, optional
        The values to try of the schemes' parameters, as ``--set`` gives them: ``{"joint.tau": [0.5, 1]}``.
        A name with no scheme is for every scheme that has it. All combinations are tried. A range is one
        value, so it goes into a list of its own: ``{"caps.silence_s": [(3, 13), (3, 20)]}``.
    repeats : int
        How often to run each setting, with other random draws each time.
    trackers : list of Tracker or str
        Your own trackers, which run beside the built-in ones.
    listeners, range, loss
        A weaker eavesdropper, as for :func:`audit`.
    group_size, max_shift, tau, period
        As for :func:`obfuscate`. Of a list, each value is tried with the schemes that take it.
    seed, force, progress
        As for :func:`obfuscate`.
    generation, publish_size, adoption
        As for :func:`obfuscate`. A scheme that refuses one is tried without it, and the findings say so.
        ``adoption`` may be a list.
    out : path, optional
        Write the tables and the report into this folder. Until then, finished runs are kept beside it, and
        the same call goes on from them after an interruption.

    Returns
    -------
    dict
        What ``mixlane compare --json`` prints. ``results`` has a row for each run. With repeats,
        ``means`` has one for each setting.

    Examples
    --------
    >>> import mixlane, polars as pl
    >>> cars = pl.DataFrame({"time": 0.0, "vehicle": ["a", "b"], "x": [0.0, 10.0], "y": 0.0})
    >>> found = mixlane.compare(mixlane.read(cars, units={"position": "m"}), 3, schemes=["joint", "none"])
    >>> [(row["scheme"], round(row["entropy_bits_per_message"], 3)) for row in found["results"]]
    [('joint', 0.234), ('none', 0.0)]
    """
    plan = checked_plan(
        rms,
        target_bits=target_bits,
        schemes=schemes,
        vary=vary,
        repeats=repeats,
        trackers=trackers,
        listeners=listeners,
        range_m=range,
        loss=loss,
        group_size=group_size,
        max_shift=max_shift,
        tau=tau,
        period=period,
        generation=generation,
        publish_size=publish_size,
        adoption=adoption,
        seed=seed,
    )
    return carry_out(traffic, plan, None if out is None else Path(out), force, progress)


def carry_out(
    traffic: Traffic,
    plan: Plan,
    out: Path | None,
    force: bool,
    progress: Progress,
    tell: Callable[[str], None] = lambda notice: None,
) -> Comparison:
    """:func:`compare` for a checked plan. ``tell`` gets notices about runs that are kept or used again."""
    inputs = [*Trace(traffic).files, *plan.files]
    if out is None:
        return _summary(traffic, plan, sweep(traffic, plan, None, progress, tell))
    check_place(out, force, inputs)
    with finished_runs(out) as finished:
        try:
            done = sweep(traffic, plan, finished, progress, tell)
        except BaseException:
            if kept := len(finished):
                tell(f"{finished.folder} keeps {counted(kept, 'finished run')}. Repeat the command to go on.")
            raise
        if not done.results:
            finished.clear()
        summary = _summary(traffic, plan, done)
        with whole_folder(out, force, inputs) as draft:
            _write(draft, summary, done)
    return summary


def _summary(traffic: Traffic, plan: Plan, done: Sweep) -> Comparison:
    if not done.results:
        raise InputError(" ".join(f"{name}: {why}" for name, why in done.out_of_reach.items()))
    read: Mapping[str, Any] = traffic.summary
    summary: Comparison = {
        "format_version": FORMAT_VERSION,
        "input": {key: read[key] for key in ("messages", "vehicles", "duration_s", "rate_hz", "left_out")},
        "settings": {
            "target_bits": plan.target_bits,
            **(plan.options | plan.shared_options),
            "repeats": plan.repeats,
        },
        "schemes": {
            label: {
                "description": one.scheme.description,
                "parameters": plain_values(one.scheme.parameters),
                "varied": one.varied_values,
            }
            for label, one in plan.variants.items()
        },
        "results": done.results,
        "out_of_reach": done.out_of_reach,
        "aims": {},
        "findings": {},
    }
    if plan.repeats > 1:
        summary["means"] = done.means
    summary["aims"] = aims(summary)
    summary["findings"] = findings(summary) | ({NOTES: " ".join(done.notes)} if done.notes else {})
    return summary


def _table(rows: Sequence[Row]) -> pl.DataFrame:
    """Rows as a table, with all schemes' parameters before the figures. A range is written as JSON."""
    rows = [row | {"mismatches": " ".join(row["mismatches"])} for row in rows]
    in_front = [key for row in rows for key in takewhile(lambda key: key != "rms_budget", row)]
    columns = {}
    for key in dict.fromkeys([*in_front, *(key for row in rows for key in row if key not in NOT_IN_CSV)]):
        cells = [row.get(key) for row in rows]
        kinds = {type(cell) for cell in cells} - {type(None)}
        if list in kinds or (len(kinds) > 1 and kinds != {int, float}):
            cells = [cell if isinstance(cell, str | None) else json.dumps(cell) for cell in cells]
        columns[key] = pl.Series(cells, dtype=pl.Float64 if kinds == {int, float} else None, strict=False)
    return pl.DataFrame(columns)


def _write(folder: Path, summary: Comparison, done: Sweep) -> None:
    vehicles = pl.concat(
        run.vehicles.select(
            *(pl.lit(row[key]).alias(key) for key in ("scheme", "rms_budget")),
            pl.all(),
            *(pl.lit(row[key]).alias(key) for key in ("adoption", "repeat")),
        )
        for row, run in zip(done.results, done.outcomes, strict=True)
        if run.vehicles is not None
    )
    write_private(folder / "summary.json", json.dumps(summary, indent=2, allow_nan=False) + "\n")
    write_private(folder / RUNS_TABLE, spreadsheet_csv(_table(done.results)))
    if "means" in summary:
        write_private(folder / MEANS_TABLE, spreadsheet_csv(_table(done.means)))
    write_private(private_folder(folder / "private") / "vehicles.csv", spreadsheet_csv(vehicles))
    write_private(folder / REPORT, page(summary, done))
    write_private(folder / SHAREABLE_REPORT, page(summary))
