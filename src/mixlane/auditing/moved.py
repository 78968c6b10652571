"""The audit of a run whose pieces were moved in time, as those of a release are."""

from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats
from mixlane.attacks.base import Tracker
from mixlane.attacks.custom import checked_tracks, is_users_own
from mixlane.auditing.contest import knowledge_of
from mixlane.auditing.moved_attack import MovedAttack, MovedResult
from mixlane.auditing.moved_pieces import Described, PieceDescriber
from mixlane.metrics.entropy import Eavesdropper
from mixlane.metrics.leaks.check import LeakCheck
from mixlane.metrics.leaks.findings import Findings
from mixlane.metrics.leaks.folder import check_folder
from mixlane.progress import Progress, silent
from mixlane.runs.ground_truth import read_ground_truth
from mixlane.runs.run import Run, parts_of
from mixlane.traffic.rows import ahead
from mixlane.traffic.site import Shelf, Site


class MovedAudit(NamedTuple):
    leaks: Findings
    attack: MovedResult


def _truth_of(messages: pl.DataFrame, key: pl.DataFrame) -> dict[str, Floats]:
    """What :meth:`PieceDescriber.add` takes as the truth."""
    columns = {"trip": "trip", "vehicle": "vehicle_index", "time": "true_time", "x": "true_x", "y": "true_y"}
    name = messages.get_column("pseudonym", default=None)
    numbers = name.cast(pl.Float64).fill_null(0.0) if name is not None and name.dtype.is_integer() else None
    truth = {role: key[column].cast(pl.Float64).to_numpy(writable=True) for role, column in columns.items()}
    return truth | {"pseudonym": np.zeros(len(key)) if numbers is None else numbers.to_numpy()}


def _read(shelf: Shelf, progress: Progress, run: Run) -> tuple[Findings, list[Described]]:
    """Check one part for leaks, and describe its pieces."""
    leak_check, eavesdropper = LeakCheck(run), Eavesdropper(run.info)
    describer = PieceDescriber(knowledge_of(run.info), shelf)
    for batch in ahead(read_ground_truth(run)):
        progress("Auditing", batch.truth.first_row, run.info.messages)
        eavesdropper.add(batch)
        leak_check.add(batch, None)
        describer.add(batch.heard, _truth_of(batch.messages, batch.key))
    leaks = leak_check.result()
    return Findings(eavesdropper.result(leaks.mismatches)["mismatches"], leaks.notes), describer.tables()


def audit_moved(
    run: Run, trackers: dict[str, Tracker], site: Site, progress: Progress, told_share: float = 0.0
) -> MovedAudit:
    """Read each part in a task, and attack all pieces. A user's own tracker gets all messages at once."""
    own = {name: tracker for name, tracker in trackers.items() if is_users_own(tracker)}
    parts, shelf = [run] if own else parts_of(run), site.shelf()
    if parts[1:] or site.shared:
        read = list(site.map(partial(_read, shelf, silent), parts, "Auditing", progress))
    else:
        read = [_read(shelf, progress, parts[0])]
    leaks = check_folder(run)
    for found, _ in read:
        leaks.extend(found)
    tracks = {name: np.arange(0) for name in own}
    if own and run.info.messages:
        messages = pl.concat(batch.messages for batch in read_ground_truth(run))
        tracks = {name: checked_tracks(tracker, messages) for name, tracker in own.items()}
    attack = MovedAttack(knowledge_of(run.info), trackers, tracks, told_share=told_share)
    result = attack.on([table for _, tables in read for table in tables], site, progress)
    shelf.discard()
    return MovedAudit(leaks, result)
