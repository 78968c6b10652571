"""What a vehicle hands to its own applications, from Python and from the command."""

import contextlib
import json
import os
import select
import socket
import threading
import time

import polars as pl
import pytest
from live_tools import LOOPBACK, log, until

import mixlane
from mixlane.live import demo
from mixlane.live.earth import State
from mixlane.live.on_board import open_stream, scan_update

SCANS, NAMES = 30, ("alice", "bob")
HERE = State(48.0, 11.0, 0.0, 1.0)


@contextlib.contextmanager
def slow_link(port):
    """A port that relays one connection to ``port``, a little slowly."""

    def relay():
        with contextlib.suppress(OSError), server.accept()[0] as near, socket.socket() as far:
            far.connect((LOOPBACK, port))
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while ready := select.select([near, far], [], [], 60)[0]:
                time.sleep(0.003)
                for end in ready:
                    if not (data := end.recv(9999)):
                        return
                    (far if end is near else near).sendall(data)

    with socket.create_server((LOOPBACK, 0)) as server:
        threading.Thread(target=relay, daemon=True).start()
        yield server.getsockname()[1]


def test_a_pair_on_a_slow_link_mixes_and_tells_even_a_bad_application(testbed, listener, tmp_path, caplog):
    trip, updates = tmp_path / "trip.csv", {"bob": []}
    demo.overtaking(SCANS / 10).write_csv(trip)
    logs = {name: tmp_path / f"{name}.csv" for name in NAMES}
    flags = ["--origin", "48,11", "--rms", 8, "--rsu", listener.port, "--wait", 200, "--log", logs["alice"]]
    alice = testbed.vehicle(
        "alice", trip, "--id", "alice", *flags, "--listen", 0, "--on-board", tmp_path / "a"
    )
    alice.await_notice("Ready")

    def stall_and_fail(update):
        updates["bob"].append(update)
        until(lambda: len(log(logs["bob"])) == SCANS)  # so every CAM must leave during the first call
        raise ZeroDivisionError

    with slow_link(alice.port) as port:
        result = mixlane.drive(
            mixlane.read(trip, origin=(48, 11)),
            8,
            id="bob",
            credentials=testbed.credentials / "bob",
            connect=port,
            rsu=listener.port,
            wait=200,
            log=logs["bob"],
            on_board=stall_and_fail,
        )
    for account in (result, alice.result()):
        assert (account["messages"], account["unsent"], account["on_board_dropped"]) == (SCANS, 0, 0)
        assert account["scans"]["mixed"] + account["scans"]["mistimed"] > 0
        assert (account["longest_deadline_ms"], account["largest_group"]) == (40, 2)
    assert caplog.text.count("`on_board` failed") == 1
    assert (tmp_path / "a").stat().st_mode & 0o077 == 0

    updates["alice"] = [json.loads(line) for line in (tmp_path / "a").read_text().splitlines()]
    until(lambda: len(listener.cams()) == 2 * SCANS)
    # The scans before the trip begins have updates too, with no partner in them.
    for name, partner in (NAMES, NAMES[::-1]):
        for update, own, other in zip(
            updates[name][-SCANS:],
            *(log(logs[who]).iter_rows(named=True) for who in (name, partner)),
            strict=True,
        ):
            assert update["time"] == pytest.approx(own["time"], abs=1e-4)
            if {own["outcome"], other["outcome"]} <= {"mixed", "mistimed"}:
                assert update["partner"] == {key: other[f"true_{key}"] for key in State._fields}
                assert update["partners"] == [update["partner"]]
                heard = listener.cams().filter(pl.col("station").is_in([own["station"], other["station"]]))
                assert sorted(
                    (round(p["lat"] * 1e7), round(p["lon"] * 1e7)) for p in update["set_aside"]
                ) == sorted(
                    (round(lat * 1e7), round(lon * 1e7)) for lat, lon in heard.select("lat", "lon").rows()
                )


def test_a_pipe_that_nobody_reads_drops_old_updates_and_serves_a_later_reader(tmp_path):
    os.mkfifo(tmp_path / "pipe", 0o600)
    stream = open_stream(tmp_path / "pipe")
    for scan in range(1000):
        stream.publish(scan_update(scan, None, (), ()))
    with (tmp_path / "pipe").open() as reader:
        times = [json.loads(reader.readline())["time"] for _ in range(64)]
        assert times == list(range(936, 1000))
        assert stream.close() == 936


def test_a_reader_that_stalls_or_leaves_holds_nothing_up(tmp_path):
    os.mkfifo(tmp_path / "pipe", 0o600)
    stream, update = open_stream(tmp_path / "pipe"), scan_update(0.0, HERE, [HERE], (HERE, HERE))
    with (tmp_path / "pipe").open():
        for _ in range(10_000):  # far more than a pipe holds
            stream.publish(update)
    stream.publish(update)
    assert stream.close() > 9000


def test_a_pipe_that_others_can_read_is_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "pipe").chmod(0o640)
    with pytest.raises(mixlane.InputError, match="mkfifo -m 600"):
        open_stream(tmp_path / "pipe")


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"connect": 1}, "listen=7202"),
        ({"listen": 70_000}, "`listen`"),
        ({"id": None}, "`id`"),
        ({"deadline": 41}, "`deadline`"),
        ({"on_board": "file"}, "`on_board`"),
        ({"log": "."}, "`log`"),
    ],
)
def test_errors_in_python_name_python_arguments(change, named, testbed):
    traffic = mixlane.read(demo.overtaking(1), origin=(48, 11))
    arguments = {"credentials": testbed.credentials / "bob", "id": "bob", "listen": 0} | change
    with pytest.raises(mixlane.InputError, match=named) as error:
        mixlane.drive(traffic, 2, **arguments)
    assert "--" not in str(error.value)
