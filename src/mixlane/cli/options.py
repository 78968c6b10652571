"""Flags that several commands share."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from mixlane.errors import InputError


def option(name: str, metavar: str, text: str, panel: str | None = None) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel=panel)


Out = Annotated[Path, typer.Option("--out", "-o", metavar="FOLDER", help="Where to write.", readable=False)]
Workers = Annotated[
    int | None, option("--workers", "N", "Start a local Dask cluster of N processes.", "Scale")
]
Scheduler = Annotated[
    str | None, option("--scheduler", "ADDRESS", "Use this Dask cluster. It sees true positions.", "Scale")
]
Force = Annotated[bool, option("--force", "", "Replace an earlier result that mixlane wrote there.")]
TargetBits = Annotated[
    float | None,
    option("--target-bits", "BITS", "In place of --rms: the least error for these bits per message."),
]
GroupSize = Annotated[int, option("--group-size", "K", "The most vehicles in one group, 2 to 12.", "Scheme")]
MaxShift = Annotated[
    float, option("--max-shift", "METRES", "No message lies further than this from its sender.", "Scheme")
]
Tau = Annotated[
    float,
    option("--tau", "SECONDS", "A velocity error counts as the distance covered in this time.", "Scheme"),
]
Period = Annotated[
    float, option("--period", "SECONDS", "How long periodic and silent-period keep a pseudonym.", "Scheme")
]
Generation = Annotated[
    str,
    option(
        "--generation", "fixed|etsi", "Send in every scan, or by ETSI's triggers as real cars do.", "Scheme"
    ),
]
PublishSize = Annotated[
    bool, option("--publish-size", "", "Publish each vehicle's length and width, as real cars do.", "Scheme")
]
Adoption = Annotated[
    float,
    option(
        "--adoption", "SHARE", "The share of vehicles that take part in joint or fleet, up to 1.", "Scheme"
    ),
]
Seed = Annotated[
    int | None, option("--seed", "N", "For repeatable experiments. Whoever guesses it knows every sender.")
]
Parameters = Annotated[
    list[str] | None,
    option("--set", "NAME=VALUE", "Set one of the scheme's own parameters. Repeat it for each.", "Scheme"),
]
Trackers = Annotated[
    list[str] | None,
    option(
        "--tracker", "FILE.py:CLASS", "Also attack with your own or an installed tracker. Repeat it for each."
    ),
]
_WEAKER = "A weaker eavesdropper"
Listeners = Annotated[
    str | None,
    option(
        "--listeners",
        "N|FILE",
        "Trackers hear only near listeners: so many where most traffic passes, or a file of x,y or lat,lon.",
        _WEAKER,
    ),
]
Range = Annotated[float, option("--range", "METRES", "How far a listener hears.", _WEAKER)]
Loss = Annotated[float, option("--loss", "SHARE", "Trackers lose this share of messages, 0 to 1.", _WEAKER)]


def count_or_file(text: str | None) -> int | str | None:
    """Read --listeners as a count or a file's name. A file named like a whole number can be given as ./8."""
    if text is None:
        return None
    try:
        return int(text)
    except ValueError:
        if not Path(text).exists():
            raise InputError(
                f"--listeners is {text!r}, which is no whole number and no file. "
                "Give a count, or a file with the columns x,y or lat,lon."
            ) from None
        return text


def name_and_value(text: str) -> tuple[str, str]:
    """Split one --set at its equals sign."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals):
        raise InputError(f"--set is {text!r}. Give a name and a value, as in --set period=10.")
    return name, value


def parameter_values(texts: list[str] | None) -> dict[str, Any]:
    """Read the values of --set: as JSON where they are, such as 5, true or [1, 2], and else as text."""
    values: dict[str, Any] = {}
    for text in texts or ():
        name, value = name_and_value(text)
        if name in values:
            raise InputError(f"--set gives {name!r} twice. Keep one.")
        try:
            values[name] = json.loads(value)
        except ValueError:
            values[name] = value
    return values
