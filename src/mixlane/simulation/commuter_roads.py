"""The commuters' roads, which are the generated town's with lanes added, and one drive along them."""

import itertools
import math

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from mixlane._numeric.compiled import Floats
from mixlane.simulation import town_roads

LANE_KMH = 15.0
_STRETCH = 2.0
"""The town is this many times as wide as under SUMO, which leaves room for lanes inside its blocks."""
_ROUTE_TASTE = 0.3
"""The deviation of the logarithm of a link's travel time, as one driver judges it."""
_SAMPLES = (1 - np.cos(np.linspace(0.25, np.pi - 0.25, 24))) / 2
"""Where speed is worked out, as shares of a link's length. They are densest where vehicles brake."""
_QUEUE_SAMPLES = 5
_KEEP_RIGHT_M, _TURN_SPEED, _SPEED_SCATTER = 1.75, 4.5, 0.06
_RED_LIGHT, _GIVE_WAY = (0.45, 40.0), (0.4, 10.0)
"""The chance of a wait, and the longest in seconds."""


class RoadMap:
    """Numbered nodes, and straight links between them that can be driven both ways."""

    def __init__(self, rng: np.random.Generator) -> None:
        town = town_roads.lay_out(rng)
        node = {cell: number for number, cell in enumerate(town.places)}
        self.points = [_STRETCH * np.array(place) for place in town.places.values()]
        self.signals = {node[cell] for cell in town.places if town_roads.has_signals(cell)}
        self.limits_kmh = {(node[edge.start], node[edge.end]): edge.road.speed_kmh for edge in town.streets}

    def _length(self, link: tuple[int, int]) -> float:
        return math.dist(self.points[link[0]], self.points[link[1]])

    def add_lane(self, off_kmh: float, length_m: float, rng: np.random.Generator) -> int:
        """Branch a dead end off some road with the limit ``off_kmh``, and return the node at its end."""
        links = [link for link, limit in self.limits_kmh.items() if limit == off_kmh]
        room = np.array([self._length(link) for link in links]) ** 2
        start, end = links[rng.choice(len(links), p=room / room.sum())]
        along = self.points[end] - self.points[start]
        mouth, door = len(self.points), len(self.points) + 1
        self.points.append(self.points[start] + rng.uniform(0.3, 0.7) * along)
        self.points.append(self.points[mouth] + length_m * _to_the_right(along))
        del self.limits_kmh[start, end], self.limits_kmh[end, start]
        for other, limit in ((start, off_kmh), (end, off_kmh), (door, LANE_KMH)):
            self.limits_kmh[mouth, other] = self.limits_kmh[other, mouth] = limit
        return door

    def way_to(self, goal: int, rng: np.random.Generator) -> NDArray[np.int32]:
        """For each node, the next node on the way to ``goal`` that one driver takes to be the quickest."""
        times = np.array([self._length(link) / limit for link, limit in self.limits_kmh.items()])
        times *= rng.lognormal(0, _ROUTE_TASTE, len(times))
        graph = coo_array((times, np.array(list(self.limits_kmh), np.int32).T))
        return dijkstra(graph.tocsr(), indices=goal, return_predecessors=True)[1]

    def drive(
        self, route: list[int], pace: float, acceleration: float, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """The seconds and positions of a drive from rest to rest, at ``pace`` times the speed limits."""
        nodes = np.array([self.points[node] for node in route])
        links = np.diff(nodes, axis=0)
        right = _to_the_right(links)
        path = (nodes[:-1] + _KEEP_RIGHT_M * right)[:, None] + _SAMPLES[:, None] * links[:, None]
        limits = np.array([self.limits_kmh[link] for link in itertools.pairwise(route)]) / 3.6
        wanted = np.outer(
            pace * limits * rng.lognormal(0, _SPEED_SCATTER, len(links)), np.ones(len(_SAMPLES))
        )
        waits = np.zeros_like(wanted)
        for link, turns in enumerate((right[:-1] * right[1:]).sum(axis=1) < math.cos(math.pi / 4)):
            if turns:
                wanted[link, -1] = wanted[link + 1, 0] = _TURN_SPEED
            signal = route[link + 1] in self.signals
            chance, longest_s = _RED_LIGHT if signal else _GIVE_WAY
            if (signal or turns) and rng.random() < chance:
                waits[link, -1 - rng.integers(_QUEUE_SAMPLES)] = rng.uniform(0, longest_s)
        wanted[waits > 0] = wanted[0, 0] = wanted[-1, -1] = 0.0

        # Over a distance d, the square of the speed can change by at most 2 * acceleration * d.
        path, squared = path.reshape(-1, 2), wanted.ravel() ** 2
        metres = np.hypot(*np.diff(path, axis=0).T)
        reach = 2 * acceleration * np.append(0.0, metres.cumsum())
        speeding_up = np.minimum.accumulate(squared - reach) + reach
        braking = np.minimum.accumulate((squared + reach)[::-1])[::-1] - reach
        speed = np.sqrt(np.minimum(speeding_up, braking))
        leaves = np.append(0.0, (2 * metres / (speed[:-1] + speed[1:])).cumsum()) + waits.cumsum()
        return np.column_stack([leaves - waits.ravel(), leaves]).ravel(), path.repeat(2, axis=0)


def _to_the_right(vectors: Floats) -> Floats:
    """Unit vectors at a right angle to these."""
    return vectors[..., ::-1] * (1, -1) / np.linalg.norm(vectors, axis=-1, keepdims=True)
