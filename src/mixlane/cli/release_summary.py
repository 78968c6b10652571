"""A release's summary, for a reader who is no specialist."""

from pathlib import Path

from mixlane.cli.terminal import paragraph, print_rows, say
from mixlane.releasing.release import REPORT
from mixlane.report.release_parts import days, how_low
from mixlane.report.release_record import IDS
from mixlane.report.words import Result, counted, duration, interval, metres, share


def _usefulness(useful: Result) -> list[tuple[str, str]]:
    if not useful["busy_cells"]:
        return [("Counts, speeds", "not measured, because no stretch of road is busy enough")]
    cells = counted(useful["busy_cells"], "busy cell")
    good = share(useful["geh_under_5_share"])
    counts = f"{how_low(useful['count_shortfall'])}, and good (GEH under 5) in {good} of those cells"
    speeds = (
        f"off by {share(useful['mean_speed_error'])} in the median of {cells} of {metres(useful['cell_m'])}"
    )
    return [("Mean speeds", speeds), ("Counts", counts)]


def _other_attacks(summary: Result) -> list[tuple[str, str]]:
    singled, before = (share(summary[key]["picked_out"]) for key in ("singled_out", "singled_out_before"))
    homes = "not measured, because no vehicle's trips end twice at a place of its own"
    if summary["usual_ends"]:
        homes = (
            f"{share(summary['homes_found'])} of {counted(summary['usual_ends'], 'usual trip end')} "
            f"({share(summary['homes_found_before'])} before), and "
            f"{share(summary['homes_found_by_extending'])} by one who extends trimmed trips"
        )
    return [
        ("", f"{share(summary['followed_with_half_the_times'])} if half the pieces' true times leak"),
        ("", f"{share(summary['vehicles_followed'])} of the ids have a trip followed"),
        (
            "Joints right",
            f"{share(summary['joints_right'])}, so a sighting gives away "
            f"{metres(summary['sighting_median_m'])} in the median",
        ),
        ("Singled out", f"a piece of {singled} of the trips, from three known points ({before} before)"),
        ("Homes found", homes),
    ]


def print_release(summary: Result, out: Path) -> None:
    settings, left_out = summary["parameters"], summary["provenance"]["columns_left_out"]
    size = (
        "pieces of one fix"
        if settings["single_fixes"]
        else f"borders about every {metres(settings['cell_m'])}"
    )
    messages, pieces = counted(summary["messages"], "message"), counted(summary["pieces"], "piece")
    say(f"Released {messages} in {pieces}.")
    say()
    print_rows(
        [
            (
                "Followed",
                f"{share(summary['followed_end_to_end'])} of {counted(summary['trips'], 'trip')} "
                f"(95% interval {interval(summary)}, target {share(summary['max_followed'])})",
            ),
            *_other_attacks(summary),
            ("Kept", f"{share(summary['kept_share'])} of the messages"),
            *_usefulness(summary["usefulness"]),
            (
                "Settings",
                f"{size}, periods of {duration(settings['window_s'])}, up to {metres(settings['trim_m'])} "
                "trimmed",
            ),
            ("Days", days(summary)),
            ("Ids", IDS[settings["ids"]]),
            *([("Left out", f"the columns {', '.join(left_out)} (see --keep)")] if left_out else []),
            ("Read first", str(out / REPORT)),
            ("Share only", f"{out / 'public'} (the messages, counts and datasheet)"),
            ("Keep secret", f"the rest of {out} (true trips and vehicle ids)"),
        ]
    )
    say()
    paragraph(
        "This is measured protection against the attackers tried. It is no proof, and no legal finding."
    )
