"""`obfuscate` and `release` on separate Dask workers, one of which is killed, against the same run here."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import psutil
from distributed import Client
from processes import command
from results import Row
from town import write_longer

WORKERS, COPIES = 3, 4
COMMANDS = {"obfuscate": ("--rms", 3), "release": ()}
MOST_SHARE = 0.15


@contextlib.contextmanager
def dask(module, *arguments, folder):
    flags = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", *arguments
    started = psutil.Popen(
        [sys.executable, "-m", f"distributed.cli.{module}", *flags], cwd=folder, stderr=subprocess.DEVNULL
    )
    try:
        yield started
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            started.kill()
        started.wait()


@contextlib.contextmanager
def cluster(folder):
    """Yield the address, and the processes of the scheduler and then of the workers."""
    with contextlib.ExitStack() as stack:
        (file := folder / "scheduler.json").unlink(missing_ok=True)
        scheduler = stack.enter_context(
            dask("dask_scheduler", "--port", "0", "--scheduler-file", file, folder=folder)
        )
        with Client(scheduler_file=str(file), timeout=60) as client:
            address = json.loads(file.read_text())["address"]
            flags = address, "--nthreads", "1", "--no-nanny", "--memory-limit", "0"
            workers = [
                stack.enter_context(dask("dask_worker", *flags, folder=folder)) for _ in range(WORKERS)
            ]
            client.wait_for_workers(WORKERS, timeout=120)
        yield address, [scheduler, *workers]


def seconds_used(process):
    """Also of one that was killed, as long as nobody has waited for it."""
    return sum(process.cpu_times()[:2])


def same_parts(one, other):
    def parts(folder):
        return sorted(path.relative_to(folder) for path in folder.rglob("part-*"))

    return parts(one) == parts(other) != [] and all(
        (one / part).read_bytes() == (other / part).read_bytes() for part in parts(one)
    )


def on_cluster(arguments, folder, kill_after_s):
    """Return the command's own processor time, and that of the cluster while it ran."""
    with cluster(folder) as (address, processes):
        killer, before = threading.Timer(kill_after_s, processes[-1].kill), sum(map(seconds_used, processes))
        killer.start()
        try:
            own = sum(os.times()[2:4])
            command(*arguments, "--scheduler", address, out=folder / "cluster")
            own = sum(os.times()[2:4]) - own
        finally:
            killer.cancel()
        assert processes[-1].status() == psutil.STATUS_ZOMBIE, (
            "the command ended before the worker was killed"
        )
        return own, sum(map(seconds_used, processes)) - before


def measure(commands=COMMANDS):
    with tempfile.TemporaryDirectory() as name:
        write_longer(trace := (folder := Path(name)) / "long.parquet", COPIES)
        for work in commands:
            arguments = work, trace, *COMMANDS[work], "--format", "parquet-parts", "--seed", 1
            local = command(*arguments, out=folder / "local")
            own, others = on_cluster(arguments, folder, kill_after_s=0.4 * local.seconds)
            share, same = own / (own + others), same_parts(folder / "local", folder / "cluster")
            yield Row(
                f"`{work}` of {COPIES} towns on {WORKERS} workers, one of them killed",
                f"The command's own process uses {share:.1%} of the processor time, {own:.0f} of "
                f"{own + others:.0f} s. The parts are {'those' if same else 'NOT those'} of a local run",
                f"at most {MOST_SHARE:.0%}, the same parts",
                share <= MOST_SHARE and same,
            )
