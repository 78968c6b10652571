"""Applying a scheme to a whole trace, chunk by chunk."""

import os
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats, Ints
from mixlane._numeric.randomness import Randomness
from mixlane.errors import InputError, argument, whole_number
from mixlane.files import whole_folder
from mixlane.progress import Progress, silent
from mixlane.runs.broadcast import Broadcast
from mixlane.runs.folder import TRUE_COLUMNS, Batch, FolderWriter
from mixlane.runs.pools import cluster_pool, thread_pool
from mixlane.runs.run import Run, long_tables
from mixlane.runs.totals import VehicleTotals
from mixlane.schemes.base import Scheme
from mixlane.schemes.built_in import BuiltInScheme
from mixlane.schemes.custom import configured
from mixlane.schemes.sending import CHUNK_ROWS, TABLE_ROUNDING_M, Recorded, Sender, Sent, Work
from mixlane.schemes.settings import Settings, check_format
from mixlane.theory.profile import Profile
from mixlane.traffic.crowds import refuse_crowded_trace
from mixlane.traffic.table import Scans, Trace, Traffic, state_frame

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
        Of the messages in ``out``: ``csv``, ``parquet`` or ``pcap``.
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
        if scheduler is not None or workers is not None:
            pool = stack.enter_context(cluster_pool(scheduler, workers, progress))
        work = Work(trace, pool.map, whole_number(argument("chunk_size"), rows, 1), progress, rounding)
        inputs = [*trace.files, *chosen.parameters.values()]
        draft = None if out is None else stack.enter_context(whole_folder(Path(out), force, inputs))
        totals = VehicleTotals(trace, chosen, settings)
        source: Sender | Recorded
        if recording := chosen.recording(work, randomness):
            source, sent = recording, _replay_all(work, recording, totals)
        else:
            source = broadcast.sender(chosen, work, randomness)
            sent = _send_all(work, source, randomness, totals)
        names = long_tables(chosen.falls_silent, broadcast.triggered)
        batches = local.map(partial(_batch, trace, names), sent)
        if draft is None or out is None:
            tables = _collected(batches, names) | {"vehicles": totals.vehicles()}
            return Run(totals.summary(source.facts()), tables, inputs)
        writer = FolderWriter(draft, format, trace.geo, randomness)
        writer.write_tables(batches, names, local)
        return Run(
            writer.write_summary(totals.summary(source.facts()), totals.vehicles()), Path(out).absolute()
        )


def store_recording(work: Work, scheme: BuiltInScheme, recording: Recorded, folder: Path, format: str) -> Run:
    """Write a recording as a run of ``scheme`` into a new folder, in ``csv`` or ``parquet``."""
    trace, names = work.trace, long_tables(falls_silent=False, triggered=False)
    totals = VehicleTotals(trace, scheme, Settings())
    folder.mkdir()
    writer = FolderWriter(folder, format, trace.geo, Randomness.from_seed(None))
    with thread_pool() as pool:
        batches = pool.map(partial(_batch, trace, names), _replay_all(work, recording, totals))
        writer.write_tables(batches, names, pool)
    return Run(writer.write_summary(totals.summary(recording.facts()), totals.vehicles()), folder)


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
    refuse_crowded_trace(trace)
    return trace


class _SentChunk(NamedTuple):
    scans: Scans
    sent: Sent
    first_message: int


def _send_all(
    work: Work, sender: Sender, randomness: Randomness, totals: VehicleTotals
) -> Iterator[_SentChunk]:
    in_flight: deque[Scans] = deque()

    def chunks() -> Iterator[Scans]:
        for scans in work.chunks("Obfuscating"):
            in_flight.append(scans)
            yield scans

    send, messages = partial(sender.send, randomness=randomness), 0
    for sent in map(send, chunks()) if sender.sequential else work.map_chunks(send, chunks()):
        scans = in_flight.popleft()
        totals.add(scans, sent)
        yield _SentChunk(scans, sent, messages)
        messages += len(sent.sender)


def _replay_all(work: Work, replay: Recorded, totals: VehicleTotals) -> Iterator[_SentChunk]:
    totals.add_dropped(replay.dropped)
    for scans, sent in replay.chunks(work.chunk_rows):
        work.progress("Writing", scans.first_row, len(work.trace))
        totals.add(scans, sent)
        yield _SentChunk(scans, sent, scans.first_row)


def _truth(trace: Trace, scans: Scans, row_time: Floats, rows: Ints) -> pl.DataFrame:
    vehicle, state = scans.vehicle[rows], np.ascontiguousarray(scans.state.take(rows, axis=0).T)
    return pl.DataFrame(
        {
            "time": row_time[rows],
            "vehicle": trace.names.gather(vehicle),
            **dict(zip(TRUE_COLUMNS, state, strict=False)),
            "vehicle_index": vehicle,
        }
    )


def _batch(trace: Trace, names: tuple[str, ...], chunk: _SentChunk) -> Batch:
    scans, sent = chunk.scans, chunk.sent
    row_time = scans.row_time
    tables = {
        "messages": state_frame(row_time[sent.sender], sent.state, trace.geo).with_columns(**sent.public),
        "key": _truth(trace, scans, row_time, sent.sender).with_columns(**sent.private),
    }
    if "silent" in names:
        is_silent = np.ones(len(scans), np.bool_)
        is_silent[sent.sender] = is_silent[sent.waiting] = False
        tables["silent"] = _truth(trace, scans, row_time, np.flatnonzero(is_silent))
    if "waiting" in names:
        tables["waiting"] = _truth(trace, scans, row_time, sent.waiting)
    return Batch(tables, scans.first_row, chunk.first_message)


def _collected(batches: Iterable[Batch], names: Iterable[str]) -> dict[str, pl.DataFrame]:
    parts = list(batches)
    return {name: pl.concat(part.tables[name] for part in parts) for name in names}
