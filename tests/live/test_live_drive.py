"""Real processes, and what their capture tells an eavesdropper.

The vehicles' draws cannot be seeded, so each statistical check fails by chance once in a million runs.
"""

import select
import statistics
import subprocess
import time
from collections import Counter

import polars as pl
import pytest
from cam_tools import tshark
from live_tools import DEADLINE_MS, FLAGS, LOOPBACK, RMS, await_outcome, log, trip, until
from scipy import stats
from typer.testing import CliRunner

import mixlane
from mixlane.cli import live
from mixlane.cli.app import app
from mixlane.files import whole_folder
from mixlane.live import demo
from mixlane.live.testbed import open_testbed
from mixlane.live.transport.channel import open_channel

CHANCE = 1e-6
NAMES, LEAST_MIXED = ("alice", "bob", "carol"), 50


def marks_sender(cams, column):
    alice, bob = (cams.filter(sender=name)[column] for name in NAMES[:2])
    return stats.ks_2samp(alice, bob, method="asymp").pvalue < CHANCE


def overheard(channel):
    """The datagrams that have arrived on the channel, each with its source."""
    datagrams = []
    while len(datagrams) < 10_000 and select.select([channel], [], [], 0)[0]:
        datagrams.append(channel.recvfrom(9999))
    return datagrams


def test_three_cars_find_each_other_give_nothing_away_and_outlive_their_leader(testbed, tmp_path):
    capture, logs = tmp_path / demo.CAPTURE, {name: tmp_path / "private" / f"{name}.csv" for name in NAMES}
    capture.parent.mkdir()
    logs["alice"].parent.mkdir()
    pl.DataFrame({"vehicle": NAMES}).write_csv(tmp_path / demo.TRIP)
    rsu, port = testbed.rsu(capture), testbed.free_channel()
    flags = [*FLAGS, "--rsu", rsu.port, "--channel", port, "--wait", 1]
    cars = {
        name: testbed.vehicle(name, trip(tmp_path / f"{name}.csv", y=y), *flags, "--log", logs[name])
        for name, y in zip(NAMES, (0, 1, 4), strict=True)
    }
    until(lambda: "senders" in (scans := log(logs["carol"])) and 3 in scans["senders"].to_list())

    # On the channel, every car sends the same three lengths in every scan, from the same address and port.
    with open_channel((LOOPBACK, port)) as channel:
        await_outcome(logs["carol"], "mixed", LEAST_MIXED)
        datagrams = overheard(channel)
        genuine = datagrams[0][0]
        for datagram in (b"hello", genuine[:-1] + bytes([genuine[-1] ^ 1]), genuine):
            channel.sendto(datagram, channel.getsockname())
    assert {source for _, source in datagrams} == {(LOOPBACK, port)}
    counts = Counter((data[:8], len(data)) for data, _ in datagrams)
    assert len({length for _, length in counts}) == 3
    assert statistics.mode(counts.values()) == max(counts.values()) == 3

    # The leader is one of the closest pair. Within two epochs of their end, the third car is by itself.
    await_outcome(logs["carol"], "mixed", 2)
    results = [cars[name].result(stop=True) for name in NAMES[:2]]
    ended = time.time()
    alone = until(lambda: log(logs["carol"]).filter(pl.col("time") > ended, outcome="alone").rows(named=True))
    assert alone[0]["time"] < ended + 2
    results.append(cars["carol"].result(stop=True))
    assert rsu.result(stop=True)["cams"] == sum(result["messages"] for result in results)
    for result, path in zip(results, logs.values(), strict=True):
        assert result["entropy_bits"] == pytest.approx(max(log(path)["bits"].sum(), 0))
        assert result["dropped"]["stranger"] == 2
        assert result["rms_expected"] <= RMS and result["largest_group"] == 3
        assert not result["address_marks_sender"] and path.stat().st_mode & 0o077 == 0
    # The car whose datagram was replayed takes it for an echo of its own. The other two count it.
    assert sum(result["dropped"]["stale"] >= 1 for result in results) >= 2

    # Contents: the eavesdropper lacks the bits that the logs claim.
    cams = demo.heard(tmp_path)
    found = demo.eavesdrop(cams)
    assert found.messages > 2 * LEAST_MIXED and found.guessed < 0.9
    assert abs(found.measured_bits - found.claimed_bits) < 5.5 * found.standard_error + 10
    # Timing, ports and identifiers. A vehicle that lags by the width of the window would be caught.
    cams = cams.filter(outcome="mixed").with_columns(
        offset=(pl.col("arrival") - pl.col("time")) * 1000 / DEADLINE_MS
    )
    assert cams["offset"].is_between(1.099, 1.851).all()
    assert not any(marks_sender(cams, name) for name in ("offset", "udp_port", "station", "gn_address"))
    assert marks_sender(cams.with_columns(pl.col("offset") + 0.65 * (pl.col("sender") == "bob")), "offset")
    assert cams.select("ip_address", "mac", "station_type", "length", "width", "path_points").n_unique() == 1
    assert mixlane.audit(capture)["leaks"] == []
    assert tshark(capture, "frame.len", "_ws.malformed", "its.messageID").unique().rows() == [
        ("131", "", "2")
    ]


@pytest.fixture
def started(monkeypatch):
    """Every process that the test starts."""
    processes, popen = [], subprocess.Popen

    def start(*arguments, **options):
        processes.append(popen(*arguments, **options))
        return processes[-1]

    monkeypatch.setattr(subprocess, "Popen", start)
    return processes


def test_the_demo_replaces_its_result_and_leaves_nothing_running(tmp_path, monkeypatch, started):
    out = tmp_path / "out"
    with whole_folder(out) as draft:
        (draft / "earlier").touch()
    monkeypatch.setattr(live, "_DEMO_SECONDS", 2)
    result = CliRunner().invoke(
        app, ["demo", "--live", "--pull", "0", "--force", "-o", str(out)], catch_exceptions=False
    )
    assert [process.returncode for process in started] == [0, 0, 0]
    assert f"heard {len(demo.heard(out))} CAMs" in result.stdout
    assert "[alice bob]" in result.stdout
    assert "followed 100% of the trips" in result.stdout
    assert mixlane.audit(out / demo.MESSAGES, truth=out / demo.TRIP)["trips"] == 2
    assert not (out / "earlier").exists()
    assert [path.name for path in (out / "public").iterdir()] == ["capture.pcap"]
    assert not list(tmp_path.rglob("*.pem"))


def test_an_interrupted_bench_leaves_nothing_running(tmp_path, started):
    with pytest.raises(KeyboardInterrupt), open_testbed() as testbed:
        testbed.rsu(tmp_path / "capture.pcap")
        raise KeyboardInterrupt
    assert [process.returncode for process in started] == [-9]
    assert not testbed.credentials.exists()
