"""The parts of a release's private page that a data protection officer reads, and signs."""

from mixlane.report import markup, release_parts
from mixlane.report.words import Result, counted, share

_MOST_FILES = 12
IDS = {
    "vehicles": "Each id was taken to name one vehicle throughout.",
    "trips": "Ids were not taken to last, so they count as different vehicles only within one day.",
}


def questions(summary: Result) -> str:
    """Linking, singling out and inference, each before and after."""
    controls, target = summary["controls"], f"\ntarget {share(summary['max_followed'])}"
    before, after = summary["singled_out_before"], summary["singled_out"]
    homes, extending = ("none has one",) * 2, "none has one"
    if summary["usual_ends"]:
        extending = share(summary["homes_found_by_extending"])
        homes = share(summary["homes_found_before"]), share(summary["homes_found"]) + target
    rows = [
        (
            "Linking: trips followed",
            share(controls["known_answer_followed"]),
            share(summary["followed_end_to_end"]) + target,
        ),
        (
            "Linking: joints made right",
            share(controls["known_answer_joints_right"]),
            share(summary["joints_right"]),
        ),
        (
            "Linking: vehicles with at least one trip followed",
            share(controls["known_answer_vehicles_followed"]),
            share(summary["vehicles_followed"]),
        ),
        (
            "Singling out: trips of which a piece is picked out",
            share(before["picked_out"]),
            share(after["picked_out"]),
        ),
        (
            "Singling out: how much of a trip that shows",
            share(before["trip_learned"]),
            share(after["trip_learned"]),
        ),
        ("Inference: vehicles whose usual trip end is found", *homes),
        ("Inference: the same, by one who extends trimmed trips. No target applies", homes[0], extending),
    ]
    meanings = {
        "Linking": f"{release_parts.FOLLOWED} Before is the same attack on the same pieces at their true "
        "times.",
        "Singling out": "The attacker knows three places of one trip to 50 m, and their times to a minute. "
        "Before is the same attack on whole trips with no ids.",
        "Inference": "The attacker is told where each trip's published part begins and ends, and clusters "
        "those places over all days. An end is found if a cluster of it lies within 100 m. The figure rests "
        f"on {counted(summary['usual_ends'], 'vehicle')} whose trips end at one place again, where few "
        "others do.",
    }
    return markup.table(("Question", "Before", "After"), rows, marked=[0]) + markup.terms(meanings.items())


def attacks(summary: Result) -> str:
    controls = summary["controls"]
    rows = [
        (
            "The claim, which is the highest of all, with its 95% confidence interval",
            release_parts.followed(summary),
        ),
        *(
            (f"The tracker {name}", share(score["followed_end_to_end_by_place"]))
            for name, score in summary["trackers"].items()
        ),
        ("Floor: joining the nearest ends", share(controls["nearest_ends"])),
        ("Floor: drawing lots where each trip goes on", share(controls["drawing_lots"])),
        ("Control: the learned tracker, told all true times", share(controls["known_answer_followed"])),
        ("The same, told half of them. No target applies", share(summary["followed_with_half_the_times"])),
    ]
    thinned = controls["thinned_joints_right"]
    thinned = "" if thinned is None else f", or {share(thinned)} once the traffic was thinned"
    distance = release_parts.sighting(summary).replace("\n", " in the median, and ")
    return markup.table(("Attacker", "Trips followed"), rows, marked=[0]) + markup.paragraph(
        f"The attack passed its controls: it considered {share(controls['joints_listed'])} of the "
        f"{summary['joints']:,} true joints, and made {share(controls['known_answer_joints_right'])} of them "
        f"right with nothing moved{thinned}. From one sighting, a vehicle is followed for {distance}."
    )


def provenance(summary: Result) -> str:
    record, files = summary["provenance"], summary["provenance"]["files"]
    unread = dict(summary["input"]["left_out"] or {})
    if summary["own_fixes"]:
        unread.pop("between scans", None)
    left_out = [f"{count:,} {reason}" for reason, count in unread.items()]
    entries = {
        "Recorded": f"From {record['first_time']} to {record['last_time']}. {release_parts.days(summary)}",
        "Ids": f"There are {summary['vehicles']:,}. {IDS[summary['parameters']['ids']]}",
        "Rows that reading left out": ", ".join(left_out) or "None.",
        "Further columns published": ", ".join(summary["kept_columns"]) or "None.",
        "Columns left out": ", ".join(["The ids", *record["columns_left_out"]]) + ".",
        "Made": f"On {record['made']}, by mixlane {record['version']}.",
        "Seed": "One was given. Whoever knows or guesses it can undo the shuffle, so do not publish this "
        "release."
        if record["seeded"]
        else "None was given. The draws came from the operating system, and were not stored.",
        **{
            f"SHA-256 of {file['name']}": file["sha256"] or "It could not be read again."
            for file in files[:_MOST_FILES]
        },
        **(
            {"Further files": f"summary.json lists {len(files) - _MOST_FILES:,} more."}
            if files[_MOST_FILES:]
            else {}
        ),
    }
    notes = [*(summary["input"]["notes"] or ()), *summary["notes"]]
    return markup.terms(entries.items(), "record") + "".join(
        markup.paragraph(note, "quiet") for note in notes
    )


def not_covered(summary: Result) -> str:
    entries = {
        "The private files": "Share only the folder public. The key in the folder private undoes the "
        "shuffle, and summary.json describes your input.",
        "A second release": "Two releases of the same trips can be matched with each other. Release a "
        "recording once.",
        "Outside knowledge": "Signal phases, camera records or a map of the houses may help an attacker.",
        "Doors on shared roads": "Trimming hides a door, and not its street. Where a trip ends on a "
        "straight, shared road, extending the published part leads close to the door.",
        "Better attackers": "This is measured protection. It is no proof and no legal finding.",
    }
    if summary["parameters"]["ids"] == "trips":
        entries["One busy vehicle"] = (
            "The ids may be per trip, so one vehicle's many trips in a day count as company."
        )
    if summary["parameters"]["ids"] == "trips" and summary["parameters"]["days"] != "date":
        entries["One driver's other days"] = (
            "The ids do not show which trips are one driver's, so a join to that driver's other day "
            "counts as wrong."
        )
    return markup.terms(entries.items(), "findings")


def room_to_sign() -> str:
    lines = ("Purpose and recipients", "Approved or refused, and why", "Name and role", "Date and signature")
    return markup.terms(((line, "") for line in lines), "signing")
