"""`mixlane compare`: schemes and budgets side by side."""

from pathlib import Path
from typing import Annotated, Any

from mixlane.attacks.base import Tracker
from mixlane.attacks.registry import TRACKERS
from mixlane.cli.options import (
    Adoption,
    Force,
    Generation,
    GroupSize,
    Listeners,
    Loss,
    MaxShift,
    Out,
    Period,
    PublishSize,
    Range,
    Seed,
    TargetBits,
    Tau,
    Trackers,
    count_or_file,
    option,
    parameter_values,
)
from mixlane.cli.reading import Source, with_traffic
from mixlane.cli.terminal import JsonFlag, paragraph, print_json, print_rows, progress_bar, say, width
from mixlane.errors import InputError
from mixlane.files import check_place
from mixlane.report.words import COLUMNS, PRIVACY_COLUMNS, SAFETY_COLUMNS, tracker_columns
from mixlane.results import Comparison
from mixlane.schemes.base import Scheme
from mixlane.schemes.registry import SCHEME_SETS, USUAL_COMPARISON, members

EXAMPLE = "Example: mixlane compare trace.csv --rms 1,2,3 -o comparison"

_WIDE_ENOUGH = 145


def _numbers(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(piece) for piece in text.split(",")]
    except ValueError:
        raise InputError(f"--rms is {text!r}. Give metres joined by commas, as in --rms 0.5,1,2,3.") from None


def _schemes(names: list[str], values: dict[str, Any]) -> list[Scheme]:
    """Make the named schemes with their values from --set, where one from a file goes by its class name."""
    own: dict[str, dict[str, Any]] = {name.rpartition(":")[2]: {} for name in names}
    for key, value in values.items():
        scheme, _, parameter = key.rpartition(".")
        if scheme not in own:
            raise InputError(
                f"--set {key} names none of the schemes that are compared: {', '.join(own)}. "
                "Put the scheme first, as in --set periodic.period=10."
            )
        own[scheme][parameter] = value
    return [Scheme.named(name, **own[name.rpartition(":")[2]]) for name in dict.fromkeys(names)]


def print_comparison(summary: Comparison, out: Path) -> None:
    from mixlane.comparison import REPORT, SHAREABLE_REPORT

    for columns in [COLUMNS] if width() >= _WIDE_ENOUGH else [PRIVACY_COLUMNS, SAFETY_COLUMNS]:
        rows = ([column.cell(result) for column in columns] for result in summary["results"])
        print_rows(rows, [column.title for column in columns])
        say()
    trackers = tracker_columns(summary["results"])
    if any(column.title.split()[0] not in TRACKERS.built_in for column in trackers[1:]):
        say("Trips followed by each tracker:")
        rows = ([column.cell(result) for column in trackers] for result in summary["results"])
        print_rows(rows, [column.title for column in trackers])
        say()
    paragraph(
        "mixlane's own schemes are joint and fleet. Promised and Measured are bits per message. Missed and "
        "False are collision warnings for a car that goes by the messages alone. Co-op is the same for a "
        "member that uses its partners' true states. The report explains each scheme and column, and also "
        "has the warnings of the roadside unit and of cars that are no members."
    )
    for title, text in (summary["findings"] | summary["out_of_reach"]).items():
        say()
        paragraph(f"{title}: {text}")
    say(f"\nOpen the report in a browser. It holds true positions, so keep it private:\n  {out / REPORT}")
    say(
        f"This version has no true position or vehicle id, so you can send it on:\n  {out / SHAREABLE_REPORT}"
    )


@with_traffic
def compare(
    source: Source,
    out: Out,
    rms: Annotated[
        str | None, option("--rms", "METRES,...", "The error budgets to try. By default 0.5,1,2,3.")
    ] = None,
    target_bits: TargetBits = None,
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
        option("--set", "SCHEME.NAME=VALUE", "Set a parameter of one scheme. Repeat it for each.", "Scheme"),
    ] = None,
    trackers: Trackers = None,
    listeners: Listeners = None,
    range_m: Range = 300.0,
    loss: Loss = 0.0,
    group_size: GroupSize = 6,
    max_shift: MaxShift = 25.0,
    tau: Tau = 1.0,
    period: Period = 30.0,
    generation: Generation = "fixed",
    publish_size: PublishSize = False,
    adoption: Adoption = 1.0,
) -> None:
    """Try schemes on your traffic, and write a table and a report of what each buys and costs."""
    from mixlane import comparison
    from mixlane.runs.broadcast import Broadcast
    from mixlane.schemes.custom import resolved

    budgets = _numbers(rms)
    for path in source.paths:
        if str(path).strip(",").replace(".", "", 1).isdecimal() and not path.exists():
            raise InputError(f"{path} is no file. Join budgets by commas with no spaces, as in --rms 1,2,3.")
    names = USUAL_COMPARISON if schemes is None else [name.strip() for name in schemes.split(",")]
    listed = [member for name in (*names, *(further or ())) for member in members(name)]
    chosen = _schemes(listed, parameter_values(parameters))
    Broadcast(generation, publish_size, adoption).check_any([resolved(one) for one in chosen])
    attackers = [Tracker.named(name) for name in trackers or ()]
    check_place(out, force, source.paths)
    with progress_bar() as progress:
        summary = comparison.compare(
            source.read(progress),
            budgets,
            target_bits=target_bits,
            schemes=chosen,
            trackers=attackers,
            listeners=count_or_file(listeners),
            range=range_m,
            loss=loss,
            group_size=group_size,
            max_shift=max_shift,
            tau=tau,
            period=period,
            generation=generation,
            publish_size=publish_size,
            adoption=adoption,
            seed=seed,
            out=out,
            force=force,
            progress=progress,
        )
    if as_json:
        print_json(dict(summary))
    else:
        print_comparison(summary, out)
