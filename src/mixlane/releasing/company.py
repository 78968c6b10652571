"""The rules that look beyond one bundle: a piece needs company in its period, and a path that others take."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mixlane._numeric.compiled import Bools, Ints
from mixlane.releasing import reasons
from mixlane.releasing.census import Census, Tally, among
from mixlane.releasing.selection import NOWHERE, Spans
from mixlane.traffic.rows import join
from mixlane.traffic.site import SECTION_ROWS, Shelved
from mixlane.traffic.sorting import Sorted

_Pieces = dict[str, Ints]


class Candidates(NamedTuple):
    """The pieces of one bundle that its own rules have left."""

    spans: Shelved[Spans]
    by_period: Sorted
    """Per piece: its ``period``, ``bundle``, ``number`` in that, ``trip`` in the survey and ``rows``, and
    its ``path`` and the places of its ``start`` and ``end``, each of which may be NOWHERE."""
    per_trip: Ints
    paths: Tally
    dropped: Counter[str]


class Company:
    """Drops pieces until each has company in its period at both its places.

    An end that is NOWHERE needs none. A trip of one piece goes too, since anyone would follow it. Only a few
    periods are in memory at a time.
    """

    def __init__(self, bundles: Sequence[Candidates], census: Census, least_vehicles: int) -> None:
        self._census, self._least = census, least_vehicles
        self._sections = Sorted.joined(own.by_period for own in bundles).sections(SECTION_ROWS)
        self._firsts = np.cumsum([0, *(own.per_trip.sum() for own in bundles)])
        self._kept = np.ones(self._firsts[-1], np.bool_)
        self.per_trip: Ints = np.concatenate([own.per_trip for own in bundles])
        """The pieces that are left."""
        self.dropped = sum((own.dropped for own in bundles), Counter[str]())

        common = Tally.sum(own.paths for own in bundles).common
        for pieces in self._left():
            self._drop(
                pieces, (pieces["path"] != NOWHERE) & ~among(common, pieces["path"]), reasons.RARE_PATH
            )
        self._was_single = self.per_trip == 1
        for pieces in self._left():
            self._settle(pieces)
        while (self.per_trip == 1).any():  # a trip has lost its pieces in other periods
            for pieces in self._left():
                if (self.per_trip[pieces["trip"]] == 1).any():
                    self._settle(pieces)

    def kept(self, bundle: int) -> Bools:
        """Per candidate of a bundle, whether it is left."""
        return self._kept[self._firsts[bundle] : self._firsts[bundle + 1]]

    def _left(self) -> Iterator[_Pieces]:
        for section in self._sections:
            if blocks := list(section.blocks()):
                pieces = {name: values.astype(np.int64) for name, values in join(blocks).items()}
                pieces["number"] += self._firsts[pieces["bundle"]]
                yield _taken(pieces, self._kept[pieces["number"]])

    def _drop(self, pieces: _Pieces, which: Bools, reason: str) -> _Pieces:
        self._kept[pieces["number"][which]] = False
        np.subtract.at(self.per_trip, pieces["trip"][which], 1)
        self.dropped[reason] += int(pieces["rows"][which].sum())
        return _taken(pieces, ~which)

    def _settle(self, pieces: _Pieces) -> None:
        for side in ("start", "end"):
            place = np.unique(pieces[side], return_inverse=True)[1]
            pieces[f"{side}_group"] = place * (pieces["period"].max(initial=0) + 1) + pieces["period"]
        before = -1
        while before != (before := len(pieces["trip"])):
            alone = (
                (self._census.company(pieces[f"{side}_group"], pieces["trip"]) < self._least)
                & (pieces[side] != NOWHERE)
                for side in ("start", "end")
            )
            pieces = self._drop(pieces, np.logical_or(*alone), reasons.ALONE)
            pieces = self._drop(pieces, self._was_single[pieces["trip"]], reasons.SINGLE_PIECE)
            # What is left of a trip that lost its other pieces for want of company is lost for that reason.
            pieces = self._drop(pieces, self.per_trip[pieces["trip"]] == 1, reasons.ALONE)


def _taken(pieces: _Pieces, which: Bools) -> _Pieces:
    return {name: values[which] for name, values in pieces.items()}
