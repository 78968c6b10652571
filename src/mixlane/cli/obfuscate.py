"""`mixlane obfuscate`: traffic in, messages and key out."""

from pathlib import Path
from typing import Annotated, Any

from mixlane.cli.options import (
    Adoption,
    Force,
    Generation,
    GroupSize,
    MaxShift,
    Out,
    Parameters,
    Period,
    PublishSize,
    Scheduler,
    Seed,
    TargetBits,
    Tau,
    Workers,
    option,
    parameter_values,
)
from mixlane.cli.reading import Source, with_traffic
from mixlane.cli.terminal import JsonFlag, notice, print_json, progress_bar
from mixlane.files import check_place
from mixlane.schemes.base import Scheme
from mixlane.schemes.registry import DEFAULT_SCHEME, SCHEMES
from mixlane.schemes.settings import Settings, check_format

EXAMPLE = "Example: mixlane obfuscate trace.csv --rms 2 -o run"


@with_traffic
def obfuscate(
    source: Source,
    out: Out,
    rms: Annotated[
        float | None, option("--rms", "METRES", "The error budget: root mean square over all messages.")
    ] = None,
    target_bits: TargetBits = None,
    format: Annotated[
        str, option("--format", "FORMAT", "csv, parquet, parquet-parts for a cluster, or pcap for CAMs.")
    ] = "csv",
    force: Force = False,
    seed: Seed = None,
    as_json: JsonFlag = False,
    scheme: Annotated[
        str,
        option(
            "--scheme",
            "NAME",
            f"One of {', '.join(SCHEMES.built_in)}. Or your own as FILE.py:CLASS.",
            "Scheme",
        ),
    ] = DEFAULT_SCHEME,
    parameters: Parameters = None,
    group_size: GroupSize = 6,
    phi: Annotated[
        float,
        option(
            "--phi", "P", "The chance that a pair's first vehicle arrives first. Implies pairs.", "Scheme"
        ),
    ] = 0.5,
    max_shift: MaxShift = 25.0,
    tau: Tau = 1.0,
    period: Period = 30.0,
    generation: Generation = "fixed",
    publish_size: PublishSize = False,
    adoption: Adoption = 1.0,
    profile: Annotated[
        Path | None, option("--profile", "FILE", "Never look ahead: set prices from this profile.", "Scheme")
    ] = None,
    threads: Annotated[int | None, option("--threads", "N", "By default one per core.", "Scale")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    chunk_size: Annotated[
        int | None,
        option("--chunk-size", "N", "Messages per piece of work. No effect on the result.", "Scale"),
    ] = None,
) -> None:
    """Turn trajectories into messages that are hard to attribute to their senders."""
    from mixlane.cli.run_summary import print_run
    from mixlane.io.profile_file import load_profile
    from mixlane.runs import engine
    from mixlane.runs.broadcast import Broadcast
    from mixlane.schemes.custom import configured

    chosen: dict[str, Any] = {
        "rms": rms,
        "target_bits": target_bits,
        "group_size": group_size,
        "phi": phi,
        "max_shift": max_shift,
        "tau": tau,
        "period": period,
        "profile": None if profile is None else load_profile(profile),
    }
    # Refuse a wrong flag now, not after a long file has been read.
    ready = configured(Scheme.named(scheme, **parameter_values(parameters)), Settings(**chosen))
    Broadcast(generation, publish_size, adoption).check(ready)
    check_format(format)
    check_place(out, force, source.paths)
    with progress_bar() as progress, source.read_for(out, format, scheduler, workers, progress) as traffic:
        run = engine.obfuscate(
            traffic,
            **chosen,
            scheme=ready,
            generation=generation,
            publish_size=publish_size,
            adoption=adoption,
            seed=seed,
            out=out,
            format=format,
            force=force,
            threads=threads,
            workers=workers,
            scheduler=scheduler,
            chunk_size=chunk_size,
            progress=progress,
        )
    for note in run.info.notes:
        notice(f"Note: {note}")
    if seed is not None:
        notice("Note: Whoever guesses the seed knows every sender. Leave --seed out before you publish.")
    if as_json:
        print_json(dict(run.summary))
    else:
        print_run(run, out)
