"""`mixlane inspect`: what was read, and how."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mixlane.cli.reading import Source, with_traffic
from mixlane.cli.terminal import JsonFlag, notice, print_json, print_rows, progress_bar, say
from mixlane.report.words import counted

if TYPE_CHECKING:
    from mixlane.traffic.summary import TrafficSummary

INSPECT_EXAMPLE = "Example: mixlane inspect trace.csv --units speed=km/h --plot tracks.svg"
_DECIMALS = {"time": 3, "lat": 7, "lon": 7}


def _facts(summary: "TrafficSummary") -> list[tuple[str, str]]:
    speed, step = summary["median_speed_mps"], summary["fix_step_s"]
    days = summary["duration_s"] / 86_400
    columns, place = summary["columns"] | summary["other_columns"], summary["place"]
    facts = [
        ("Format", summary["format"]),
        ("Columns", ", ".join(f"{role}={name}" for role, name in columns.items())),
        ("Not used", ", ".join(summary["unused_columns"][:20])),
        ("Units", ", ".join(f"{quantity}={unit}" for quantity, unit in summary.get("units", {}).items())),
        ("Heading", summary.get("heading")),
        ("Rows read", f"{summary['rows_read']:,}"),
        *(("Left out", f"{count:,}: {reason}") for reason, count in summary["left_out"].items()),
        ("Trips" if summary["id_names"] == "trips" else "Vehicles", f"{summary['vehicles']:,}"),
        ("Fixes", step and f"about {step:.3g} s apart, joined across up to {summary['max_gap_s']:g} s"),
        (
            "Messages",
            f"{summary['messages']:,} in {counted(summary['scans'], 'scan')} at {summary['rate_hz']:g} Hz",
        ),
        ("Start", summary["start_utc"] or f"{summary['start_s']:,.12g} s, with no date"),
        ("Duration", f"{summary['duration_s']:,.1f} s" + (f" ({days:.0f} days)" if days >= 2 else "")),
        ("Median speed", f"{speed:.1f} m/s ({speed * 3.6:.0f} km/h)"),
        (
            "Place",
            f"latitude {place['lat']:.5f}, longitude {place['lon']:.5f} at the start" if place else None,
        ),
        ("Frame", summary["crs"] or "metres, place on the earth unknown (see --origin and --crs)"),
        *(("Note", note) for note in summary["notes"]),
    ]
    return [(label, value) for label, value in facts if value]


def _print_first_rows(summary: "TrafficSummary") -> None:
    rows = summary["first_rows"]
    cells = [
        [
            f"{value:.{_DECIMALS.get(key, 2)}f}" if isinstance(value, float) else value
            for key, value in row.items()
        ]
        for row in rows
    ]
    say("\nThe first rows as understood, in seconds and metres:")
    print_rows(cells, list(rows[0]))


@with_traffic
def inspect(
    source: Source,
    plot: Annotated[
        Path | None,
        typer.Option(
            "--plot", metavar="FILE", help="Draw the tracks into an .svg or .html file.", show_default=False
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Show what is read from trajectory files, and how."""
    from mixlane.io.writers.track_plot import check_plot_path, write_track_plot

    if plot:
        check_plot_path(plot)
    with progress_bar() as progress:
        traffic = source.read(progress, quiet=True)
    if plot:
        write_track_plot(traffic, plot)
        notice(f"Drew the tracks in {plot}")
    if as_json:
        print_json(dict(traffic.summary))
    else:
        print_rows(_facts(traffic.summary))
        _print_first_rows(traffic.summary)
