"""The search for a live scheme that hinders a tracker more than `joint` and `mix-zones` do, at no more cost.

Two of the ideas are no part of mixlane. `Variant` is their prototype.
"""

from dataclasses import asdict, dataclass, replace
from unittest import mock

import numpy as np
import polars as pl

import mixlane
from mixlane.attacks.informed import unmixing_settings
from mixlane.attacks.streaming import Training
from mixlane.attacks.unmixing import Unmixer
from mixlane.auditing.audit import audit_subject
from mixlane.auditing.contest import knowledge_of
from mixlane.auditing.subject import Subject
from mixlane.metrics.following import Following
from mixlane.metrics.heard_log import HeardLog, Reception
from mixlane.runs.adoption import rows_of
from mixlane.runs.ground_truth import read_ground_truth
from mixlane.schemes.built_in import ArrayScheme, Disclosure
from mixlane.schemes.crossings import busiest_crossings
from mixlane.schemes.joint.pricing import Prices
from mixlane.schemes.joint.sender import mechanism_for, send_jointly
from mixlane.schemes.registry import SCHEMES
from mixlane.schemes.sending import Sent, arrival_order
from mixlane.schemes.settings import Settings

CUT_S = 600, 780
_FAST_RMS = 0.3
"""The error that the attacker expects of a fast car. It did better on the town's cut than 0 and 3.6 m."""


@dataclass(frozen=True, kw_only=True)
class Variant(ArrayScheme):
    """`joint` at given prices: one for slow cars and one for fast ones. Cars at busy crossings are silent."""

    name = "variant"
    falls_silent = True

    price: float
    fast_price: float = 0.0
    fast_mps: float = 1e9
    crossings: int = 0
    radius_m: float = 0.0
    group_size: int = Settings.group_size

    def sender(self, work):
        return _VariantSender(self, work)

    @classmethod
    def disclosure(cls, info):
        return Disclosure(pull=1.0, price=info.parameters["price"])


class _VariantSender:
    sequential = False

    def __init__(self, scheme, work):
        self._scheme, self._mechanism = scheme, mechanism_for(scheme.settings, work, 1.0, thorough=False)
        states = (scans.state for scans in work.chunks(""))
        self._zones = (
            busiest_crossings(states, scheme.crossings, 2 * scheme.radius_m) if scheme.crossings else []
        )

    def send(self, scans, randomness):
        scheme, sending = self._scheme, np.ones(len(scans), bool)
        for zone in self._zones:
            sending &= np.hypot(*(scans.state[:, :2] - zone).T) > scheme.radius_m
        fast = np.hypot(*scans.state[:, 2:4].T) > scheme.fast_mps
        state, cost, nats, group = scans.state.copy(), *np.zeros((3, len(scans)))
        for kept, price in ((sending & ~fast, scheme.price), (sending & fast, scheme.fast_price)):
            if len(rows := np.flatnonzero(kept)):
                part = rows_of(scans, kept, scans.first_row)
                prices = Prices.uniform(price).per_scan(part)
                sent = send_jointly(part, randomness, self._mechanism, Settings.tau, prices)
                state[rows[sent.sender]], group[rows[sent.sender]] = sent.state, sent.private["group"]
                cost[rows], nats[rows] = sent.cost, sent.nats
        order = arrival_order(scans, randomness)
        order = order[sending[order]]
        return Sent(state[order], order, cost, nats, private={"group": group[order].astype(int)})

    def facts(self):
        return {"parameters": asdict(self._scheme)}


def followed_by_fast_messages(run, fast_mps, fast_price, fast_rms=_FAST_RMS):
    """The share of trips followed by an attacker that knows the price above some speed.

    It trains the learned tracker on the fast cars' messages alone, which are nearly true, and so bridges each
    queue like a silence. A slow car's message then goes with the fast one before it, or else after it, on
    the track that undoing the mechanism gives.
    """
    tracker, usual = mixlane.Tracker.named("learned"), knowledge_of(run.info)
    knowledge = replace(usual, rms=fast_rms, scheme=Disclosure(pull=1.0, price=fast_price))

    def is_fast(batch):
        return np.hypot(*batch.heard.state[:, 2:4].T) > fast_mps

    whole, unmixer, parts = Subject.of_run(run).new_log(), Unmixer(unmixing_settings(usual)[0]), []
    log = HeardLog(whole, lambda batch: Reception(*[is_fast(batch)] * 2))
    (attempt,) = tracker.attempts(knowledge)
    pieces = attempt.first_pass()
    for batch in read_ground_truth(run):
        log.add(batch)
        fast = batch.only(is_fast(batch))
        pieces.add(fast.messages, fast.heard)
        parts.append(pl.DataFrame({"fast": is_fast(batch), "unmixed": unmixer.estimate(batch.heard)[0]}))
    pieces.finish()
    tracks = attempt.join(pieces, Training(log.trip_and_time, log.vehicle))

    messages = pl.concat(parts)
    track = np.full(len(messages), -1)
    track[messages["fast"].to_numpy()] = tracks[pieces.labels.read(0, messages["fast"].sum())]
    filled = (
        pl.col("track")
        .forward_fill()
        .backward_fill()
        .over("unmixed")
        .fill_null(len(tracks) + pl.col("unmixed"))
    )
    labels = (
        messages.with_columns(track=pl.when("fast").then(pl.Series(track)))
        .select(filled)
        .to_series()
        .to_numpy(writable=True)
    )
    following = Following(len(whole.vehicle), by_place=True)
    for sightings, rows in whole.sightings():
        following.add(sightings, labels[rows.start : rows.stop])
    return following.result()["followed_end_to_end"]


def attacked(traffic, **options):
    """Run a scheme, and return its summary and its audit by the learned tracker and the floor."""
    with mock.patch.dict(SCHEMES.built_in, {Variant.name: f"{__name__}:Variant"}):
        run = mixlane.obfuscate(traffic, seed=1, **options)
        result = audit_subject(Subject.of_run(run), {"learned": mixlane.Tracker.named("learned")})
        scheme = options.get("scheme")
        if isinstance(scheme, Variant) and scheme.fast_price:
            result["followed_when_told"] = followed_by_fast_messages(run, scheme.fast_mps, scheme.fast_price)
        return run.summary, result


def cut(trace):
    """Three busy minutes of a city."""
    table = mixlane.read(trace).to_frame().select("time", "vehicle", "x", "y", "vx", "vy")
    busy = (pl.col("time") - pl.min("time")).is_between(*CUT_S, closed="left")
    return mixlane.read(table.filter(busy), units={"position": "m"})


def settings(price):
    """By label, the keywords of `obfuscate`. `price` is that of `joint` at 3 m on the same traffic."""
    yield "mix-zones", {"scheme": "mix-zones"}
    for rms, size in ((6, 6), (10, 6), (3, 12), (4.5, 9), (5, 12), (10, 12)):
        yield f"joint at {rms} m, groups of {size}", {"rms": rms, "group_size": size}
    yield "fleet at 5 m, groups of 12", {"scheme": "fleet", "rms": 5, "group_size": 12}
    for mps, slow, fast in ((8, 0.5, 8), (3, 0.25, 100)):
        scheme = Variant(price=slow * price, fast_price=fast * price, fast_mps=mps)
        yield f"Price × {slow} below {mps} m/s, × {fast} above", {"scheme": scheme}
    for crossings, radius_m in ((6, 30), (2, 20)):
        scheme = Variant(price=price, crossings=crossings, radius_m=radius_m)
        yield f"Silent within {radius_m} m of {crossings} crossings", {"scheme": scheme}


def screen(trace):
    """Yield each setting's label and audit on a cut of this city."""
    traffic = cut(trace)
    summary, result = attacked(traffic, rms=3)
    yield "joint at 3 m, groups of 6", result
    for label, options in settings(summary["mechanism"]["tariff"]["points"]):
        yield label, attacked(traffic, **options)[1]
