"""A real vehicle process, with partners that are strangers, stalled or killed."""

import contextlib
import signal
import socket
import ssl
import time

import polars as pl
import pytest
from live_tools import DEADLINE_MS, FLAGS, LOOPBACK, RMS, Authority, await_outcome, trip

from mixlane.live.credentials import tls_context
from mixlane.live.replay_clock import ReplayClock
from mixlane.live.settings import VehicleSettings
from mixlane.live.transport.pairing import RefusalError, handshake

TIMEOUT_S = 60


def greet(connection, rms=RMS):
    settings = VehicleSettings(rms, 25.0, 10.0, DEADLINE_MS)
    return handshake(connection, settings, ReplayClock(0, 1000, 10), listening=False)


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

    link = greet(connect(contexts["friend"], vehicle.port))
    link.send(b"\xff")
    vehicle.await_notice("Lost the partner: it sent nonsense")
    link.close("")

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


def test_a_stalled_or_killed_partner_costs_no_cam_and_is_met_again(testbed, folders, listener, tmp_path):
    """The two have credentials of release 0.1, which hold no fleet key."""
    path, flags = tmp_path / "alice.csv", [*FLAGS, "--rsu", listener.port, "--wait", 200]
    alice = testbed.start(
        "vehicle",
        trip(tmp_path / "a.csv"),
        "--credentials",
        folders["vehicle"],
        *flags,
        "--log",
        path,
        "--listen",
        0,
    )
    partner = (
        "vehicle",
        trip(tmp_path / "b.csv", y=3.5),
        "--credentials",
        folders["friend"],
        *flags,
        "--connect",
        alice.port,
    )
    bob = testbed.start(*partner)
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
    bob = testbed.start(*partner)
    await_outcome(path, "mixed")
    assert "Joining a drive" in bob.notices

    result, scans = alice.result(stop=True), listener.check_every_scan(path)
    for start, end in (away[:2], away[2:]):
        assert set(scans.filter(pl.col("time").is_between(start, end))["outcome"]) <= {"late", "alone"}
    assert result["pairings"] >= 2 and not result["address_marks_sender"]
    assert (result["messages"], result["unsent"]) == (len(scans), 0)
    assert "Sending the true state, for zero bits" in alice.notices
