"""A SUMO configuration, rewritten so that it can be recorded and writes nothing outside one folder."""

import math
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from mixlane.errors import InputError
from mixlane.simulation import programs

STEP_S = 0.1
LANE_CHANGE_S = 3.0

_DROPPED_SECTIONS = {"configuration", "output", "report", "traci_server", "mesoscopic", "gui_only"}
_OUTPUT_ENDINGS = (".output", "-output", ".file")
"""Devices name their outputs in their own sections, as in `device.ssm.file`."""
_INPUT_FILES = {"device.fcd-replay.file"}
_CLOCK_UNITS_S = (1, 60, 3600, 86400)


@dataclass(frozen=True)
class Scenario:
    options: list[str]
    """For `sumo`."""
    end_s: float
    """When the configuration ends the simulation. Infinite if it does not."""
    notes: list[str]


def _seconds(clock: str) -> float:
    """Read a time as SUMO writes it: in seconds, or as [days:]hours:minutes:seconds."""
    parts = reversed(clock.split(":"))
    return sum(float(part) * unit for part, unit in zip(parts, _CLOCK_UNITS_S, strict=False))


def _redirecting_prefix(folder: Path) -> str:
    """An `output-prefix` that leads from any folder into ``folder``.

    Detectors and the like name their outputs inside the scenario's other files, and SUMO puts the prefix
    between such an output's folder and its name. So the prefix climbs to the root, where further steps up
    do nothing, and descends from there.
    """
    more_than_any_depth = 40
    return "../" * more_than_any_depth + folder.relative_to(folder.anchor).as_posix() + "/"


def _read_sections(config: Path, folder: Path, subject: str) -> dict[str, dict[str, str]]:
    """The options by section. SUMO itself spells out their short names and resolves their paths."""
    path, saved = str(config.absolute()), folder / "given.sumocfg"
    if "," in path:
        raise InputError(f"{path}: SUMO takes a comma in a path for a list of files. Rename or move it.")
    options = ["-c", path, "--save-configuration", str(saved)]
    programs.run("sumo", options, folder, subject)
    if not saved.exists():
        raise InputError(f"{subject} makes SUMO stop at once. Remove options such as `help` and `version`.")
    return {
        section.tag: {option.tag: option.get("value", "") for option in section}
        for section in ElementTree.parse(saved).getroot()
    }


def prepare(config: Path, folder: Path, seed: int, subject: str) -> Scenario:
    """Write a copy of ``config`` into ``folder``, which also takes whatever SUMO writes."""
    sections = _read_sections(config, folder, subject)
    settings = {
        name: value
        for section, options in sections.items()
        if section not in _DROPPED_SECTIONS
        for name, value in options.items()
        if not name.endswith(_OUTPUT_ENDINGS) or name in _INPUT_FILES
    }
    if "net-file" not in settings:
        raise InputError(f"{subject} names no road network. Give a SUMO configuration, a .sumocfg file.")
    try:
        end_s = _seconds(settings.get("end", "-1"))
        gradual = max(
            _seconds(settings.get(name, "0")) for name in ("lanechange.duration", "lateral-resolution")
        )
    except ValueError as error:
        raise InputError(f"{subject}: an option is no number ({error}). Correct it.") from None
    if gradual <= 0:
        settings["lanechange.duration"] = str(LANE_CHANGE_S)

    outputs = folder / "outputs"
    outputs.mkdir()
    settings |= {
        "step-length": str(STEP_S),
        "seed": str(seed),
        "random": "false",
        "output-prefix": _redirecting_prefix(outputs),
        "no-step-log": "true",
        "no-warnings": "true",
        # Without its schemas at hand, SUMO would fetch them from the web.
        "xml-validation": "never",
        "xml-validation.net": "never",
        "xml-validation.routes": "never",
    }
    root = ElementTree.Element("configuration")
    for name, value in settings.items():
        ElementTree.SubElement(root, name, value=value)
    copy = folder / "recorded.sumocfg"
    ElementTree.ElementTree(root).write(copy, encoding="utf-8", xml_declaration=True)

    notes = []
    if sections.get("mesoscopic", {}).get("mesosim", "false").lower() not in ("false", "0"):
        notes.append("The mesoscopic model gives no exact positions, so the microscopic model ran instead.")
    return Scenario(["-c", str(copy)], end_s if end_s >= 0 else math.inf, notes)
