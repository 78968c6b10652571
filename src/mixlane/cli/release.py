"""`mixlane release`: recorded traffic in, messages that can be shared out."""

from typing import Annotated

import typer

import mixlane
from mixlane.cli.options import Force, Out, Scheduler, Workers, option
from mixlane.cli.reading import Source, with_traffic
from mixlane.cli.terminal import JsonFlag, notice, print_json, progress_bar
from mixlane.errors import ReleaseRefused
from mixlane.files import check_place
from mixlane.results import FORMAT_VERSION

EXAMPLE = "Example: mixlane release export/ -o shared"


@with_traffic
def release(
    source: Source,
    out: Out,
    max_followed: Annotated[
        float, option("--max-followed", "SHARE", "The largest share of trips that may be followed, 0 to 1.")
    ] = 0.1,
    format: Annotated[
        str, option("--format", "FORMAT", "csv, parquet, or parquet-parts for a cluster.")
    ] = "csv",
    days: Annotated[
        str,
        option(
            "--days", "auto|date|weekday|pooled", "What to keep of the day. Auto pools if traffic is thin."
        ),
    ] = "auto",
    timezone: Annotated[
        str | None, option("--timezone", "NAME", "For pooling days, such as Europe/Berlin.")
    ] = None,
    ids: Annotated[
        str, option("--ids", "auto|vehicles|trips", "Whether an id lasts, or may be new for each trip.")
    ] = "auto",
    keep: Annotated[
        list[str] | None, option("--keep", "COLUMN,...", "Publish these further columns, such as wipers.")
    ] = None,
    title: Annotated[str | None, option("--title", "TEXT", "The name of the data.", "Datasheet")] = None,
    provider: Annotated[str | None, option("--provider", "TEXT", "Who publishes it.", "Datasheet")] = None,
    licence: Annotated[str | None, option("--licence", "TEXT", "The terms of its use.", "Datasheet")] = None,
    force: Force = False,
    seed: Annotated[
        int | None,
        option("--seed", "N", "For repeatable experiments. Whoever guesses it can undo the shuffle."),
    ] = None,
    as_json: JsonFlag = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Shuffle recorded traffic for sharing, and confirm that few of its trips can be followed."""
    from mixlane.cli.release_summary import print_release
    from mixlane.releasing.release import check_release

    # Refuse a wrong flag now, not after a long file has been read.
    columns = tuple(name.strip() for names in keep or () for name in names.split(","))
    check_release(
        max_followed,
        format,
        days,
        timezone,
        ids,
        columns,
        on_cluster=workers is not None or scheduler is not None,
    )
    check_place(out, force, source.paths)
    try:
        with (
            progress_bar() as progress,
            source.read_for(out, format, scheduler, workers, progress) as traffic,
        ):
            run = mixlane.release(
                traffic,
                max_followed,
                out=out,
                format=format,
                days=days,
                timezone=timezone,
                ids=ids,
                keep=columns,
                title=title,
                provider=provider,
                licence=licence,
                seed=seed,
                force=force,
                workers=workers,
                scheduler=scheduler,
                progress=progress,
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
