"""Waking up on time, even on a busy machine."""

import contextlib
import ctypes
import os
import platform
import statistics
import struct
import sys
import time
from collections import deque

_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}
"""The number of the Linux system call, which Python does not wrap."""
_SCHED_ATTR = struct.Struct("IIQiIQQQ")
"""Size, policy, flags, niceness, priority, time slice in nanoseconds, and two fields that are unused here."""
_TIME_SLICE_NS = 100_000

_IDLE_WAKE_UP_S = 0.0005
_LONGEST_SPIN_S = 0.002
_REMEMBERED_WAKE_UPS = 15
_EARLY_WAKE_UPS_S = (0.012, 0.009, 0.006, 0.003)
"""How long before a moment the timer wakes and at once sleeps again.

On a busy machine, Linux makes a thread wait at its next wake-up for the processor time that it last used.
These wake-ups take that wait, so that the one which matters is prompt.
"""


def ask_for_prompt_wake_ups() -> None:
    """Ask Linux to run the calling thread as soon as it wakes, ahead of long-running work.

    The lowest real-time priority does that best, but most users may not have it, and a process that was
    made `nice` should not. Anyone may ask for a short time slice, which has a like effect from Linux 6.12.
    """
    if sys.platform != "linux":
        return
    niceness = os.nice(0)
    if os.sched_getscheduler(0) != os.SCHED_OTHER:
        return  # the user has chosen a policy
    if niceness <= 0:
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(1))
            return
    if sys.maxsize > 2**32 and (call := _SCHED_SETATTR.get(platform.machine())):
        request = _SCHED_ATTR.pack(_SCHED_ATTR.size, os.SCHED_OTHER, 0, niceness, 0, _TIME_SLICE_NS, 0, 0)
        ctypes.CDLL(None).syscall(ctypes.c_long(call), ctypes.c_long(0), request, ctypes.c_long(0))


def sleep_until(moment: float) -> None:
    if (left := moment - time.time()) > 0:
        time.sleep(left)


class PreciseTimer:
    """Sleeps until just before a moment, and spends the rest awake.

    Waking up takes a time that differs between processes, and staying awake evens that out. But a busy
    machine takes the processor away from a process that stays awake, so the stretch is kept as short as
    the recent wake-ups allow.
    """

    def __init__(self) -> None:
        self._delays = deque([_IDLE_WAKE_UP_S / 2], _REMEMBERED_WAKE_UPS)

    def wait(self, moment: float, tolerance: float) -> float:
        """Return the time, once ``moment`` has come. Being late by ``tolerance`` seconds does no harm."""
        for lead in _EARLY_WAKE_UPS_S:
            sleep_until(moment - lead)
        spin = max(1.5 * statistics.median(self._delays), _IDLE_WAKE_UP_S - tolerance)
        if (alarm := moment - min(spin, _LONGEST_SPIN_S)) > time.time():
            sleep_until(alarm)
            self._delays.append(time.time() - alarm)
        while (now := time.time()) < moment:
            pass
        return now
