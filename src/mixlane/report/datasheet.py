"""The page that goes out with a release. It has no script, and holds nothing about any one true trip.

So it takes only chosen aggregates from the summary: no id, extreme value, note or name of a file.
"""

from string import Template
from typing import NamedTuple

from mixlane.report import markup, release_parts, words
from mixlane.report.words import Result

_LEAST_TRIPS = 100
"""A range of durations with fewer trips is not shown."""
_DEGREES = "<div><dt>lat, lon</dt><dd>The same position in degrees, in WGS 84.</dd></div>"


class Credits(NamedTuple):
    title: str | None
    provider: str | None
    licence: str | None


def datasheet(summary: Result, credits: Credits) -> str:
    """The page, from a release's summary."""
    body = Template(markup.asset("datasheet.html")).substitute(
        verdict=f"The strongest attacker tried follows {words.share(summary['followed_end_to_end'])} of the "
        f"trips from end to end. The data keeps {words.share(summary['kept_share'])} of the recorded "
        "messages.",
        messages=f"{summary['messages']:,}",
        pieces=f"{summary['pieces']:,}",
        interval=f"{summary['message_interval_s']:.3g}",
        window=f"{summary['parameters']['window_s']:,g}",
        degrees=_DEGREES if summary["crs"] else "",
        usefulness=release_parts.usefulness(summary),
        protection=release_parts.protection(summary),
        by_length=_by_length(summary),
        settings=release_parts.settings(summary),
        borders=_borders(summary),
    )
    return markup.document("Datasheet: shuffled vehicle messages", release_parts.release_style() + body)


def _by_length(summary: Result) -> str:
    rows = [
        (release_parts.trip_lengths(row), f"{row['followed_end_to_end']:.0%}")
        for row in summary["by_trip_length"]
        if row["trips"] >= _LEAST_TRIPS
    ]
    return markup.table(("Duration of the trip", "Trips followed"), rows) if rows else ""


def _borders(summary: Result) -> str:
    lines = (
        (f"At {axis}, in metres", ", ".join(f"{line:.0f}" for line in summary["borders"][axis]) or "none")
        for axis in ("x", "y")
    )
    return markup.section("Where the borders are", markup.terms(lines), folded=True)
