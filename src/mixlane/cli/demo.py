"""`mixlane demo`: the main job on a small simulated junction that ships with the package."""

import shutil
from importlib.resources import as_file, files
from pathlib import Path
from typing import Annotated

import typer

from mixlane.cli.compare import print_comparison
from mixlane.cli.terminal import notice, progress_bar
from mixlane.errors import InputError, whole_number
from mixlane.files import MARKER, whole_folder

EXAMPLE = "Example: mixlane demo --out first-look"

_TRACE = "junction.parquet"
_RMS, _BUDGETS = 2.0, (1.0, 2.0, 3.0)
_MOST_CARS = 24
"""Each is a process that takes about 200 MB."""
_SIGN = "demo.txt"
"""Tells a demo's folder, which the next demo may replace unasked, from a user's own results."""


def _offline_demo(draft: Path, out: Path) -> None:
    from mixlane.cli.run_summary import print_run
    from mixlane.comparison import compare
    from mixlane.io.reading import read
    from mixlane.runs.engine import obfuscate

    with as_file(files("mixlane").joinpath("data", _TRACE)) as trace:
        shutil.copyfile(trace, draft / _TRACE)
    notice("Obfuscating a simulated junction. The first run also compiles, which takes about a minute.")
    with progress_bar() as progress:
        traffic = read(draft / _TRACE, progress=progress)
        run = obfuscate(traffic, _RMS, out=draft / "run", progress=progress)
    print_run(run, out / "run", suggest_audit=False)
    notice("\nAttacking it, and today's schemes beside it.\n")
    with progress_bar() as progress:
        summary = compare(traffic, _BUDGETS, out=draft / "comparison", progress=progress)
    print_comparison(summary, out / "comparison")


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
