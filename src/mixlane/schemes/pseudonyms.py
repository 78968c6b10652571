"""Baselines that send true states under pseudonyms, which change by the clock or after slow driving."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mixlane._numeric.compiled import Floats, Ints, kernel
from mixlane._numeric.randomness import Randomness
from mixlane.schemes.built_in import ArrayScheme, Disclosure, Silence
from mixlane.schemes.likelihood import Likelihood, NamedSenders
from mixlane.schemes.run_info import RunInfo
from mixlane.schemes.sending import Sender, Sent, Work, arrival_order, true_states
from mixlane.schemes.settings import Settings
from mixlane.traffic.table import Scans

PSEUDONYM_VALUES = 2**48
"""At most 15 digits, which a spreadsheet keeps whole."""
_SLOW_MPS = 8.0
_SLOW_CHANGE_S = 5.0
_LONGEST_WAIT_S = 180.0
"""Not a rule of ``slow``, but how long an attacker waits for a car that has stopped: two signal cycles."""
_SILENT = -1


class _Memory(NamedTuple):
    """Each vehicle's pseudonym and timers. Times are NaN until they are first set."""

    pseudonym: Ints
    next_change: Floats
    silent_until: Floats
    silent_since: Floats


@kernel
def _by_the_clock(
    memory: _Memory, time: Floats, vehicle: Ints, fresh: Ints, draws: Floats, period: float, silence: Floats
) -> Ints:
    shortest, longest = silence
    names = np.empty(len(time), np.int64)
    for row in range(len(time)):
        v = vehicle[row]
        if np.isnan(memory.next_change[v]):  # a vehicle appears at a random point of its period
            memory.pseudonym[v], memory.next_change[v] = fresh[row], time[row] + period * draws[row]
        elif time[row] >= memory.next_change[v]:
            memory.pseudonym[v] = fresh[row]
            memory.silent_until[v] = time[row] + shortest + (longest - shortest) * draws[row]
            memory.next_change[v] = memory.silent_until[v] + period - 1e-6
        names[row] = _SILENT if time[row] < memory.silent_until[v] else memory.pseudonym[v]
    return names


@kernel
def _by_speed(memory: _Memory, time: Floats, vehicle: Ints, fresh: Ints, speed: Floats) -> Ints:
    names = np.empty(len(time), np.int64)
    for row in range(len(time)):
        v = vehicle[row]
        if speed[row] < _SLOW_MPS:
            if np.isnan(memory.silent_since[v]):
                memory.silent_since[v] = time[row]
            names[row] = _SILENT
            continue
        if memory.pseudonym[v] == _SILENT or time[row] - memory.silent_since[v] >= _SLOW_CHANGE_S - 1e-6:
            memory.pseudonym[v] = fresh[row]
        names[row], memory.silent_since[v] = memory.pseudonym[v], np.nan
    return names


class _PseudonymSender:
    sequential = True

    def __init__(self, scheme: "_PseudonymScheme", work: Work) -> None:
        vehicles = len(work.trace.names)
        self._scheme = scheme
        self._memory = _Memory(np.full(vehicles, _SILENT), *np.full((3, vehicles), np.nan))

    def send(self, scans: Scans, randomness: Randomness) -> Sent:
        for_name, for_timing = randomness.uniform("pseudonyms", scans.first_row, len(scans), 2).T
        fresh = (for_name * PSEUDONYM_VALUES).astype(np.int64)
        names = self._scheme.pseudonyms(self._memory, scans, fresh, for_timing)
        arrival = arrival_order(scans, randomness)
        arrival = arrival[names[arrival] != _SILENT]
        return true_states(scans, arrival, pseudonym=names[arrival])

    def facts(self) -> dict[str, Any]:
        return {"period_s": self._scheme.settings.period} if self._scheme.takes("period") else {}


@dataclass(frozen=True, kw_only=True)
class _PseudonymScheme(ArrayScheme):
    falls_silent = sends_true_states = True
    public_columns = ("pseudonym",)
    silence: ClassVar[Silence | None] = None

    def pseudonyms(self, memory: _Memory, scans: Scans, fresh: Ints, draws: Floats) -> Ints:
        """Per row, the pseudonym or _SILENT, given a fresh pseudonym and a uniform draw for each row."""
        pause = np.array([self.silence.shortest_s, self.silence.longest_s] if self.silence else [0.0, 0.0])
        return _by_the_clock(memory, scans.row_time, scans.vehicle, fresh, draws, self.settings.period, pause)

    def sender(self, work: Work) -> Sender:
        return _PseudonymSender(self, work)

    @classmethod
    def likelihood(cls, info: RunInfo) -> Likelihood:
        return NamedSenders()

    @classmethod
    def disclosure(cls, info: RunInfo) -> Disclosure:
        return Disclosure(silence=cls.silence)


@dataclass(frozen=True, kw_only=True)
class Periodic(_PseudonymScheme):
    """True states, under a pseudonym that changes by the clock."""

    name = "periodic"
    period: float = Settings.period


@dataclass(frozen=True, kw_only=True)
class SilentPeriod(Periodic):
    """True states, with 3 to 11 s of silence at each timed change of pseudonym."""

    name = "silent-period"
    silence = Silence(3.0, 11.0)


@dataclass(frozen=True, kw_only=True)
class Slow(_PseudonymScheme):
    """Silent below 8 m/s, with a new pseudonym after 5 s of silence."""

    name = "slow"
    silence = Silence(0.0, _LONGEST_WAIT_S, while_slow=True)

    def pseudonyms(self, memory: _Memory, scans: Scans, fresh: Ints, draws: Floats) -> Ints:
        speed = np.hypot(scans.state[:, 2], scans.state[:, 3])
        return _by_speed(memory, scans.row_time, scans.vehicle, fresh, speed)
