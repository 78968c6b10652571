"""`mixlane compare`: schemes and budgets side by side."""

from pathlib import Path
from typing import Annotated, Any

from mixlane.cli.options import Force, GroupSize, MaxShift, Out, Period, Seed, TargetBits, Tau, option
from mixlane.cli.reading import Source, with_traffic
from mixlane.cli.terminal import JsonFlag, paragraph, print_json, print_rows, progress_bar, say, width
from mixlane.errors import InputError
from mixlane.files import check_place
from mixlane.report.words import COLUMNS, PRIVACY_COLUMNS, SAFETY_COLUMNS
from mixlane.schemes.settings import SCHEMES

_WIDE_ENOUGH = 120


def _numbers(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(piece) for piece in text.split(",")]
    except ValueError:
        raise InputError(f"--rms is {text!r}. Give metres joined by commas, as in --rms 0.5,1,2,3.") from None


def print_comparison(summary: dict[str, Any], out: Path) -> None:
    from mixlane.comparison import REPORT

    for columns in [COLUMNS] if width() >= _WIDE_ENOUGH else [PRIVACY_COLUMNS, SAFETY_COLUMNS]:
        rows = ([column.cell(result) for column in columns] for result in summary["results"])
        print_rows(rows, [column.title for column in columns])
        say()
    paragraph(
        "mixlane's own scheme is joint. Promised and Measured are bits per message, and Missed and False are "
        "collision warnings. The report explains each scheme and column."
    )
    for title, text in (summary["findings"] | summary["out_of_reach"]).items():
        say()
        paragraph(f"{title}: {text}")
    say(f"\nOpen the report in a browser. It holds true positions, so keep it private:\n  {out / REPORT}")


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
        str | None, option("--schemes", "NAME,...", f"By default all: {', '.join(SCHEMES)}.", "Scheme")
    ] = None,
    group_size: GroupSize = 6,
    max_shift: MaxShift = 25.0,
    tau: Tau = 1.0,
    period: Period = 30.0,
) -> None:
    """Try every scheme on your traffic, and write a table and a report of what each buys and costs."""
    from mixlane import comparison

    budgets = _numbers(rms)
    for path in source.paths:
        if str(path).strip(",").replace(".", "", 1).isdecimal() and not path.exists():
            raise InputError(f"{path} is no file. Join budgets by commas with no spaces, as in --rms 1,2,3.")
    check_place(out, force)
    with progress_bar() as progress:
        summary = comparison.compare(
            source.read(progress),
            budgets,
            target_bits=target_bits,
            schemes=SCHEMES if schemes is None else [name.strip() for name in schemes.split(",")],
            group_size=group_size,
            max_shift=max_shift,
            tau=tau,
            period=period,
            seed=seed,
            out=out,
            force=force,
            progress=progress,
        )
    if as_json:
        print_json(summary)
    else:
        print_comparison(summary, out)
