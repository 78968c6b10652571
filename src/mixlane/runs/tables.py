"""From what a scheme sends to a run's long tables, in memory or in a folder."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats, Ints
from mixlane._numeric.randomness import Randomness
from mixlane.pools import OrderedPool
from mixlane.results import RunSummary
from mixlane.runs import parts
from mixlane.runs.folder import TRUE_COLUMNS, Batch, FolderWriter
from mixlane.runs.totals import VehicleSums, VehicleTotals
from mixlane.schemes.sending import Recorded, Sender, Sent, Work
from mixlane.schemes.settings import PARTS
from mixlane.traffic.geo import Georeference
from mixlane.traffic.rows import ahead
from mixlane.traffic.site import Shelved, Site
from mixlane.traffic.table import Scans, state_frame

_Part = Callable[[], Iterator[tuple[Scans, Sent]]]


class _SentChunk(NamedTuple):
    scans: Scans
    sent: Sent
    first_message: int = 0


def _truth(vehicles: pl.Series, scans: Scans, row_time: Floats, rows: Ints) -> pl.DataFrame:
    vehicle, state = scans.vehicle[rows], np.ascontiguousarray(scans.state.take(rows, axis=0).T)
    return pl.DataFrame(
        {
            "time": row_time[rows],
            "vehicle": vehicles.gather(vehicle),
            **dict(zip(TRUE_COLUMNS, state, strict=False)),
            "vehicle_index": vehicle,
        }
    )


def _batch(vehicles: pl.Series, geo: Georeference | None, names: tuple[str, ...], chunk: _SentChunk) -> Batch:
    scans, sent = chunk.scans, chunk.sent
    row_time = scans.row_time
    tables = {
        "messages": state_frame(row_time[sent.sender], sent.state, geo).with_columns(**sent.public),
        "key": _truth(vehicles, scans, row_time, sent.sender).with_columns(**sent.private),
    }
    if "silent" in names:
        is_silent = np.ones(len(scans), np.bool_)
        is_silent[sent.sender] = is_silent[sent.waiting] = False
        tables["silent"] = _truth(vehicles, scans, row_time, np.flatnonzero(is_silent))
    if "waiting" in names:
        tables["waiting"] = _truth(vehicles, scans, row_time, sent.waiting)
    return Batch(tables, scans.first_row, chunk.first_message)


def _sent(
    sender: Sender, randomness: Randomness, chunks: Callable[[], Iterable[Scans]]
) -> Iterator[tuple[Scans, Sent]]:
    return ((scans, sender.send(scans, randomness)) for scans in chunks())


@dataclass(frozen=True)
class _PartWriter:
    """The task that makes and writes one part."""

    folder: Path
    shared: Path | None
    vehicles: Shelved[pl.Series]
    geo: Georeference | None
    names: tuple[str, ...]
    tau: float

    def __call__(self, numbered: tuple[int, _Part]) -> tuple[Ints, Floats]:
        (number, part), vehicles = numbered, self.vehicles.get()
        sums = VehicleSums(len(vehicles), self.tau)

        def tables() -> Iterator[parts.Tables]:
            for scans, sent in part():
                sums.add(scans, sent)
                yield _batch(vehicles, self.geo, self.names, _SentChunk(scans, sent)).tables

        parts.write_part(self.folder, number, tables(), self.shared)
        return sums.present()


@dataclass(frozen=True)
class TableMaker:
    """Takes a scheme through the trace once, and adds all that it sends to the ``totals``."""

    work: Work
    source: Sender | Recorded
    randomness: Randomness
    totals: VehicleTotals
    names: tuple[str, ...]
    """Of the long tables."""
    local: OrderedPool

    def __post_init__(self) -> None:
        if isinstance(self.source, Recorded):
            self.totals.add_dropped(self.source.dropped)

    def _sent_chunks(self) -> Iterator[tuple[Scans, Sent]]:
        work, source = self.work, self.source
        if isinstance(source, Recorded):
            for scans, sent in ahead(chunk for part in self._parts() for chunk in part()):
                work.progress("Writing", scans.first_row, len(work.trace))
                yield scans, sent
            return
        in_flight: deque[Scans] = deque()

        def chunks() -> Iterator[Scans]:
            for scans in work.chunks("Obfuscating"):
                in_flight.append(scans)
                yield scans

        send = partial(source.send, randomness=self.randomness)
        for sent in map(send, chunks()) if source.sequential else work.map_chunks(send, chunks()):
            yield in_flight.popleft(), sent

    def _batches(self) -> Iterator[Batch]:
        def counted() -> Iterator[_SentChunk]:
            messages = 0
            for scans, sent in self._sent_chunks():
                self.totals.add(scans, sent)
                yield _SentChunk(scans, sent, messages)
                messages += len(sent.sender)

        trace = self.work.trace
        return self.local.map(partial(_batch, trace.names, trace.geo, self.names), counted())

    def _parts(self) -> list[_Part]:
        """The parts that tasks can make by themselves. There are none if a scan depends on those before."""
        if isinstance(self.source, Recorded):
            return self.source.parts(parts.PART_MESSAGES)
        if self.source.sequential or self.names[2:]:  # the cuts must count messages, and not true states
            return []
        return [partial(_sent, self.source, self.randomness, chunks) for chunks in self.work.sections()]

    def in_memory(self) -> parts.Tables:
        batches = list(self._batches())
        return {name: pl.concat(batch.tables[name] for batch in batches) for name in self.names}

    def into_folder(self, folder: Path, format: str) -> RunSummary:
        """Write the whole run into an empty folder."""
        trace, totals = self.work.trace, self.totals
        writer = FolderWriter(folder, format, trace.geo, self.randomness)
        if format == PARTS and (own := self._parts()):
            site = trace.site if trace.site.shared else Site(self.local.map)
            vehicles = site.shelf().put(trace.names)
            writer.prepare_parts(self.names)
            task = _PartWriter(folder, site.shared, vehicles, trace.geo, self.names, totals.tau)
            for sums in site.map(task, list(enumerate(own)), "Writing", self.work.progress):
                totals.add_part(*sums)
        else:
            writer.write_tables(self._batches(), self.names, self.local)
        return writer.write_summary(totals.summary(self.source.facts()), totals.vehicles())
