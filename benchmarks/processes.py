"""Timing whole commands, as a user waits for them."""

import json
import os
import resource
import shutil
import subprocess
import sys
import time
from typing import NamedTuple


class Timing(NamedTuple):
    seconds: float
    memory_gb: float
    """At its peak."""
    processor_seconds: float
    """Of all its threads, and of the processes that it started."""
    messages: int = 0

    @property
    def per_message(self):
        return self.seconds / self.messages


def python(*arguments, environment=None):
    """The timing of a Python process, and what it printed. ``environment`` has further variables.

    A child starts with its parent's peak memory as its own, so a small process in between starts it.
    """
    line, variables = [sys.executable, __file__, *map(str, arguments)], os.environ | (environment or {})
    done = subprocess.run(line, env=variables, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    *figures, printed = json.loads(done.stdout)
    return Timing(*figures), printed


def command(*arguments, out=None):
    """The timing of `mixlane ...`, which replaces whatever is in ``out``."""
    if out:
        shutil.rmtree(out, ignore_errors=True)
    timing, printed = python("-m", "mixlane", *arguments, *(("-o", out) if out else ()), "--json")
    return timing._replace(messages=json.loads(printed)["messages"])


def _measure(arguments):
    began = time.perf_counter()
    printed = subprocess.run(
        [sys.executable, *arguments], stdout=subprocess.PIPE, text=True, check=True
    ).stdout
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    peak = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(json.dumps([time.perf_counter() - began, peak / 1e9, used.ru_utime + used.ru_stime, printed]))


if __name__ == "__main__":
    _measure(sys.argv[1:])
