"""The replayed bundles as one recording in time order, from which a run is written."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats
from mixlane.releasing.kept_columns import KeptColumns
from mixlane.releasing.replaying import MESSAGE_COLUMNS, STATE, TRUE_STATE, Replayed
from mixlane.releasing.shuffling import Cut
from mixlane.releasing.trips import Survey
from mixlane.runs.derived_columns import derived_columns, derived_types
from mixlane.schemes.run_info import TimeKind
from mixlane.schemes.sending import Recorded, Sent
from mixlane.traffic.real_fixes import KEPT_ROLES
from mixlane.traffic.rows import Rows, count
from mixlane.traffic.site import Shelved
from mixlane.traffic.sorting import Sorted
from mixlane.traffic.table import Scans, cuts_after


def _chunk(rows: Rows, first: int, kept: KeptColumns, time_kind: TimeKind | None) -> tuple[Scans, Sent]:
    state, true = (np.column_stack([rows[name] for name in names]) for names in (STATE, TRUE_STATE))
    return Scans.from_rows(rows["time"], rows["vehicle_index"].astype(np.int32), true, first), Sent(
        state=state,
        sender=np.arange(len(state)),
        cost=None,
        nats=np.zeros(len(state)),
        public={
            "pseudonym": rows["pseudonym"].astype(np.int64),
            **kept.of(rows),
            **derived_columns(rows["time"], state, time_kind).to_dict(),
        },
        private={"true_time": rows["true_time"], "trip": rows["trip"].astype(np.int64)},
    )


def _chunks(
    messages: Sorted, first: int, shelved: Shelved[KeptColumns], time_kind: TimeKind | None
) -> Iterator[tuple[Scans, Sent]]:
    """Whole scans, at least one chunk."""
    kept, before = shelved.get(), first
    for rows in messages.blocks(whole=True):
        yield _chunk(rows, first, kept, time_kind)
        first += count(rows)
    if first == before:
        yield _chunk(dict.fromkeys((*MESSAGE_COLUMNS, *KEPT_ROLES), np.empty(0)), first, kept, time_kind)


@dataclass(frozen=True)
class ShuffledRecording(Recorded):
    survey: Survey
    made: Cut
    replayed: Replayed
    kept: KeptColumns
    time_kind: TimeKind | None = None
    """With one, the messages get the derived columns of a release."""

    @property
    def dropped(self) -> Floats:
        """Per vehicle, its true states that no piece covers."""
        rows, given = np.concatenate([own.rows for own in self.replayed.bundles]), self.survey.input_rows
        return (given - np.bincount(self.survey.census.vehicle, rows, len(given))).astype(np.float64)

    def facts(self) -> dict[str, Any]:
        kept = {name: values.dtype for name, values in self.kept.values.items()}
        columns = {"pseudonym": pl.Int64, **kept, **derived_types(self.time_kind)}
        return {
            "parameters": self.made.parameters(self.survey),
            "message_interval_s": self.survey.timing.published_step_s,
            "pieces": int(self.made.per_trip.sum()),
            "periods": list(self.made.clock.edges),
            "borders": self.replayed.borders,
            "dropped": self.made.dropped,
            **({"time_kind": self.time_kind} if self.time_kind else {}),
            "columns": {name: str(kind) for name, kind in columns.items()},
        }

    def parts(self, rows: int) -> list[Callable[[], Iterator[tuple[Scans, Sent]]]]:
        edges, per_period = (
            np.array([-np.inf, *self.made.clock.edges[1:], np.inf]),
            np.zeros(len(self.made.clock.edges), np.int64),
        )
        for bundle in self.replayed.bundles:
            per_period[bundle.periods[0]] += bundle.periods[1]
        before = np.append(0, per_period[: np.flatnonzero(per_period).max(initial=0) + 1].cumsum())
        messages, kept = (
            Sorted.joined(own.messages for own in self.replayed.bundles),
            self.replayed.shelf.put(self.kept),
        )
        return [
            partial(
                _chunks, messages.between(edges[first], edges[stop]), int(before[first]), kept, self.time_kind
            )
            for first, stop in pairwise(cuts_after(before, rows))
        ]
