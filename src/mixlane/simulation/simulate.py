"""`simulate`: from a SUMO scenario, or the generated town, to a trace."""

import os
import secrets
from pathlib import Path
from typing import TypedDict

import numpy as np

from mixlane.errors import InputError, argument, number, whole_number
from mixlane.files import check_spares_inputs, scratch_folder
from mixlane.progress import Progress, silent
from mixlane.simulation import programs, town, trace_file
from mixlane.simulation.recorder import Counts, Recorder
from mixlane.simulation.scenario import STEP_S, prepare

_LARGEST_SEED = 2**31 - 1
"""SUMO's seed is a signed 32-bit number."""
_LONGEST_S = 7 * 86400.0
_LARGEST_GNSS_ERROR_M = 100.0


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
    duration: float = 900.0,
    gnss_error: float = 1.5,
    seed: int | None = None,
    force: bool = False,
    progress: Progress = silent,
) -> SimulationSummary:
    """Simulate traffic with SUMO, and write a trace with ten messages a second from each vehicle.

    Each driver's desired speed wanders, and positions and velocities carry a slowly varying GNSS error.
    It needs `sumo` on the PATH, or the extra ``mixlane[sumo]``.

    Parameters
    ----------
    scenario
        A SUMO configuration (.sumocfg). By default, a generated town at a busy hour.
    out
        The trace, a .parquet or .csv file with the columns ``time,vehicle,x,y,vx,vy,length,width``.
    duration
        The most seconds to record, counted from the first message. A scenario may end sooner.
    gnss_error
        The root mean square of the horizontal position error, in metres. 0 turns the error off.
    seed
        One seed gives one trace with one version of SUMO. By default a seed is drawn, and reported.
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
    duration = number(argument("duration"), duration, STEP_S, _LONGEST_S)
    gnss_error = number(argument("gnss_error"), gnss_error, 0.0, _LARGEST_GNSS_ERROR_M)
    if seed is None:
        seed = secrets.randbelow(_LARGEST_SEED + 1)
    seed = whole_number(argument("seed"), seed, 0, _LARGEST_SEED)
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
