"""The all-knowing eavesdropper's posterior over senders, scored on what was really sent.

Throughout, ``sent[k]`` is the message that vehicle k sent. The posterior treats all assignments of messages
to vehicles alike, and the order serves only to score it. An assignment's probability is proportional to
exp(−energy), where its *energy* is the sum of the noise law's exponents over its vehicles.
"""

import math
from typing import NamedTuple

import numpy as np

from mixlane._numeric.assignment import assign
from mixlane._numeric.compiled import Floats, Ints, inline, kernel
from mixlane._numeric.elementary import LN2
from mixlane.theory.permanent import least_sum, marginals, permanent

EXACT_UP_TO = 12
"""The largest cluster that is solved exactly. The time doubles with each further vehicle."""
WINDOW = 10
"""In a larger cluster, each vehicle is weighed against its nearest neighbours: this many vehicles in all."""
_DERIVATIVE_STEP = 0.01
"""For a central difference: small enough for four digits, and large enough to be safe from rounding."""
_IMPOSSIBLE_NATS = 600.0
"""No honest run surprises this much, and a little more would underflow the permanent."""
_TIE = 1.0 - 1e-9
"""A probability that reaches this share of the highest differs from it only by rounding."""
_NEGLIGIBLE = 1e-12
"""A smaller probability adds nothing to an entropy, and its logarithm would only cost time."""
_MATCH_REWARD = 1e6
"""Far above any energy, so that the likeliest assignment leaves no vehicle without a message."""


class Score(NamedTuple):
    """How the eavesdropper fared on some messages. Each field is a sum over them."""

    surprise: float = 0.0
    """−ln of the probability of the true assignment. Its mean is the Shannon entropy, in nats."""
    variance: float = 0.0
    """Of the surprise, in nats²."""
    min_entropy: float = 0.0
    """−ln of the probability of the likeliest assignment."""
    anonymity_set: float = 0.0
    """Per message, exp of the entropy of its sender: the effective number of possible senders."""
    guessed: float = 0.0
    """Vehicles whose likeliest message is the one that they sent."""
    impossible: float = 0.0
    """Messages that the scheme cannot have sent."""
    estimated: float = 0.0
    """Messages in clusters that are too large to solve exactly."""

    @classmethod
    def certain(cls, messages: float) -> "Score":
        """The score of an eavesdropper who knows the sender of each of these messages."""
        return cls(anonymity_set=messages, guessed=messages)

    def plus(self, other: "Score") -> "Score":
        return Score(*(float(own + more) for own, more in zip(self, other, strict=True)))


class NoiseLaw(NamedTuple):
    """A density proportional to exp(−Σ (length / scale)^power).

    The sum is over blocks of ``axes`` axes, and the length is that of the noise within one block. The density
    is 0 where a block of the position is longer than ``limit``.
    """

    axes: int
    power: int
    limit: float


class _ClusterArrays(NamedTuple):
    """Arrays for one cluster. The square ones are indexed by vehicle and then by message."""

    energy: Floats
    weights: Floats
    marginals: Floats
    forward: Floats
    backward: Floats


def _new_workspace(size: int) -> _ClusterArrays:
    square, subsets = np.zeros((3, size, size)), np.zeros((2, 1 << size))
    return _ClusterArrays(square[0], square[1], square[2], subsets[0], subsets[1])


@inline
def _energy(true: Floats, vehicle: int, sent: Floats, message: int, scale: float, law: NoiseLaw) -> float:
    energy = 0.0
    for first in range(0, true.shape[1], law.axes):
        squared = 0.0
        for axis in range(first, first + law.axes):
            squared += (true[vehicle, axis] - sent[message, axis]) ** 2
        if first < 2 and squared > law.limit * law.limit:
            energy = math.inf
        energy += squared / scale**2 if law.power == 2 else math.sqrt(squared) / scale
    return energy


@kernel
def _log_permanent(work: _ClusterArrays, size: int, inverse_temperature: float) -> float:
    for k in range(size):
        for j in range(size):
            work.weights[k, j] = math.exp(-inverse_temperature * work.energy[k, j])
    return np.log(permanent(work.weights, size, work.forward))


@kernel
def _infer(
    work: _ClusterArrays, true: Floats, sent: Floats, rows: Ints, scale: Floats, law: NoiseLaw
) -> float:
    """Fill in the marginals for these vehicles and their messages. Return the surprise at the truth."""
    size, surprise = len(rows), 0.0
    for k in range(size):
        least = math.inf
        for j in range(size):
            work.energy[k, j] = _energy(true, rows[k], sent, rows[j], scale[rows[k]], law)
            least = min(least, work.energy[k, j])
        for j in range(size):  # this changes no probability, and keeps the weights from underflowing
            work.energy[k, j] -= least
        surprise += work.energy[k, k]
    surprise += _log_permanent(work, size, 1.0)
    marginals(work.weights, size, work.forward, work.backward, work.marginals)
    return surprise


@kernel
def _guessed(probabilities: Floats, size: int, k: int) -> float:
    """The probability that vehicle k's likeliest message is the one it sent, if ties are broken at random."""
    top, ties = 0.0, 0
    for j in range(size):
        top = max(top, probabilities[k, j] * _TIE)
    for j in range(size):
        ties += probabilities[k, j] >= top
    return 1.0 / ties if probabilities[k, k] >= top else 0.0


@inline
def _anonymity_set(probabilities: Floats, size: int, message: int) -> float:
    entropy = 0.0
    for k in range(size):
        if probabilities[k, message] > _NEGLIGIBLE:
            entropy -= probabilities[k, message] * math.log(probabilities[k, message])
    return math.exp(entropy)


def score_small(
    true: Floats, sent: Floats, order: Ints, bounds: Ints, scale: Floats, law: NoiseLaw, largest: int
) -> Score:
    """The exact score of all clusters of at most ``largest`` vehicles.

    ``order`` and ``bounds`` list the clusters, as :func:`mixlane._numeric.components.members` does. Each
    vehicle has its own ``scale``.
    """
    return _score_small(_new_workspace(largest), true, sent, order, bounds, scale, law)


@kernel
def _score_small(
    work: _ClusterArrays, true: Floats, sent: Floats, order: Ints, bounds: Ints, scale: Floats, law: NoiseLaw
) -> Score:
    largest = len(work.energy)
    surprise = variance = min_entropy = anonymity_set = guessed = impossible = 0.0
    for leader in range(len(true)):
        size = bounds[leader + 1] - bounds[leader]
        if size == 1:
            guessed += 1.0
            anonymity_set += 1.0
        if not 2 <= size <= largest:
            continue
        nats = _infer(work, true, sent, order[bounds[leader] : bounds[leader + 1]], scale, law)
        if not abs(nats) < _IMPOSSIBLE_NATS:
            impossible += size
            guessed += size
            anonymity_set += size
            continue
        surprise += nats
        for k in range(size):
            guessed += _guessed(work.marginals, size, k)
            anonymity_set += _anonymity_set(work.marginals, size, k)
        log_total = math.log(work.forward[(1 << size) - 1])
        # A true assignment with a probability above ½ must be the likeliest, which spares the search.
        min_entropy += nats if nats < LN2 else log_total + least_sum(work.energy, size, work.backward)
        # The variance of the surprise is the log permanent's second derivative by the inverse temperature.
        below = _log_permanent(work, size, 1.0 - _DERIVATIVE_STEP)
        above = _log_permanent(work, size, 1.0 + _DERIVATIVE_STEP)
        variance += max(below + above - 2.0 * log_total, 0.0) / _DERIVATIVE_STEP**2
    return Score(surprise, variance, min_entropy, anonymity_set, guessed, impossible, 0.0)


@kernel
def _alternatives(
    true: Floats, sent: Floats, rows: Ints, neighbours: Ints, bounds: Ints, scale: float, law: NoiseLaw
) -> tuple[Ints, Ints, Floats]:
    """For :func:`assign`: the messages that each row may have sent, at their energy above that of its own."""
    starts, count = np.zeros(len(rows) + 1, np.int64), 0
    message, cost = np.empty(len(neighbours) + len(rows), np.int64), np.empty(len(neighbours) + len(rows))
    for i in range(len(rows)):
        row = rows[i]
        own = _energy(true, row, sent, row, scale, law)
        message[count], cost[count] = row, -_MATCH_REWARD
        count += 1
        for other in neighbours[bounds[row] : bounds[row + 1]]:
            change = _energy(true, row, sent, other, scale, law) - own
            if abs(change) < _IMPOSSIBLE_NATS:
                message[count], cost[count] = other, change - _MATCH_REWARD
                count += 1
        starts[i + 1] = count
    return starts, message, cost


def _excess_energy(starts: Ints, message: Ints, cost: Floats, messages: int) -> float:
    """How far the energy of the true assignment lies above that of the likeliest of the alternatives."""
    chosen = np.repeat(assign(starts, message, cost, messages), np.diff(starts))
    edges = np.flatnonzero(message[: len(chosen)] == chosen)
    _, once = np.unique(chosen[edges], return_index=True)  # a neighbour may be listed twice
    return -float((cost[edges[once]] + _MATCH_REWARD).sum())


@inline
def _fill_window(window: Ints, row: int, neighbours: Ints, after: int) -> int:
    """Put ``row`` first, then its nearest neighbours among the rows past ``after``. Return the size."""
    window[0], size = row, 1
    for other in neighbours:
        if other > after and size < WINDOW:
            window[size] = other
            size += 1
    return size


def score_large(
    true: Floats, sent: Floats, rows: Ints, neighbours: Ints, bounds: Ints, scale: float, law: NoiseLaw
) -> Score:
    """An estimate for the ``rows`` in larger clusters, given each row's neighbours, nearest first.

    By the chain rule, the surprise is a sum over vehicles, each given the messages of those before it.
    Each term is computed exactly on a window of the vehicle's nearest later neighbours, as if the
    eavesdropper were told which messages belong to that window. Being told more cannot raise the entropy,
    so the estimate errs low. The min-entropy is that surprise less the true assignment's excess energy, and
    errs low by as much.
    """
    work, scales = _new_workspace(WINDOW), np.full(len(true), scale)
    score = _score_windows(work, true, sent, rows, neighbours, bounds, scales, law)
    excess = _excess_energy(*_alternatives(true, sent, rows, neighbours, bounds, scale, law), len(sent))
    return score._replace(min_entropy=score.surprise - excess)


@kernel
def _score_windows(
    work: _ClusterArrays,
    true: Floats,
    sent: Floats,
    rows: Ints,
    neighbours: Ints,
    bounds: Ints,
    scales: Floats,
    law: NoiseLaw,
) -> Score:
    window = np.empty(WINDOW, np.int64)
    surprise = variance = anonymity_set = guessed = impossible = 0.0
    for row in rows:
        near = neighbours[bounds[row] : bounds[row + 1]]
        size = _fill_window(window, row, near, row)
        _infer(work, true, sent, window[:size], scales, law)
        if work.marginals[0, 0] > 0.0:
            mean = square = 0.0
            for probability in work.marginals[0, :size]:
                if probability > 0.0:
                    mean += probability * math.log(probability)
                    square += probability * math.log(probability) ** 2
            surprise -= math.log(work.marginals[0, 0])
            variance += max(square - mean**2, 0.0)
            # A guess is made without knowing the earlier vehicles' messages, so its window holds them too.
            size = _fill_window(window, row, near, -1)
            for k in range(size):
                if window[k] < row:  # if none is, it is the window that was just solved
                    _infer(work, true, sent, window[:size], scales, law)
                    break
        if work.marginals[0, 0] > 0.0:
            guessed += _guessed(work.marginals, size, 0)
            anonymity_set += _anonymity_set(work.marginals, size, 0)
        else:
            impossible += 1.0
            guessed += 1.0
            anonymity_set += 1.0
    return Score(surprise, variance, 0.0, anonymity_set, guessed, impossible, float(len(rows)))
