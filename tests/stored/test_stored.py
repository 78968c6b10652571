"""What earlier releases stored. These files are frozen: a change that fails here needs a migration."""

import contextlib
import json
import ssl
from pathlib import Path

import pytest
from scenes import drifting, read

import mixlane
from mixlane.live.credentials import tls_context

FORMAT_1 = Path(__file__).parent / "format-1"
MEASURED_BITS = {
    "groups-csv": 21.749385,
    "groups-parts": 8.457723,
    "pairs-parquet": 15.374279,
    "bits-parquet": 11.382064,
    "causal-pcap": 29.014957,
    "swap-csv": 31.914017,
    "half-pull-csv": 31.428219,
    "fleet-half-pull-csv": 24.298950,
    "laplace-csv": 0.047384,
    "slow-csv": 0.0,
    "periodic-sized-csv": 0.0,
    "cpn-etsi-pcap": 0.0,
    "split-gap-parquet": None,
    "shuffle-parquet": None,
    "shuffle-csv": None,
    "release-parquet": None,
    "custom-parquet": None,
}
NO_CHECK_TIME = 0x200000
"""OpenSSL's flag that accepts an expired certificate, as the stored ones will be one day."""


@pytest.mark.parametrize("name", MEASURED_BITS)
def test_a_stored_run_opens_whole_and_passes_its_audit(name):
    run = mixlane.Run.open(FORMAT_1 / name)
    assert run.summary == json.loads((FORMAT_1 / name / "summary.json").read_text())
    assert len(run.messages) == len(run.key) == run.summary["messages"] > 0
    assert [int(car.removeprefix("car")) for car in run.vehicles["vehicle"]] == list(
        range(run.summary["vehicles"])
    )
    result = mixlane.audit(run)
    assert result["mismatches"] == []
    assert result["entropy_bits_measured"] == pytest.approx(MEASURED_BITS[name], abs=1e-6)


def test_a_stored_profile_opens():
    stored = mixlane.Profile.from_json((FORMAT_1 / "profile.json").read_text())
    assert stored == mixlane.Profile.fit([0, 0, 0], [4, 4, 16])


def test_a_stored_profile_of_whole_traffic_sets_prices():
    text = (FORMAT_1 / "traffic-profile.json").read_text()
    stored = mixlane.Profile.from_json(text)
    assert json.loads(stored.to_json()) == json.loads(text)
    summary = mixlane.obfuscate(read(drifting(0, 7, 6, side=12)), 1.0, profile=stored).summary
    assert 0.9 < summary["rms_expected"] <= 1.0


def test_stored_credentials_admit_each_other():
    """Their keys were made for this test, and protect nothing."""
    one_way, other_way, ends = ssl.MemoryBIO(), ssl.MemoryBIO(), []
    for name, listening, pipes in ("alice", True, (one_way, other_way)), ("bob", False, (other_way, one_way)):
        context = tls_context(FORMAT_1 / "credentials" / name, listening=listening)
        context.verify_flags |= NO_CHECK_TIME
        ends.append(context.wrap_bio(*pipes, server_side=listening))
    for end in 3 * ends:
        with contextlib.suppress(ssl.SSLWantReadError):
            end.do_handshake()
    assert [end.getpeercert()["subject"][0][0][1] for end in ends] == ["bob", "alice"]
