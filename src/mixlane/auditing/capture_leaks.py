"""The fields of a capture's CAMs that help an eavesdropper to recognise vehicles."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import pdtrc

from mixlane._numeric.compiled import Floats
from mixlane.auditing.cam_store import UNKNOWN_CERTIFICATE, CamStore, sorted_by
from mixlane.results import Leak

_FALSE_ALARM = 1e-4
_SAME_MOMENT_S = 0.06
_INTERLEAVED_SHARE = 0.1
"""Several vehicles send if this share of CAMs comes at once after, or in between, another station's."""


class Identifier(NamedTuple):
    column: str
    words: str
    choices: float
    """How many values a fresh one is drawn from."""


IDENTIFIERS = {
    "station_id": Identifier("station", "station id", 2.0**32),
    "mac_address": Identifier("mac", "MAC address", 2.0**46),
    "geonetworking_address": Identifier("gn_address", "GeoNetworking address", 2.0**46),
    "ip_address": Identifier("ip_address", "IP address", 2.0**32),
    "udp_source_port": Identifier("udp_port", "UDP source port", 2.0**14),
    "certificate": Identifier("certificate", "certificate", 2.0**64),
}


def known(column: str) -> pl.Expr:
    """Whether a CAM has a value of this identifier."""
    return pl.col(column) != UNKNOWN_CERTIFICATE if column == "certificate" else pl.col(column).is_not_null()


def _spans(blocks: Iterable[pl.DataFrame], column: str) -> Iterator[pl.DataFrame]:
    """Per value, its number of CAMs and its first and last time and row. Each value occurs once."""
    held: list[pl.DataFrame] = []
    for block in sorted_by(blocks, column, "row"):
        single = block.select(column, "row", cams=pl.lit(1, pl.Int64), first="time", last="time")
        spans = (
            pl.concat([*held, single])
            .group_by(column, maintain_order=True)
            .agg(pl.col("row", "first").min(), pl.col("cams").sum(), pl.col("last").max())
            .select(single.columns)
        )
        yield spans.head(len(spans) - 1)
        held = [spans.tail(1)]  # it may go on in the next block
    yield from held


@dataclass
class _Recurrence:
    """How the values of one identifier recur. A value *lasts* if fresh random ones would not recur so."""

    cams: int
    least_lasting: int
    values: int = 0
    lasting_cams: int = 0
    longest: tuple[float, int] = (0.0, 0)
    """The seconds and the CAMs of the value that lasts longest."""

    def add(self, spans: pl.DataFrame) -> pl.DataFrame:
        """Count these values, and return the spans of those that last."""
        lasting = spans.filter(pl.col("cams") >= self.least_lasting)
        self.values += len(spans)
        self.lasting_cams += int(lasting["cams"].sum())
        ranked = lasting.select(seconds=pl.col("last") - pl.col("first"), cams="cams").sort("seconds", "cams")
        self.longest = max([self.longest, *ranked.tail(1).rows()])
        return lasting

    @property
    def stay(self) -> str:
        return f"stays the same for up to {self.longest[0]:,.1f} s ({self.longest[1]:,} CAMs)"


def _leak(field: str, cams: int, detail: str) -> Leak:
    return {"field": field, "cams": int(cams), "detail": detail}


class CaptureLeaks:
    """Finds the fields that mark a capture's vehicles. Memory grows only with the stations that last."""

    def __init__(self, store: CamStore) -> None:
        self._store = store
        self.signed_cams = sum(block["certificate"].count() for block in store.blocks("certificate"))
        self._stations = self._new_recurrence(IDENTIFIERS["station_id"])
        lasting = [self._stations.add(spans) for spans in self._spans("station")]
        self.stations = self._stations.values
        self.lasting_stations: Floats = pl.concat(lasting)["station"].to_numpy()
        self._several_send: bool | None = None

    def _new_recurrence(self, identifier: Identifier) -> _Recurrence:
        column, _, choices = identifier
        cams, least = sum(len(block.filter(known(column))) for block in self._store.blocks(column)), 2
        while choices * pdtrc(least - 1, cams / choices) > _FALSE_ALARM:
            least += 1
        return _Recurrence(cams, least)

    def _spans(self, column: str) -> Iterator[pl.DataFrame]:
        return _spans(
            (cams.filter(known(column)) for cams in self._store.blocks(column, "row", "time")), column
        )

    def _recurrence(self, identifier: Identifier) -> _Recurrence:
        if identifier.column == "station":
            return self._stations
        recurrence = self._new_recurrence(identifier)
        for spans in self._spans(identifier.column):
            recurrence.add(spans)
        return recurrence

    def _changes_of_sender(self) -> Iterator[pl.DataFrame]:
        """Each CAM of another station than the one before, and whether it came at once after that."""
        before: list[pl.DataFrame] = []
        for block in self._store.blocks("station", "row", "time"):
            cams = pl.concat([*before, block]).with_columns(
                at_once=pl.col("time").diff() < _SAME_MOMENT_S, changed=pl.col("station").diff() != 0
            )
            yield cams.slice(len(before)).filter(pl.col("changed").fill_null(True))
            before = [block.tail(1)]

    def _interleaved_cams(self) -> int:
        count, last_station = 0, np.nan
        for block in sorted_by(self._changes_of_sender(), "station", "row"):
            station = block["station"].to_numpy()
            returned = np.diff(station, prepend=last_station) == 0
            count += int((returned | (block["at_once"].to_numpy() == 1)).sum())
            last_station = station[-1]
        return count

    def _common_to_all(self) -> bool:
        """Whether several vehicles send a value that every CAM has, as they do behind one gateway."""
        if self._several_send is None:
            steps = self._store.cams - 1
            self._several_send = steps > 0 and self._interleaved_cams() / steps >= _INTERLEAVED_SHARE
        return self._several_send

    def _identifier_leaks(self) -> Iterator[Leak]:
        for field, identifier in IDENTIFIERS.items():
            found = self._recurrence(identifier)
            if found.values == 1 and found.cams == self._store.cams and self._common_to_all():
                continue
            if field == "certificate" and self.signed_cams:
                stay = found.stay if found.lasting_cams else "links all the CAMs that it signs"
                yield _leak(field, self.signed_cams, f"The signature names its certificate, which {stay}.")
            elif found.lasting_cams:
                yield _leak(field, found.lasting_cams, f"The {identifier.words} {found.stay}.")

    def _counts(self, *columns: str) -> Counter[tuple[float | None, ...]]:
        """The CAMs per value, for fields of a few bits."""
        counts: Counter[tuple[float | None, ...]] = Counter()
        for block in self._store.blocks(*columns):
            counts.update({row[:-1]: row[-1] for row in block.group_by(columns).len().rows()})
        return counts

    def _content_leaks(self) -> Iterator[Leak]:
        sizes = self._counts("length", "width")
        all_alike = len(sizes) == 1
        del sizes[None, None]
        if sizes and not (all_alike and self._common_to_all()):
            detail = f"Length and width outlast every change of id. Different sizes seen: {len(sizes):,}."
            yield _leak("vehicle_size", sizes.total(), detail)
        types = self._counts("station_type")
        if len(types) > 1:
            detail = f"{len(types)} types of vehicle are declared, and the rarer ones stand out."
            yield _leak("station_type", types.total() - max(types.values()), detail)
        paths = {int(points): cams for (points,), cams in self._counts("path_points").items() if points}
        if paths:
            detail = f"CAMs list up to {max(paths)} earlier positions, which tie them to earlier CAMs."
            yield _leak("path_history", sum(paths.values()), detail)

    def leaks(self) -> list[Leak]:
        return [*self._identifier_leaks(), *self._content_leaks()]
