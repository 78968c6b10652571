"""A test bench on one machine: a roadside unit and vehicles as processes that never outlive it."""

import atexit
import contextlib
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from mixlane.errors import InputError
from mixlane.files import scratch_folder
from mixlane.live.credentials import make_credentials
from mixlane.live.transport.channel import open_channel
from mixlane.live.transport.network import LISTENING, LOOPBACK

TIMEOUT_S = 300.0
"""A first start compiles, which takes long on a busy machine."""


class Process:
    """One `mixlane` command, with its output in files."""

    def __init__(self, folder: Path, *arguments: object, stdin: int = subprocess.DEVNULL) -> None:
        self._name = f"mixlane {arguments[0]}"
        self._stdout, self._stderr = folder / "stdout", folder / "stderr"
        command = [sys.executable, "-m", "mixlane", *map(str, arguments), "--json"]
        with self._stdout.open("wb") as stdout, self._stderr.open("wb") as stderr:
            # Linux shares the processor between sessions first. In a session of its own, as in a terminal
            # of its own, the process does not queue behind other work that the caller's shell started.
            self.popen = subprocess.Popen(
                command, stdin=stdin, stdout=stdout, stderr=stderr, start_new_session=True
            )
        atexit.register(self.popen.kill)  # in case the caller is ended before it can unwind

    @property
    def notices(self) -> str:
        return self._stderr.read_text(errors="replace")

    def await_notice(self, pattern: str) -> re.Match[str]:
        ends = time.monotonic() + TIMEOUT_S
        while True:
            over = self.popen.poll() is not None or time.monotonic() > ends
            if match := re.search(pattern, self.notices):
                return match
            if over:
                raise self._failure()
            time.sleep(0.02)

    @property
    def port(self) -> int:
        return int(self.await_notice(LISTENING + r"[\d.]+:(\d+)\n")[1])

    def give(self, text: str) -> None:
        """Write all of the command's stdin, which must be a pipe with room for it."""
        assert self.popen.stdin
        with contextlib.suppress(BrokenPipeError), self.popen.stdin as pipe:  # `result` says why it broke
            pipe.write(text.encode())

    def result(self, *, stop: bool = False) -> dict[str, Any]:
        """What the command prints when it ends, by itself or because it is told to ``stop``."""
        if stop:
            self.popen.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.popen.wait(TIMEOUT_S)
        if self.popen.returncode != 0:
            raise self._failure()
        return json.loads(self._stdout.read_bytes())

    def end(self) -> None:
        self.popen.kill()
        self.popen.wait()
        atexit.unregister(self.popen.kill)
        if self.popen.stdin:
            with contextlib.suppress(OSError):
                self.popen.stdin.close()

    def _failure(self) -> InputError:
        said = self.notices.strip().splitlines()[-1:] or ["nothing"]
        return InputError(f"`{self._name}` failed or hung, and last said: {said[0]}")


class Testbed:
    """Starts roadside units and vehicles as processes, with credentials for the vehicles that are named."""

    def __init__(self, scratch: Path, cleanup: contextlib.ExitStack, names: Sequence[str]) -> None:
        self._scratch, self._cleanup = scratch, cleanup
        self.credentials = scratch / "credentials"
        make_credentials(self.credentials, list(names), days=1)

    def free_channel(self) -> int:
        """The port of a channel on loopback that no other fleet uses."""
        return int(self._cleanup.enter_context(open_channel((LOOPBACK, 0))).getsockname()[1])

    def start(self, *arguments: object, stdin: int = subprocess.DEVNULL) -> Process:
        process = Process(Path(tempfile.mkdtemp(dir=self._scratch)), *arguments, stdin=stdin)
        self._cleanup.callback(process.end)
        return process

    def rsu(self, capture: Path) -> Process:
        # With a duration it ends even if this process is killed outright.
        return self.start("rsu", "-o", capture, "--listen", 0, "--duration", 2 * TIMEOUT_S)

    def vehicle(self, name: str, *arguments: object, stdin: int = subprocess.DEVNULL) -> Process:
        return self.start("vehicle", "--credentials", self.credentials / name, *arguments, stdin=stdin)


@contextlib.contextmanager
def open_testbed(names: Sequence[str] = ("alice", "bob")) -> Iterator[Testbed]:
    with scratch_folder() as scratch, contextlib.ExitStack() as cleanup:
        yield Testbed(scratch, cleanup, names)
