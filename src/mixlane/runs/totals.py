"""Totals per vehicle, and the summary made from them."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Bools, Floats, Ints, kernel
from mixlane._numeric.elementary import LN2
from mixlane.results import FORMAT_VERSION, RunSummary, Spread
from mixlane.schemes.built_in import BuiltInScheme
from mixlane.schemes.custom import CustomScheme
from mixlane.schemes.sending import Sent, state_weights
from mixlane.schemes.settings import Settings
from mixlane.traffic.table import Scans, Trace

COVER_BITS = 0.01
"""A vehicle with fewer bits per message has no cover: its sender is guessed right 999 times in 1,000."""
NO_COVER = {
    "alone": "never a neighbour within twice the shift limit",
    "too_far": "neighbours too far away, or near too briefly, for this budget",
    "order": "the order of arrival names the sender",
    "no_guarantee": "this scheme guarantees nothing",
    "no_member": "not a member of the scheme",
}


class _Sums(NamedTuple):
    """Running totals, each with one entry per vehicle."""

    states: Floats
    waiting: Floats
    in_company: Floats
    nats: Floats
    expected_error: Floats
    """This and the errors below are squared."""
    messages: Floats
    error: Floats
    position_error: Floats
    worst_position_error: Floats


@kernel
def _add_states(sums: _Sums, vehicle: Ints, company: Bools, nats: Floats, cost: Floats) -> None:
    for row in range(len(vehicle)):
        own = vehicle[row]
        sums.states[own] += 1.0
        sums.in_company[own] += company[row]
        sums.nats[own] += nats[row]
        sums.expected_error[own] += cost[row]


@kernel
def _add_messages(
    sums: _Sums, vehicle: Ints, true: Floats, sent: Floats, sender: Ints, weights: Floats
) -> None:
    for message in range(len(sender)):
        row, error, shift = sender[message], 0.0, 0.0
        for axis in range(len(weights)):
            error += ((sent[message, axis] - true[row, axis]) * weights[axis]) ** 2
            shift = error if axis == 1 else shift
        own = vehicle[row]
        sums.messages[own] += 1.0
        sums.error[own] += error
        sums.position_error[own] += shift
        sums.worst_position_error[own] = max(sums.worst_position_error[own], shift)


class VehicleSums:
    """Sums messages, bits and errors per vehicle, row by row so that the size of chunks has no effect."""

    def __init__(self, vehicles: int, tau: float) -> None:
        self.tau, self._table = tau, np.zeros((vehicles, len(_Sums._fields)))
        self._sums = _Sums(*self._table.T)
        self._is_member = np.ones(vehicles, np.bool_)

    def add(self, scans: Scans, sent: Sent) -> None:
        if sent.is_member is not None:
            self._is_member[scans.vehicle] = sent.is_member
        company = np.ones(len(scans), np.bool_) if sent.in_company is None else sent.in_company
        weights = state_weights(self.tau, sent.state.shape[1])
        cost = np.zeros(len(scans)) if sent.cost is None else sent.cost
        _add_states(self._sums, scans.vehicle, company, sent.nats, cost)
        _add_messages(self._sums, scans.vehicle, scans.state, sent.state, sent.sender, weights)
        np.add.at(self._sums.waiting, scans.vehicle[sent.waiting], 1.0)
        if sent.cost is None:  # the realised error is then the best estimate of the expected one
            self._sums.expected_error[:] = self._sums.error

    def present(self) -> tuple[Ints, Floats]:
        """The vehicles that have any state, and their sums."""
        vehicles = np.flatnonzero(self._sums.states)
        return vehicles, self._table[vehicles]


class VehicleTotals(VehicleSums):
    """The sums of a whole run, and the summary and the table of vehicles that follow from them."""

    def __init__(self, trace: Trace, scheme: BuiltInScheme, given: Settings) -> None:
        """Start at zero. ``given`` are the shared arguments as passed, even if the scheme lacks some."""
        self._trace, self._scheme, self._given = trace, scheme, given
        self._settings = Settings(**given.changed() | scheme.settings.changed())
        self._is_custom = isinstance(scheme, CustomScheme)
        super().__init__(len(trace.names), self._settings.tau)

    def add_part(self, vehicles: Ints, table: Floats) -> None:
        """Add what :meth:`VehicleSums.present` gave for one part, in which all vehicles are members."""
        worst = np.maximum(self._sums.worst_position_error[vehicles], _Sums(*table.T).worst_position_error)
        self._table[vehicles] += table
        self._sums.worst_position_error[vehicles] = worst

    def add_dropped(self, states: Floats) -> None:
        """Count, per vehicle, the true states that are in no chunk."""
        self._sums.states[:] += states

    def _why_no_cover(self) -> pl.Expr:
        if not self._scheme.promises_bits:
            return pl.lit("no_guarantee")
        reason = "too_far" if 0.0 < self._settings.phi < 1.0 else "order"
        return (
            pl.when(pl.Series(~self._is_member))
            .then(pl.lit("no_member"))
            .when(pl.Series(self._sums.in_company == 0))
            .then(pl.lit("alone"))
            .otherwise(pl.lit(reason))
        )

    def vehicles(self) -> pl.DataFrame:
        """One row per vehicle, in the order of ``vehicle_index``."""
        sums = self._sums
        sent = np.maximum(sums.messages, 1.0)
        table = pl.DataFrame(
            {
                "vehicle": self._trace.names,
                "messages": sums.messages.astype(np.int64),
                "silent": (sums.states - sums.messages - sums.waiting).astype(np.int64),
                "bits_per_message": sums.nats / LN2 / sent,
                "rms_expected": np.sqrt(sums.expected_error / sent),
                "rms_realised": np.sqrt(sums.error / sent),
                "max_shift": np.sqrt(sums.worst_position_error),
            }
        ).with_columns(no_cover=pl.when(pl.col("bits_per_message") < COVER_BITS).then(self._why_no_cover()))
        return table.with_columns(bits_per_message=pl.lit(None, pl.Float64)) if self._is_custom else table

    def summary(self, facts: dict[str, Any]) -> RunSummary:
        """Make the run's summary from the totals and ``facts``, which are the scheme's own entries.

        Figures per message or per vehicle are those of the members.
        """
        scheme, settings = self._scheme, self._settings
        read: Mapping[str, Any] = self._trace.traffic.summary
        vehicles = self.vehicles().filter(self._is_member)
        total = dict(zip(_Sums._fields, self._table.sum(axis=0).tolist(), strict=True))
        messages, bits = int(total["messages"]), total["nats"] / LN2
        member_messages = int(vehicles["messages"].sum())
        divisor, reasons = max(member_messages, 1), vehicles["no_cover"].drop_nulls()
        expected = math.sqrt(total["expected_error"] / divisor)
        summary: RunSummary = {
            "format_version": FORMAT_VERSION,
            "scheme": scheme.name,
            "messages": messages,
            "messages_silenced": int(total["states"] - total["waiting"]) - messages,
            "vehicles": len(self._is_member),
            "entropy_bits": None if self._is_custom else bits,
            "entropy_bits_per_message": None if self._is_custom else bits / divisor,
            "target_bits": settings.target_bits,
            # With no budget, it is whatever was spent.
            "rms_budget": expected if scheme.settings.rms is None else scheme.settings.rms,
            "rms_expected": expected,
            "rms_realised": math.sqrt(total["error"] / divisor),
            "position_rms_realised": math.sqrt(total["position_error"] / divisor),
            "max_shift": settings.max_shift,
            "max_shift_realised": float(vehicles["max_shift"].to_numpy().max()),
            "saturated": False,
            "vehicle_rms_realised": _spread(vehicles["rms_realised"]),
            "vehicle_bits_per_message": None if self._is_custom else _spread(vehicles["bits_per_message"]),
            "no_cover_share": len(reasons) / len(vehicles),
            "no_cover": {reason: count for reason in NO_COVER if (count := int((reasons == reason).sum()))},
            "tau_s": settings.tau,
            "input": {key: read.get(key) for key in ("format", "duration_s", "rate_hz", "left_out", "notes")},
            "crs": read["crs"],
            "notes": [],
        }
        summary.update(cast(RunSummary, facts))
        if "generation" in summary:
            summary["messages_waiting"] = int(total["waiting"])
        if "adoption" in summary:
            summary["members"], summary["member_messages"] = len(vehicles), member_messages
        if self._is_custom:
            summary["custom"] = {"description": scheme.description}
        summary["notes"] += self._unused_arguments(expected)
        return summary

    def _unused_arguments(self, error: float) -> list[str]:
        name, notes = self._scheme.name, []
        if self._given.rms and not self._scheme.takes("rms"):
            reason = "has no attribute `rms`" if self._is_custom or error else "sends true states"
            notes.append(f"The scheme {name} {reason}, so --rms has no effect.")
        if self._given.period != Settings.period and not self._scheme.takes("period"):
            notes.append(f"The scheme {name} has no period, so --period has no effect.")
        return notes


def _spread(values: pl.Series) -> Spread:
    low, median, high, top = np.percentile(values.to_numpy(), [0, 50, 95, 100]).tolist()
    return {"min": low, "median": median, "p95": high, "max": top}
