"""Replaying pieces at a changing rate, on the common clock."""

import math
from typing import NamedTuple

import numpy as np

from mixlane._numeric.compiled import Floats, Ints, inline, kernel
from mixlane.releasing.trips import Trips

FASTEST_RATE = 1.35
"""No piece is replayed faster than this, or slower than its inverse."""
_KNOT_S = 4.0, 7.0
"""The rate wanders through random values that are this far apart in time."""
_STEPS_PER_METRE = 100.0


class Script(NamedTuple):
    """Per piece, how to replay it. Rate and shift go smoothly from the entry's values to the exit's."""

    first: Ints
    stop: Ints
    entry_log_rate: Floats
    exit_log_rate: Floats
    entry_shift: Floats
    exit_shift: Floats


class Samples(NamedTuple):
    """Piece p has the messages ``bounds[p]:bounds[p + 1]``."""

    bounds: Ints
    state: Floats
    """Rounded to centimetres."""
    true_time: Floats
    true_row: Ints
    """The row at or before the true time."""
    tick: Ints
    """Since the piece's first message."""


class _Wander(NamedTuple):
    phase: Floats
    """Per piece, the share of a step after which its first message comes."""
    knot_s: Floats
    first_knot: Floats
    """Per piece, its place in ``knots``, with a random fraction."""
    knots: Floats


@inline
def _ease(share: float) -> float:
    return share * share * (3.0 - 2.0 * share)


@inline
def _rate(script: Script, wander: _Wander, p: int, seconds: float, share: float) -> float:
    place = wander.first_knot[p] + seconds / wander.knot_s[p]
    knot = int(place)
    log_rate = wander.knots[knot] + _ease(place - knot) * (wander.knots[knot + 1] - wander.knots[knot])
    log_rate += script.entry_log_rate[p] + _ease(share) * (script.exit_log_rate[p] - script.entry_log_rate[p])
    limit = math.log(FASTEST_RATE)
    return math.exp(limit * math.tanh(log_rate / limit * (1.0 + (log_rate / limit) ** 2 / 3.0)))


@kernel
def _play(
    time: Floats, state: Floats, along: Floats, script: Script, wander: _Wander, step: float, out: Samples
) -> None:
    count = 0
    for p in range(len(script.first)):
        row, last = script.first[p], script.stop[p] - 1
        began, start, length = time[row], along[row], max(along[last] - along[row], 1.0)
        now = began + wander.phase[p] * step
        while now < time[last]:
            while time[row + 1] <= now:
                row += 1
            span = time[row + 1] - time[row]
            u, pace = (now - time[row]) / span, (along[row + 1] - along[row]) / span
            share = (along[row] + u * span * pace - start) / length
            rate = _rate(script, wander, p, now - began, share)
            for axis in range(2):
                # A cubic through both rows with their velocities has no kinks that would show the true clock.
                chord = (state[row + 1, axis] - state[row, axis]) / span
                before, after = state[row, 2 + axis] - chord, state[row + 1, 2 + axis] - chord
                place = state[row, axis] + span * u * (chord + (1.0 - u) * ((1.0 - u) * before - u * after))
                velocity = chord + (1.0 - u) * (1.0 - 3.0 * u) * before + u * (3.0 * u - 2.0) * after
                drift = script.exit_shift[p, axis] - script.entry_shift[p, axis]
                place += script.entry_shift[p, axis] + _ease(share) * drift
                velocity = rate * (velocity + 6.0 * share * (1.0 - share) * drift * pace / length)
                out.state[count, axis] = np.rint(place * _STEPS_PER_METRE) / _STEPS_PER_METRE + 0.0
                out.state[count, 2 + axis] = np.rint(velocity * _STEPS_PER_METRE) / _STEPS_PER_METRE + 0.0
            out.true_time[count], out.true_row[count], out.tick[count] = now, row, count - out.bounds[p]
            count += 1
            half = step * rate / 2.0
            now += step * _rate(script, wander, p, now + half - began, min(share + half * pace / length, 1.0))
        out.bounds[p + 1] = count


def play(trips: Trips, script: Script, rate_noise: float, step: float, rng: np.random.Generator) -> Samples:
    count, seconds = len(script.first), trips.time[script.stop - 1] - trips.time[script.first]
    knots = ((seconds + step) / _KNOT_S[0]).astype(np.int64) + 4
    wander = _Wander(
        phase=rng.random(count),
        knot_s=rng.uniform(*_KNOT_S, count),
        first_knot=knots.cumsum() - knots + rng.random(count),
        knots=rng.normal(0.0, rate_noise, knots.sum()),
    )
    room = int(seconds.sum() * FASTEST_RATE / step) + 2 * count
    out = Samples(
        np.zeros(count + 1, np.int64),
        np.empty((room, 4)),
        np.empty(room),
        np.empty(room, np.int64),
        np.empty(room, np.int32),
    )
    _play(trips.time, trips.state, trips.along, script, wander, step, out)
    return Samples(out.bounds, *(values[: out.bounds[-1]] for values in out[1:]))  # type: ignore[arg-type]
