"""Signals, and consoles that lack Unicode."""

import os
import signal
import subprocess
import sys
import time

import pytest

# A command that has begun to write a key, and then does `work`. `stuck` stands for a long compiled kernel:
# it releases the GIL, never returns, and lets no Python signal handler run.
COMMAND = """
import ctypes, pathlib, tempfile, time
from concurrent.futures import ThreadPoolExecutor
from mixlane.cli.app import app, main
from mixlane.cli.terminal import notice, print_rows, say
from mixlane.files import whole_folder

def stuck():
    mutex = ctypes.create_string_buffer(64)
    ctypes.CDLL(None).pthread_mutex_lock(mutex)
    say("working")
    ctypes.CDLL(None).pthread_mutex_lock(mutex)

def sleep():
    say("working")
    time.sleep(600)

@app.command()
def work():
    with whole_folder(pathlib.Path("out")) as draft, tempfile.TemporaryDirectory(dir="."):
        (draft / "key.csv").write_text("secret")
        with ThreadPoolExecutor(1) as pool:
            {work}
main()
"""


def start(work, folder, **options):
    command = [sys.executable, "-c", COMMAND.format(work=work), "work"]
    return subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options)


@pytest.mark.parametrize(
    ("number", "work"),
    [
        (signal.SIGHUP, "sleep()"),
        (signal.SIGINT, "stuck()"),
        (signal.SIGTERM, "pool.submit(stuck).result()"),
    ],
)
def test_a_signal_ends_a_command_and_leaves_nothing_behind(number, work, tmp_path):
    hear_hangups = lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)  # noqa: E731
    with start(work, tmp_path, preexec_fn=hear_hangups) as process:
        try:
            assert process.stdout.readline() == b"working\n"
            assert list(tmp_path.rglob("key.csv"))
            time.sleep(0.2)  # until it is well inside its work
            process.send_signal(number)
            assert process.communicate(timeout=30) == (b"", b"")
        finally:
            process.kill()
    assert process.returncode == 128 + number
    assert list(tmp_path.iterdir()) == []


def test_ctrl_c_during_the_first_imports_prints_nothing():
    script = """
import runpy, signal, sys
sys.addaudithook(lambda event, names: event == "import" and names[0] == "typer" and signal.raise_signal(2))
runpy.run_module("mixlane", run_name="__main__")
"""
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=60)
    assert (ended.returncode, ended.stderr) == (130, b"")


def test_under_nohup_a_hangup_is_ignored(tmp_path):
    ignore_hangups = lambda: signal.signal(signal.SIGHUP, signal.SIG_IGN)  # noqa: E731
    with start(
        "import signal; signal.raise_signal(signal.SIGHUP)", tmp_path, preexec_fn=ignore_hangups
    ) as run:
        assert run.wait(30) == 0
    assert (tmp_path / "out/key.csv").exists()


@pytest.mark.parametrize(("encoding", "area"), [("cp1252", "m²"), ("ascii", "m2")])
def test_a_console_spells_out_what_it_cannot_show(encoding, area, tmp_path):
    work = r"say('\u2265 1 m\xb2'); notice('\u8eca'); print_rows([('\u2265', 'a'), ('123', 'b')])"
    with start(work, tmp_path, env=os.environ | {"PYTHONIOENCODING": encoding}) as process:
        stdout, stderr = process.communicate(timeout=30)
    assert stdout.decode(encoding).splitlines() == [f">= 1 {area}", "  >=   a", "  123  b"]
    assert (stderr, process.returncode) == (b"\\u8eca\n", 0)
