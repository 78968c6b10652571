"""Flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer


def option(name: str, metavar: str, text: str, panel: str | None = None) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel=panel)


Out = Annotated[Path, typer.Option("--out", "-o", metavar="FOLDER", help="Where to write.", readable=False)]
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
Seed = Annotated[
    int | None, option("--seed", "N", "For repeatable experiments. Whoever guesses it knows every sender.")
]
