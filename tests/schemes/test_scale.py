import contextlib
import json
import subprocess
import sys
import time

import distributed
import polars as pl
import pytest
from scenes import JUNCTION, read

import mixlane
from mixlane.schemes import pricing


@pytest.fixture(scope="module")
def traffic():
    """Long enough for the settings that large traces get."""
    table = pl.read_parquet(JUNCTION)
    return read(pl.concat([table, table.with_columns(pl.col("time") + 100)]), origin=(48.1, 11.5))


def written(traffic, out, **options):
    mixlane.obfuscate(traffic, 2.0, seed=7, out=out, **options)
    return {path.name: path.read_bytes() for path in out.rglob("*") if path.is_file()}


@pytest.mark.parametrize("format", ["csv", "parquet", "pcap"])
def test_chunks_and_threads_change_no_byte(traffic, format, tmp_path):
    whole = written(traffic, tmp_path / "a", format=format, chunk_size=10**6, threads=1)
    assert written(traffic, tmp_path / "b", format=format, chunk_size=777, threads=3) == whole


def test_a_local_cluster_changes_no_byte(traffic, tmp_path):
    assert written(traffic, tmp_path / "a", workers=2) == written(traffic, tmp_path / "b")


@contextlib.contextmanager
def process(module, *arguments, cwd):
    command = [sys.executable, "-m", f"distributed.cli.{module}", "--host", "127.0.0.1", "--no-dashboard"]
    command += ["--dashboard-address", "127.0.0.1:0", *arguments]
    started = subprocess.Popen(command, cwd=cwd, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        yield started
    finally:
        started.kill()
        started.wait()


def address_in(path):
    for _ in range(600):
        with contextlib.suppress(OSError, ValueError):
            return json.loads(path.read_text())["address"]
        time.sleep(0.1)
    raise TimeoutError("the scheduler did not start")


def test_a_worker_killed_mid_run_changes_no_byte(traffic, tmp_path):
    expected = written(traffic, tmp_path / "a")
    with contextlib.ExitStack() as stack:
        stack.enter_context(
            process("dask_scheduler", "--port", "0", "--scheduler-file", "s.json", cwd=tmp_path)
        )
        address = address_in(tmp_path / "s.json")
        flags = address, "--nthreads", "1", "--no-nanny"
        victim, _ = (stack.enter_context(process("dask_worker", *flags, cwd=tmp_path)) for _ in range(2))
        client = stack.enter_context(distributed.Client(address, set_as_default=False))
        client.wait_for_workers(2, timeout=120)

        def kill_half_way(stage, done, total):
            if stage == "Obfuscating" and done > total / 2:
                victim.kill()

        got = written(traffic, tmp_path / "b", scheduler=address, chunk_size=1000, progress=kill_half_way)
        assert victim.wait(timeout=10) == -9
    assert got == expected


@pytest.mark.parametrize("goal", [{"rms": 2.0}, {"target_bits": 0.2}], ids=str)
def test_a_price_guessed_from_a_sample_is_checked(traffic, goal, monkeypatch, tmp_path):
    """A sample this small misjudges the price at some sizes, and the run must then start again."""
    monkeypatch.setattr(pricing, "_NEAR_MISS", 0.2)
    attempts = []

    def count(stage, done, total):
        attempts[-1] += stage == "Obfuscating" and done == 0

    for rows in (100, 250, 500, 1500, 12_000):
        monkeypatch.setattr(pricing, "_SAMPLE_ROWS", rows)
        attempts.append(0)
        run = mixlane.obfuscate(
            traffic, **goal, group_size=2, out=tmp_path / "out", force=True, progress=count
        )
        used = (
            run.summary["rms_expected"] ** 2 / 4
            if "rms" in goal
            else 0.2 / run.summary["entropy_bits_per_message"]
        )
        assert 0.999 <= used <= 1
        assert len(run.messages) == len(traffic)
    assert set(attempts) == {1, 2}
