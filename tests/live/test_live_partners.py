"""A real vehicle process, with partners that are strangers, absurd, stalled or killed."""

import contextlib
import itertools
import math
import signal
import socket
import ssl
import time

import polars as pl
import pytest
from live_tools import DEADLINE_MS, FLAGS, LOOPBACK, RMS, Authority, await_outcome, log, trip, until

from mixlane.live.credentials import tls_context
from mixlane.live.link import MessageKind, SendStatus
from mixlane.live.pairing import RefusalError, handshake
from mixlane.live.replay_clock import ReplayClock
from mixlane.live.settings import PairSettings
from mixlane.theory.profile import Profile

TIMEOUT_S = 60
BESIDE = 48.00003, 11.0, 0.0, 0.0


def greet(connection, route="", *, rms=RMS, listening=False):
    settings = PairSettings(rms, 25.0, 10.0, DEADLINE_MS, Profile.typical())
    return handshake(connection, settings, ReplayClock(0, 1000, 10), route, listening=listening)


def connect(context, port):
    plain = socket.create_connection((LOOPBACK, port), TIMEOUT_S)
    plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return context.wrap_socket(plain)


def all_that_is_said(opening):
    """What a vehicle says after the handshake. To a partner that it accepts, it speaks first."""
    with contextlib.suppress(ssl.SSLError, ConnectionError), opening() as connection:
        return connection.recv(999)
    return b""


@pytest.fixture
def folders(tmp_path):
    """The strangers trust the vehicle's authority, so any refusal is the vehicle's."""
    ours = Authority()
    return {
        "vehicle": ours.issue(tmp_path / "vehicle"),
        "friend": ours.issue(tmp_path / "friend"),
        "expired": ours.issue(tmp_path / "expired", days=-1),
        "foreign": Authority().issue(tmp_path / "foreign", trusting=ours),
    }


@pytest.fixture
def parked(testbed, listener, folders, tmp_path):
    def start(*role):
        flags = [*FLAGS, "--rsu", listener.port, "--wait", 0, "--log", tmp_path / "log.csv", *role]
        with trip(tmp_path / "trip.csv", speed=0).open() as lines:
            vehicle = testbed.start(
                "vehicle", "-", "--credentials", folders["vehicle"], *flags, stdin=lines.fileno()
            )
        await_outcome(tmp_path / "log.csv", "alone")
        return vehicle

    return start


def test_a_listening_vehicle_tells_strangers_nothing(parked, folders, listener, tmp_path):
    vehicle = parked("--listen", 0)
    contexts = {name: tls_context(folder, listening=False) for name, folder in folders.items()}
    nameless = ssl.create_default_context(cafile=folders["friend"] / "authority.pem")
    nameless.check_hostname, nameless.verify_flags = False, ssl.VERIFY_DEFAULT
    old = tls_context(folders["friend"], listening=False)
    old.minimum_version = old.maximum_version = ssl.TLSVersion.TLSv1_2
    for context, cause in [
        (nameless, "did not return a certificate"),
        (contexts["expired"], "certificate has expired"),
        (contexts["foreign"], r"not accepted \((?!certificate has expired)"),
        (old, "unsupported protocol"),
    ]:
        assert all_that_is_said(lambda context=context: connect(context, vehicle.port)) == b""
        vehicle.await_notice(f"Not paired: .*{cause}")

    with connect(contexts["friend"], vehicle.port) as connection:
        with pytest.raises(RefusalError, match="`rms`"):
            greet(connection, rms=3.0)
        assert all_that_is_said(lambda: connection) == b""
    vehicle.await_notice("Not paired: --rms is 2.0 here and '3.0' there")
    assert b"mixlane live" in all_that_is_said(lambda: connect(contexts["friend"], vehicle.port))

    result = vehicle.result(stop=True)
    assert (result["pairings"], result["entropy_bits"], result["rms_realised"]) == (0, 0, 0)
    assert len(listener.check_every_scan(tmp_path / "log.csv")) == result["scans"]["alone"]


def test_a_connecting_vehicle_tells_strangers_nothing(parked, folders):
    with socket.socket() as server:
        server.bind((LOOPBACK, 0))
        server.settimeout(TIMEOUT_S)
        vehicle = parked("--connect", server.getsockname()[1])
        server.listen()

        def said_to(name):
            plain = server.accept()[0]
            plain.settimeout(TIMEOUT_S)
            context = tls_context(folders[name], listening=True)
            return all_that_is_said(lambda: context.wrap_socket(plain, server_side=True))

        assert said_to("expired") == said_to("foreign") == b""
        assert b"mixlane live" in said_to("friend")
    assert "Not paired: its certificate is not accepted (certificate has expired)" in vehicle.notices


def test_an_absurd_partner_costs_no_cam_and_earns_no_bit(parked, folders, listener, tmp_path):
    vehicle, path = parked("--listen", 0), tmp_path / "log.csv"
    context, route = tls_context(folders["friend"], listening=False), f"{LOOPBACK}:{listener.port}"
    scans = itertools.count()

    def act(link, outcome, state=BESIDE, plan=(0.5, 0.5), done=SendStatus.ON_TIME):
        """Say the same ahead of each scan, until the vehicle has ended one of them with ``outcome``."""
        times = []

        def ended():
            soon = math.ceil(time.time() * 10) + 1
            nonlocal scans
            scans = itertools.count(max(next(scans), soon))
            scan = next(scans)
            for kind, values in (
                (MessageKind.STATE, state),
                (MessageKind.PLAN, plan),
                (MessageKind.DONE, [done]),
            ):
                link.send(kind, scan, *values)
            times.append(scan / 10)
            seen = set(log(path).filter(pl.col("time").is_in(times))["outcome"])
            assert "mixed" not in seen or outcome == "mixed"
            return outcome in seen

        until(ended)

    link = greet(connect(context, vehicle.port), route)
    act(link, "absurd", state=(math.nan, 11, 0, 0))
    act(link, "absurd", state=(48, 11, 1e9, 0))
    act(link, "absurd", plan=(0.1, 0.4))
    act(link, "apart", state=(-48, -169, 0, 0))
    act(link, "one_sided", done=SendStatus.FELL_BACK)
    assert set(log(path).filter(pl.col("outcome") != "mistimed")["bits"]) == {0}
    act(link, "mistimed", done=SendStatus.MISSED)
    assert log(path)["bits"].sum() < 0
    link.send(99, 0)
    vehicle.await_notice("Lost the partner: it sent nonsense")
    link.close("")
    assert "different addresses" not in vehicle.notices

    link = greet(connect(context, vehicle.port), f"{LOOPBACK}:{listener.port + 1}")
    act(link, "mixed")
    result = vehicle.result(stop=True)
    link.close("")
    assert result["address_marks_sender"] and "different addresses" in vehicle.notices
    assert (result["pairings"], result["unsent"]) == (2, 0)
    assert result["max_shift_realised"] < 3.4 and result["rms_expected"] <= RMS
    assert len(listener.check_every_scan(path)) == result["messages"]


def test_a_stalled_or_killed_partner_costs_no_cam_and_is_met_again(testbed, listener, tmp_path):
    path, flags = tmp_path / "alice.csv", [*FLAGS, "--rsu", listener.port, "--wait", 200]
    alice = testbed.vehicle("alice", trip(tmp_path / "a.csv"), *flags, "--log", path, "--listen", 0)
    partner = "bob", trip(tmp_path / "b.csv", y=3.5), *flags, "--connect", alice.port
    bob = testbed.vehicle(*partner)
    await_outcome(path, "mixed")

    bob.popen.send_signal(signal.SIGSTOP)
    away = [time.time() + 0.2]
    alice.await_notice("Lost the partner: it was silent")
    away.append(time.time() - 0.1)
    bob.popen.send_signal(signal.SIGCONT)
    await_outcome(path, "mixed")

    bob.end()
    away.append(time.time())
    await_outcome(path, "alone", 3)
    away.append(time.time())
    bob = testbed.vehicle(*partner)
    await_outcome(path, "mixed")
    assert "Joining the partner's drive" in bob.notices

    result, scans = alice.result(stop=True), listener.check_every_scan(path)
    for start, end in (away[:2], away[2:]):
        assert set(scans.filter(pl.col("time").is_between(start, end))["outcome"]) <= {"late", "alone"}
    assert result["pairings"] >= 3 and result["scans"]["late"] > 0
    assert (result["messages"], result["unsent"]) == (len(scans), 0)
    assert "Sending the true state, for zero bits" in alice.notices
