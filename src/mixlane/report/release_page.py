"""The private page of a release, which is also the record of the decision to publish it."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypedDict

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats
from mixlane.report import markup, release_parts, release_record, words
from mixlane.report.words import Result

_MOST_POINTS = 150
"""Per piece on the map. A whole true trip gets ten times as many."""
_MOST_ROAD_POINTS = 20_000


class ExampleTrip(TypedDict):
    vehicle: str
    followed: bool
    true: pl.DataFrame
    """``time,x,y``."""
    pieces: list[pl.DataFrame]
    """Its published pieces in true order, each ``time,true_time,x,y``."""
    guess: list[pl.DataFrame]
    """The chain of pieces that the attacker built from its first piece, each ``time,x,y``."""


class Examples(NamedTuple):
    trips: Sequence[ExampleTrip]
    roads: Floats
    """Some published positions, of shape (n, 2), for the background."""


def private_page(summary: Result, examples: Examples) -> str:
    """The page, from a release's summary."""
    parts = [
        release_parts.release_style(),
        "<h1>Release report</h1>",
        markup.paragraph(_verdict(summary), "verdict"),
        markup.asset("release_map.html") if examples.trips else "",
        markup.section("Three questions", release_record.questions(summary)),
        markup.section("Each attack and its control", release_record.attacks(summary), _by_length(summary)),
        markup.section("Usefulness", release_parts.usefulness(summary)),
        markup.section("What was dropped", _dropped(summary)),
        markup.section("What was tried", _tried(summary)),
        markup.section("The settings chosen", release_parts.settings(summary)),
        markup.section("The input", release_record.provenance(summary)),
        markup.section("What is not covered", release_record.not_covered(summary)),
        markup.section("Decision", release_record.room_to_sign()),
    ]
    return markup.document(
        "mixlane release",
        "\n".join(parts),
        private="true trips and vehicle ids",
        data=_map_data(summary, examples) if examples.trips else None,
        scripts=[markup.asset("release_map.js")] if examples.trips else [],
    )


def _verdict(summary: Result) -> str:
    return (
        f"{words.share(summary['followed_end_to_end'])} of {summary['trips']:,} trips were followed, "
        f"against a target of {words.share(summary['max_followed'])}, and "
        f"{words.share(summary['kept_share'])} of the messages are kept."
    )


def _by_length(summary: Result) -> str:
    rows = (
        (release_parts.trip_lengths(row), f"{row['trips']:,}", release_parts.followed(row))
        for row in summary["by_trip_length"]
    )
    return markup.table(("Duration of the trip", "Trips", "Followed"), rows)


def _dropped(summary: Result) -> str:
    total = summary["usefulness"]["messages_input"]
    reasons = sorted(summary["dropped"].items(), key=lambda item: -item[1])
    rows = ((reason[:1].upper() + reason[1:], f"{n:,}", words.share(n / total)) for reason, n in reasons)
    return markup.table(("Where", "Messages", "Of the input"), rows)


def _tried(summary: Result) -> str:
    def row(one: Result) -> tuple[str, ...]:
        settings, followed = one["parameters"], one["followed_end_to_end"]
        return (
            "One fix" if settings["single_fixes"] else f"About {settings['cell_m']:,g} m",
            f"{words.duration(settings['window_s'])}\n{settings['days']}",
            f"{settings['trim_m']:,g} m",
            words.share(one["kept_share"]),
            "no figure" if followed is None else words.share(followed),
        )

    header, rows = ("Pieces", "Period", "Trim", "Kept", "Followed"), list(map(row, summary["tried"]))
    return markup.table(header, rows, marked=[len(rows) - 1]) + markup.paragraph(
        "Each row has draws of its own. Settings that pass a trial are run again and attacked anew, and the "
        "last row is the output that was written. Settings that keep too little, or give poor counts, are "
        "not attacked, and an attack that fails its control gives no figure.",
        "quiet",
    )


def _thinned(rows: Floats, most: int) -> Floats:
    """Evenly spread rows, with the first and the last."""
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), most)).round().astype(np.int64)]


def _path(frame: pl.DataFrame, *times: str, most: int = _MOST_POINTS) -> Any:
    return _thinned(frame.select("x", "y", *times).cast(pl.Float64).to_numpy(), most).round(1).tolist()


def _map_data(summary: Result, examples: Examples) -> dict[str, Any]:
    """Each point is x, y and the time by which it is played. A published one also has its published time."""
    trips = [
        {
            "vehicle": trip["vehicle"],
            "followed": bool(trip["followed"]),
            "true": _path(trip["true"], "time", most=10 * _MOST_POINTS),
            "pieces": [_path(piece, "true_time", "time") for piece in trip["pieces"]],
            "guess": [_path(piece, "time") for piece in trip["guess"]],
        }
        for trip in examples.trips
    ]
    return {
        "trips": trips,
        "roads": _thinned(examples.roads, _MOST_ROAD_POINTS).round().astype(int).tolist(),
        "stepS": summary["message_interval_s"],
        "pooled": summary["parameters"]["days"] != "date",
    }
