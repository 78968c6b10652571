import contextlib
import json
import math
import os
import subprocess
import sys
import time
from pathlib import Path

import distributed
import polars as pl
import pytest
from scenes import JUNCTION, read
from shared_disk import in_small_tasks

import mixlane
from mixlane.cli.reading import Source
from mixlane.progress import silent
from mixlane.schemes.joint import pricing


@pytest.fixture(scope="module")
def traffic():
    """Long enough for the settings that large traces get."""
    table = pl.read_parquet(JUNCTION)
    return read(pl.concat([table, table.with_columns(pl.col("time") + 100)]), origin=(48.1, 11.5))


def written(traffic, out, **options):
    mixlane.obfuscate(traffic, 2.0, seed=7, out=out, **options)
    return {path.relative_to(out): path.read_bytes() for path in out.rglob("*") if path.is_file()}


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


def test_a_worker_killed_mid_run_changes_no_byte(traffic, tmp_path, monkeypatch):
    """One dies while it is sent chunks, and one while it writes parts. All start in a folder of their own."""
    in_small_tasks(monkeypatch, 4000)
    monkeypatch.chdir(tmp_path)
    (elsewhere := tmp_path / "elsewhere").mkdir()
    traffic.to_frame().drop("lat", "lon").write_parquet("fixes.parquet", row_group_size=2000)
    with contextlib.ExitStack() as stack:
        stack.enter_context(
            process("dask_scheduler", "--port", "0", "--scheduler-file", "s.json", cwd=elsewhere)
        )
        address = address_in(elsewhere / "s.json")
        flags = address, "--nthreads", "1", "--no-nanny"
        victims = [stack.enter_context(process("dask_worker", *flags, cwd=elsewhere)) for _ in range(3)]
        client = stack.enter_context(distributed.Client(address, set_as_default=False))
        client.wait_for_workers(3, timeout=120)

        def kill(victim, when):
            return lambda stage, done, total: stage == when and done > total / 3 and victim.kill()

        options = {"scheduler": address, "chunk_size": 1000, "progress": kill(victims[0], "Obfuscating")}
        assert written(traffic, tmp_path / "b", **options) == written(traffic, tmp_path / "a")
        with Source([Path("fixes.parquet")]).read_for(
            Path("d"), "parquet-parts", address, None, silent
        ) as there:
            got = written(there, tmp_path / "d", format="parquet-parts", progress=kill(victims[1], "Writing"))
        assert got == written(mixlane.read("fixes.parquet"), tmp_path / "c", format="parquet-parts")
        assert [victim.wait(timeout=10) for victim in victims[:2]] == [-9, -9]

        client.run(lambda: setattr(os, "access", lambda *_: False))
        with pytest.raises(
            mixlane.InputError, match=r"cannot read and write in .* same path on every machine"
        ):
            written(traffic, tmp_path / "e", format="parquet-parts", scheduler=address)
    assert sorted(path.name for path in tmp_path.iterdir()) == [*"abcd", "elsewhere", "fixes.parquet"]


@pytest.mark.parametrize("group_size", [2, 6])
@pytest.mark.parametrize("goal", [{"rms": 2.0}, {"target_bits": 0.2}], ids=str)
def test_a_price_estimated_from_a_sample_meets_the_goal_at_little_loss(
    traffic, goal, group_size, monkeypatch
):
    """Samples this small misjudge the price. Some are made up for by the draw, and some by a new layout."""

    def run(**options):
        return mixlane.obfuscate(traffic, **goal, group_size=group_size, seed=1, **options)

    def figures(summary):
        return summary["rms_expected"] ** 2, summary["entropy_bits_per_message"]

    (best_cost, best_bits), trimmed = figures(run().summary), []
    for rows in (100, 500, 1500, 5000, 12_000):
        monkeypatch.setattr(pricing, "_SAMPLE_ROWS", rows)
        estimated = run()
        (cost, bits), tariff = figures(estimated.summary), estimated.summary["mechanism"]["tariff"]
        assert 0.999 <= (cost / 4 if "rms" in goal else 0.2 / bits) <= 1
        assert bits >= 0.999 * (best_bits + tariff["points"] * (cost - best_cost) / math.log(2))
        if tariff["draw"] != tariff["points"]:
            trimmed.append(rows)
            last = estimated
    # The audit works the points out afresh, so it checks those that were kept from an earlier pass.
    assert mixlane.audit(last)["consistent"]
    monkeypatch.setattr(pricing, "_SAMPLE_ROWS", trimmed[-1])
    assert run(chunk_size=777).messages.equals(last.messages)
