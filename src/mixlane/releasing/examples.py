"""A few trips before and after the shuffle, with the attacker's guesses, for the private page."""

from functools import partial

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats, Ints
from mixlane.auditing.moved_attack import Guesses
from mixlane.metrics.joints import Joints
from mixlane.releasing.recording import ShuffledRecording
from mixlane.report.release_page import Examples, ExampleTrip
from mixlane.traffic.site import Shelved
from mixlane.traffic.sorting import Sorted

_LOST, _FOLLOWED = 4, 1
_LONGEST_GUESS = 12
_ROAD_POINTS = 20_000
_COLUMNS = ("pseudonym", "time", "x", "y", "true_time", "true_x", "true_y", "vehicle_index")


def _walk(successor: Ints, piece: int, most: int) -> list[int]:
    """From a piece on. Guesses about moved pieces can run in a circle."""
    chain: list[int] = []
    while piece >= 0 and piece not in chain and len(chain) < most:
        chain.append(piece)
        piece = int(successor[piece])
    return chain


def _chosen(joints: Joints, guess: Ints) -> list[tuple[int, bool]]:
    """The first pieces of some trips of middling length that were lost, and of one that was followed."""
    (first, last), followed = joints.trip_ends(), joints.followed(guess)
    by_length, chosen = np.argsort(joints.true_end[last] - joints.true_start[first]), []
    for outcome, count in ((False, _LOST), (True, _FOLLOWED)):
        trips = by_length[followed[by_length] == outcome]
        picks = np.unique((np.linspace(0.5, 0.9, count) * len(trips)).astype(int))[: len(trips)]
        chosen += [(int(first[trips[pick]]), outcome) for pick in picks]
    return chosen


def _walks(shelved: Shelved[Guesses]) -> list[tuple[Ints, Ints, bool]]:
    """Per example: the pseudonyms of its true pieces and of the guessed ones, and whether it was followed."""
    pseudonym, guessed, joints = shelved.get()
    return [
        (
            pseudonym[_walk(joints.successor, first, len(guessed))],
            pseudonym[
                _walk(guessed, first, max(_LONGEST_GUESS, int((joints.trip == joints.trip[first]).sum())))
            ],
            followed,
        )
        for first, followed in _chosen(joints, guessed)
    ]


def _shown(wanted: Ints, thinning: int, messages: Sorted) -> tuple[pl.DataFrame, Floats]:
    """The messages of the ``wanted`` pseudonyms, and a few positions of all."""
    table = pl.DataFrame(dict(zip(_COLUMNS, messages.columns(*_COLUMNS), strict=True)))
    return table.filter(np.isin(table["pseudonym"], wanted)), table[::thinning].select("x", "y").to_numpy()


def example_trips(recording: ShuffledRecording, guesses: Shelved[Guesses], names: pl.Series) -> Examples:
    site, bundles = recording.survey.site, recording.replayed.bundles
    (walks,) = site.map(_walks, [guesses])
    wanted = np.concatenate([pieces for true, guess, _ in walks for pieces in (true, guess)])
    task = partial(_shown, wanted, max(recording.made.rows // _ROAD_POINTS, 1))
    parts, roads = zip(*site.map(task, [bundle.messages for bundle in bundles]), strict=True)
    table = pl.concat(parts)

    def frames(pieces: Ints) -> list[pl.DataFrame]:
        return [table.filter(pseudonym=float(piece)) for piece in pieces]

    trips: list[ExampleTrip] = [
        {
            "vehicle": names[int(frames(true[:1])[0]["vehicle_index"][0])],
            "followed": followed,
            "true": pl.concat(frames(true)).select(time="true_time", x="true_x", y="true_y"),
            "pieces": [frame.select("time", "true_time", "x", "y") for frame in frames(true)],
            "guess": [frame.select("time", "x", "y") for frame in frames(guess)],
        }
        for true, guess, followed in walks
    ]
    return Examples(trips, np.concatenate(roads))
