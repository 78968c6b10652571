"""Scoring one attempt of a tracker against the key, and keeping the strongest result of all attempts."""

from collections.abc import Collection, Sequence
from typing import NamedTuple, TypeVar, cast

import numpy as np

from mixlane._numeric.compiled import Bools, Floats, Ints
from mixlane.metrics.following import Exposure, Following
from mixlane.metrics.joints import Joints
from mixlane.metrics.shares import by_trip_length, wilson_interval
from mixlane.metrics.trip_log import TripLog
from mixlane.results import JointScore, TrackerScore, TrackingResult
from mixlane.traffic.spool import Spool

_Score = TypeVar("_Score", TrackerScore, JointScore)
_NO_JOINTS: JointScore = {
    "joints": 0,
    "joints_right": None,
    "sighting_median_m": None,
    "sighting_p95_m": None,
}


class Outcome(NamedTuple):
    score: TrackerScore
    counted: Bools
    followed: Bools
    """Both per trip, and by place."""
    followed_while_heard: float
    joints: JointScore


Outcomes = dict[str, list[Outcome]]
"""By the name of the tracker, one for each of its attempts."""


def scored(
    log: TripLog, labels: Spool, final: Ints, joints: Joints | None, exposure: Exposure | None = None
) -> Outcome:
    """Score a first pass, given each message's track in ``labels`` and each such track's ``final`` one."""
    trips = len(log.vehicle)
    scorers = {
        way: Following(trips, by_place=way == "place", exposure=exposure) for way in ("place", "sender")
    }
    for sightings, messages in log.sightings():
        tracks = final[labels.read(messages.start, messages.stop)]
        for scorer in scorers.values():
            scorer.add(sightings, tracks)
    place = scorers["place"]
    score: dict[str, float] = {"trips": trips, "trips_never_heard": int((~place.counted).sum())}
    for way, scorer in scorers.items():
        score |= {f"{name}_by_{way}": value for name, value in scorer.result().items()}
    while_heard = float(place.followed_while_heard.sum() / max(place.counted.sum(), 1))
    right = joints.score(joints.on_one_track(lambda some: final[labels.take(some)])) if joints else _NO_JOINTS
    return Outcome(cast(TrackerScore, score), place.counted, place.followed, while_heard, right)


def weighted_mean(values: Sequence[float | None], weights: Sequence[float]) -> float | None:
    """Of the values that are known. One value alone is returned as it is."""
    known = [(value, weight) for value, weight in zip(values, weights, strict=True) if value is not None]
    if len(known) < 2 or not (total := sum(weight for _, weight in known)):
        return known[0][0] if known else None
    return sum(value * weight for value, weight in known) / total


def _pooled(scores: list[_Score], count: str) -> _Score:
    """Counts add up. Shares, and also medians, are averaged with the weights under the key ``count``."""
    figures = cast(list[dict[str, float]], scores)
    columns = {key: [score[key] for score in figures] for key in figures[0]}
    pooled = {
        key: sum(values) if key in (count, "trips_never_heard") else weighted_mean(values, columns[count])
        for key, values in columns.items()
    }
    return cast(_Score, pooled)


def joined_outcome(parts: Sequence[Outcome]) -> Outcome:
    """The outcome of one attempt on several sets of trips."""
    return Outcome(
        _pooled([part.score for part in parts], "trips"),
        np.concatenate([part.counted for part in parts]),
        np.concatenate([part.followed for part in parts]),
        weighted_mean([part.followed_while_heard for part in parts], [len(part.counted) for part in parts])
        or 0.0,
        _pooled([part.joints for part in parts], "joints"),
    )


def _highest(scores: list[_Score]) -> _Score:
    """Per key, the highest value. A key that is None in one score is so in all."""
    figures = cast(list[dict[str, float]], scores)
    return cast(
        _Score,
        {
            key: None if first is None else max(score[key] for score in figures)
            for key, first in figures[0].items()
        },
    )


def strongest(
    outcomes: Outcomes, floors: Collection[str], vehicle: Ints, duration: Floats
) -> tuple[TrackingResult, dict[str, float]]:
    """Each figure is the highest that any attempt reached. Headlines are by place, and arrays per trip.

    Also returns the share of trips that each of the ``floors`` followed. The result lacks its ``controls``.
    """
    scores = {name: _highest([one.score for one in many]) for name, many in outcomes.items()}
    every = [one for many in outcomes.values() for one in many]
    best = max(every, key=lambda one: int(one.followed.sum()))
    followed = best.followed[best.counted]
    low, high = wilson_interval(int(followed.sum()), len(followed))
    exposed = max(len(np.unique(vehicle[one.followed])) for one in every)
    result = {
        "followed_end_to_end": best.score["followed_end_to_end_by_place"],
        "followed_end_to_end_low": low,
        "followed_end_to_end_high": high,
        **_highest(list(scores.values())),
        **_highest([one.joints for one in every]),
        "vehicles_followed": exposed / max(len(np.unique(vehicle[best.counted])), 1),
        "by_trip_length": by_trip_length(followed, duration[best.counted]),
        "trackers": {name: score for name, score in scores.items() if name not in floors},
    }
    return cast(TrackingResult, result), {
        name: scores[name]["followed_end_to_end_by_place"] for name in floors
    }
