"""Applying a scheme to a whole trace, chunk by chunk."""

import os
from contextlib import ExitStack
from pathlib import Path

from mixlane._numeric.randomness import Randomness
from mixlane.errors import InputError, argument, whole_number
from mixlane.files import whole_folder
from mixlane.pools import thread_pool
from mixlane.progress import Progress, silent
from mixlane.runs.broadcast import Broadcast
from mixlane.runs.cluster import cluster_pool, shared_site
from mixlane.runs.run import Run, long_tables
from mixlane.runs.tables import TableMaker
from mixlane.runs.totals import VehicleTotals
from mixlane.schemes.base import Scheme
from mixlane.schemes.custom import configured
from mixlane.schemes.sending import CHUNK_ROWS, TABLE_ROUNDING_M, Work
from mixlane.schemes.settings import PARTS, Settings, check_format
from mixlane.theory.profile import Profile
from mixlane.traffic.crowds import refuse_crowded_trace
from mixlane.traffic.table import Trace, Traffic

_CAM_ROUNDING = 0.01
"""Metres. A CAM's position is in steps of 10⁻⁷ degrees, which moves it by at most 8 mm."""


def obfuscate(
    traffic: Traffic,
    rms: float | None = None,
    *,
    target_bits: float | None = None,
    scheme: Scheme | str = "joint",
    group_size: int = 6,
    phi: float = 0.5,
    max_shift: float = 25.0,
    tau: float = 1.0,
    period: float = 30.0,
    profile: Profile | None = None,
    generation: str = "fixed",
    publish_size: bool = False,
    adoption: float = 1.0,
    seed: int | None = None,
    out: str | os.PathLike[str] | None = None,
    format: str = "csv",
    force: bool = False,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    chunk_size: int | None = None,
    progress: Progress = silent,
) -> Run:
    """Turn true traffic into messages, by the joint mechanism or any other scheme.

    The joint mechanism maximises the entropy of the senders for a given distortion. For two vehicles it is
    the optimum of Zolotavkin et al. (ICISSP 2023): a step with confusion ν yields h(ν) bits and costs
    Δ²ν(1 − ν), and one price shares the budget over all steps.

    Parameters
    ----------
    traffic : Traffic
        From :func:`mixlane.read`.
    rms : float, optional
        The error budget in metres. The expected squared error is at most rms² per message on average.
    target_bits : float, optional
        In place of ``rms``: the bits per message to reach with the least error.
    scheme : Scheme or str
        Your own :class:`Scheme`, or anything that :meth:`Scheme.named` takes.
    group_size : int
        The most vehicles that mix in one group, from 2 to 12.
    phi : float
        The probability that a pair's first vehicle, by name, arrives first. Any but ½ implies pairs.
    max_shift : float
        No message lies further than this many metres from its sender.
    tau : float
        Seconds. A velocity error counts as the distance that it covers in this time.
    period : float
        Seconds for which ``periodic`` and ``silent-period`` keep a pseudonym.
    profile : Profile, optional
        Set prices from this profile, without looking ahead.
    generation : str
        ``fixed`` sends in every scan. ``etsi`` sends only when a CAM is due by ETSI EN 302 637-2, as real
        cars do. ``joint`` and the noise schemes refuse it.
    publish_size : bool
        Add each vehicle's ``length`` and ``width`` to its messages, as real cars do. They come from the
        input, or else are drawn at random. ``joint`` refuses it.
    adoption : float
        The share of vehicles that take part in ``joint`` or ``fleet``. The others send their true states
        under the pseudonyms of ``c2c-cc``. Bits and errors per message are then those of the members.
    seed : int, optional
        For repeatable experiments. Whoever knows or guesses it knows every sender.
    out : path, optional
        Stream the run into this folder. Without it, the run is held in memory.
    format : str
        Of the messages in ``out``: ``csv``, ``parquet``, ``parquet-parts`` or ``pcap``. With
        ``parquet-parts``, a cluster's workers write the files themselves, and must share the disk of ``out``.
    force : bool
        Replace an earlier run in ``out``.
    threads : int, optional
        By default, one per core.
    workers : int, optional
        Start a local Dask cluster with this many processes.
    scheduler : str, optional
        The address of a Dask cluster to use.
    chunk_size : int, optional
        Messages per piece of work. Like the three before, it does not change a built-in scheme's result.
    progress : callable, optional
        Called with a stage's name, the work done and the work in all.

    Returns
    -------
    Run
        The messages, their secret key and a summary.

    Examples
    --------
    Two cars stand 10 m apart. At 3 m of error they swap points one time in ten, for h(0.1) / 2 bits each.

    >>> import mixlane, polars as pl
    >>> cars = pl.DataFrame({"time": 0.0, "vehicle": ["a", "b"], "x": [0.0, 10.0], "y": 0.0})
    >>> run = mixlane.obfuscate(mixlane.read(cars, units={"position": "m"}), rms=3)
    >>> sorted(run.messages["x"].round(3)), round(run.summary["entropy_bits_per_message"], 3)
    ([1.0, 9.0], 0.234)
    """
    settings = Settings(
        rms=rms,
        target_bits=target_bits,
        group_size=group_size,
        phi=phi,
        max_shift=max_shift,
        tau=tau,
        period=period,
        profile=profile,
    )
    chosen, broadcast = configured(scheme, settings), Broadcast(generation, publish_size, adoption)
    broadcast.check(chosen)
    if format == "pcap" and not chosen.for_the_air:
        raise InputError(f"The scheme {chosen.name} is for tables, not for the air. Write csv or parquet.")
    rounding = _CAM_ROUNDING if format == "pcap" else TABLE_ROUNDING_M
    trace, randomness = _checked_trace(traffic, out, format), Randomness.from_seed(seed)
    rows = min(CHUNK_ROWS, len(trace) // 4 + 1) if chunk_size is None else chunk_size
    with ExitStack() as stack:
        local = pool = stack.enter_context(thread_pool(threads))
        inputs = [*trace.files, *chosen.parameters.values()]
        draft = None if out is None else stack.enter_context(whole_folder(Path(out), force, inputs))
        if (scheduler is not None or workers is not None) and not trace.site.shared:
            if out is not None and format == PARTS:
                trace = trace.at(stack.enter_context(shared_site(scheduler, workers, Path(out), progress)))
            else:
                pool = stack.enter_context(cluster_pool(scheduler, workers, progress))
        refuse_crowded_trace(trace)
        work = Work(trace, pool.map, whole_number(argument("chunk_size"), rows, 1), progress, rounding)
        totals = VehicleTotals(trace, chosen, settings)
        names = long_tables(chosen.falls_silent, broadcast.triggered)
        source = chosen.recording(work, randomness) or broadcast.sender(chosen, work, randomness)
        writer = TableMaker(work, source, randomness, totals, names, local)
        if draft is None or out is None:
            tables = writer.in_memory() | {"vehicles": totals.vehicles()}
            return Run(totals.summary(source.facts()), tables, inputs)
        return Run(writer.into_folder(draft, format), Path(out).absolute())


def _checked_trace(traffic: Traffic, out: object, format: str) -> Trace:
    trace = Trace(traffic)
    check_format(format)
    if format != "csv" and out is None:
        raise InputError(f"format={format!r} is for a run on disk. Name its folder with out=.")
    if format == "pcap" and trace.geo is None:
        raise InputError(
            "CAMs hold latitude and longitude, but this input is in metres. "
            f"Read it with {argument('origin', (48.1, 11.5))} or the like to say where its point x=0, y=0 "
            f"lies, or with {argument('crs')} for map coordinates."
        )
    return trace
