"""The answer to "What should I use?": for each aim, what mixlane offers and what it costs on this traffic."""

from collections.abc import Sequence

from mixlane.report.findings import followed, safety_cost, side_effects
from mixlane.report.ranking import FOLLOWED, betters, by_followed, costs, hinders_tracking, no_defence
from mixlane.report.words import (
    Result,
    bits,
    keeps_places,
    metres,
    moves_no_message,
    run_name,
    share,
    share_of,
    shown_rows,
)
from mixlane.results import Comparison

QUESTION = "What should I use?"
_BITS = "entropy_bits_per_message"
_SHORT_TRIP_S = 60.0

Answer = dict[str, str]
"""Sentences on an aim's gain, cost and limit, under those headings."""


def _doubt(results: Sequence[Result]) -> Answer:
    if not (runs := [run for run in results if moves_no_message(run)]):
        return {
            "Note": "It was not tried: add it to the schemes. It changes no warning, and hinders no tracker."
        }
    best = max(runs, key=lambda run: run[_BITS])
    return {
        "Gain": f"With {run_name(best)}, an eavesdropper who knows every true position lacks "
        f"{bits(best[_BITS])} bits per message, and guesses {share_of(best, 'senders_guessed')} of the "
        "senders right.",
        "Cost": f"Cars send each other's true states, which lie {metres(best['rms_expected'])} (RMS) from "
        f"their own. {side_effects(best)}",
        "Limit": f"It hides no place or path: {followed(best)} of trips are followed, as with no defence.",
    }


def _rival(best: Result, results: Sequence[Result]) -> str:
    """Name another live scheme under which fewer trips are followed, if possible one that costs no more."""
    rivals = [
        run
        for run in by_followed(results)
        if not run["promises_bits"] and run["warnings_false_share"] is not None
        if run[FOLLOWED] < best[FOLLOWED] and hinders_tracking(run, results)
    ]
    if not (rivals := betters(best, rivals, costs(results)[0]) or rivals):
        return ""
    return f"With {run_name(rivals[0])}, {followed(rivals[0])} are followed. {side_effects(rivals[0])}"


def _tracking(results: Sequence[Result], trip_s: float) -> Answer:
    own = [run for run in by_followed(results) if run["promises_bits"] and not moves_no_message(run)]
    if not own:
        return {"Note": "Neither was tried: add one to the schemes. Both cause missed and false warnings."}
    best, baseline = own[0], no_defence(results)
    against = f", against {share(baseline[FOLLOWED])} with no defence" if baseline else ""
    gain = "" if hinders_tracking(best, results) else "None that is clear on this traffic. "
    gain += f"With {run_name(best)}, {followed(best)} of trips are still followed{against}."
    if other := next((run for run in own if run["scheme_name"] != best["scheme_name"]), None):
        gain += f" With {run_name(other)}, it is {followed(other)}."
    limit = "A better tracker may follow more."
    if best.get("heard_share") is not None:
        limit = f"This tracker hears only {share(best['heard_share'])} of the messages. {limit}"
    if not baseline:
        limit += " Add the scheme none to see how many are followed with no defence."
    if keeps_places(best):
        limit += " Points merge, and so confuse a tracker, only at a pull of 1."
    if trip_s < _SHORT_TRIP_S:
        limit += f" These trips last {trip_s:.0f} s on average, and longer ones are harder to follow."
    answer = {"Gain": gain, "Cost": safety_cost(best, briefly=True), "Limit": limit}
    return answer | ({"Rival": rival} if (rival := _rival(best, results)) else {})


def _sharing(results: Sequence[Result], messages: int) -> Answer:
    gain = "It shuffles pieces of trips in time, and writes nothing unless its attacks follow few trips."
    cost = "It drops messages, and destroys headways, signal timing and origin-destination flows."
    limit = "It is for recorded data only, needs a few hundred trips on shared roads, and gives no proof."
    run = next((run for run in by_followed(results) if run["warnings_false_share"] is None), None)
    if run and not run["messages"]:
        limit += f" Of this traffic, its method, {run_name(run)}, keeps nothing."
    elif run:
        gain += f" With its method, {run_name(run)}, {followed(run)} of the trips that are left are followed."
        cost += f" Here it keeps {share(run['messages'] / messages)} of the messages."
    else:
        limit += " It was not tried here."
    return {"Gain": gain, "Cost": cost, "Limit": limit}


def aims(summary: Comparison) -> dict[str, Answer]:
    """By title. Empty unless one of mixlane's own schemes has a run that can be trusted."""
    results = [run for run in shown_rows(summary) if run["consistent"] and run[FOLLOWED] is not None]
    if not (own := [run for run in results if run["promises_bits"]]):
        return {}
    read, first = summary["input"], own[0]
    trip_s = first.get("member_messages", read["messages"]) / read["rate_hz"] / max(first["trips"], 1)
    return {
        "For doubt about who sent a message: swap": _doubt(results),
        "For some protection from tracking: joint or fleet": _tracking(results, trip_s),
        "To share a recording: mixlane release": _sharing(results, read["messages"]),
    }
