"""An interrupted comparison goes on from its finished runs, and only from those of the very same job."""

import subprocess
import sys
import threading

import polars as pl
import pytest
from scenes import drifting, read

import mixlane
from mixlane.comparing import fingerprint, sweep

TRACE = drifting(0, 3, 8, side=12)
MINE = """
import logging, mixlane, polars as pl
log = logging.getLogger(__name__)

class Mine(mixlane.Scheme):
    def __init__(self, table=None):
        self.table = table

    def send(self, states, rng):
        import neighbour_of_mine
        log.debug("sending")
        axes = [name for name in states.columns if name in {"x", "y"}]
        return states.with_columns(pl.col(axes) + neighbour_of_mine.SCALE * rng.normal(size=len(states)))
"""
KILLED = """
import os, signal
from mixlane.cli.app import main
from mixlane.comparing import sweep

trial, calls = sweep.trial, []
def killed(*arguments):
    calls.append(1)
    return os.kill(os.getpid(), signal.SIGKILL) if len(calls) == 4 else trial(*arguments)
sweep.trial = killed
main()
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("mixlane.comparison.page", lambda summary, done=None: str(done and done.examples))
    for name, text in {"mine.py": MINE, "neighbour_of_mine.py": "SCALE = 1", "table.txt": "1"}.items():
        (tmp_path / name).write_text(text)
    yield tmp_path
    sys.modules.pop("neighbour_of_mine", None)


def compare(out="out", stop_after=None, trace=TRACE, **changes):
    """Return how many runs were made."""
    started = []

    def progress(stage, done, total):
        if len(started) == stop_after:
            raise KeyboardInterrupt
        started.append(stage)

    arguments = {"rms": 2, "schemes": ["mine.py:Mine", "joint"], "vary": {"table": ["table.txt"]}}
    arguments |= {"repeats": 2, "seed": 1, "out": out, "progress": progress} | changes
    try:
        mixlane.compare(read(trace), **arguments)
    except KeyboardInterrupt:
        assert stop_after is not None
    return len(started)


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_killed_command_goes_on_to_the_same_files(folder):
    TRACE.write_parquet("trace.parquet")
    flags = "--schemes mine.py:Mine,joint --set table=table.txt --rms 2 --repeats 2 --seed 1 -o out"
    killed = subprocess.run([sys.executable, "-c", KILLED, "compare", "trace.parquet", *flags.split()])
    assert killed.returncode == -9
    assert (folder / "out.unfinished").stat().st_mode & 0o077 == 0
    assert not list(folder.glob(".out*"))

    def finish(out):
        stages = []
        schemes, vary = ["mine.py:Mine", "joint"], {"table": ["table.txt"]}
        options = {"repeats": 2, "seed": 1, "out": out, "progress": lambda stage, *_: stages.append(stage)}
        mixlane.compare(mixlane.read("trace.parquet"), 2, schemes=schemes, vary=vary, **options)
        return len(stages)

    assert (finish("out"), finish("whole")) == (1, 4)
    assert contents(folder / "out") == contents(folder / "whole")
    assert not list(folder.glob("*.unfinished"))


def test_only_runs_of_the_same_job_are_used_again(folder, monkeypatch):
    compare(stop_after=2, repeats=2)
    monkeypatch.setattr(sweep, "trial", lambda *arguments: pytest.fail("a run was started"))

    def reused(**changes):
        done = []

        def stop(stage, finished, total):
            done.append(finished)
            raise KeyboardInterrupt

        compare(stop_after=0, progress=stop, **changes)
        return done[0]

    assert [reused(), reused(repeats=5), reused(rms=3)] == [2, 2, 1]  # only joint takes a budget
    nudged = TRACE.with_columns(pl.col("x") + 1e-6 * (pl.col("time") > 0.5))
    for change in ({"seed": 2}, {"seed": None}, {"trace": nudged}, {"tau": 2}, {"loss": 0.1}):
        assert reused(**change) == 0, change
    for name in ("mine.py", "neighbour_of_mine.py", "table.txt"):
        before = (folder / name).read_text()
        (folder / name).write_text(before + "\nchanged = True")
        assert reused() == 1, name
        (folder / name).write_text(before)
    damaged = next((folder / "out.unfinished").iterdir())
    damaged.write_bytes(damaged.read_bytes().replace(b'"messages": 24', b'"messages": 42'))
    assert reused() == 1


def test_a_comparison_with_no_seed_goes_on_too(folder):
    assert (compare(stop_after=3, seed=None), compare(seed=None)) == (3, 1)


def test_a_folder_of_the_users_is_left_alone(folder):
    (folder / "out.unfinished").mkdir()
    (folder / "out.unfinished/notes.txt").write_text("mine")
    with pytest.raises(mixlane.InputError, match="did not write"):
        compare()
    assert [*contents(folder / "out.unfinished").values()] == [b"mine"]


def test_code_with_no_file_counts_by_what_it_does():
    """As in a notebook."""
    cell = (
        "import dataclasses, functools, re, mixlane\n"
        "SCALE = re.compile('1')\n"
        "@functools.cache\n"
        "def step(): return 2 * SCALE\n"
        "@dataclasses.dataclass\n"
        "class Mine(mixlane.Scheme):\n"
        "    metres: float = 3\n"
        "    def send(self, states, rng, extra=4): return [step() + 5 for _ in states]\n"
    )

    def digest(code):
        exec(code, names := {"__name__": "a_notebook"})
        return fingerprint.of_value(names["Mine"]())

    assert digest(cell) == digest("\n" + cell)
    assert len({digest(cell.replace(digit, "9")) for digit in "012345"}) == 6


def test_a_scheme_whose_state_cannot_be_read_is_never_used_again(folder):
    class Locked(mixlane.Scheme):
        __module__, lock = "a_notebook", threading.Lock()

        def send(self, states, rng):
            return states

    assert [compare(stop_after=stop, schemes=[Locked()], vary=None) for stop in (1, None)] == [1, 2]
