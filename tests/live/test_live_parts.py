"""The parts of a vehicle, without processes."""

import math
import os
import socket
import time

import numpy as np
import pyproj
import pytest
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from hypothesis import given
from hypothesis import strategies as st
from live_tools import LOOPBACK, Authority, trip
from typer.testing import CliRunner

from mixlane import InputError, Profile
from mixlane._numeric.randomness import Randomness
from mixlane.cli.app import app
from mixlane.live.account import Account, ScanOutcome, Transmission
from mixlane.live.credentials import make_credentials
from mixlane.live.earth import State
from mixlane.live.feeds import Lines
from mixlane.live.mixing import Negotiator, PairPlan, assign_points
from mixlane.live.replay_clock import ReplayClock, StartOffer
from mixlane.live.settings import PairSettings, Scan

HERE = State(48.0, 11.0, 0.0, 1.0)


@pytest.mark.parametrize("lon", [11.0, 179.99999])
def test_both_vehicles_send_the_same_two_points_whoever_sends_which(lon):
    alice = State(48.0, lon, 20.0, 0.0)
    bob, points, swaps, first = alice._replace(north=1.0).after(0.3), set(), [], []
    for draws in Randomness.from_seed(1).uniform("live", 0, 4000, 2):
        hers, as_she_sees_his, her_slot = assign_points(
            alice, bob, PairPlan(0.3, 0.2), draws[None], listening=True
        )
        his, as_he_sees_hers, his_slot = assign_points(
            bob, alice, PairPlan(0.3, 0.2), draws[None], listening=False
        )
        assert her_slot + his_slot == 1
        assert (as_he_sees_hers, as_she_sees_his) == (hers, his)
        points.add(frozenset([hers, his]))
        swaps.append(alice.gap(hers) > alice.gap(his))
        first.append(her_slot == 0)
    assert [sorted(alice.gap(point) / alice.gap(bob) for point in pair) for pair in points] == [
        pytest.approx([0.3, 0.7], abs=1e-4)
    ]
    assert np.bincount(2 * np.array(swaps) + first) / 4000 == pytest.approx([0.4, 0.4, 0.1, 0.1], abs=0.025)


def test_gaps_agree_with_the_geodesic():
    other = State(48.0002, 11.0003, 0, 0)
    assert HERE.gap(other) == pytest.approx(pyproj.Geod(ellps="WGS84").inv(11, 48, 11.0003, 48.0002)[2], 1e-6)


@given(
    steps=st.lists(st.tuples(st.floats(0, 60), st.floats(0, 0.5), st.floats(0, 1)), min_size=1, max_size=30),
    rms=st.floats(0, 20),
    known_length=st.booleans(),
)
def test_no_answer_of_the_partner_breaks_the_budget_or_the_shift_limit(steps, rms, known_length):
    negotiator = Negotiator(
        PairSettings(rms, 10, 10, 5, Profile.typical()), len(steps) if known_length else None
    )
    for scans, (gap, pull, share) in enumerate(steps, 1):
        negotiator.begin_scan()
        other = HERE.after(gap)
        plan = negotiator.agree(HERE, other, negotiator.offer(HERE, other), PairPlan(pull, share * pull))
        if plan and plan.nu:
            negotiator.charge(HERE, other, plan)
            swapped = assign_points(HERE, other, plan, np.zeros((1, 2)), listening=True).own
            assert HERE.gap(swapped) <= 10.0001
        assert negotiator.budget.spent <= 2 * rms**2 * (len(steps) if known_length else scans) * (1 + 1e-9)


def test_no_bit_is_counted_when_timing_names_the_sender():
    """A vehicle that keeps only the second slot is the second sender in every punctual scan."""
    account = Account(PairSettings(2, 25, 10, 5, Profile.typical()), [].append, None)
    for scan, outcome in enumerate([ScanOutcome.MIXED, ScanOutcome.MISTIMED] * 5 + [ScanOutcome.MISTIMED]):
        account.record(
            Scan(scan, scan / 10, 0.005),
            HERE,
            Transmission(outcome, HERE, scan % 2, 0, b"", nu=0.5, bits=1.0),
        )
    assert account.summary(0.0, 0, 0)["entropy_bits"] == 0


def test_a_stream_spends_its_budget_evenly():
    negotiator, other = Negotiator(PairSettings(2, 25, 10, 5, Profile.typical()), None), HERE.after(5)
    for _ in range(20):
        negotiator.begin_scan()
        negotiator.charge(HERE, other, plan := negotiator.offer(HERE, other))
        assert plan == pytest.approx((0.2, 0.2))  # 2 × 5² × 0.2 × 0.8 = 2 × 2²


@pytest.mark.parametrize(
    ("last", "behind", "joins"), [(100, 30, True), (100, 200, False), (math.inf, 30, False)]
)
def test_only_a_file_that_is_long_enough_joins_a_drive_under_way(last, behind, joins):
    clock, now = ReplayClock(0, last, 10), time.time()
    partners = round((now - behind) * 10)
    clock.settle(clock.offer(), StartOffer(partners, started=True))
    assert clock.shift == partners if joins else clock.shift >= now * 10


def lines(text, notices):
    source, sink = os.pipe()
    try:
        os.write(sink, text)
        os.close(sink)
        feed = Lines(source, None, 0.1, notices.append)
        return feed, [feed.state_at(step / 10) for step in range(25)]
    finally:
        os.close(source)


def test_stdin_skips_bad_lines_and_bridges_short_gaps():
    notices = []
    text = b"\xef\xbb\xbfTime;Lat;Lon;Speed;Heading\r\n0;48;11;10;90\r\n\r\n"
    text += b"\xff\n0;48;11;9;90\n1;nan;11;1;1\n2;48;12;0;0"
    feed, states = lines(text, notices)
    assert states[5] == pytest.approx(State(48, 11, 10, 0).after(0.5))
    assert [state is not None for state in states] == [True] * 11 + [False] * 9 + [True] + [False] * 4
    assert [notice.split(":")[0] for notice in notices] == [f"stdin, line {line}" for line in (4, 5, 6)]
    assert feed.bad_lines == 3 and feed.over(2.1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b"", "no usable state"),
        (b"0,0,0,1,1\n", "--origin"),
        (b"time,x\n", "header"),
        (b"1" * 5000, "over 4,096"),
    ],
)
def test_stdin_that_cannot_be_used_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        lines(text, [])


def test_credentials_keep_their_stored_layout(tmp_path):
    """The tests with partners run on folders that `Authority` writes, and so prove that these open."""
    make_credentials(tmp_path / "new", ["car"], 1)
    new, stored = tmp_path / "new" / "car", Authority().issue(tmp_path / "stored")
    headings = [{path.name: path.read_text().split("\n")[0] for path in f.iterdir()} for f in (new, stored)]
    assert headings[0] == headings[1]
    assert load_pem_private_key((new / "key.pem").read_bytes(), None).curve.name == "secp256r1"
    assert new.stat().st_mode & 0o077 == (new / "key.pem").stat().st_mode & 0o077 == 0
    assert [path for path in (tmp_path / "new").rglob("*.pem") if "PRIVATE" in path.read_text()] == [
        new / "key.pem"
    ]


VEHICLE = "vehicle trip.csv --rms 2 --credentials keys/car --rsu {udp} "


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("credentials -o keys", "never replaced"),
        ("credentials -o new ../car", "cannot name a folder"),
        ("credentials -o new car CAR", "twice"),
        ("credentials -o new --days 0", "--days"),
        ("rsu -o trip.csv --listen 0", "Name a new file"),
        ("rsu -o new --listen {udp}", "Cannot listen"),
        ("rsu -o new --listen 70000", "HOST:PORT"),
        (VEHICLE, "--listen 7202"),
        (VEHICLE + "--listen 0", "--origin"),
        (VEHICLE + "--listen 0 --origin 48,11 --id nobody", "no vehicle 'nobody'"),
        (VEHICLE + "--listen 0 --rms nan", "--rms"),
        (VEHICLE + "--listen 0 --deadline 41", "--deadline"),
        (VEHICLE + "--listen 0 --log trip.csv", "exists"),
        (VEHICLE + "--listen 0 --log new/log.csv", "does not exist"),
        (VEHICLE + "--listen 0 --on-board trip.csv", "exists"),
        (VEHICLE + "--listen 0 --on-board new --log new", "its own file"),
        (VEHICLE + "--listen 0 --credentials keys", "authority.pem is missing"),
        (VEHICLE + "--listen 0 --credentials keys/damaged", "damaged"),
    ],
)
def test_bad_usage_is_refused_and_changes_no_file(command, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trip(tmp_path / "trip.csv")
    make_credentials(tmp_path / "keys", ["car", "damaged"], 1)
    (tmp_path / "keys/damaged/key.pem").write_text("")
    before = {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}
    with socket.socket(type=socket.SOCK_DGRAM) as taken, pytest.raises(InputError, match=cause):
        taken.bind((LOOPBACK, 0))
        CliRunner().invoke(app, command.format(udp=taken.getsockname()[1]), catch_exceptions=False)
    assert {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")} == before
