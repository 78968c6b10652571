"""From the trips that an attacker knows to the labels that it trains on."""

from typing import NamedTuple

import numpy as np

from mixlane._numeric.compiled import Bools, Ints
from mixlane.attacks.learned.pieces import Pieces
from mixlane.attacks.streaming import Training

FOLDS = 3
LEAST_TO_TRAIN_ON = 150
"""Trips. With fewer, each first-round model would learn from under fifty."""


class Labels(NamedTuple):
    """Per piece. A pair is trained on only if the answer is known for its end or for its start."""

    successor: Ints
    """The true one, or −1."""
    end_fold: Ints
    start_fold: Ints
    end_known: Bools
    start_known: Bools


def deal(vehicles: int) -> Ints:
    """Per vehicle, its fold."""
    return np.random.default_rng(0).permutation(vehicles) % FOLDS


def labels_from(pieces: Pieces, training: Training) -> Labels:
    """A piece's successor is the next one that starts on the trip on which it ends."""
    count = len(pieces)
    trip, time = training.trip_and_time(np.concatenate((pieces.ends["message"], pieces.starts["message"])))
    is_start = np.arange(2 * count) >= count
    order = np.lexsort((~is_start, time, trip))  # a piece of one message starts before it ends
    one, other = order[:-1], order[1:]
    joined = ~is_start[one] & is_start[other] & (trip[one] == trip[other])
    successor = np.full(count, -1)
    successor[one[joined]] = other[joined] - count
    # A small fleet is dealt by trip. A model may then know a driver's other trips, which only helps it.
    by_vehicle = len(np.unique(training.vehicle)) >= LEAST_TO_TRAIN_ON
    owner = training.vehicle if by_vehicle else np.arange(len(training.vehicle))
    fold, known = deal(int(owner.max()) + 1)[owner[trip]], np.ones(count, np.bool_)
    return Labels(successor, fold[:count], fold[count:], known, known)
