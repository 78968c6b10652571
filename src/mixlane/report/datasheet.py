"""The page that goes out with a release. It has no script, and holds nothing about any one true trip.

So it takes only chosen aggregates from the summary: no id, extreme value, note or name of a file.
"""

from html import escape
from string import Template
from typing import NamedTuple

from mixlane.metrics.cell_traffic import LEAST_PIECES
from mixlane.report import markup, release_parts, words
from mixlane.report.words import Result

_LEAST_TRIPS = 100
"""A range of durations with fewer trips is not shown."""
_TIMES = {
    "seconds": "Seconds on the recording's clock.",
    "date": "Seconds since 1970 in UTC.",
    "weekday": "Seconds since midnight, plus 86,400 at the weekend.",
    "pooled": "Seconds since midnight.",
}
_COLUMNS = {
    "pseudonym": "A random number that names one piece. The order of rows with one time is random.",
    "speed": "In metres per second.",
    "heading": "In degrees clockwise from the y axis. It is blank where the speed is 0.",
    "iso_time": "The time in ISO 8601.",
    "day_type": "Whether it was a weekday, or a Saturday or Sunday.",
    "time_of_day": "The time as hours, minutes and seconds.",
}
_KEPT_COLUMN = "From the recording. Numbers may be rounded, and values that few vehicles have are blank."


class Credits(NamedTuple):
    title: str | None = None
    provider: str | None = None
    licence: str | None = None


NO_CREDITS = Credits()


def datasheet(summary: Result, credits: Credits = NO_CREDITS) -> str:
    """Make the page from a release's summary."""
    title, shortfall = credits.title or "Shuffled vehicle messages", summary["usefulness"]["count_shortfall"]
    texts = {
        "title": f"Datasheet: {title}",
        "verdict": f"The strongest attacker tried follows {words.share(summary['followed_end_to_end'])} of "
        f"the trips from end to end. The data keeps {summary['kept_share']:.0%} of the recorded messages.",
        "messages": f"{summary['messages']:,}",
        "pieces": f"{summary['pieces']:,}",
        "interval": f"{summary['message_interval_s']:.3g}",
        "window": words.duration(summary["parameters"]["window_s"]),
        "days": release_parts.days(summary),
        "shortfall": f"In busy places, counts are {release_parts.how_low(shortfall)}."
        if shortfall is not None
        else f"Expect counts to be about {1.0 - summary['kept_share']:.0%} too low.",
        "cell": f"{summary['usefulness']['cell_m']:g}",
        "least_pieces": str(LEAST_PIECES),
        **(_own_fixes(summary) if summary["own_fixes"] else _REPLAYED),
    }
    given = (
        (name, text) for name, text in (("Provider", credits.provider), ("Licence", credits.licence)) if text
    )
    body = Template(markup.asset("datasheet.html")).substitute(
        {name: escape(text) for name, text in texts.items()},
        credits=markup.terms(given),
        columns=_columns(summary),
        usefulness=release_parts.usefulness(summary),
        protection=release_parts.protection(summary),
        by_length=_by_length(summary),
        settings=release_parts.settings(summary),
        borders=_borders(summary),
    )
    return markup.document(texts["title"], release_parts.release_style() + body)


_REPLAYED = {
    "count": "the number of pseudonyms. It is too high in a square that holds a border, since a vehicle has "
    "one pseudonym before it and another after it.",
    "cutting": "All trips are cut at shared borders, which are lines of constant x or y. A few metres are "
    "dropped on each side.",
    "disguising": "At each border, a piece takes the speed and the lane position of a vehicle drawn from "
    "those that crossed there in a similar way. It is smoothed, replayed at a smoothly changing rate, and "
    "shifted slightly. That hides some hard braking and invents some.",
}


def _own_fixes(summary: Result) -> dict[str, str]:
    settings = summary["parameters"]
    return {
        "count": "the number of vehicles, estimated as the distance driven in the square over its length. Do "
        "not count pseudonyms, since a vehicle may leave several fixes in a square, or none.",
        "cutting": "Each fix is a piece."
        if settings["single_fixes"]
        else "All trips are cut at the borders of a fixed lattice, and where a period ends.",
        "disguising": "Positions are the recording's own fixes, with nothing added between them. Speeds are "
        f"rounded to steps of {settings['speed_step_mps']:g} m/s, and headings to steps of 30°.",
    }


def _columns(summary: Result) -> str:
    frame = f"the coordinate system {summary['crs']}" if summary["crs"] else "the recording's own frame"
    step_m = summary["parameters"]["position_step_m"]
    meanings = {
        "time": f"{_TIMES[summary['time_kind']]} Only its period is meaningful.",
        "x, y": f"The position in metres, rounded to {step_m:g} m, in {frame}.",
        "vx, vy": "The velocity in metres per second, along the same axes.",
        **({"lat, lon": "The same position in degrees, in WGS 84."} if summary["crs"] else {}),
        **{name: _COLUMNS.get(name, _KEPT_COLUMN) for name in summary["columns"]},
    }
    return markup.terms(meanings.items())


def _by_length(summary: Result) -> str:
    rows = [
        (release_parts.trip_lengths(row), f"{row['followed_end_to_end']:.0%}")
        for row in summary["by_trip_length"]
        if row["trips"] >= _LEAST_TRIPS
    ]
    return markup.table(("Duration of the trip", "Trips followed"), rows) if rows else ""


def _borders(summary: Result) -> str:
    if not any(summary["borders"].values()):
        return ""
    lines = (
        (f"At {axis}, in metres", ", ".join(f"{line:.0f}" for line in summary["borders"][axis]) or "none")
        for axis in ("x", "y")
    )
    return markup.section("Where the borders are", markup.terms(lines), folded=True)
