"""`mixlane audit`: attack a run, a table of messages or a capture."""

from pathlib import Path
from typing import Annotated

import typer

from mixlane.cli.capture_summary import print_capture_audit, weaker_eavesdropper
from mixlane.cli.options import Listeners, Loss, Range, Trackers, count_or_file, option
from mixlane.cli.reading import Source, with_traffic
from mixlane.cli.terminal import JsonFlag, notice, paragraph, print_json, print_rows, progress_bar, say
from mixlane.report.words import (
    COOPERATIVE,
    OUTSIDER,
    ROADSIDE,
    Result,
    bits,
    measured_bits,
    metres,
    missed_warnings,
    share,
)

EXAMPLE = "Examples: mixlane audit run\n\nmixlane audit messages.csv --truth trace.csv"

_ERRORS = {
    "position_error_m": "Position, m",
    "speed_error_mps": "Speed, m/s",
    "heading_error_deg": "Heading, °",
}


def _print_entropy(result: Result) -> None:
    messages = max(result["messages"], 1)
    say("Who sent it, for an eavesdropper who knows every true state:")
    if result["entropy_bits_measured"] is None:
        moved = result["controls"]["drawing_lots"] is not None
        cause = "the messages were moved in time" if moved else "mixlane has no formula for this scheme"
        say(f"  Not measured, because {cause}.")
        return
    print_rows(
        [
            ("Measured", f"{measured_bits(result)} bits per message"),
            ("Promised", f"{bits(result['entropy_bits_promised'] / messages)} bits per message"),
            ("Min-entropy", f"{bits(result['min_entropy_bits_per_message'])} bits per message"),
            ("Anonymity set", f"{result['anonymity_set_size']:.2f} vehicles per message"),
            ("Senders guessed right", share(result["senders_guessed"])),
        ]
    )


def _minutes(row: Result) -> str:
    shortest, longest = row["from_s"] / 60, row["to_s"] and row["to_s"] / 60
    return f"{shortest:g} to {longest:g} min," if longest else f"over {shortest:g} min,"


def _print_controls(result: Result) -> None:
    names = {
        "nearest_ends": "followed by joining nearest ends",
        "drawing_lots": "by drawing lots",
        "known_answer_followed": "with nothing moved",
        "joints_listed": "true joints considered",
    }
    controls = result["controls"]
    figures = (f"{text} {share(controls[key])}" for key, text in names.items() if controls[key] is not None)
    paragraph(f"  Controls ({'passed' if controls['passed'] else 'FAILED'}): {', '.join(figures)}.")


def _print_tracking(result: Result) -> None:
    def both(name: str) -> list[float]:
        return [result[f"{name}_by_{way}"] for way in ("place", "sender")]

    seen = "the messages"
    if "heard_share" in result:
        paragraph(weaker_eavesdropper(result))
        seen = "those messages"
    paragraph(f"Who can be followed, by the best tracker that sees only {seen} ({result['trips']:,} trips):")
    if result["followed_end_to_end"] is None:
        say("  Not measured, because the attack failed its controls, and so vouches for nothing.")
        _print_controls(result)
        return
    print_rows(
        [
            ("Followed from first to last message", *map(share, both("followed_end_to_end"))),
            ("Followed unbroken for over 90% of the trip", *map(share, both("traceability"))),
            ("Never confused", *map(share, both("never_confused"))),
            (
                "Median time to first confusion, or to the end",
                *(f"{s:.1f} s" for s in both("time_to_confusion_s")),
            ),
        ],
        ("", "By place", "By sender"),
    )
    low, high = (share(result[f"followed_end_to_end_{side}"]) for side in ("low", "high"))
    say(f"  The 95% confidence interval of the first figure is {low} to {high}.")
    if result["sighting_median_m"] is not None:
        joints = f"{share(result['joints_right'])} of {result['joints']:,} joints are made right. " * bool(
            result["joints"]
        )
        paragraph(
            f"  {joints}From one sighting, a car is followed for {metres(result['sighting_median_m'])} in "
            f"the median, and for {metres(result['sighting_p95_m'])} at the 95th percentile."
        )
    if len(result["by_trip_length"]) > 1:
        lengths = (
            f"{_minutes(row)} {share(row['followed_end_to_end'])} of {row['trips']:,}"
            for row in result["by_trip_length"]
        )
        paragraph(f"  Followed by length of trip: {'; '.join(lengths)}.")
    scores = (
        f"{name} {share(own['followed_end_to_end_by_place'])}" for name, own in result["trackers"].items()
    )
    paragraph(f"  Followed by each tracker: {', '.join(scores)}.")
    _print_controls(result)
    if "by_listeners" in result:
        curve = (
            f"{row['listeners']:,}: {share(row['followed_end_to_end'])}" for row in result["by_listeners"]
        )
        paragraph(f"  Followed by number of listeners: {'; '.join(curve)}.")
        paragraph(
            "  A trip counts only if it is heard near both its ends. Followed from the first to the last "
            f"message that was heard, however few: {share(result['followed_while_heard'])}."
        )
    say("  By place is what counts: a track on a car's position follows that car.")
    if result["trips_never_heard"]:
        say(f"  Left out: {result['trips_never_heard']:,} trips that sent no message.")


def _print_safety(result: Result) -> None:
    if result["position_error_m"] is None:
        known = result["rms_expected"] is not None
        cause = (
            "the messages were moved in time."
            if known
            else "the true states are not known. Add --truth TRACE."
        )
        say(f"The cost to safety:\n  Not measured, because {cause}")
        return
    parts = {"median": "Median", "p95": "95%", "max": "Largest", "worst_vehicle_rms": "Worst vehicle (RMS)"}
    say(f"The cost to safety, at {metres(result['rms_expected'])} RMS:")
    print_rows(
        ((name, *(f"{result[key][part]:.2f}" for part in parts)) for key, name in _ERRORS.items()),
        ("Error", *parts.values()),
    )
    print_rows(
        [
            ("GOSPA, whoever sent which position", f"{result['gospa_m']:.2f} m per vehicle"),
            ("Messages within 1.5 m", share(result["within_1_5_m"])),
            ("Messages silenced", share(result["silent_share"])),
        ]
    )
    _print_warnings(result)


def _print_warnings(result: Result) -> None:
    def cells(prefix: str) -> tuple[str, str]:
        missed, false = (result[f"{prefix}warnings_{kind}"] for kind in ("missed", "false"))
        false_share = share(result[f"{prefix}warnings_false_share"])
        return f"{missed:,} ({missed_warnings(result, prefix)})", f"{false:,} ({false_share} of safe moments)"

    receivers = {"Any car, by messages alone": ""}
    if cells(COOPERATIVE) != cells(""):
        receivers["A member"] = COOPERATIVE
        if result[f"{OUTSIDER}warnings_due"] is not None:
            receivers["A car that is no member"] = OUTSIDER
    receivers["A roadside unit"] = ROADSIDE
    say()
    print_rows(
        ((who, *cells(prefix)) for who, prefix in receivers.items()),
        ("Collision warnings", "Missed", "False"),
    )
    if COOPERATIVE in receivers.values():
        paragraph(
            "A member uses its partners' true states in place of their messages."
            + " To measure cars that are no members, obfuscate with --adoption."
            * (OUTSIDER not in receivers.values())
        )


def _print_run_audit(result: Result) -> None:
    if not result["consistent"]:
        say("MISMATCH: these messages give senders away, or break the run's promise. Do not publish them.")
        print_rows([mismatch] for mismatch in result["mismatches"])
        say()
    if result.get("target_met") is False:
        say(f"MISSED: this release does not meet its target of {share(result['max_followed'])} followed.\n")
    if "adoption" in result:
        paragraph(
            f"{result['members']:,} of {result['vehicles']:,} vehicles are members. The attackers rule the "
            "others out, so the bits and the trips followed are the members'."
        )
        say()
    _print_entropy(result)
    say()
    _print_tracking(result)
    say()
    _print_safety(result)
    if "per_vehicle" in result and result["position_error_m"]:
        say("\nRMS error per vehicle:")
        rows = (
            (row["vehicle"], *(f"{row[f'rms_{key}']:.2f}" for key in _ERRORS))
            for row in result["per_vehicle"]
        )
        print_rows(rows, ("Vehicle", *_ERRORS.values()))


@with_traffic
def audit(
    source: Annotated[
        Source,
        typer.Argument(
            metavar="OUT|MESSAGES|CAPTURE",
            help="A run's folder, a capture, or one or more files of messages, such as tables of "
            "time,vehicle,x,y,vx,vy and any pseudonym.",
            readable=False,
        ),
    ],
    truth: Annotated[
        Path | None,
        option("--truth", "TRACE", "For a table of messages: the true states, under the same ids."),
    ] = None,
    trackers: Trackers = None,
    listeners: Listeners = None,
    range_m: Range = 300.0,
    loss: Loss = 0.0,
    per_vehicle: Annotated[bool, option("--per-vehicle", "", "List each vehicle's errors.")] = False,
    strict: Annotated[
        bool, option("--strict", "", "Exit with code 1 on a mismatch, a leak, or a release's missed target.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Attack messages: measure their entropy, who can be followed, and the cost to safety.

    The reading flags describe --truth if it is given, and otherwise the messages.
    """
    from mixlane.auditing.audit import audit_input
    from mixlane.auditing.listeners import checked_listening

    listening = checked_listening(count_or_file(listeners), range_m, loss)
    reading = source.options | ({} if source.origin is None else {"origin": source.origin})
    with progress_bar() as progress:
        result: Result = audit_input(
            source.paths, truth, trackers or (), per_vehicle, progress, reading, listening
        )
    for note in result.get("notes", ()):
        notice(f"Note: {note}")
    if as_json:
        print_json(dict(result))
    elif "scheme" in result:
        _print_run_audit(result)
    else:
        print_capture_audit(result)
    if strict and (result.get("mismatches") or result.get("leaks") or result.get("target_met") is False):
        raise typer.Exit(1)
