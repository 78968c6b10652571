"""Running a live vehicle from Python.

The vehicle gets a process of its own. A callback in the same process could hold the interpreter's lock,
and so delay a CAM.
"""

import contextlib
import json
import logging
import os
import pickle
import socket
import subprocess
import sys
from collections.abc import Callable, Iterable
from pathlib import Path

from mixlane.errors import InputError, number
from mixlane.files import private_file
from mixlane.live.account import DriveSummary, check_log_path
from mixlane.live.credentials import tls_context
from mixlane.live.feeds import RecordedTrip
from mixlane.live.network import DEFAULT_RSU_PORT, open_partner, parse_address
from mixlane.live.on_board import ScanUpdate
from mixlane.live.settings import PairSettings
from mixlane.live.vehicle_process import Setup
from mixlane.theory.profile import Profile, checked_profile
from mixlane.traffic.table import Traffic

_START = "import sys; sys.path[:] = sys.argv[1:]; from mixlane.live.vehicle_process import main; main()"


def drive(
    traffic: Traffic,
    rms: float,
    *,
    credentials: str | os.PathLike[str],
    listen: int | str | None = None,
    connect: int | str | None = None,
    rsu: int | str = DEFAULT_RSU_PORT,
    id: str | None = None,
    max_shift: float = 25.0,
    profile: Profile | None = None,
    deadline: float | None = None,
    wait: float = 10.0,
    log: str | os.PathLike[str] | None = None,
    on_board: Callable[[ScanUpdate], object] | None = None,
) -> DriveSummary:
    """Be one live vehicle: replay a trip in real time, mix with a partner, and send CAMs over UDP.

    This is ``mixlane vehicle`` as a function. It returns when the trip ends, and prints notices on stderr.

    Parameters
    ----------
    traffic : Traffic
        The trip, with a place on the earth and a rate of 1 to 10 scans a second.
    rms : float
        The budget: the expected RMS error per message, in metres.
    credentials : path
        This vehicle's folder from ``mixlane credentials``.
    listen, connect : int or str
        Where to wait for the partner, or where the partner waits. Give exactly one. An address is a port
        on loopback, or ``"HOST:PORT"``.
    rsu : int or str, default 7201
        Where the roadside unit listens.
    id : str, optional
        Which vehicle of ``traffic`` this is, if there are several.
    max_shift : float, default 25
        No CAM lies farther than this from the true position, in metres.
    profile : Profile, optional
        The gaps to expect. By default :meth:`Profile.typical`.
    deadline : float, optional
        The milliseconds allowed for agreeing on a scan. By default the pair chooses them as it drives.
    wait : float, default 10
        The seconds to wait for the partner before starting alone.
    log : path, optional
        A new, owner-only CSV file for each scan's true state and outcome.
    on_board : callable, optional
        Called in the caller's thread for each scan, with a dictionary of the scan's ``time``, the true
        state of the ``partner`` (or None) and the pair's two points to ``set_aside`` (or none). It cannot
        delay a CAM. If it raises an exception, the first is logged and the drive goes on.

    Returns
    -------
    dict
        The account of the drive, as ``mixlane vehicle --json`` prints it.

    Examples
    --------
    >>> import mixlane
    >>> trip = mixlane.read("alice.gpx", rate=10)  # doctest: +SKIP
    >>> mixlane.drive(trip, 2, credentials="keys/alice", listen=7202, on_board=print)  # doctest: +SKIP
    """
    if not isinstance(traffic, Traffic):
        raise InputError("`traffic` is not a Traffic. Make one with mixlane.read.")
    if on_board is not None and not callable(on_board):
        raise InputError("`on_board` cannot be called. Give a function that takes one dictionary.")
    profile = Profile.typical() if profile is None else checked_profile(profile)
    settings = PairSettings(rms, max_shift, traffic.summary["rate_hz"], deadline, profile)
    feed = RecordedTrip(traffic, None if id is None else str(id), "`traffic`")
    rsu_address, wait = parse_address("rsu", rsu), number("`wait`", wait)
    tls_context(Path(credentials), listening=connect is None)  # so that bad credentials raise an error here
    if log is not None:
        check_log_path(Path(log))
    with contextlib.ExitStack() as stack:
        partner = stack.enter_context(open_partner(listen, connect))
        log_file = None if log is None else stack.enter_context(private_file(Path(log)))
        reading, writing = os.pipe()
        updates = stack.enter_context(os.fdopen(reading, "rb"))
        child_end = stack.enter_context(os.fdopen(writing, "wb"))
        setup = Setup(
            feed=feed,
            settings=settings,
            partner=partner.fileno() if isinstance(partner, socket.socket) else partner,
            credentials=Path(credentials),
            rsu=rsu_address,
            wait=wait,
            log=log_file.fileno() if log_file else None,
            updates=writing,
        )
        process = subprocess.Popen(
            [sys.executable, "-c", _START, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            pass_fds=setup.descriptors,
            start_new_session=True,  # Linux then shares the processor evenly between it and the caller
        )
        stack.enter_context(process)
        stack.callback(process.kill)
        child_end.close()
        assert process.stdin and process.stdout
        with contextlib.suppress(BrokenPipeError):
            pickle.dump(setup, process.stdin)
            process.stdin.flush()
        _hand_over(updates, on_board)
        printed = process.stdout.read()
        if process.wait() != 0:
            raise RuntimeError(f"The vehicle's process ended with code {process.returncode}. See stderr.")
    return json.loads(printed)


def _hand_over(lines: Iterable[bytes], on_board: Callable[[ScanUpdate], object] | None) -> None:
    """Read every update, and give it to the user's callback, whose errors do not stop the drive."""
    failed = False
    for update in map(json.loads, lines):
        try:
            if on_board is not None:
                on_board(update)
        except Exception:
            if not failed:
                logging.getLogger("mixlane").exception("`on_board` failed. Its further errors are not shown.")
            failed = True
