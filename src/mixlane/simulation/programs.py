"""Finding SUMO's programs, running them, and reporting their failures."""

import importlib.util
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from mixlane.errors import InputError
from mixlane.simulation.traci import Connection, TraciError

_LOG = "sumo.log"
_LOG_TAIL_BYTES, _REASON_LINES = 1 << 14, 6
_LOOPBACK = "127.0.0.1"
_RETRY_S, _EXIT_WAIT_S = 0.02, 5.0


def find(program: str) -> tuple[str, dict[str, str]]:
    """The program on the PATH, or else in the extra, and the environment to run it in."""
    if path := shutil.which(program):
        return str(Path(path).absolute()), dict(os.environ)
    package = importlib.util.find_spec("sumo")
    if package is not None and package.origin is not None:
        home = Path(package.origin).parent
        if path := shutil.which(program, path=home / "bin"):
            projections = str(home / "data" / "proj")
            return path, {"PROJ_DATA": projections, **os.environ, "SUMO_HOME": str(home)}
    raise InputError(
        f"Simulating needs SUMO, and its program `{program}` is neither on the PATH nor installed with "
        "mixlane. Put SUMO's programs on the PATH, or install the extra: pip install 'mixlane[sumo]'."
    )


@contextmanager
def _started(program: str, options: Sequence[str], folder: Path) -> Iterator[subprocess.Popen[bytes]]:
    """Run the program in ``folder`` for the length of the block, and end it then."""
    path, environment = find(program)
    with (folder / _LOG).open("wb") as log:
        process = subprocess.Popen(
            [path, *options],
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    try:
        yield process
    finally:
        if process.poll() is None:
            if sys.platform == "win32":
                process.kill()
            else:
                # The whole group, because the `sumo` that pip installs is a script that starts the real one.
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _failure(program: str, subject: str, folder: Path, otherwise: str) -> InputError:
    """The program's own words from its first error on. Without one, ``otherwise`` and its last line."""
    with (folder / _LOG).open("rb") as log:
        log.seek(max(0, log.seek(0, os.SEEK_END) - _LOG_TAIL_BYTES))
        before, _, errors = log.read().decode(errors="replace").partition("Error: ")
    otherwise = ". ".join([otherwise, *before.strip().splitlines()[-1:]])
    lines = [line.strip().removeprefix("Error: ") for line in errors.splitlines()]
    reason = " ".join([line for line in lines if line and not line.startswith("Quitting")][:_REASON_LINES])
    return InputError(
        f"{subject}: `{program}` failed: {(reason or otherwise).rstrip('.')}. "
        "Check that SUMO is installed whole, and that the scenario runs in it."
    )


def run(program: str, options: Sequence[str], folder: Path, subject: str) -> None:
    """Run a program to its end. ``subject`` names the scenario in an error."""
    with _started(program, options, folder) as process:
        if process.wait():
            raise _failure(program, subject, folder, f"it ended with code {process.returncode}")


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind((_LOOPBACK, 0))
        return probe.getsockname()[1]


def _connect(process: subprocess.Popen[bytes], port: int) -> socket.socket:
    while process.poll() is None:
        with suppress(ConnectionRefusedError):
            return socket.create_connection((_LOOPBACK, port))
        time.sleep(_RETRY_S)
    raise TraciError(f"it ended with code {process.returncode}")


@contextmanager
def controlled_sumo(options: Sequence[str], folder: Path, subject: str) -> Iterator[Connection]:
    """Start `sumo`, and yield the connection that steps it. ``subject`` names the scenario in an error."""
    port = _free_port()
    with _started("sumo", [*options, "--remote-port", str(port)], folder) as process:
        try:
            with _connect(process, port) as link:
                connection = Connection(link)
                yield connection
                connection.close()
            process.wait()
        except TraciError as error:
            with suppress(subprocess.TimeoutExpired):
                process.wait(_EXIT_WAIT_S)  # SUMO may log its reason only as it quits
            raise _failure("sumo", subject, folder, str(error)) from None
