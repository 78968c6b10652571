"""`mixlane demo`: the main job on a small simulated junction that ships with the package."""

import shutil
from importlib.resources import as_file, files
from pathlib import Path
from typing import Annotated

import typer

from mixlane.cli.compare import print_aims, print_reports, print_table
from mixlane.cli.terminal import notice, paragraph, progress_bar, say
from mixlane.errors import InputError, whole_number
from mixlane.files import MARKER, whole_folder
from mixlane.report.words import BRIEF_COLUMNS

EXAMPLE = "Example: mixlane demo --out first-look"

_TRACE = "junction.parquet"
_RMS, _BUDGETS = 2.0, (1.0, 2.0, 3.0)
_SCHEMES = ("swap", "joint", "none", "gaussian", "periodic", "silent-period", "slow")
_MOST_CARS = 24
"""Each is a process that takes about 200 MB."""
_SIGN = "demo.txt"
"""Tells a demo's folder, which the next demo may replace unasked, from a user's own results."""


def _offline_demo(draft: Path, out: Path) -> None:
    from mixlane.comparison import compare
    from mixlane.io.reading import read
    from mixlane.runs.engine import obfuscate

    with as_file(files("mixlane").joinpath("data", _TRACE)) as trace:
        shutil.copyfile(trace, draft / _TRACE)
    notice(
        "Trying schemes on a simulated junction. The first run also compiles, which takes about a minute.\n"
    )
    with progress_bar() as progress:
        traffic = read(draft / _TRACE, progress=progress)
        obfuscate(traffic, _RMS, out=draft / "run", progress=progress)
        summary = compare(traffic, _BUDGETS, schemes=_SCHEMES, out=draft / "comparison", progress=progress)
    print_aims(summary)
    strongest = [
        run for run in summary["results"] if not run["has_budget"] or run["rms_budget"] == _BUDGETS[-1]
    ]
    print_table(strongest, BRIEF_COLUMNS)
    paragraph(
        f"These figures are of one junction with {summary['input']['vehicles']} vehicles. Missed and False "
        "are collision warnings. The README has the figures for whole cities, with fleet and release."
    )
    say(f"\nThe messages of joint at {_RMS:g} m, and their secret key:\n  {out / 'run'}")
    print_reports(out / "comparison")


def demo(
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            "-o",
            metavar="FOLDER",
            help="By default mixlane-demo, or mixlane-demo-live. An earlier demo there is replaced.",
            readable=False,
        ),
    ] = None,
    live: Annotated[
        bool,
        typer.Option("--live", metavar="", help="Run vehicles and a roadside unit as processes on loopback."),
    ] = False,
    cars: Annotated[
        int | None, typer.Option("--cars", metavar="N", help="How many vehicles --live runs. By default two.")
    ] = None,
    pull: Annotated[
        float | None,
        typer.Option(
            "--pull",
            metavar="SHARE",
            help="The vehicles' pull under --live: 1 by default, and 0 to only swap.",
        ),
    ] = None,
    force: Annotated[
        bool, typer.Option("--force", metavar="", help="Also replace another result of mixlane's.")
    ] = False,
) -> None:
    """Obfuscate a built-in junction, compare the schemes on it and write a report."""
    for flag, value in (("--cars", cars), ("--pull", pull)):
        if value is not None and not live:
            raise InputError(f"{flag} is for the live demo. Add --live, or leave it out.")
    cars = whole_number("--cars", 2 if cars is None else cars, 2, _MOST_CARS)
    out = out or Path("mixlane-demo-live" if live else "mixlane-demo")
    if (out / MARKER).is_file() and not (out / _SIGN).is_file() and not force:
        raise InputError(
            f"{out} holds a result that is no demo. Add --force to replace it, or choose another -o."
        )
    with whole_folder(out, force=True) as draft:
        (draft / _SIGN).write_text("Written by `mixlane demo`. The next demo replaces this folder.\n")
        if live:
            from mixlane.cli.live import live_demo

            live_demo(draft, out, cars, 1.0 if pull is None else pull)
        else:
            _offline_demo(draft, out)
