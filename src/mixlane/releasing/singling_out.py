"""The attack of singling out: finding one person's pieces from a few true places and times of their trip."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Bools, Floats, Ints
from mixlane.releasing.census import grid_cells
from mixlane.results import SinglingOut
from mixlane.traffic.site import Site

KNOWN_POINTS, KNOWN_M, KNOWN_S = 3, 50.0, 60.0
"""The attacker knows so many points of a trip, each to a square and a slot of time of these sizes."""
_MOST_TRIPS = 2000


def visits(trip: Ints, track: Ints, places: Floats, slot: Ints) -> pl.DataFrame:
    """Count the messages of each track in each square and slot. A track lies on one trip."""
    table = pl.DataFrame({"trip": trip, "track": track, "square": grid_cells(places, KNOWN_M), "slot": slot})
    return table.group_by(pl.all()).agg(messages=pl.len())


def known_points(seen: pl.DataFrame, rng: np.random.Generator) -> pl.DataFrame:
    """Draw KNOWN_POINTS different squares and slots from each trip, as ``victim,square,slot``."""
    points = seen.select("trip", "square", "slot").unique().sort(pl.all())
    drawn = points[rng.permutation(len(points))].group_by("trip", maintain_order=True).head(KNOWN_POINTS)
    return drawn.rename({"trip": "victim"})


def singled_out(seen: pl.DataFrame, known: pl.DataFrame) -> SinglingOut:
    """A track is picked out if it alone passes one of the points, or alone passes the most of them."""
    passing = known.join(seen.drop("messages").unique(), on=("square", "slot"))
    tracks = passing.with_columns(alone=pl.len().over("victim", "square", "slot") == 1)
    tracks = tracks.group_by("victim", "track").agg(pl.first("trip"), pl.any("alone"), points=pl.len())
    tracks = tracks.with_columns(leads=pl.col("points") == pl.max("points").over("victim"))
    sole_leader = pl.col("leads") & (pl.sum("leads").over("victim") == 1)
    picked = tracks.filter(pl.col("alone") | sole_leader, pl.col("trip") == pl.col("victim"))
    sizes = seen.group_by("trip", "track").agg(pl.sum("messages"))
    sizes = sizes.with_columns(share=pl.col("messages") / pl.sum("messages").over("trip"))
    victims = known["victim"].n_unique()
    return {
        "picked_out": picked["victim"].n_unique() / victims,
        "trip_learned": round(float(picked.join(sizes, on="track")["share"].sum()) / victims, 9),
    }


class Seen(NamedTuple):
    """Some messages, with the arguments of :func:`visits`."""

    trip: Ints
    track: Ints
    places: Floats
    slot: Ints

    def visits(self, which: Bools | Ints) -> pl.DataFrame:
        return visits(self.trip[which], self.track[which], self.places[which], self.slot[which])


def _of_victims(victims: Ints, source: Callable[[], Seen]) -> pl.DataFrame:
    seen = source()
    return seen.visits(np.isin(seen.trip, victims))


def _of_others(victims: Ints, known: pl.DataFrame, source: Callable[[], Seen]) -> pl.DataFrame:
    seen = source()
    points = pl.DataFrame({"square": grid_cells(seen.places, KNOWN_M), "slot": seen.slot}).with_row_index(
        "row"
    )
    own = points.join(known, ("square", "slot"), "semi")["row"].to_numpy()
    return seen.visits(own[~np.isin(seen.trip[own], victims)])


def seen_around_victims(
    sources: Sequence[Callable[[], Seen]], trips: Ints, site: Site, rng: np.random.Generator
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Draw victims among the ``trips``, and return the arguments of :func:`singled_out`.

    Tasks go through the ``sources`` twice, and keep only the victims' visits and those at the known points.
    """
    victims = rng.permutation(trips)[:_MOST_TRIPS]
    own = pl.concat(site.map(partial(_of_victims, victims), sources))
    known = known_points(own, rng)
    return pl.concat([own, *site.map(partial(_of_others, victims, known), sources)]), known
