"""Mix zones: circles in which vehicles are silent, and which they leave under new pseudonyms."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mixlane._numeric.compiled import Floats, Ints, kernel
from mixlane.errors import InputError, number
from mixlane.schemes.crossings import busiest_crossings
from mixlane.schemes.frames import FrameSender
from mixlane.schemes.places import PlaceTable, read_places
from mixlane.schemes.rules import CHANGE, KEEP, SILENT, PseudonymRule, Records, Rows
from mixlane.schemes.sending import Sender, Work
from mixlane.schemes.settings import MOST_METRES
from mixlane.traffic.geo import Georeference
from mixlane.traffic.neighbours import fill_grid, look_around, new_grid

_RECORD = np.dtype([("inside", np.bool_)])


@kernel
def _decide(rows: Rows, records: Records, zones: Floats, widest: float) -> Ints:
    actions, grid = np.full(len(rows.time), KEEP), new_grid(len(zones))
    mask = fill_grid(grid, zones, 0, len(zones), widest)
    for row in range(len(rows.time)):
        own, x, y, inside = records[rows.vehicle[row]], rows.state[row, 0], rows.state[row, 1], False
        for i in range(look_around(grid, mask, zones, x, y, widest)):
            zone = grid.found[i]
            inside |= (x - zones[zone, 0]) ** 2 + (y - zones[zone, 1]) ** 2 <= zones[zone, 2] ** 2
        actions[row] = SILENT if inside else CHANGE if own.inside else KEEP
        own.inside = inside
    return actions


@dataclass(frozen=True, kw_only=True)
class MixZones(PseudonymRule):
    """Silent within 150 m of the six busiest crossings, with a new pseudonym on leaving.

    Source: the mix zones of PREXT (Emara, IEEE VNC 2016), with the settings of its demo. PREXT's vehicles
    encrypt their messages in a zone, which an eavesdropper cannot tell from silence.

    ``zones`` takes the place of the crossings: a CSV file, or a list of ``[x, y]`` or ``[x, y, radius]``.
    """

    name = "mix-zones"
    record = _RECORD

    count: int = 6
    radius_m: float = 150.0
    zones: str | os.PathLike[str] | Sequence[Sequence[float]] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.zones, str | os.PathLike):
            object.__setattr__(self, "zones", os.fspath(self.zones))
            self._radii(read_places(self.zones, "zone"))  # refuse a bad file before a long trace is read
        elif self.zones is not None:
            object.__setattr__(self, "zones", self._checked(self.zones))
        object.__setattr__(self, "chunked", self.zones is not None)  # finding crossings takes the whole trace

    def _checked(self, zones: Any) -> tuple[tuple[float, float, float], ...]:
        name, lists = f"The parameter zones of {self.name}", (list, tuple, np.ndarray)
        if not (isinstance(zones, lists) and all(isinstance(z, lists) and len(z) in (2, 3) for z in zones)):
            raise InputError(f"{name} is {zones!r}. Give a CSV file, or a list such as [[0,0],[400,80,50]].")
        return tuple(
            (
                number(f"{name}: x", zone[0], -MOST_METRES, MOST_METRES),
                number(f"{name}: y", zone[1], -MOST_METRES, MOST_METRES),
                number(f"{name}: a radius", (*zone, self.radius_m)[2], 0.0, MOST_METRES, above=True),
            )
            for zone in zones
        )

    def _radii(self, table: PlaceTable) -> list[float]:
        given = {line: row.get("radius") for line, row in table.rows.items()}
        return [
            number(f"{line}: radius", cell, 0.0, MOST_METRES, above=True)
            if cell is not None and str(cell).strip()
            else self.radius_m
            for line, cell in given.items()
        ]

    def _placed(self, states: Iterable[Floats], geo: Georeference | None) -> Sequence[Sequence[float]]:
        if isinstance(self.zones, str | os.PathLike):
            table = read_places(self.zones, "zone")
            return np.column_stack((table.in_frame(geo), self._radii(table))).tolist()
        if self.zones is not None:
            return self.zones
        crossings = busiest_crossings(states, self.count, apart=2.0 * self.radius_m)
        return [(x, y, self.radius_m) for x, y in crossings.tolist()]

    def decide(self, rows: Rows, records: Records, rng: np.random.Generator) -> Ints:
        zones = np.array(self._placed([rows.state], None), np.float64).reshape(-1, 3)
        return _decide(rows, records, zones, zones[:, 2].max(initial=1.0))

    def sender(self, work: Work) -> Sender:
        """Place the zones in a pass of their own, so that the trace need not fit in memory, and then send."""
        zones = self._placed((scans.state for scans in work.chunks("Finding crossings")), work.trace.geo)
        placed = replace(self, zones=zones)
        sender = FrameSender(placed, placed.parameters, work)
        if self.zones is None and len(zones) < self.count:
            sender.notes.append(
                f"The scheme {self.name} placed {len(zones)} of {self.count} zones: the traffic shows no "
                "more crossings with room for one. Its parameter zones places them elsewhere."
            )
        return sender
