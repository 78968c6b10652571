"""The cars' state machines, driven with no socket and no clock."""

import functools
import itertools
import math
import struct
from collections import Counter, defaultdict

import numpy as np
import polars as pl
import pytest
from scenes import JUNCTION, STATE, drifting, read

import mixlane
from mixlane.live.earth import State, from_metres, in_metres
from mixlane.live.protocol.car import Car, Dropped, ScanOutcome
from mixlane.live.protocol.groups import checked_share, counted_bits, lead
from mixlane.live.protocol.messages import (
    Absurd,
    Answer,
    Beacon,
    Header,
    Kind,
    SendStatus,
    StartOffer,
)
from mixlane.live.protocol.sealing import Seal
from mixlane.live.settings import VehicleSettings
from mixlane.schemes.fleet.simulation import tokens_of

ORIGIN = State(0.0, 179.9999, 0.0, 0.0)
"""On the equator, a flat frame is true to the earth. The date line runs through the scenes."""
ON_TIME, MISSED, FELL_BACK = SendStatus.ON_TIME, SendStatus.MISSED, SendStatus.FELL_BACK


def fleet(count, rms, max_shift=25.0, seed=0, **terms):
    settings, draws = VehicleSettings(rms, max_shift, 10, **terms), np.random.default_rng(seed).random
    return [Car(settings, token, draws) for token in tokens_of(count).tolist()]


def scans_of(table):
    """Per scan, its number and the states by vehicle index."""
    table = table.with_columns(index=pl.col("vehicle").rank("dense") - 1).sort("time", "index")
    for (time,), scan in table.group_by("time", maintain_order=True):
        yield (
            round(time * 10),
            dict(zip(scan["index"], from_metres(scan[STATE].to_numpy(), ORIGIN), strict=True)),
        )


def perfect_radio(cars, messages):
    for car, message in itertools.product(cars.values(), messages):
        car.receive(message)


def run_scan(cars, scan, states, radio=perfect_radio, status=lambda: ON_TIME):
    """Each car's result."""
    present = {index: cars[index] for index in states}
    radio(present, [car.beacon(scan, states[index]) for index, car in present.items()])
    radio(present, [car.answer() for car in present.values()])
    radio(present, [car.report(status() if car.decide() else FELL_BACK) for car in present.values()])
    return {index: car.finish() for index, car in present.items()}


@pytest.mark.parametrize(
    ("scene", "terms"),
    [("junction", {}), ("crowd", {}), ("crowd", {"pull": 0}), ("crowd", {"pull": 0.5, "group_size": 9})],
)
def test_the_state_machines_form_the_groups_and_points_of_the_simulation(scene, terms):
    table = pl.read_parquet(JUNCTION).filter(pl.col("time").is_between(20.3, 25))
    traffic = read(table if scene == "junction" else drifting(1, 26, 25, side=25))
    run, table = (
        mixlane.obfuscate(traffic, 3, scheme=mixlane.Scheme.named("fleet", **terms), seed=1),
        traffic.to_frame(),
    )
    simulated, cars, bits = run.key.hstack(run.messages[STATE]), fleet(len(run.vehicles), 3.0, **terms), 0.0
    for scan, states in scans_of(table):
        groups = defaultdict(dict)
        for index, result in run_scan(cars, scan, states).items():
            if result.share:
                groups[result.leader][index] = result.share.own_point
                bits += result.bits / result.senders
        due = simulated.filter((pl.col("time") * 10).round() == scan, pl.col("group") >= 0)
        wanted = {frozenset(one["vehicle_index"]): one[STATE].to_numpy() for _, one in due.group_by("group")}
        assert set(map(frozenset, groups.values())) == set(wanted)
        for group in groups.values():
            assert terms.get("pull") != 0 or sorted(group.values()) == sorted(
                states[index] for index in group
            )
            points = in_metres(list(group.values()), ORIGIN)
            assert np.sort(points, axis=0) == pytest.approx(
                np.sort(wanted[frozenset(group)], axis=0), abs=1e-3
            )
    assert bits == pytest.approx(run.summary["entropy_bits"], rel=1e-4) and bits > 50


def brute_force_bits(true, sent, prices, max_shift):
    """The entropy of who sent which of these points, from every permutation."""
    true, sent = in_metres(true, true[0]), in_metres(sent, true[0])
    apart = np.square(true - sent[np.array(list(itertools.permutations(range(len(true)))))])
    energy = (apart.sum(axis=2) @ prices)[(apart[..., :2].sum(axis=2) <= max_shift**2).all(axis=1)]
    chance = np.exp(energy.min() - energy)
    chance = chance[chance > 0] / chance.sum()
    return -(chance * np.log2(chance)).sum()


class BadRadio:
    """Loses, delays, repeats and reorders messages for each receiver, and adds some with an absurd value."""

    def __init__(self, random):
        self._random, self._delayed = random, defaultdict(list)

    def _absurd(self, message):
        numbers = {Kind.BEACON: range(43, 99, 8), Kind.ANSWER: [44, *range(60, 125, 8)]}
        if message[0] not in numbers or self._random.random() < 0.2:
            return message[: self._random.integers(len(message))]
        at, value = (
            self._random.choice(numbers[message[0]]),
            self._random.choice([math.nan, math.inf, -1e300]),
        )
        return message[:at] + struct.pack("!d", value) + message[at + 8 :]

    def __call__(self, cars, messages):
        for index, car in cars.items():
            arriving, self._delayed[index] = [], self._delayed[index][-50:]
            for message in [*messages, *self._delayed.pop(index)]:
                fate = self._random.choice(5, p=[0.84, 0.05, 0.05, 0.04, 0.02])
                arriving += [[message], [], [], [message] * 2, [self._absurd(message), message]][fate]
                self._delayed[index] += [message] * (fate in (2, 3))
            for place in self._random.permutation(len(arriving)):
                car.receive(arriving[place])


@pytest.mark.parametrize("seed", range(2))
def test_no_trouble_on_the_radio_costs_a_cam_breaks_a_limit_or_is_counted_as_bits(seed):
    random, rms, max_shift = np.random.default_rng(seed), 2.5, 7.0
    cars, radio, dead, tokens = fleet(9, rms, max_shift, seed), BadRadio(random), set(), tokens_of(9).tolist()
    spent, outcomes, counted, allowed = np.zeros(9), Counter(), 0.0, 0.0
    for scan, states in scans_of(drifting(seed, 9, 70, side=9)):
        states = {index: state for index, state in states.items() if index not in dead}
        results = run_scan(cars, scan, states, radio, lambda: MISSED if random.random() < 0.02 else ON_TIME)
        assert results.keys() == states.keys()  # a result with no share stands for the true state
        outcomes.update(result.outcome for result in results.values())
        sent = {index: result for index, result in results.items() if result.share}
        for index, result in sent.items():
            mates = [other for other in sent if sent[other].leader == result.leader]
            points, prices = zip(
                *((sent[k].share.own_point, sent[k].share.price) for k in mates), strict=True
            )
            bits = brute_force_bits([states[k] for k in mates], points, np.array(prices), max_shift - 0.01)
            assert result.bits <= bits + 1e-6
            counted, allowed = counted + result.bits / result.senders, allowed + bits / len(mates)
            spent[index] += result.share.cost
            assert states[index].gap(result.share.own_point) <= max_shift
        assert (spent <= rms**2 * (scan + 1)).all()
        if scan >= 28 and sent and not dead:
            dead.add(tokens.index(next(iter(sent.values())).leader))
    assert 0 < counted < allowed and spent == pytest.approx([car.spent for car in cars])
    assert set(outcomes) >= set(ScanOutcome) - {ScanOutcome.ALONE}
    assert set(cars[0].dropped) == {Dropped.STALE, Dropped.DUPLICATE, Dropped.ABSURD}


@pytest.mark.parametrize("death", [20, 27, 29])
def test_the_others_mix_again_within_two_epochs_of_their_leaders_death(death):
    cars, states = fleet(5, 3.0), {k: ORIGIN._replace(north=1.0).after(2 * k + k * k / 9) for k in range(5)}
    for scan in range(death + 21):
        results = run_scan(cars, scan, states)
        if scan == death - 1:
            del states[tokens_of(5).tolist().index(results[0].leader)]
        if scan == death:
            assert {result.outcome for result in results.values()} == {ScanOutcome.LATE}
    assert [(result.outcome, result.senders) for result in results.values()] == [(ScanOutcome.MIXED, 4)] * 4


def pair(balance=100.0, pull=1.0):
    """Two cars 4 m apart, whose budgets let them merge. Returns the first one's beacon and their answer."""
    states = ORIGIN, ORIGIN._replace(north=1.0).after(4)._replace(north=0.0)
    beacons = [Beacon(state, 0.01, balance, 25.0, 0, StartOffer(0, True), 0) for state in states]
    return beacons[0], lead(
        ORIGIN,
        dict(enumerate(beacons)),
        VehicleSettings(3, 25, 10, pull=pull),
        np.random.default_rng(0).random,
    )


@pytest.mark.parametrize(
    "lie",
    [
        lambda seat: seat._replace(point=(0.0, 20.0, 0.0, 0.0)),  # beyond the balance
        lambda seat: seat._replace(point=(0.0, 2.0, 150.0, 0.0)),
        lambda seat: seat._replace(point=(0.0, 500.0, 0.0, 0.0)),
        lambda seat: seat._replace(state=seat.state._replace(east=1.0)),
        lambda seat: seat._replace(point=(0.0, 4.0 * seat.token, 0, 0), price=5.0, sends=1 - seat.token),
        lambda seat: seat._replace(
            point=(0.0, 26.0 * seat.token, 0, 0), sends=seat.token
        ),  # now and then too far
    ],
)
def test_a_member_refuses_an_answer_that_would_break_its_limits(lie):
    beacon, honest = pair()
    assert checked_share(honest, 0, beacon, 1.0).cost == pytest.approx(4.0, rel=1e-3)
    with pytest.raises(Absurd):
        checked_share(Answer(tuple(map(lie, honest.seats)), True, 1000.0), 0, beacon, 1.0)


def test_a_member_with_no_pull_refuses_points_that_were_moved():
    beacon, honest = pair(pull=0.0)
    assert checked_share(honest, 0, beacon, 0.0).points == [seat.state for seat in honest.seats]
    with pytest.raises(Absurd):
        checked_share(pair(pull=0.1)[1], 0, beacon, 0.0)


def test_cars_mix_only_with_those_that_have_their_pull_and_group_size():
    terms, draws = [{"pull": 0}, {}, {"pull": 0}, {}, {"group_size": 12}], np.random.default_rng(0).random
    cars = [Car(VehicleSettings(3, 25, 10, **own), token, draws) for token, own in enumerate(terms)]
    states = {k: ORIGIN._replace(north=1.0).after(k) for k in range(len(cars))}
    for scan in range(5):
        results = run_scan(cars, scan, states)
    assert [results[k].share.partners for k in range(4)] == [[states[k]] for k in (2, 3, 0, 1)]
    assert {results[k].share.own_point for k in (0, 2)} == {states[0], states[2]}
    assert results[4].outcome is ScanOutcome.ALONE
    assert cars[4].dropped == {Dropped.OTHER_SETTINGS: 4 * 3 * 5}


def test_no_bit_is_counted_when_timing_names_the_sender():
    """A car that is punctual only when it is the second of two is the second sender in every such scan."""
    bits = functools.partial(counted_bits, pair()[1])
    assert bits([ON_TIME, ON_TIME]) == pytest.approx(1.0, abs=1e-3)
    assert bits([ON_TIME, ON_TIME]) + bits([ON_TIME, MISSED]) == bits([ON_TIME, FELL_BACK]) == 0


def test_messages_have_one_length_per_kind_and_the_draws_change_only_the_answer_and_the_point():
    def transcript(seed):
        cars, said, points = fleet(6, 3.0, seed=seed), [], []

        def radio(present, messages):
            said.extend(messages)
            perfect_radio(present, messages)

        for scan, states in scans_of(drifting(0, 6, 25, side=12)):
            results = run_scan(cars, scan, states | {5: None}, radio)
            points += [result.share.own_point for result in results.values() if result.share]
        return said, points

    (one, points), (other, other_points) = transcript(1), transcript(2)
    assert [(message[0], len(message)) for message in one] == [
        pair for pair in zip(Kind, (124, 538, 51), strict=True) for _ in range(6)
    ] * 25
    assert {a[0] for a, b in zip(one, other, strict=True) if a != b} == {Kind.ANSWER}
    assert points != other_points and sorted(points) == sorted(other_points)


def test_a_sealed_datagram_shows_only_its_scan_and_cannot_be_changed_or_replayed():
    (alice, bob), seal = fleet(2, 3.0), Seal(bytes(32))
    message = alice.beacon(50, ORIGIN)
    datagrams = np.array([list(seal.seal(message, 5.0)) for _ in range(200)])
    assert np.flatnonzero(datagrams.std(axis=0) < 55).tolist() == list(range(8))
    datagram = bytes(datagrams[0].tolist())
    assert int.from_bytes(datagram[:8]) == 5000 and seal.open(datagram) == message
    assert Seal(bytes([1] * 32)).open(datagram) is seal.open(datagram[:-1]) is seal.open(b"") is None
    for at in range(len(datagram)):
        assert seal.open(datagram[:at] + bytes([datagram[at] ^ 1]) + datagram[at + 1 :]) is None
    bob.beacon(51, ORIGIN)
    bob.receive(seal.open(datagram))
    assert (bob.heard, bob.dropped) == ({}, {Dropped.STALE: 1})


def test_cars_may_have_their_own_budgets_but_not_their_own_timing_and_notice_other_routes():
    terms = (1.0, 25.0, 10), (5.0, 6.0, 10), (5.0, 25.0, 10, 20.0)
    cars = [
        Car(VehicleSettings(*own), token, np.random.default_rng(0).random) for token, own in enumerate(terms)
    ]
    cars[1].beacon = functools.partial(cars[1].beacon, route=7)
    for scan in range(30):
        results = run_scan(cars, scan, {k: ORIGIN._replace(north=1.0).after(4 * k) for k in range(3)})
    assert [result.outcome.name for result in results.values()] == ["MIXED", "MIXED", "ALONE"]
    assert cars[0].spent <= 30 < 100 < cars[1].spent and results[0].addresses_differ
    assert cars[0].dropped == {Dropped.OTHER_SETTINGS: 90}
    assert Header.read(cars[2].beacon(30, None)).deadline == 0.02
