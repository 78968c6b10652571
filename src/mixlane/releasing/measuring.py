"""Singling out trips in the input, and in the messages that were made from it."""

from functools import partial

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Ints
from mixlane.attacks.rejoining import chains
from mixlane.auditing.moved_attack import Guesses
from mixlane.releasing.recording import ShuffledRecording
from mixlane.releasing.singling_out import KNOWN_S, Seen, seen_around_victims, singled_out
from mixlane.releasing.trips import Bundle, Survey
from mixlane.results import SinglingOut
from mixlane.traffic.site import Shelved
from mixlane.traffic.sorting import Sorted


def _true_visits(bundle: Bundle) -> Seen:
    trips = bundle.rows.get()
    trip = bundle.trips.start + trips.trip
    return Seen(trip, trip, trips.true, (trips.time // KNOWN_S).astype(np.int64))


def singled_out_before(survey: Survey, rng: np.random.Generator) -> SinglingOut:
    """The attack on whole trips at their true times."""
    sources = [partial(_true_visits, bundle) for bundle in survey.bundles]
    return singled_out(*seen_around_victims(sources, np.arange(len(survey)), survey.site, rng))


def _published_visits(periods: tuple[float, ...], messages: Sorted) -> Seen:
    trip, pseudonym, time, x, y = messages.columns("trip", "pseudonym", "time", "x", "y")
    period = np.searchsorted(periods, time, side="right")
    return Seen(trip.astype(np.int64), pseudonym.astype(np.int64), np.column_stack((x, y)), period)


def _stretches(wanted: Ints, shelved: Shelved[Guesses]) -> pl.DataFrame:
    """For each ``wanted`` piece of one set of trips, the first piece of its rightly joined stretch."""
    pseudonym, guess, joints = shelved.get()
    first, own = chains(np.where(guess == joints.successor, guess, -1)), np.isin(pseudonym, wanted)
    return pl.DataFrame({"piece": pseudonym[own], "first": pseudonym[first[own]]})


def singled_out_after(
    recording: ShuffledRecording, guesses: list[Shelved[Guesses]], rng: np.random.Generator
) -> SinglingOut:
    """The attack on the release. Its tracks are the stretches that the learned tracker joined rightly."""
    site, made = recording.survey.site, recording.made
    sources = [
        partial(_published_visits, made.clock.edges, own.messages) for own in recording.replayed.bundles
    ]
    seen, known = seen_around_victims(sources, np.flatnonzero(made.per_trip), site, rng)
    stretches = pl.concat(site.map(partial(_stretches, seen["track"].unique().to_numpy()), guesses)).unique(
        "piece"
    )
    return singled_out(
        seen.with_columns(pl.col("track").replace(stretches["piece"], stretches["first"])), known
    )
