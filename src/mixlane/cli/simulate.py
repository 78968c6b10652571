"""`mixlane simulate`: a trace from SUMO, or weeks of commuters."""

from pathlib import Path
from typing import Annotated

import typer

from mixlane.cli.options import option
from mixlane.cli.terminal import JsonFlag, paragraph, print_json, print_rows, progress_bar, say

EXAMPLE = (
    "Example: mixlane simulate -o town.parquet --duration 300 --seed 1\n\n"
    "Without SUMO: mixlane simulate -o commuters.parquet --days 28"
)
_COMMUTERS = "Commuters, without SUMO"


def simulate(
    out: Annotated[
        Path,
        typer.Option(
            "--out", "-o", metavar="TRACE", help="A .parquet or .csv file to write.", readable=False
        ),
    ],
    scenario: Annotated[
        Path | None,
        typer.Argument(
            metavar="SUMOCFG", help="A SUMO configuration. By default, a generated town at a busy hour."
        ),
    ] = None,
    duration: Annotated[
        float | None,
        option("--duration", "SECONDS", "The longest that SUMO records. By default 900."),
    ] = None,
    days: Annotated[
        int | None, option("--days", "N", "Make so many days of commuters with sparse fixes.", _COMMUTERS)
    ] = None,
    vehicles: Annotated[
        int | None, option("--vehicles", "N", "How many commuters. By default 300.", _COMMUTERS)
    ] = None,
    step: Annotated[
        float | None, option("--step", "SECONDS", "The time between fixes. By default 10.", _COMMUTERS)
    ] = None,
    gnss_error: Annotated[
        float, option("--gnss-error", "METRES", "The RMS of the position error. 0 turns it off.")
    ] = 1.5,
    seed: Annotated[
        int | None, option("--seed", "N", "One seed gives one trace. By default one is drawn, and shown.")
    ] = None,
    force: Annotated[bool, option("--force", "", "Replace TRACE if it exists.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Write a made-up trace with GNSS error: dense traffic from SUMO, or weeks of commuters."""
    from mixlane.simulation.simulate import simulate as simulate_trace

    with progress_bar() as progress:
        summary = simulate_trace(
            scenario,
            out=out,
            duration=duration,
            days=days,
            vehicles=vehicles,
            step=step,
            gnss_error=gnss_error,
            seed=seed,
            force=force,
            progress=progress,
        )
    if as_json:
        print_json(dict(summary))
        return
    span = f"{summary['duration_s']:g} s" if days is None else f"{days} day{'s' * (days > 1)}"
    generated = "a generated town" if days is None else "commuters in a generated town"
    say(f"Wrote {out}")
    print_rows(
        [
            ("Scenario", summary["scenario"] or generated),
            ("Messages", f"{summary['messages']:,} in {span}"),
            ("Vehicles", f"{summary['vehicles']:,}, at most {summary['most_vehicles_at_once']:,} at once"),
            ("GNSS error", f"{gnss_error:g} m RMS" if gnss_error else "none"),
            ("Seed", summary["seed"]),
        ]
    )
    for note in summary["notes"]:
        paragraph(f"Note: {note}")
