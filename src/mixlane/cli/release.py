"""`mixlane release`: recorded traffic in, messages that can be shared out."""

from typing import Annotated

import typer

import mixlane
from mixlane.cli.options import Force, Out, option
from mixlane.cli.reading import Source, with_traffic
from mixlane.cli.terminal import JsonFlag, notice, print_json, progress_bar
from mixlane.errors import ReleaseRefused
from mixlane.files import check_place
from mixlane.results import FORMAT_VERSION

EXAMPLE = "Example: mixlane release trace.csv --max-followed 0.05 -o shared"


@with_traffic
def release(
    source: Source,
    out: Out,
    max_followed: Annotated[
        float, option("--max-followed", "SHARE", "The largest share of trips that may be followed, 0 to 1.")
    ] = 0.1,
    format: Annotated[str, option("--format", "csv|parquet", "Of the messages.")] = "csv",
    force: Force = False,
    seed: Annotated[
        int | None,
        option("--seed", "N", "For repeatable experiments. Whoever guesses it can undo the shuffle."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Shuffle recorded traffic for sharing, and confirm that few of its trips can be followed."""
    from mixlane.cli.release_summary import print_release
    from mixlane.releasing.release import check_release

    # Refuse a wrong flag now, not after a long file has been read.
    check_release(max_followed, format)
    check_place(out, force, source.paths)
    try:
        with progress_bar() as progress:
            traffic = source.read(progress)
            run = mixlane.release(
                traffic, max_followed, out=out, format=format, seed=seed, force=force, progress=progress
            )
    except ReleaseRefused as refusal:
        notice(f"Not released: {refusal}")
        if as_json:
            print_json({"format_version": FORMAT_VERSION, "refused": str(refusal)})
        raise typer.Exit(1) from None
    for note in run.summary["notes"]:
        notice(f"Note: {note}")
    if seed is not None:
        notice("Note: Whoever guesses the seed can undo the shuffle. Leave --seed out before you publish.")
    if as_json:
        print_json(dict(run.summary))
    else:
        print_release(run.summary, out)
