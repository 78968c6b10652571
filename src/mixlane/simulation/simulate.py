"""`simulate`: from a SUMO scenario, the generated town or its commuters to a trace."""

import os
import secrets
from pathlib import Path
from typing import TypedDict

import numpy as np

from mixlane.errors import InputError, argument, number, whole_number
from mixlane.files import check_spares_inputs, scratch_folder
from mixlane.progress import Progress, silent
from mixlane.simulation import commuters, programs, town, trace_file
from mixlane.simulation.recorder import Counts, Recorder
from mixlane.simulation.scenario import STEP_S, prepare

_LARGEST_SEED = 2**31 - 1
"""SUMO's seed is a signed 32-bit number."""
_LONGEST_S = 7 * 86400.0
_LARGEST_GNSS_ERROR_M = 100.0
_DURATION_S, _COMMUTERS, _COMMUTER_STEP_S = 900.0, 300, 10.0
_MOST_DAYS, _MOST_COMMUTERS, _LONGEST_STEP_S = 366, 1000, 300.0


class SimulationSummary(TypedDict):
    """What :func:`simulate` wrote. docs/simulate.md explains each key."""

    trace: str
    scenario: str | None
    seed: int
    gnss_error_m: float
    duration_s: float
    messages: int
    vehicles: int
    most_vehicles_at_once: int
    teleports: int
    parking_stops: int
    jumps: int
    persons_left_out: int
    notes: list[str]


def simulate(
    scenario: str | os.PathLike[str] | None = None,
    *,
    out: str | os.PathLike[str],
    duration: float | None = None,
    days: int | None = None,
    vehicles: int | None = None,
    step: float | None = None,
    gnss_error: float = 1.5,
    seed: int | None = None,
    force: bool = False,
    progress: Progress = silent,
) -> SimulationSummary:
    """Simulate traffic, and write it as a trace with a slowly varying GNSS error.

    By default SUMO drives, and each vehicle sends ten messages a second. That needs `sumo` on the PATH, or
    the extra ``mixlane[sumo]``. With ``days``, the trace holds commuters' sparse fixes, and needs no SUMO.

    Parameters
    ----------
    scenario
        A SUMO configuration (.sumocfg). By default, a generated town at a busy hour.
    out
        The trace, a .parquet or .csv file with the columns ``time,vehicle,x,y,vx,vy,length,width``.
        With ``days``, they are ``timestamp,vehicle,lat,lon``.
    duration
        The most seconds to record, counted from the first message. A scenario may end sooner. By default 900.
    days
        Simulate so many days of commuters, in place of a ``scenario`` and its ``duration``.
    vehicles
        With ``days``, the number of commuters. By default 300.
    step
        With ``days``, the seconds between a vehicle's fixes. By default 10.
    gnss_error
        The root mean square of the horizontal position error, in metres. 0 turns the error off.
    seed
        One seed gives one trace with the same versions of SUMO and NumPy.
        By default a seed is drawn, and reported.
    force
        Replace ``out`` if it exists.
    progress
        Called with the stage's name, the work done and the stage's total work.

    Returns
    -------
    dict
        Counts, the seed and notes. docs/simulate.md lists the keys.

    Examples
    --------
    >>> import mixlane
    >>> summary = mixlane.simulate(out="town.parquet", duration=60, seed=1)  # doctest: +SKIP
    >>> traffic = mixlane.read(summary["trace"])  # doctest: +SKIP
    """
    gnss_error = number(argument("gnss_error"), gnss_error, 0.0, _LARGEST_GNSS_ERROR_M)
    if seed is None:
        seed = secrets.randbelow(_LARGEST_SEED + 1)
    seed = whole_number(argument("seed"), seed, 0, _LARGEST_SEED)
    if days is not None:
        if scenario is not None or duration is not None:
            other = argument("duration") if scenario is None else f"the scenario {os.fspath(scenario)}"
            raise InputError(
                f"{argument('days')} makes commuters without SUMO. Give it or {other}, not both."
            )
        vehicles = _COMMUTERS if vehicles is None else vehicles
        step = _COMMUTER_STEP_S if step is None else step
        return _simulate_commuters(out, days, vehicles, step, gnss_error, seed, force, progress)
    if vehicles is not None or step is not None:
        given = argument("step" if vehicles is None else "vehicles")
        raise InputError(f"{given} is only for commuters. Add {argument('days', 28)}, or leave it out.")
    duration = number(argument("duration"), _DURATION_S if duration is None else duration, STEP_S, _LONGEST_S)
    subject = town.SUBJECT if scenario is None else os.fspath(scenario)
    if scenario is not None and not Path(scenario).is_file():
        raise InputError(f"{subject} is not a file. Give a SUMO configuration, a .sumocfg file.")
    check_spares_inputs(Path(out), [scenario])
    trace_file.check_place(Path(out), force)
    programs.find("sumo")

    town_seed, recorder_seed = np.random.SeedSequence(seed).spawn(2)
    with scratch_folder() as folder:
        progress("Preparing the scenario", 0, 1)
        if scenario is None:
            config, warm_up_s = town.write_town(folder, duration, town_seed), town.WARM_UP_S
        else:
            config, warm_up_s = Path(scenario), 0.0
        prepared = prepare(config, folder, seed, subject)
        with (
            trace_file.whole_trace(Path(out), force) as write,
            programs.controlled_sumo(prepared.options, folder, subject) as sumo,
        ):
            recorder = Recorder(sumo, gnss_error, recorder_seed)
            for batch in recorder.record(warm_up_s, duration, prepared.end_s, progress):
                write(batch)
            if not recorder.counts.messages:
                raise InputError(f"{subject}: no vehicle drives. Check its route files, `begin` and `end`.")

    counts = recorder.counts
    notes = prepared.notes + _notes(counts)
    if counts.cut_short and scenario is not None:
        notes.append(f"The scenario goes on after {duration:g} s. Raise {argument('duration')} for more.")
    return SimulationSummary(
        trace=os.fspath(out),
        scenario=None if scenario is None else subject,
        seed=seed,
        gnss_error_m=gnss_error,
        duration_s=round(counts.steps * STEP_S, 1),
        messages=counts.messages,
        vehicles=counts.trips,
        most_vehicles_at_once=counts.most_at_once,
        teleports=counts.teleports,
        parking_stops=counts.parking_stops,
        jumps=counts.jumps,
        persons_left_out=counts.persons,
        notes=notes,
    )


def _simulate_commuters(
    out: str | os.PathLike[str],
    days: int,
    vehicles: int,
    step: float,
    gnss_error: float,
    seed: int,
    force: bool,
    progress: Progress,
) -> SimulationSummary:
    days = whole_number(argument("days"), days, 1, _MOST_DAYS)
    vehicles = whole_number(argument("vehicles"), vehicles, 1, _MOST_COMMUTERS)
    step = number(argument("step"), step, 1.0, _LONGEST_STEP_S)
    trace_file.check_place(Path(out), force)
    messages = most_at_once = 0
    seen: set[str] = set()
    with trace_file.whole_trace(Path(out), force) as write:
        for day, fixes in enumerate(commuters.daily_fixes(days, vehicles, step, gnss_error, seed), start=1):
            write(fixes)
            messages += len(fixes)
            seen.update(fixes["vehicle"].unique())
            in_each_step = (fixes["timestamp"].dt.epoch("ms") // (1000 * step)).unique_counts()
            most_at_once = max([most_at_once, *in_each_step])
            progress("Simulating", day, days)
        if not messages:
            raise InputError(f"No commuter sent a fix. Raise {argument('days')} or {argument('vehicles')}.")
    return SimulationSummary(
        trace=os.fspath(out),
        scenario=None,
        seed=seed,
        gnss_error_m=gnss_error,
        duration_s=float(days * commuters.DAY_S),
        messages=messages,
        vehicles=len(seen),
        most_vehicles_at_once=most_at_once,
        teleports=0,
        parking_stops=0,
        jumps=0,
        persons_left_out=0,
        notes=[],
    )


def _notes(counts: Counts) -> list[str]:
    new_trip = "Each ends a trip, and the vehicle drives on under a new name, such as `car|2`."
    notes = [
        (counts.teleports, "Teleports, by which SUMO clears jams and collisions", new_trip),
        (counts.parking_stops, "Parking stops, during which a vehicle sends nothing", new_trip),
        (
            counts.jumps,
            "Jumps of several metres within a trip",
            "They are in the trace. Check the network's geometry, and that it has lanes inside junctions.",
        ),
        (counts.persons, "Persons left out", "The trace holds vehicles only."),
    ]
    return [f"{what}: {count:,}. {effect}" for count, what, effect in notes if count]
