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
from mixlane.live.feeds import RecordedTrip
from mixlane.live.on_board import ScanUpdate
from mixlane.live.settings import VehicleSettings
from mixlane.live.transport.meeting import open_place
from mixlane.live.transport.network import DEFAULT_RSU_PORT, parse_address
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
    channel: int | str | None = None,
    rsu: int | str = DEFAULT_RSU_PORT,
    id: str | None = None,
    max_shift: float = 25.0,
    profile: Profile | None = None,
    group_size: int = 6,
    pull: float = 1.0,
    deadline: float | None = None,
    wait: float = 10.0,
    log: str | os.PathLike[str] | None = None,
    on_board: Callable[[ScanUpdate], object] | None = None,
) -> DriveSummary:
    """Be one live vehicle: replay a trip in real time, mix with its neighbours, and send CAMs over UDP.

    This is ``mixlane vehicle`` as a function. It returns when the trip ends, and prints notices on stderr.

    Parameters
    ----------
    traffic : Traffic
        The trip, with a place on the earth and a rate of 1 to 10 scans a second.
    rms : float
        The budget: the expected RMS error per message, in metres.
    credentials : path
        This vehicle's folder from ``mixlane credentials``.
    listen, connect : int or str, optional
        For a pair: where to wait for the partner, or where the partner waits. An address is a port on
        loopback, or ``"HOST:PORT"``. With neither, the vehicle finds its neighbours on the fleet's channel.
    channel : int or str, default 7202
        The channel's port, and as its host this machine's address on the network that the fleet shares.
    rsu : int or str, default 7201
        Where the roadside unit listens.
    id : str, optional
        Which vehicle of ``traffic`` this is, if there are several.
    max_shift : float, default 25
        No CAM lies farther than this from the true position, in metres.
    profile : Profile, optional
        The gaps to expect. By default, those of city traffic.
    group_size : int, default 6
        The most vehicles in one group, from 2 to 12. Only vehicles with the same group size mix.
    pull : float, default 1
        How far the group's points are pulled together. With 0 the vehicles send each other's true states,
        which misleads no receiver. Below 1, expect no protection from a tracker. Only vehicles with the same
        pull mix.
    deadline : float, optional
        The milliseconds allowed for agreeing on a scan. By default 0.4 of the time between scans.
    wait : float, default 10
        The seconds to wait for other vehicles before starting.
    log : path, optional
        A new, owner-only CSV file for each scan's true state and outcome.
    on_board : callable, optional
        Called in the caller's thread for each scan, with a dictionary of the scan's ``time``, the true
        states of the group's other members as ``partners``, the nearest ``partner`` (or None), and the
        group's points to ``set_aside``. It cannot delay a CAM. If it raises an exception, the first is
        logged and the drive goes on.

    Returns
    -------
    dict
        The account of the drive, as ``mixlane vehicle --json`` prints it.

    Examples
    --------
    >>> import mixlane
    >>> trip = mixlane.read("alice.gpx", rate=10)  # doctest: +SKIP
    >>> mixlane.drive(trip, 2, credentials="keys/alice", on_board=print)  # doctest: +SKIP
    """
    if not isinstance(traffic, Traffic):
        raise InputError("`traffic` is not a Traffic. Make one with mixlane.read.")
    if on_board is not None and not callable(on_board):
        raise InputError("`on_board` cannot be called. Give a function that takes one dictionary.")
    profile = None if profile is None else checked_profile(profile)
    settings = VehicleSettings(
        rms, max_shift, traffic.summary["rate_hz"], deadline, profile, pull, group_size
    )
    feed = RecordedTrip(traffic, None if id is None else str(id), "`traffic`")
    rsu_address, wait = parse_address("rsu", rsu), number("`wait`", wait)
    if log is not None:
        check_log_path(Path(log))
    with contextlib.ExitStack() as stack:
        place = stack.enter_context(open_place(listen, connect, channel, Path(credentials)))
        log_file = None if log is None else stack.enter_context(private_file(Path(log)))
        reading, writing = os.pipe()
        updates = stack.enter_context(os.fdopen(reading, "rb"))
        child_end = stack.enter_context(os.fdopen(writing, "wb"))
        setup = Setup(
            feed=feed,
            settings=settings,
            place=place.fileno() if isinstance(place, socket.socket) else place,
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
