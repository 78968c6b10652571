"""`mixlane compare`: schemes and budgets side by side."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from mixlane.attacks.registry import TRACKERS
from mixlane.cli.options import (
    Force,
    Generation,
    Listeners,
    Loss,
    Out,
    PublishSize,
    Range,
    Seed,
    TargetBits,
    Trackers,
    count_or_file,
    option,
)
from mixlane.cli.reading import Source, with_traffic
from mixlane.cli.terminal import JsonFlag, notice, paragraph, print_json, print_rows, progress_bar, say, width
from mixlane.errors import InputError
from mixlane.files import check_place
from mixlane.report.words import (
    COLUMNS,
    OWN_SCHEMES,
    PRIVACY_COLUMNS,
    SAFETY_COLUMNS,
    Result,
    TableColumn,
    repeats_note,
    shown_rows,
    tracker_columns,
)
from mixlane.results import Comparison
from mixlane.schemes.registry import SCHEME_SETS, USUAL_COMPARISON

EXAMPLE = "Example: mixlane compare trace.csv --rms 1,2,3 --group-size 4,8 --repeats 5 -o comparison"

_WIDE_ENOUGH = 145


def print_aims(summary: Comparison) -> None:
    from mixlane.report.aims import QUESTION

    if summary["aims"]:
        say(f"{QUESTION}\n")
    for aim, answer in summary["aims"].items():
        say(aim)
        for heading, text in answer.items():
            paragraph(text, label=f"  {heading:<5}  ")
        say()


def print_table(results: Sequence[Result], columns: Sequence[TableColumn]) -> None:
    rows = ([column.cell(result) for column in columns] for result in results)
    print_rows(rows, [column.title for column in columns])
    say()


def print_reports(out: Path) -> None:
    from mixlane.comparison import REPORT, SHAREABLE_REPORT

    say(f"Open the report in a browser. It holds true positions, so keep it private:\n  {out / REPORT}")
    say(
        f"This version has no true position or vehicle id, so you can send it on:\n  {out / SHAREABLE_REPORT}"
    )


def _tables(results: Sequence[Result]) -> list[Sequence[TableColumn]]:
    """Divide the columns into as few tables as the terminal's width allows."""

    def needed(columns: Sequence[TableColumn]) -> int:
        return sum(2 + max(len(one.title), *(len(one.cell(run)) for run in results)) for one in columns)

    if width() >= max(needed(COLUMNS), _WIDE_ENOUGH):
        return [COLUMNS]
    if width() >= needed(SAFETY_COLUMNS):
        return [PRIVACY_COLUMNS, SAFETY_COLUMNS]
    scheme, *plain, members_missed, members_false = SAFETY_COLUMNS
    return [PRIVACY_COLUMNS, (scheme, *plain), (scheme, members_missed, members_false)]


def _print_comparison(summary: Comparison, out: Path) -> None:
    from mixlane.comparison import MEANS_TABLE, RUNS_TABLE

    print_aims(summary)
    results = shown_rows(summary)
    for columns in _tables(results):
        print_table(results, columns)
    trackers = tracker_columns(results)
    if any(column.title.split()[0] not in TRACKERS.built_in for column in trackers[1:]):
        say("Trips followed by each tracker:")
        print_table(results, trackers)
    paragraph(
        f"{OWN_SCHEMES} Promised and Measured are bits per message. Missed and "
        "False are collision warnings for a car that goes by the messages alone. Co-op is the same for a "
        "member that uses its partners' true states. The report explains each scheme and column, and also "
        f"has the warnings of the roadside unit and of cars that are no members. {repeats_note(summary)}"
    )
    for title, text in (summary["findings"] | summary["out_of_reach"]).items():
        say()
        paragraph(f"{title}: {text}")
    say(f"\nThe table, with a row for each run:\n  {out / RUNS_TABLE}")
    if "means" in summary:
        say(f"The means over the repeats:\n  {out / MEANS_TABLE}")
    print_reports(out)


@with_traffic
def compare(
    source: Source,
    out: Out,
    rms: Annotated[
        str | None, option("--rms", "METRES,...", "The error budgets to try. By default 0.5,1,2,3.")
    ] = None,
    target_bits: TargetBits = None,
    repeats: Annotated[
        int, option("--repeats", "N", "Run each setting this often, and give its means with intervals.")
    ] = 1,
    force: Force = False,
    seed: Seed = None,
    as_json: JsonFlag = False,
    schemes: Annotated[
        str | None,
        option(
            "--schemes",
            "NAME,...",
            f"Schemes, or the sets {', '.join(SCHEME_SETS)}. By default {', '.join(USUAL_COMPARISON)}.",
            "Scheme",
        ),
    ] = None,
    further: Annotated[
        list[str] | None,
        option(
            "--scheme",
            "FILE.py:CLASS",
            "Also try this scheme, by name or from a file. Repeat it for each.",
            "Scheme",
        ),
    ] = None,
    parameters: Annotated[
        list[str] | None,
        option(
            "--set",
            "SCHEME.NAME=A,B,...",
            "Try a parameter at these values. With no SCHEME, in all that have it. Repeat it for each.",
            "Scheme",
        ),
    ] = None,
    trackers: Trackers = None,
    listeners: Listeners = None,
    range_m: Range = 300.0,
    loss: Loss = 0.0,
    group_size: Annotated[
        str, option("--group-size", "K,...", "The most vehicles in one group, 2 to 12.", "Scheme")
    ] = "6",
    max_shift: Annotated[
        str, option("--max-shift", "METRES,...", "No message lies further from its sender.", "Scheme")
    ] = "25",
    tau: Annotated[
        str, option("--tau", "SECONDS,...", "A velocity error counts as its distance in this time.", "Scheme")
    ] = "1",
    period: Annotated[
        str, option("--period", "SECONDS,...", "How long timed pseudonyms last.", "Scheme")
    ] = "30",
    generation: Generation = "fixed",
    publish_size: PublishSize = False,
    adoption: Annotated[
        str, option("--adoption", "SHARE,...", "The share of vehicles that take part in groups.", "Scheme")
    ] = "1",
) -> None:
    """Try schemes on your traffic, and write a table and a report of what each buys and costs."""
    from mixlane.cli.value_lists import numbers, set_values
    from mixlane.comparing.plan import checked_plan
    from mixlane.comparing.variants import makers
    from mixlane.comparison import carry_out

    for path in source.paths:
        if str(path).strip(",").replace(".", "", 1).isdecimal() and not path.exists():
            raise InputError(f"{path} is no file. Join values by commas with no spaces, as in --rms 1,2,3.")
    names = USUAL_COMPARISON if schemes is None else [name.strip() for name in schemes.split(",")]
    chosen = makers([*names, *(further or ())])
    plan = checked_plan(
        None if rms is None else numbers("--rms", rms, float, "0.5,1,2,3"),
        target_bits=target_bits,
        schemes=chosen,
        vary=set_values(parameters or (), chosen),
        repeats=repeats,
        trackers=trackers or (),
        listeners=count_or_file(listeners),
        range_m=range_m,
        loss=loss,
        group_size=numbers("--group-size", group_size, int, "4,8"),
        max_shift=numbers("--max-shift", max_shift, float, "10,25"),
        tau=numbers("--tau", tau, float, "0.5,1"),
        period=numbers("--period", period, float, "30,60"),
        generation=generation,
        publish_size=publish_size,
        adoption=numbers("--adoption", adoption, float, "0.3,1"),
        seed=seed,
    )
    check_place(out, force, source.paths)
    with progress_bar() as progress:
        summary = carry_out(source.read(progress), plan, out, force, progress, notice)
    if as_json:
        print_json(dict(summary))
    else:
        _print_comparison(summary, out)
