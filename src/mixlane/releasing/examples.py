"""A few trips before and after the shuffle, with the attacker's guesses, for the private page."""

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Ints
from mixlane.attacks.learned.tracker import Learned
from mixlane.auditing.contest import Contest
from mixlane.metrics.joints import Joints
from mixlane.report.release_page import Examples, ExampleTrip
from mixlane.runs.ground_truth import read_ground_truth
from mixlane.runs.run import Run

_LOST, _FOLLOWED = 4, 1
_LONGEST_GUESS = 12
_ROAD_POINTS = 20_000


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


def example_trips(run: Run, contest: Contest) -> Examples:
    joints, guessed = contest.joints, contest.successors[Learned.name]
    assert joints and guessed is not None
    walks = [
        (
            _walk(joints.successor, first, len(guessed)),
            _walk(guessed, first, max(_LONGEST_GUESS, int((joints.trip == joints.trip[first]).sum()))),
            followed,
        )
        for first, followed in _chosen(joints, guessed)
    ]
    code = contest.piece_run.pieces().starts["pseudonym"]
    wanted = code[[piece for true, guess, _ in walks for piece in (*true, *guess)]]
    parts, roads, thinning = [], [], max(run.info.messages // _ROAD_POINTS, 1)
    for batch in read_ground_truth(run):
        both = batch.key.hstack(batch.messages.select("x", "y")).with_columns(code=batch.heard.pseudonym)
        parts.append(both.filter(np.isin(batch.heard.pseudonym, wanted)))
        roads.append(batch.heard.state[::thinning, :2].copy())
    table = pl.concat(parts)

    def frames(pieces: list[int]) -> list[pl.DataFrame]:
        return [table.filter(code=int(code[piece])) for piece in pieces]

    trips: list[ExampleTrip] = [
        {
            "vehicle": frames(true[:1])[0]["vehicle"][0],
            "followed": followed,
            "true": pl.concat(frames(true)).select(time="true_time", x="true_x", y="true_y"),
            "pieces": [frame.select("time", "true_time", "x", "y") for frame in frames(true)],
            "guess": [frame.select("time", "x", "y") for frame in frames(guess)],
        }
        for true, guess, followed in walks
    ]
    return Examples(trips, np.concatenate(roads))
