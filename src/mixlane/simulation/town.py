"""The generated town at a busy hour: its vehicles, their trips, and the SUMO configuration."""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mixlane.simulation import sumo_xml, town_roads
from mixlane.simulation.town_roads import Edge, Roads

SUBJECT = "The generated town"
WARM_UP_S = 300.0
"""About the length of a long trip, so that the roads are full when the recording starts."""
TRIPS_PER_SECOND = 2.4

_STARTS_AT_EDGE = _ENDS_AT_EDGE = 0.65
_SHORTEST_TRIP_M = 700.0
"""As the crow flies."""


class VehicleClass(NamedTuple):
    name: str
    sumo_class: str
    share: float
    models: int
    length_m: tuple[float, float]
    width_m: tuple[float, float]
    acceleration: tuple[float, float]
    """In m/s²."""


_FLEET = (
    VehicleClass("small", "passenger", 0.24, 10, (3.5, 4.15), (1.62, 1.78), (1.9, 2.6)),
    VehicleClass("medium", "passenger", 0.42, 16, (4.2, 4.65), (1.76, 1.86), (2.1, 2.9)),
    VehicleClass("large", "passenger", 0.21, 10, (4.65, 5.1), (1.82, 2.0), (2.3, 3.0)),
    VehicleClass("van", "delivery", 0.10, 6, (4.9, 6.9), (1.9, 2.1), (1.6, 2.2)),
    VehicleClass("lorry", "truck", 0.03, 4, (7.0, 12.0), (2.35, 2.55), (1.0, 1.4)),
)
_SPEED_FACTOR = "normc(1,0.1,0.7,1.3)"
"""A driver's usual speed as a share of the limit: mean, standard deviation, least and most."""


def _vehicle_types(rng: np.random.Generator) -> Iterator[str]:
    """Invent the vehicle models. Within a class, the n-th most common is 1/n as common as the first."""
    yield '<vTypeDistribution id="fleet">'
    for kind in _FLEET:
        popularity = 1 / np.arange(1, kind.models + 1)
        for model, share in enumerate(kind.share * popularity / popularity.sum()):
            attributes = {
                "id": f"{kind.name}{model}",
                "vClass": kind.sumo_class,
                "probability": f"{share:.5f}",
                "length": f"{rng.uniform(*kind.length_m):.2f}",
                "width": f"{rng.uniform(*kind.width_m):.2f}",
                "accel": f"{rng.uniform(*kind.acceleration):.2f}",
                "minGap": 2.0,
                "speedFactor": _SPEED_FACTOR,
            }
            yield sumo_xml.element("vType", attributes)
    yield "</vTypeDistribution>"


def _draw_ends(roads: Roads, rng: np.random.Generator) -> tuple[Edge, Edge]:
    """A trip's first and last edge. Inside town, they lie on the roads with one lane each way."""
    quiet_streets = [street for street in roads.streets if street.road.lanes == 1]
    weights = np.array([entry.road.gate_weight for entry in roads.entries])

    def draw(at_edge: bool) -> Edge:
        if at_edge:
            return roads.entries[rng.choice(len(weights), p=weights / weights.sum())]
        return quiet_streets[rng.integers(len(quiet_streets))]

    enters, leaves = rng.random() < _STARTS_AT_EDGE, rng.random() < _ENDS_AT_EDGE
    while True:
        first, last = draw(enters), draw(leaves).reversed()
        if math.dist(roads.places[first.start], roads.places[last.end]) >= _SHORTEST_TRIP_M:
            return first, last


def _trips(roads: Roads, until_s: float, rng: np.random.Generator) -> Iterator[str]:
    """Poisson departures, drawn one by one so that a longer run begins with the same trips."""
    time = 0.0
    for number in itertools.count():
        time += rng.exponential(1 / TRIPS_PER_SECOND)
        first, last = _draw_ends(roads, rng)
        trip = {"id": f"v{number}", "type": "fleet", "depart": f"{time:.1f}", "from": first.id, "to": last.id}
        if first in roads.entries:
            trip |= {"departLane": "best", "departSpeed": "max"}
        else:
            trip |= {"departPos": "random_free", "departSpeed": "0"}
        if last.reversed() not in roads.entries:
            trip |= {"arrivalPos": "random", "arrivalSpeed": "0"}
        yield sumo_xml.element("trip", trip)
        if time > until_s:
            return


def write_town(folder: Path, duration_s: float, seed: np.random.SeedSequence) -> Path:
    """Write the scenario into ``folder``, and return its configuration."""
    road_rng, fleet_rng, trip_rng = map(np.random.default_rng, seed.spawn(3))
    roads = town_roads.lay_out(road_rng)
    routes = folder / "town.rou.xml"
    demand = itertools.chain(_vehicle_types(fleet_rng), _trips(roads, WARM_UP_S + duration_s, trip_rng))
    sumo_xml.write(routes, "routes", demand)
    settings = {
        "net-file": town_roads.write_network(roads, folder, SUBJECT).name,
        "route-files": routes.name,
        # Drivers take the quickest route by recent travel times, which they know only roughly.
        "device.rerouting.probability": 1,
        "device.rerouting.period": 120,
        "weights.random-factor": 1.3,
        # They edge past a vehicle that has blocked a junction for this many seconds.
        "ignore-junction-blocker": 20,
    }
    config = folder / "town.sumocfg"
    options = (sumo_xml.element(name, {"value": value}) for name, value in settings.items())
    sumo_xml.write(config, "configuration", options)
    return config
