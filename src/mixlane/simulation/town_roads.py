"""The generated town's roads: a bent grid of irregular blocks, with main roads that lead out of town."""

import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mixlane.simulation import programs, sumo_xml


class RoadClass(NamedTuple):
    lanes: int
    """In each direction."""
    speed_kmh: float
    priority: int
    gate_weight: float
    """How much traffic enters and leaves town by such a road, relative to the others."""


AVENUE = RoadClass(lanes=3, speed_kmh=50, priority=4, gate_weight=3.0)
MAIN = RoadClass(lanes=2, speed_kmh=50, priority=3, gate_weight=2.0)
COLLECTOR = RoadClass(lanes=1, speed_kmh=40, priority=2, gate_weight=0.5)
SIDE = RoadClass(lanes=1, speed_kmh=30, priority=1, gate_weight=0.0)

_NORTH_SOUTH = (SIDE, MAIN, SIDE, COLLECTOR, SIDE, AVENUE, SIDE, SIDE, MAIN, SIDE, SIDE)
"""The streets that run north and south, from west to east."""
_EAST_WEST = (SIDE, SIDE, MAIN, SIDE, AVENUE, SIDE, COLLECTOR, SIDE, MAIN, SIDE)
"""The streets that run east and west, from south to north."""

_GRID_M = (1700.0, 1550.0)
_BLOCK_SPREAD = 0.35
"""A block is up to this share longer or shorter than the mean."""
_BEND_M, _BEND_WAVELENGTH_M = 70.0, 2300.0
_JITTER_M = 22.0
"""How far a junction of two side roads may lie off the grid, on each axis."""
_MISSING_SIDE_ROADS = 0.25
_GATE_M = 200.0
"""The length of a road out of town."""

Cell = tuple[int, int]
"""A junction's column and row. The ends of the roads out of town lie one step outside the grid."""


class Edge(NamedTuple):
    """One direction of a road between two junctions."""

    start: Cell
    end: Cell
    road: RoadClass

    @property
    def id(self) -> str:
        return f"{_name(self.start)}-{_name(self.end)}"

    def reversed(self) -> "Edge":
        return Edge(self.end, self.start, self.road)


@dataclass(frozen=True)
class Roads:
    places: dict[Cell, tuple[float, float]]
    streets: list[Edge]
    """Inside town, in both directions."""
    entries: list[Edge]
    """Into town. Each has an exit beside it, its reverse."""

    @property
    def edges(self) -> list[Edge]:
        return [*self.streets, *self.entries, *(entry.reversed() for entry in self.entries)]


def _name(cell: Cell) -> str:
    return f"c{cell[0] + 1}r{cell[1] + 1}"


def _inside(cell: Cell) -> bool:
    return 0 <= cell[0] < len(_NORTH_SOUTH) and 0 <= cell[1] < len(_EAST_WEST)


def _offsets(streets: int, extent_m: float, rng: np.random.Generator) -> dict[int, float]:
    """Where each of the parallel streets lies, with the ends of the roads out of town on both sides."""
    blocks = rng.uniform(1 - _BLOCK_SPREAD, 1 + _BLOCK_SPREAD, streets - 1)
    gaps = [0.0, _GATE_M, *(blocks / blocks.sum() * extent_m), _GATE_M]
    return dict(enumerate(itertools.accumulate(gaps), start=-1))


def _all_roads() -> list[Edge]:
    """One direction of each road of the full grid, and of each road out of town."""
    roads = []
    for column, road in enumerate(_NORTH_SOUTH):
        roads += [Edge((column, row), (column, row + 1), road) for row in range(-1, len(_EAST_WEST))]
    for row, road in enumerate(_EAST_WEST):
        roads += [Edge((column, row), (column + 1, row), road) for column in range(-1, len(_NORTH_SOUTH))]
    return [edge for edge in roads if edge.road != SIDE or (_inside(edge.start) and _inside(edge.end))]


def _thin_out(roads: list[Edge], rng: np.random.Generator) -> list[Edge]:
    """Remove some side roads. Each junction loses one at most, so that no dead end arises."""
    arms = [cell for edge in roads for cell in (edge.start, edge.end)]
    crossroads = {cell for cell in arms if arms.count(cell) == 4}
    kept = []
    for edge in roads:
        ends = {edge.start, edge.end}
        if edge.road == SIDE and ends <= crossroads and rng.random() < _MISSING_SIDE_ROADS:
            crossroads -= ends
        else:
            kept.append(edge)
    return kept


def lay_out(rng: np.random.Generator) -> Roads:
    xs, ys = _offsets(len(_NORTH_SOUTH), _GRID_M[0], rng), _offsets(len(_EAST_WEST), _GRID_M[1], rng)
    phases = rng.uniform(0, 2 * np.pi, 2)
    roads = _thin_out(_all_roads(), rng)
    on_through_road = {cell for edge in roads if edge.road != SIDE for cell in (edge.start, edge.end)}
    places = {}
    for cell in sorted({cell for edge in roads for cell in (edge.start, edge.end)}):
        place = np.array([xs[cell[0]], ys[cell[1]]])
        place += _BEND_M * np.sin(2 * np.pi * place[::-1] / _BEND_WAVELENGTH_M + phases)
        if cell not in on_through_road:
            place += rng.uniform(-_JITTER_M, _JITTER_M, 2)
        places[cell] = (round(float(place[0]), 2), round(float(place[1]), 2))
    edges = [*roads, *(edge.reversed() for edge in roads)]
    return Roads(
        places,
        streets=[edge for edge in edges if _inside(edge.start) and _inside(edge.end)],
        entries=[edge for edge in edges if not _inside(edge.start)],
    )


def has_signals(cell: Cell) -> bool:
    """Whether a junction has signals: where through roads cross, and at every other side road of avenues."""
    if not _inside(cell):
        return False
    crossing = (_NORTH_SOUTH[cell[0]], _EAST_WEST[cell[1]])
    return SIDE not in crossing or (AVENUE in crossing and sum(cell) % 2 == 0)


def write_network(roads: Roads, folder: Path, subject: str) -> Path:
    nodes = (
        {"id": _name(cell), "x": x, "y": y, "type": "traffic_light" if has_signals(cell) else "priority"}
        for cell, (x, y) in roads.places.items()
    )
    edges = (
        {
            "id": edge.id,
            "from": _name(edge.start),
            "to": _name(edge.end),
            "numLanes": edge.road.lanes,
            "speed": round(edge.road.speed_kmh / 3.6, 2),
            "priority": edge.road.priority,
        }
        for edge in roads.edges
    )
    sumo_xml.write(folder / "town.nod.xml", "nodes", (sumo_xml.element("node", node) for node in nodes))
    sumo_xml.write(folder / "town.edg.xml", "edges", (sumo_xml.element("edge", edge) for edge in edges))
    network = folder / "town.net.xml"
    options = ["-n", "town.nod.xml", "-e", "town.edg.xml", "-o", network.name, "--xml-validation", "never"]
    options += ["--no-turnarounds", "--tls.default-type", "actuated", "--tls.max-dur", "40"]
    programs.run("netconvert", options, folder, subject)
    return network
