"""The input argument and the reading flags, shared by every command that takes traffic."""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args

import typer

from mixlane.cli.terminal import notice
from mixlane.errors import InputError
from mixlane.progress import Progress, silent
from mixlane.schemes.settings import PARTS

if TYPE_CHECKING:
    from mixlane.traffic.site import Site
    from mixlane.traffic.table import Traffic


@dataclass(frozen=True)
class Source:
    """The files that the user named, and how to read them."""

    paths: list[Path]
    origin: tuple[float, float] | None = None
    options: dict[str, Any] = field(default_factory=dict)
    """The other keywords of :func:`mixlane.read`, where a flag gave them."""

    @contextmanager
    def read_for(
        self, out: Path, format: str, scheduler: str | None, workers: int | None, progress: Progress
    ) -> Iterator["Traffic"]:
        """Read the files on the cluster if its workers are to write the output, and else here."""
        from mixlane.runs.cluster import shared_site

        if format != PARTS or (scheduler is None and workers is None):
            yield self.read(progress)
            return
        with shared_site(scheduler, workers, out, progress) as site:
            yield self.read(progress, site=site)

    def read(
        self, progress: Progress = silent, *, quiet: bool = False, site: "Site | None" = None
    ) -> "Traffic":
        """Read the files and, unless ``quiet``, say on stderr what was left out or assumed."""
        from mixlane.io.reading import read_at
        from mixlane.traffic.site import Site

        traffic = read_at(site or Site(), self.paths, progress, origin=self.origin, **self.options)
        if not quiet:
            summary = traffic.summary
            for reason, count in summary["left_out"].items():
                notice(f"Left out {count:,} of {summary['rows_read']:,} rows: {reason}.")
            for note in summary["notes"]:
                notice(f"Note: {note}")
        return traffic


def _flag(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel="Reading", show_default=False)


def _pairs(flag: str, texts: list[str] | None) -> dict[str, str] | None:
    """``a=b,c=d`` as a mapping. A comma with no ``=`` after it belongs to the value."""
    pairs: dict[str, str] = {}
    for text in texts or ():
        key = None
        for piece in text.split(","):
            if "=" in piece:
                key, value = (part.strip() for part in piece.split("=", 1))
                if key in pairs:
                    raise InputError(f"{flag} gives {key!r} twice. Keep one.")
                pairs[key] = value
            elif key is None:
                raise InputError(f"{flag} is {text!r}. Give pairs joined by '=', as --help shows.")
            else:
                pairs[key] += f",{piece}"
    return pairs or None


def _place(text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        lat, lon = map(float, text.split(","))
    except ValueError:
        raise InputError(f"--origin is {text!r}. Give LAT,LON in degrees, as in 48.137,11.575.") from None
    return lat, lon


def _source(
    inputs: Annotated[
        list[Path],
        typer.Argument(
            metavar="INPUT",
            help="Files or folders of trajectories: tables (CSV, xlsx, Parquet, JSON), SUMO output, GPX, "
            "NMEA, CAM captures, BSMs, VeReMi, or one of the other data sets that the manual lists.",
            show_default=False,
            readable=False,
        ),
    ],
    columns: Annotated[
        list[str] | None,
        _flag(
            "--columns",
            "ROLE=NAME,...",
            "Which column holds time, date, vehicle, x, y, lat, lon, vx, vy, speed, heading, ax, ay, "
            "acceleration, z, class, geometry, week, trip, valid, pseudonym, length or width, "
            "as in time=t,vehicle=agency+bus. An empty name, as in speed=, ignores a column.",
        ),
    ] = None,
    units: Annotated[
        list[str] | None,
        _flag(
            "--units",
            "QUANTITY=UNIT,...",
            "Units of time, position, speed, acceleration, heading, height or size, "
            "as in time=ms,position=ft,speed=km/h.",
        ),
    ] = None,
    heading: Annotated[
        str | None,
        _flag(
            "--heading",
            "compass|math",
            "Headings run clockwise from north (compass) or anticlockwise from the x axis (math). "
            "By default the positions decide.",
        ),
    ] = None,
    crs: Annotated[
        str | None, _flag("--crs", "CRS", "The coordinate system of x and y, as in EPSG:25832.")
    ] = None,
    origin: Annotated[
        str | None, _flag("--origin", "LAT,LON", "Where on the earth the point x=0, y=0 lies.")
    ] = None,
    rate: Annotated[
        float | None, _flag("--rate", "HZ", "Scans a second. By default the input's own rate, at most 10.")
    ] = None,
    max_gap: Annotated[
        float | None,
        _flag(
            "--max-gap",
            "SECONDS",
            "Never interpolate across a longer gap. By default 1, or a few steps of sparse input.",
        ),
    ] = None,
    encoding: Annotated[
        str | None, _flag("--encoding", "NAME", "The encoding of text that is not Unicode, as in cp1251.")
    ] = None,
    network: Annotated[
        str | None,
        _flag("--network", "FILE", "The SUMO network (.net.xml) that places x and y on the earth."),
    ] = None,
    y_down: Annotated[
        bool, _flag("--y-down", "", "y grows downward, as in an image. Mirror it to point north.")
    ] = False,
    all_road_users: Annotated[
        bool, _flag("--all-road-users", "", "Keep pedestrians and cyclists, and mix them like vehicles.")
    ] = False,
    trust_input: Annotated[
        bool, _flag("--trust-input", "", "Read the values as they are, even if they contradict each other.")
    ] = False,
) -> Source:
    options = {
        "columns": _pairs("--columns", columns),
        "units": _pairs("--units", units),
        "heading": heading,
        "crs": crs,
        "rate": rate,
        "max_gap": max_gap,
        "encoding": encoding,
        "network": network,
        "y_down": y_down or None,
        "all_road_users": all_road_users or None,
        "trust_input": trust_input or None,
    }
    return Source(inputs, _place(origin), {key: value for key, value in options.items() if value is not None})


def with_traffic(command: Callable[..., None]) -> Callable[..., None]:
    """Swap a command's parameter ``source: Source`` for the INPUT... argument and the reading flags.

    With ``source: Annotated[Source, typer.Argument(...)]``, the command names and describes that argument.
    """
    reading = dict(inspect.signature(_source).parameters)
    own = inspect.signature(command, eval_str=True).parameters
    for described in get_args(own["source"].annotation)[1:]:
        reading["inputs"] = reading["inputs"].replace(annotation=Annotated[list[Path], described])

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        source = _source(**{name: arguments.pop(name) for name in reading})
        command(source=source, **arguments)

    parameters = [
        parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for parameter in (*own.values(), *reading.values())
        if parameter.name != "source"
    ]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
