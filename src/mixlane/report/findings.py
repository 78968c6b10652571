"""What a comparison found, in plain words: a verdict, and then the gain, the tracking and the cost."""

from collections.abc import Sequence

from mixlane.report.ranking import (
    FOLLOWED,
    MEMBERS,
    betters,
    by_followed,
    clearly_fewer,
    costs,
    could_equal,
    hinders_tracking,
    members_gain,
    no_defence,
    point,
)
from mixlane.report.words import (
    COOPERATIVE,
    NOT_MEASURED,
    OUTSIDER,
    ROADSIDE,
    Result,
    adoption_note,
    bits,
    interval,
    keeps_places,
    listed,
    measured_bits,
    metres,
    missed_warnings,
    run_name,
    share,
    share_of,
    shown_rows,
)
from mixlane.results import Comparison

VERDICT, NOTES = "Verdict", "Notes"
_USUAL_M = 2.0
_BITS = "entropy_bits_per_message_measured"
_LEAST_BITS = 0.001


def subject(results: Sequence[Result]) -> Result:
    """The run that the findings are about: one that promises bits, at the budget nearest the usual one."""
    return min(
        results,
        key=lambda r: (
            not r["promises_bits"],
            keeps_places(r),
            abs((r["rms_budget"] or 0.0) - _USUAL_M),
            -(r[_BITS] or 0.0),
        ),
    )


def followed(result: Result) -> str:
    """The share of trips followed, with its interval."""
    bounds = interval(result)
    return share(result[FOLLOWED]) + (f" ({bounds})" if bounds else "")


def _warnings(result: Result) -> str:
    false = share_of(result, "warnings_false_share")
    how_often = (
        f"a false warning {false} of the time" if result["warnings_false_share"] else "no false warning"
    )
    if result["warnings_due"] == 0:
        return f"is never due a collision warning, and gets {how_often}"
    if result["warnings_missed_share"] == 0.0:
        return f"misses no collision warning, and gets {how_often}"
    return f"misses {missed_warnings(result)} of due collision warnings, and gets {how_often}"


def side_effects(result: Result) -> str:
    """Sentences on a run's silence and its collision warnings."""
    if result["warnings_false_share"] is None:
        return f"Its cost to safety is {NOT_MEASURED}."
    silence = f"It silences {share(result['silent_share'])} of messages. " if result["silent_share"] else ""
    return f"{silence}A receiver {_warnings(result)}."


def _verdict(results: Sequence[Result]) -> str:
    """Name the run with the fewest trips followed, whichever scheme it belongs to, and what it costs."""
    ranked = [r for r in by_followed(results) if r["consistent"] and r[FOLLOWED] is not None]
    if not ranked:
        return "There is none, because no run both passed its audit and has a figure for trips followed."
    if len(ranked) == 1:
        only = ranked[0]
        return f"With {run_name(only)}, {followed(only)} of trips are followed. {side_effects(only)}"
    baseline = no_defence(ranked)
    if not (best := next((run for run in ranked if hinders_tracking(run, ranked)), None)):
        text = "No scheme here clearly hinders tracking."
        if baseline:
            text += f" With no defence, {share(baseline[FOLLOWED])} of trips are followed."
        return f"{text} The lowest share followed in any run is {followed(ranked[0])}."
    ranked = ranked[ranked.index(best) :]  # those before it have too few trips to tell
    against = f", against {share(baseline[FOLLOWED])} with no defence" if baseline else ""
    close = [r["scheme"] for r in ranked if r["scheme"] != best["scheme"] and could_equal(best, r)]
    doubt = f" The figures cannot tell it from {listed(close)}." if close else ""
    text = f"The fewest trips are followed with {run_name(best)}: {followed(best)}{against}."
    text += f"{doubt} {side_effects(best)}"
    priced = [r for r in ranked if r["warnings_false_share"] is not None]
    if priced and priced[0] is not best and hinders_tracking(priced[0], ranked):
        text += (
            f" Where that cost is measured, the best is {run_name(priced[0])}, with {followed(priced[0])}."
        )
    return text


def _noise_like(chosen: Result, results: Sequence[Result]) -> list[Result]:
    """Other schemes with the same budget whose entropy is measured and not promised."""
    measured = (r for r in results if r["has_budget"] and not r["promises_bits"] and r[_BITS] is not None)
    return [r for r in measured if r["rms_budget"] == chosen["rms_budget"] and r is not chosen]


def _entropy(chosen: Result, results: Sequence[Result]) -> str:
    """Describe a run's entropy. One measure scatters, so an exact promise that it confirms comes first."""
    if chosen[_BITS] is None:
        return (
            f"The entropy of {run_name(chosen)} is {NOT_MEASURED}: "
            "that takes a built-in scheme that sends in real time."
        )
    lack = f"{measured_bits(chosen)} bits per message about who sent it"
    if chosen["promises_bits"] and chosen["consistent"]:
        promise = bits(chosen["entropy_bits_per_message"])
        lack = f"{promise} bits per message about who sent it (measured: {measured_bits(chosen)})"
    text = f"With {run_name(chosen)}, an eavesdropper who knows every true position lacks {lack}."
    if keeps_places(chosen):
        text += f" All the same, {followed(chosen)} of trips are followed."
    best = max(_noise_like(chosen, results), key=lambda result: result[_BITS], default=None)
    if best and best[_BITS] < _LEAST_BITS:
        return f"{text} Independent noise of that size gives under {_LEAST_BITS:g} bits."
    return (
        f"{text} The best noise of that size, {best['scheme']}, gives {measured_bits(best)}."
        if best
        else text
    )


def _target(summary: Comparison) -> str:
    needs = [
        f"{r['scheme']}{adoption_note(r)} needs "
        + f"{'' if r['promises_bits'] else 'about '}{metres(r['rms_expected'])}"
        + " or less" * bool(r["entropy_estimated_share"])
        + f", with {share(r[FOLLOWED])} of trips followed" * keeps_places(r)
        for r in shown_rows(summary)
        if r["has_budget"]
    ]
    needs += [f"no error is enough for {scheme}" for scheme in summary["out_of_reach"]]
    target = bits(summary["settings"]["target_bits"])
    return f"To reach {target} bits per message, {'; '.join(needs) or 'none of these schemes will do'}."


def _tracking(chosen: Result, results: Sequence[Result]) -> str:
    if chosen[FOLLOWED] is None:
        return f"With {run_name(chosen)}, the share of trips followed is {NOT_MEASURED}."
    text = f"With {run_name(chosen)}, a tracker follows {followed(chosen)} of trips end to end."
    main = costs(results)[0]
    if not hinders_tracking(chosen, results):
        text += " That is no clear protection."
    if len(results) == 1 or not point(chosen, main):
        return text
    better = [run for run in betters(chosen, results, main) if clearly_fewer(run, chosen)]
    if not better:
        return f"{text} No other run does clearly better without a higher cost in {main.name}."
    winner = by_followed(better)[0]
    text += f" It is beaten by {run_name(winner)}, with {share(winner[FOLLOWED])}, "
    text += f"at no higher cost in {main.name}."
    if members_gain(chosen) and chosen["warnings_due"] and not betters(chosen, results, MEMBERS):
        text += " Counting the warnings that its members get, nothing beats it."
    return text


def safety_cost(chosen: Result, *, briefly: bool = False) -> str:
    """Sentences on each receiver's warnings. The ``briefly`` form is for a run that has just been named."""
    if chosen["warnings_false_share"] is None:
        return f"With {run_name(chosen)}, it is {NOT_MEASURED}."
    start = "A" if briefly else f"With {run_name(chosen)}, a"
    if not members_gain(chosen):
        return f"{start} receiver {_warnings(chosen)}."
    receivers = {COOPERATIVE: "members, who know their partners' true states"}
    if not briefly:
        receivers |= {OUTSIDER: "cars that are no members", ROADSIDE: "a roadside unit"}
    text = f"{start} car that goes by the messages alone {_warnings(chosen)}."
    for receiver, who in receivers.items():
        if chosen.get(key := f"{receiver}warnings_false_share") is not None:
            missed = f"{missed_warnings(chosen, receiver)} and " if chosen["warnings_due"] else ""
            text += f" For {who}, that is {missed}{share_of(chosen, key)}."
    return text


def findings(summary: Comparison) -> dict[str, str]:
    """Paragraphs by their titles, with the verdict first."""
    results = shown_rows(summary)
    chosen, found = subject(results), {VERDICT: _verdict(results)}
    if doubted := [run_name(result) for result in results if not result["consistent"]]:
        found["Warning"] = f"These runs fail their audit, and cannot win: {', '.join(doubted)}."
    if summary["settings"]["target_bits"] is not None:
        found["The least error"] = _target(summary)
    return found | {
        "Who can be followed": _tracking(chosen, results),
        "Who sent it": _entropy(chosen, results),
        "The cost to safety": safety_cost(chosen),
    }
