"""Ending a command promptly and cleanly on Ctrl-C, SIGTERM or SIGHUP.

The signal raises KeyboardInterrupt, and the command unwinds through its own clean-up. That can take long:
Python runs no signal handler while the main thread is inside compiled code, and a thread pool waits for
its workers. So a watchdog thread hears of the signal too. If the process is still there after a short
time, the watchdog removes the unfinished output itself and ends the process.
"""

import atexit
import contextlib
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import NoReturn

from mixlane.files import discard_unfinished

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_UNWIND_S = 0.8
_EXIT_HOOKS_S = 0.5
_SHOW_CURSOR = b"\x1b[?25h\n"

_ending_by_request = threading.Event()
"""Set while a command treats the signals as its normal way to end. The watchdog then leaves it alone."""


def _handle(handler: Callable[[int], None]) -> None:
    for number in _SIGNALS:
        under_nohup = number.name == "SIGHUP" and signal.getsignal(number) is signal.SIG_IGN
        if not under_nohup:
            signal.signal(number, lambda received, _: handler(received))


def _exit_code(number: int) -> int:
    return 128 + number


@contextlib.contextmanager
def prompt_exit() -> Iterator[None]:
    """Make a signal end the process within two seconds and without a traceback, from now until it exits."""
    received: list[int] = []

    def interrupt(number: int) -> None:
        if not received:  # a second signal must not cut the clean-up short
            received.append(number)
            # The exception may land in a callback of the compiler, which would print it and carry on.
            sys.unraisablehook = lambda _: None
            raise KeyboardInterrupt

    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach(), warn_on_full_buffer=False)
    threading.Thread(target=_watch, args=(reader,), name="watchdog", daemon=True).start()
    _handle(interrupt)
    try:
        yield
    except BaseException:
        if not received:
            raise
        # Libraries turn an interruption into errors of their own, which are of no use to the user.
        sys.exit(_exit_code(received[0]))


def stop_on_signal() -> Callable[[], bool]:
    """Make a signal only ask the command to finish, and return a function that says whether one has come."""
    received: list[int] = []
    _ending_by_request.set()
    _handle(received.append)
    return lambda: bool(received)


def _watch(wakeups: socket.socket) -> None:
    while signalled := wakeups.recv(1):
        if signalled[0] in _SIGNALS and not _ending_by_request.is_set():
            time.sleep(_UNWIND_S)
            _force_exit(_exit_code(signalled[0]))


def _force_exit(code: int) -> NoReturn:
    try:
        sys.stderr = sys.stdout = None  # the other threads may now fail, as their files vanish
        discard_unfinished()
        # The exit hooks remove temporary folders and end child processes. One of them might hang.
        hooks = threading.Thread(target=atexit._run_exitfuncs, daemon=True)
        hooks.start()
        hooks.join(_EXIT_HOOKS_S)
        if os.isatty(2):
            os.write(2, _SHOW_CURSOR)  # a progress bar hides it
    finally:
        os._exit(code)
