"""From tables to inputs whose meaning is settled. A table is read again if its tracks make no sense."""

import contextlib
import os
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mixlane.errors import InputError, argument
from mixlane.io.file_sets import naming
from mixlane.io.infer import sense
from mixlane.io.infer.column_roles import MARK
from mixlane.io.infer.placement import Crs
from mixlane.io.infer.recording import RawRecording, record
from mixlane.io.infer.storing import Storage
from mixlane.io.infer.unit_inference import UnitInference
from mixlane.io.infer.vehicle_ids import what_ids_name
from mixlane.io.merging import Input
from mixlane.io.readers.recognition import with_known_layout
from mixlane.io.readers.sumo import read_network_location
from mixlane.io.schema.columns import POINT_X
from mixlane.io.schema.options import Options
from mixlane.io.schema.table import ReadingLog, Table
from mixlane.progress import Progress
from mixlane.traffic.row_counts import RowCounts
from mixlane.traffic.rows import Rows, repeats
from mixlane.traffic.site import Site

_Opener = Callable[[ReadingLog], contextlib.AbstractContextManager[list[Table]]]
_Recorder = Callable[[Options, ReadingLog], RawRecording]


class Interpreter:
    """Interprets one source after another under the same options."""

    def __init__(self, options: Options, site: Site, progress: Progress) -> None:
        self._options, self._storage = options, Storage(site, site.shelf(), progress)
        self._offset = (0.0, 0.0)
        self._chosen_crs = None if options.crs is None else Crs.named(options.crs)
        if options.network is not None:
            self._use_network(os.fspath(options.network))
        if self._chosen_crs and not self._chosen_crs.geographic and options.origin is not None:
            given = argument("network" if options.crs is None else "crs")
            raise InputError(
                f"{given} and {argument('origin')} both say where x and y lie. Give one of them."
            )
        self.crs = self._chosen_crs
        """The user's coordinate system, or else the first that an input declared and stays in."""

    def _use_network(self, path: str) -> None:
        with naming(path):
            self._offset, projection = read_network_location(path)
            if not (self._chosen_crs or projection):
                raise InputError(
                    f"the network names no projection. Add its coordinate system with {argument('crs')}, "
                    f"or place it with {argument('origin')} alone."
                )
            self._chosen_crs = self._chosen_crs or Crs.named(projection, "its projParameter")

    def inputs(self, open_tables: _Opener, place: str, label: str) -> Iterator[Input]:
        """Yield one input for most sources, and one per sheet for a workbook."""
        with open_tables(log := ReadingLog()) as tables:
            for number, table in enumerate(tables):

                def record_again(options: Options, log: ReadingLog, number: int = number) -> RawRecording:
                    with open_tables(log) as again:
                        storage = self._storage
                        if options.marks:  # these rows are soon let go
                            storage = storage._replace(shelf=storage.site.shelf())
                        return record(with_known_layout(again[number], options, log), options, storage, log)

                with naming(f"sheet {table.part!r}") if table.part else contextlib.nullcontext():
                    yield self._interpret(table, record_again, log, place, label)
                log = ReadingLog(file_number=log.file_number)

    def _interpret(self, table: Table, again: _Recorder, log: ReadingLog, place: str, label: str) -> Input:
        part, options = table.part, self._options
        table = with_known_layout(table, options, log)
        crs, leave_grid = self._chosen_crs, False
        if crs is None and table.crs is not None:
            crs = replace(Crs.named(table.crs, "its coordinate system"), starts_far_away=False, area=None)
            leave_grid = options.origin is not None or self.crs not in (None, crs)
        recording = record(table, options, self._storage, log)
        if recording.month_first:
            options, log = replace(options, month_first=True), ReadingLog()
            recording = again(options, log)
        sample = recording.sample()
        checks_sense = recording.dialect.generic and not options.trust_input
        if checks_sense and (ids := _ids_that_make_sense(recording, sample, options, again, log)):
            note, log = log.notes[-1], ReadingLog()
            options = replace(options, columns=options.columns | {"vehicle": ids})
            recording = again(options, log)
            sample = recording.sample()
            log.note(note)
        inference = UnitInference(recording, sample, options, crs, self._offset, leave_grid=leave_grid)
        roles, sample = inference.column_roles, inference.converted(whole=True)
        if not roles.degrees:
            self.crs = self.crs or crs
        spare = [column.name for column in recording.spare]
        if checks_sense and sense.may_be_overlaid(sample, spare, len(recording), degrees=roles.degrees):
            marked = again(replace(options, marks=True), ReadingLog()).sample()
            marks = {name for name in marked if name.startswith(MARK)}
            marked = replace(roles, roles=roles.roles | marks).convert(marked, RowCounts())
            if name := sense.mark_that_parts_recordings(marked, degrees=roles.degrees):
                log.note(
                    f"Vehicles pass through each other, and those that do differ in {name!r}. If that names "
                    "separate days or runs, strangers seem to be neighbours and the bits are overstated. "
                    f"To put each on a day of its own, give --columns date={name}."
                )
        if checks_sense and _trips_start_together(recording, sample):
            log.note(
                "Every trip starts at time 0. If each has its own clock, strangers seem to be neighbours "
                "and the bits are overstated. Name the column of the trips' starts with --columns date=NAME."
            )
        return Input(place, label, part, recording, roles, sample, log)


def _ids_that_make_sense(
    recording: RawRecording, sample: Rows, options: Options, again: _Recorder, log: ReadingLog
) -> str | None:
    """If ids leap back and forth, say so. Return the columns to use in their place, unless the user chose."""
    unit = recording.units.get("position")
    scale, degrees = unit.scale if unit else 1.0, bool(unit and unit.is_degrees)
    if not unit and recording.columns["x"].name == POINT_X:
        degrees = bool(
            max(np.abs(sample["x"]).max(), np.abs(sample["y"]).max()) <= 180 and np.ptp(sample["x"]) < 1
        )
    if not len(sense.shared_ids(sample, scale, degrees=degrees)):
        return None
    marked = again(replace(options, marks=True), ReadingLog()).sample() if recording.spare else sample
    if not (name := sense.mark_that_parts_ids(marked, scale, degrees=degrees)):
        log.note(
            "Some tracks jump back and forth, as if several vehicles or days shared an id. Name what tells "
            "them apart with --columns vehicle=NAME+NAME or --columns date=NAME."
        )
        return None
    own = [
        column.word
        for role, column in recording.columns.items()
        if role == "vehicle" or role.startswith("id part")
    ]
    ids = "+".join([name, *reversed(own)])
    days = f"If it names separate days or runs, give --columns date={name}."
    if "vehicle" in options.columns:
        log.note(
            f"Tracks jump back and forth, and {name!r} would part them: give --columns vehicle={ids}. {days}"
        )
        return None
    log.note(f"Some ids are in several places at once, so {name!r} was made part of the id. {days}")
    return ids


def _trips_start_together(recording: RawRecording, sample: Rows) -> bool:
    ids = recording.columns.get("trip") or recording.columns.get("vehicle")
    own_clocks = (ids and what_ids_name(ids) == "trips") or "elapsed" in recording.columns["time"].name
    first = sample["time"][~repeats(sample, "vehicle")]
    return bool(own_clocks and recording.span[0] == 0 and len(first) > 1 and not first.any())
