"""Using a second core to shorten a new user's first wait for the compiler.

A command that obfuscates and then attacks needs two sets of kernels, which take about equally long to
compile, and Numba compiles only one at a time. So while the command compiles the scheme's kernels, a second
process compiles the attackers' into the same cache, by auditing a few seconds of the packaged junction.
"""

import atexit
import contextlib
import gc
import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from importlib.resources import as_file, files

from mixlane.pools import cores

_SECONDS_OF_TRAFFIC = 5.0
_START = "import sys; sys.path[:] = sys.argv[1:]; from mixlane.cli.precompile import main; main()"


class _StartOnCompiling(logging.Handler):
    """Starts the second process when the first kernel turns out to be missing from the cache."""

    def __init__(self, cleanup: contextlib.ExitStack) -> None:
        super().__init__()
        self._cleanup, self._started = cleanup, False

    def emit(self, record: logging.LogRecord) -> None:
        if self._started:
            return
        self._started = True
        with contextlib.suppress(OSError):  # the command then compiles everything itself
            scratch = self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="mixlane-"))
            process = subprocess.Popen(
                [sys.executable, "-c", _START, *sys.path],
                env=os.environ | {"TMPDIR": scratch},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            atexit.register(process.kill)  # in case the command is ended before it can unwind
            self._cleanup.enter_context(process)
            self._cleanup.callback(process.kill)


@contextlib.contextmanager
def attackers_compiled_meanwhile() -> Iterator[None]:
    """Compile the attackers in a second process, if the block has to compile. It ends with the block."""
    logger = logging.getLogger("mixlane.compile")
    with contextlib.ExitStack() as cleanup:
        if cores() > 1:
            logger.addHandler(handler := _StartOnCompiling(cleanup))
            cleanup.callback(logger.removeHandler, handler)
        yield


def audit_a_sample() -> Mapping[str, object]:
    import polars as pl

    import mixlane

    with as_file(files("mixlane").joinpath("data", "junction.parquet")) as path:
        trace = pl.read_parquet(path).filter(pl.col("time") < pl.col("time").min() + _SECONDS_OF_TRAFFIC)
    return mixlane.audit(mixlane.obfuscate(mixlane.read(trace), scheme="periodic", period=1.0))


def main() -> None:
    gc.set_threshold(200_000)  # as in the command, since compiling makes a great many objects
    audit_a_sample()
