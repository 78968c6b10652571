"""A run as the attackers take it when they have ruled out the vehicles that are no members."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from mixlane._numeric.compiled import Bools, Floats
from mixlane.metrics.leaks.identifiers import IdentifierTest
from mixlane.runs.adoption import MEMBER, rows_of
from mixlane.schemes.run_info import RunInfo
from mixlane.traffic.observations import GroundTruth, observe

_STATION_BITS = 32
"""The part of a pseudonym that a CAM's station id keeps."""


def _member_rows(batch: GroundTruth) -> Bools:
    kept = np.zeros(len(batch.truth), np.bool_)
    kept[batch.sender] = batch.key[MEMBER].to_numpy() != 0
    return kept


class Members:
    """Narrows a run's batches, which it must get in order, to the members. At full adoption it keeps all."""

    def __init__(self, info: RunInfo) -> None:
        self._whole, self._rows = info, 0
        self._partial = info.adoption is not None
        self.info = replace(info, messages=info.member_messages or 0, columns={}) if self._partial else info
        """Describes the members' messages as a run of their own."""
        self._names = IdentifierTest("members' pseudonym", _STATION_BITS, info.vehicles, lasting=False)

    def of(self, batch: GroundTruth) -> GroundTruth | None:
        """The members' part of the next batch, without their pseudonyms. None if it has no member."""
        if not self._partial:
            return batch
        rows = _member_rows(batch)
        if not rows.any():
            return None
        own, truth = batch.only(rows[batch.sender]), rows_of(batch.truth, rows, self._rows)
        self._rows += len(truth)
        if "pseudonym" in own.messages and own.messages["pseudonym"].dtype.is_integer():
            names = own.messages["pseudonym"].fill_null(0).to_numpy().astype(np.int64) % (1 << _STATION_BITS)
            self._names.add(names, batch.truth.vehicle[own.sender])
        messages, sender = own.messages.drop("pseudonym", strict=False), (np.cumsum(rows) - 1)[own.sender]
        heard = observe(messages, truth.time, truth.starts)
        return GroundTruth(messages, heard, truth, sender, own.marked, own.key)

    def batches(self, batches: Iterable[GroundTruth]) -> Iterator[GroundTruth]:
        """A pass of its own over the members' parts."""
        return filter(None, map(Members(self._whole).of, batches))

    def with_others(self, batch: GroundTruth, exact: Floats | None) -> Floats | None:
        """All that must have been sent in ``batch``, given the ``exact`` states of its members."""
        if not self._partial:
            return exact
        states = batch.truth.state.copy()
        if exact is not None:
            states[_member_rows(batch)] = exact
        return states

    def giveaways(self) -> list[str]:
        """Findings that void the bits: a member's pseudonym must say nothing of its sender."""
        return self._names.giveaways()

    def facts(self) -> dict[str, float | None]:
        """The entries that an audit's result has only at partial adoption."""
        names = ("adoption", "members", "member_messages") if self._partial else ()
        return {name: getattr(self._whole, name) for name in names}
