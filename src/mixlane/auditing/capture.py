"""What gives vehicles away in a capture of CAMs, judged with no ground truth."""

import os
from collections.abc import Iterator
from typing import cast

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats
from mixlane.attacks.capture_changes import MARKS, ChangeLinker, Stations
from mixlane.attacks.learned.rehearsal import LEAST_CUTS
from mixlane.auditing.cam_store import CamStore, sorted_by
from mixlane.auditing.capture_leaks import IDENTIFIERS, CaptureLeaks, known
from mixlane.auditing.listeners import Coverage, Listening
from mixlane.errors import InputError
from mixlane.progress import Progress, silent
from mixlane.results import FORMAT_VERSION, CaptureAudit
from mixlane.schemes.places import PlaceTable
from mixlane.traffic.geo import Georeference

_LISTED_CHANGES = 1000
_MOTION = ("time", "station", "lat", "lon", "speed", "heading", *MARKS)
_STAGES = 3
_NOTABLE_SHARE = 0.1


def _local_frame(store: CamStore) -> Georeference:
    """Choose a frame in metres, centred on a middle CAM of the first block that has positions."""
    for block in store.blocks("lat", "lon"):
        placed = block.filter(pl.col("lat").abs() <= 90.0, pl.col("lon").abs() <= 180.0)
        if len(placed):
            return Georeference.around(*placed.sort("lat").row(len(placed) // 2))
    return Georeference.around(0.0, 0.0)


class _HeardCams:
    """The CAMs that the eavesdropper hears. A CAM's own position stands for its sender's true one."""

    def __init__(self, store: CamStore, listening: Listening | None) -> None:
        self._store, self.geo = store, _local_frame(store)
        self.coverage: Coverage | None = listening.coverage(self._traffic, self.geo) if listening else None

    def _positions(self, cams: pl.DataFrame) -> Floats:
        return np.column_stack(self.geo.to_xy(cams["lat"].to_numpy(), cams["lon"].to_numpy()))

    def _traffic(self) -> Iterator[Floats]:
        for positions in map(self._positions, self._store.blocks("lat", "lon")):
            yield positions[np.isfinite(positions).all(axis=1)]

    def heard(self, *columns: str) -> Iterator[pl.DataFrame]:
        if self.coverage is None:
            yield from self._store.blocks(*columns)
            return
        for cams in self._store.blocks(*columns, "row", "lat", "lon"):
            heard = self.coverage.reception(self._positions(cams), int(cams["row"][0])).heard
            yield cams.filter(heard).select(columns)


def _linked(reception: _HeardCams, lasting: Floats, leaking: set[str]) -> ChangeLinker:
    def cams(*columns: str) -> Iterator[pl.DataFrame]:
        for block in reception.heard(*columns) if len(lasting) else ():
            yield block.filter(np.isin(block["station"].to_numpy(), lasting))

    linker = ChangeLinker(Stations.of(cams(*_MOTION), _MOTION))
    for field, (column, _, _) in IDENTIFIERS.items():
        if field in leaking - {"station_id"}:
            named = (block.filter(known(column)) for block in cams(column, "row", "station", "time"))
            linker.link_by_identifier(field, sorted_by(named, column, "row"), column)
    linker.link_by_motion(cams(*_MOTION), reception.geo)
    return linker


def audit_capture(
    path: str | os.PathLike[str], listening: Listening | None = None, progress: Progress = silent
) -> CaptureAudit:
    """Find the stations in a capture, the fields that mark them, and the changes of id that can be linked.

    No leak means that none of the fields checked marks a vehicle. Positions can still be followed.
    """
    if listening and isinstance(places := listening.listeners, PlaceTable) and places.degrees is None:
        raise InputError(f"{places.source} gives x,y, but a capture has no frame in metres. Give lat,lon.")
    progress("Reading the capture", 0, _STAGES)
    store = CamStore(path)
    progress("Looking for leaks", 1, _STAGES)
    found = CaptureLeaks(store)
    leaks = found.leaks()
    progress("Linking changes of id", 2, _STAGES)
    reception = _HeardCams(store, listening)
    linker = _linked(reception, found.lasting_stations, {leak["field"] for leak in leaks})
    changes, learned = linker.changes(), linker.learned
    notes = []
    if learned is None:
        notes.append(
            f"The learned tracker was left out: it needs {LEAST_CUTS} station ids that each last a few "
            "seconds to train on. An attacker with data of its own may link more."
        )
    elif learned.unjudged > _NOTABLE_SHARE * len(found.lasting_stations):
        notes.append(
            f"The figures for changes of id are too low. They leave out {learned.unjudged:,} possible "
            "changes unlike any that the tracker could train on, as when vehicles fall silent while they "
            "brake. An attacker with data of its own may link most of them."
        )
    result = {
        "format_version": FORMAT_VERSION,
        "cams": store.cams,
        "stations": found.stations,
        "lasting_stations": len(found.lasting_stations),
        "duration_s": round(store.duration_s, 3),
        "signed_cams": found.signed_cams,
        "leaks": leaks,
        "linked_pseudonym_changes": len(changes),
        "linkable_changes_estimate": linker.estimate(),
        "unjudged_changes": learned.unjudged if learned else None,
        "artificial_changes": learned.cuts if learned else None,
        "artificial_changes_linked": learned.cuts_rejoined if learned else None,
        "pseudonym_changes": changes[:_LISTED_CHANGES],
        "skipped": dict(store.skipped.most_common()),
        "notes": notes,
    }
    if reception.coverage:
        heard_share = sum(map(len, reception.heard("time"))) / store.cams
        result |= reception.coverage.result(heard_share)
        notes += reception.coverage.notes(heard_share)
    return cast(CaptureAudit, result)
