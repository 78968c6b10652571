"""Comparing schemes from start to finish: the sweep, its findings and its folder."""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import polars as pl

from mixlane.attacks.base import Tracker
from mixlane.attacks.custom import with_built_in
from mixlane.auditing.listeners import USUAL_RANGE_M, Listeners, checked_listening
from mixlane.auditing.sweep import NOT_IN_CSV, Sweep, labelled, sweep
from mixlane.errors import InputError, argument, number
from mixlane.files import private_folder, whole_folder, write_private
from mixlane.io.writers.tables import spreadsheet_csv
from mixlane.progress import Progress, silent
from mixlane.report.findings import findings
from mixlane.report.page import page
from mixlane.results import FORMAT_VERSION, Comparison
from mixlane.runs.broadcast import Broadcast
from mixlane.schemes.base import Scheme
from mixlane.schemes.built_in import BuiltInScheme
from mixlane.schemes.custom import resolved
from mixlane.schemes.frames import plain_values
from mixlane.schemes.registry import USUAL_COMPARISON, members
from mixlane.schemes.settings import MOST_METRES, USUAL_BUDGETS, Settings
from mixlane.traffic.table import Trace, Traffic

REPORT = Path("private", "report.html")
SHAREABLE_REPORT = Path("report-to-share.html")


def compare(
    traffic: Traffic,
    rms: float | Sequence[float] | None = None,
    *,
    target_bits: float | None = None,
    schemes: Sequence[Scheme | str] = USUAL_COMPARISON,
    trackers: Iterable[Tracker | str] = (),
    listeners: "Listeners | None" = None,
    range: float = USUAL_RANGE_M,
    loss: float = 0.0,
    group_size: int = 6,
    max_shift: float = 25.0,
    tau: float = 1.0,
    period: float = 30.0,
    generation: str = "fixed",
    publish_size: bool = False,
    adoption: float = 1.0,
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
    trackers : list of Tracker or str
        Your own trackers, which run beside the built-in ones.
    listeners, range, loss
        A weaker eavesdropper, as for :func:`audit`.
    group_size, max_shift, tau, period, seed, force, progress
        As for :func:`obfuscate`.
    generation, publish_size, adoption
        As for :func:`obfuscate`. A scheme that refuses one is tried without it, and the findings say so.
    out : path, optional
        Write the tables and the report into this folder.

    Returns
    -------
    dict
        What ``mixlane compare --json`` prints. ``results`` has a row for each scheme and budget.

    Examples
    --------
    >>> import mixlane, polars as pl
    >>> cars = pl.DataFrame({"time": 0.0, "vehicle": ["a", "b"], "x": [0.0, 10.0], "y": 0.0})
    >>> found = mixlane.compare(mixlane.read(cars, units={"position": "m"}), 3, schemes=["joint", "none"])
    >>> [(row["scheme"], round(row["entropy_bits_per_message"], 3)) for row in found["results"]]
    [('joint', 0.234), ('none', 0.0)]
    """
    budgets = (
        [] if rms is None and target_bits is not None else _budgets(USUAL_BUDGETS if rms is None else rms)
    )
    options: dict[str, Any] = {"group_size": group_size, "max_shift": max_shift, "tau": tau, "period": period}
    settings = Settings(rms=budgets[0] if budgets else None, target_bits=target_bits, **options)
    chosen = labelled(_listed([schemes] if isinstance(schemes, Scheme | str) else schemes))
    if not chosen:
        raise InputError(f"{argument('schemes')} is empty. Name at least one scheme.")
    broadcast = Broadcast(generation, publish_size, adoption)
    broadcast.check_any(list(chosen.values()))
    attackers, listening = with_built_in(trackers), checked_listening(listeners, range, loss)
    read: Mapping[str, Any] = Trace(traffic).traffic.summary
    inputs = [
        *Trace(traffic).files,
        listeners,
        *(v for one in chosen.values() for v in one.parameters.values()),
    ]
    with ExitStack() as stack:
        draft = None if out is None else stack.enter_context(whole_folder(Path(out), force, inputs))
        done = sweep(
            traffic,
            chosen,
            attackers,
            budgets,
            settings.target_bits,
            options | {"seed": seed},
            broadcast,
            progress,
            listening,
        )
        if not done.results:
            raise InputError(" ".join(f"{name}: {why}" for name, why in done.out_of_reach.items()))
        summary: Comparison = {
            "format_version": FORMAT_VERSION,
            "input": {
                key: read[key] for key in ("messages", "vehicles", "duration_s", "rate_hz", "left_out")
            },
            "settings": {key: getattr(settings, key) for key in ("target_bits", *options)},
            "schemes": {
                label: {"description": one.description, "parameters": plain_values(one.parameters)}
                for label, one in chosen.items()
            },
            "results": done.results,
            "out_of_reach": done.out_of_reach,
            "findings": {},
        }
        summary["findings"] = findings(summary) | ({"Notes": " ".join(done.notes)} if done.notes else {})
        if draft:
            _write(draft, summary, done)
    return summary


def _listed(schemes: Iterable[Scheme | str]) -> list[BuiltInScheme]:
    """Resolve the schemes, with the name of each set replaced by its members."""
    groups = (members(one) if isinstance(one, str) else (one,) for one in schemes)
    return [resolved(one) for group in groups for one in group]


def _budgets(rms: float | Sequence[float]) -> list[float]:
    given = rms if isinstance(rms, Iterable) and not isinstance(rms, str) else [rms]
    if budgets := sorted({number(argument("rms"), value, 0.0, MOST_METRES) for value in given}):
        return budgets
    raise InputError(
        f"{argument('rms')} is empty. Give budgets in metres, such as {argument('rms', [1, 2, 3])}."
    )


def _write(folder: Path, summary: Comparison, done: Sweep) -> None:
    table = pl.DataFrame(
        [
            {key: cell for key, cell in row.items() if key not in NOT_IN_CSV}
            | {"mismatches": " ".join(row["mismatches"])}
            for row in done.results
        ],
        infer_schema_length=None,
    )
    vehicles = pl.concat(
        own.select(
            pl.lit(row["scheme"]).alias("scheme"), pl.lit(row["rms_budget"]).alias("rms_budget"), pl.all()
        )
        for row, own in zip(done.results, done.vehicles, strict=True)
    )
    write_private(folder / "summary.json", json.dumps(summary, indent=2, allow_nan=False) + "\n")
    write_private(folder / "comparison.csv", spreadsheet_csv(table))
    write_private(private_folder(folder / "private") / "vehicles.csv", spreadsheet_csv(vehicles))
    write_private(folder / REPORT, page(summary, done))
    write_private(folder / SHAREABLE_REPORT, page(summary))
