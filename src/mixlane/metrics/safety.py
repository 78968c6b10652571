"""What obfuscation costs those who rely on the messages."""

from typing import NamedTuple, cast

import numpy as np

from mixlane._numeric.compiled import Floats, Ints
from mixlane.metrics.collision_warnings import collision_warnings
from mixlane.metrics.trips import match_places
from mixlane.results import ErrorSpread, SafetyResult
from mixlane.runs.adoption import MEMBER
from mixlane.schemes.custom import scheme_of
from mixlane.schemes.run_info import RunInfo
from mixlane.traffic.observations import GroundTruth

LANE_ACCURACY_M = 1.5
_RECEIVERS = ("", "cooperative_", "outsider_", "roadside_")
"""What each receiver's keys begin with. The first is the plain one."""
_MOVING_MPS = 0.5
_TRUE_STATE_M = 0.1
"""A message this close to a true state differs from it only by a CAM's rounding."""
_SMALLEST, _BINS_PER_E, _BINS = 1e-6, 1000, 30_000


def _message_errors(true: Floats, sent: Floats) -> tuple[Floats, Floats, Floats]:
    """The errors of position, speed and heading, each per message. A heading at rest is NaN."""
    (x, y, vx, vy), (sent_x, sent_y, sent_vx, sent_vy) = true[:, :4].T.copy(), sent[:, :4].T.copy()
    speed, sent_speed = np.sqrt(vx**2 + vy**2), np.sqrt(sent_vx**2 + sent_vy**2)
    turn = np.arctan2(sent_vy * vx - sent_vx * vy, sent_vx * vx + sent_vy * vy)
    heading = np.where((speed > _MOVING_MPS) & (sent_speed > 0.0), np.abs(np.degrees(turn)), np.nan)
    return np.sqrt((sent_x - x) ** 2 + (sent_y - y) ** 2), np.abs(sent_speed - speed), heading


class _Errors:
    """A distribution in bounded memory: quantiles to 0.1%, and the root mean square per vehicle."""

    def __init__(self, vehicles: int) -> None:
        self._counts, self._largest = np.zeros(_BINS, np.int64), 0.0
        self._squares, self._messages = np.zeros(vehicles), np.zeros(vehicles)

    def add(self, errors: Floats, vehicle: Ints) -> None:
        """Count the errors that are not NaN."""
        known = ~np.isnan(errors)
        errors, vehicle = errors[known], vehicle[known]
        bins = np.log(np.maximum(errors / _SMALLEST, 1.0)) * _BINS_PER_E + 0.5
        self._counts += np.bincount(np.minimum(bins, _BINS - 1).astype(np.int64), minlength=_BINS)
        self._largest = float(errors.max(initial=self._largest))
        np.add.at(self._squares, vehicle, errors**2)
        np.add.at(self._messages, vehicle, 1.0)

    def per_vehicle(self) -> Floats:
        return np.sqrt(self._squares / np.maximum(self._messages, 1.0))

    def result(self) -> ErrorSpread:
        bins = np.searchsorted(self._counts.cumsum(), np.array([0.5, 0.95]) * self._counts.sum())
        median, p95 = np.where(
            bins > 0, np.minimum(_SMALLEST * np.exp(bins / _BINS_PER_E), self._largest), 0.0
        )
        heard = self.per_vehicle()[self._messages > 0]
        return {
            "median": float(median),
            "p95": float(p95),
            "max": self._largest,
            "median_vehicle_rms": float(np.median(heard)) if len(heard) else 0.0,
            "worst_vehicle_rms": float(heard.max(initial=0.0)),
        }


class _Outcomes(NamedTuple):
    """Counts of moments, each one vehicle in one scan, in the order of 2 · due + given."""

    calm: int
    false: int
    missed: int
    given: int

    @property
    def missed_share(self) -> float:
        return self.missed / (self.missed + self.given) if self.missed else 0.0

    @property
    def false_share(self) -> float:
        return self.false / (self.calm + self.false) if self.false else 0.0

    def entries(self, receiver: str) -> dict[str, float | None]:
        """A receiver's part of the result. It is not measured if there was no such receiver."""
        figures = {
            "due": self.missed + self.given,
            "missed": self.missed,
            "false": self.false,
            "missed_share": self.missed_share,
            "false_share": self.false_share,
        }
        return {f"{receiver}warnings_{name}": value if sum(self) else None for name, value in figures.items()}


class Safety:
    """Measures the errors of a run's messages, and the collision warnings that they lose or invent.

    Each vehicle knows its own true state and hears the others' messages, if they send any. There are three
    receivers. A *cooperative* one is a member of the scheme's groups, and uses its partners' true states in
    place of their messages. An *outsider* is a vehicle that is no member. The *roadside* unit has only the
    messages, and warns two senders if theirs are on a collision course.

    The *plain* figures are those of every vehicle if it went by the messages alone. For a member that is
    much worse than for an outsider, since its partners' points are pulled toward it.
    """

    def __init__(self, info: RunInfo) -> None:
        names = ("position_error_m", "speed_error_mps", "heading_error_deg")
        self.errors = {name: _Errors(info.vehicles) for name in names}
        self._scheme, self._waiting = scheme_of(info), info.messages_waiting or 0
        self._partial, self._disclosure = info.adoption is not None, self._scheme.disclosure(info)
        self._counts = {receiver: np.zeros(len(_Outcomes._fields), np.int64) for receiver in _RECEIVERS}
        self._messages = self._accurate = 0

    def _own_messages(self, batch: GroundTruth) -> Ints:
        """Per sender, the message that stands for it, and that it sets aside. Usually it sent that one.

        With a pull below 1 it is the one at its place, or it would take its own state in a partner's message
        for another car. The same goes for an unknown scheme, in the scans whose messages are the true states.
        """
        heard, sent = batch.heard, np.arange(len(batch.sender))
        if self._disclosure.known:
            return match_places(batch)[0] if self._disclosure.keeps_places else sent
        place, scan = match_places(batch)[0], np.repeat(np.arange(len(heard.time)), np.diff(heard.starts))
        apart = np.abs(heard.state[place, :4] - batch.truth.state[batch.sender, :4]).max(axis=1)
        return np.where(np.bincount(scan, apart > _TRUE_STATE_M)[scan] == 0, place, sent)

    def add(self, batch: GroundTruth, believed: GroundTruth) -> None:
        """Count a batch. ``believed`` is the same with the states extrapolated between messages."""
        truth = batch.truth
        errors = _message_errors(truth.state.take(batch.sender, axis=0), batch.heard.state)
        for tally, own in zip(self.errors.values(), errors, strict=True):
            tally.add(own, truth.vehicle[batch.sender])
        self._messages += len(batch.sender)
        self._accurate += int((errors[0] <= LANE_ACCURACY_M).sum())

        message, group = np.full((2, len(truth)), -1)
        message[believed.sender] = self._own_messages(believed)
        if (partners := self._scheme.partners(batch.key)) is not None:
            group[batch.sender] = partners
        warned = collision_warnings(truth.state, truth.starts, believed.heard.state, message, group)
        # Under a scheme with no groups, a vehicle fares the same whether it is a member or not.
        members, outsiders = np.ones(len(truth), np.bool_), np.full(len(truth), partners is None)
        if self._partial:
            members[batch.sender] = batch.key[MEMBER].to_numpy() != 0
            outsiders = ~members
        everyone = np.ones(len(truth), np.bool_)
        cases = (
            (warned.plain, everyone),
            (warned.cooperative, members),
            (warned.plain, outsiders),
            (warned.roadside, everyone),
        )
        for counts, (given, rows) in zip(self._counts.values(), cases, strict=True):
            counts += np.bincount((2 * warned.due + given)[rows], minlength=4)

    def result(self) -> SafetyResult:
        position, speed, heading = self.errors.values()
        result = {
            "position_error_m": position.result(),
            "speed_error_mps": speed.result(),
            "heading_error_deg": heading.result(),
            "within_1_5_m": self._accurate / self._messages if self._messages else None,
            "silent_share": 1.0 - (self._messages + self._waiting) / int(self._counts[""].sum()),
        }
        for receiver, counts in self._counts.items():
            result |= _Outcomes(*counts.tolist()).entries(receiver)
        return cast(SafetyResult, result)
