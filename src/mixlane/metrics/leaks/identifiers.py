"""Statistical tests that identifiers are fresh, and independent of their senders."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, pdtrc

from mixlane._numeric.compiled import Bools, Ints, kernel

_FALSE_ALARM = 1e-8
"""The probability that honest identifiers fail any one of the tests."""
_MOST_TALLIES = 1 << 16
"""Beyond this many vehicles, some share a tally of bits. That bounds the memory."""
_BYTE_VALUES = 256
_LEAST_PER_VALUE = 5
"""The χ² test needs about this many samples for each value of a byte."""


class _BitTallies(NamedTuple):
    last: Ints
    """Per vehicle, its latest identifier."""
    seen: Bools
    drawn: Ints
    """Per tally, the identifiers counted."""
    ones: Ints
    """Per tally and bit, how often the bit was set."""
    kept: Ints
    """Per bit, how often it equalled that of the same vehicle's identifier before."""
    steps: Ints
    """Per byte, a histogram of its change since the same vehicle's identifier before."""


@kernel
def _count(counts: _BitTallies, identifiers: Ints, vehicles: Ints, lasting: bool) -> Bools:
    """Tally the identifiers' bits, and return which rows counted: if ``lasting``, only those of a change."""
    counted = np.zeros(len(identifiers), np.bool_)
    for row in range(len(identifiers)):
        new, vehicle = identifiers[row], vehicles[row]
        old, tally = counts.last[vehicle], vehicle % len(counts.drawn)
        if lasting and counts.seen[vehicle] and new == old:
            continue
        counted[row] = True
        counts.drawn[tally] += 1
        for bit in range(len(counts.kept)):
            counts.ones[tally, bit] += new >> bit & 1
        if counts.seen[vehicle]:
            for bit in range(len(counts.kept)):
                counts.kept[bit] += ~(new ^ old) >> bit & 1
            for byte in range(len(counts.steps)):
                counts.steps[byte, ((new >> 8 * byte) - (old >> 8 * byte)) & 0xFF] += 1
        counts.last[vehicle], counts.seen[vehicle] = new, True
    return counted


def _margin(trials: Ints | int, tests: int) -> np.ndarray:
    """By Hoeffding's inequality, how far a count of successes may lie from its mean in any of ``tests``."""
    return np.sqrt(np.asarray(trials) * math.log(2 * tests / _FALSE_ALARM) / 2)


class IdentifierTest:
    """Tests whether one field of a run's messages says anything of their senders, batch by batch.

    An identifier is meant to be ``bits`` uniformly random bits, drawn anew for each message. A ``lasting``
    one is a pseudonym: it may stay for a while and have any distribution, but must not depend on its vehicle.
    """

    def __init__(self, name: str, bits: int, vehicles: int, *, lasting: bool) -> None:
        self._name, self._bits, self._lasting = name, bits, lasting
        tallies = min(vehicles, _MOST_TALLIES)
        self._counts = _BitTallies(
            last=np.zeros(vehicles, np.int64),
            seen=np.zeros(vehicles, np.bool_),
            drawn=np.zeros(tallies, np.int64),
            ones=np.zeros((tallies, bits), np.int64),
            kept=np.zeros(bits, np.int64),
            steps=np.zeros((bits // 8, _BYTE_VALUES), np.int64),
        )
        self._repeats, self._pairs = 0, 0.0
        """Within batches: identifiers that occurred before, and the pairs that could have been equal."""

    def add(self, identifiers: Ints, vehicles: Ints) -> None:
        identifiers = identifiers.astype(np.int64)
        fresh = np.sort(identifiers[_count(self._counts, identifiers, vehicles, self._lasting)])
        self._repeats += int(np.count_nonzero(fresh[1:] == fresh[:-1]))
        self._pairs += len(fresh) * (len(fresh) - 1) / 2

    def giveaways(self) -> list[str]:
        if not self._counts.drawn.any():
            return []
        if not self._lasting and self._recurs():
            return [f"The {self._name} is not fresh: {self._repeats:,} messages repeat an earlier one."]
        if self._follows_sender():
            return [f"The {self._name} depends on the sender: some of its bits stay with a vehicle."]
        if not self._lasting and self._has_pattern():
            return [f"The {self._name} is not uniformly random, so it may say something of the sender."]
        return []

    def _recurs(self) -> bool:
        return self._repeats > 0 and pdtrc(self._repeats - 1, self._pairs / 2.0**self._bits) < _FALSE_ALARM

    def _follows_sender(self) -> bool:
        """Whether a bit is more alike within a vehicle, or from one identifier to its next, than overall."""
        counts = self._counts
        share = counts.ones.sum(axis=0) / counts.drawn.sum()
        drawn, changes = counts.drawn[:, None], int(counts.drawn.sum() - counts.seen.sum())
        by_vehicle = np.abs(counts.ones - drawn * share) > _margin(drawn, counts.ones.size)
        kept_by_chance = changes * (share**2 + (1.0 - share) ** 2)
        return bool(
            by_vehicle.any() or (np.abs(counts.kept - kept_by_chance) > _margin(changes, self._bits)).any()
        )

    def _has_pattern(self) -> bool:
        """Whether a bit is biased, or a byte moves in steps as a counter or a position would."""
        counts, drawn = self._counts, int(self._counts.drawn.sum())
        if (np.abs(counts.ones.sum(axis=0) - drawn / 2) > _margin(drawn, self._bits)).any():
            return True
        expected = counts.steps[0].sum() / _BYTE_VALUES
        if expected < _LEAST_PER_VALUE:
            return False
        chi_squared = np.square(counts.steps - expected).sum(axis=1) / expected
        return bool(chdtrc(_BYTE_VALUES - 1, chi_squared.max()) < _FALSE_ALARM / len(chi_squared))
