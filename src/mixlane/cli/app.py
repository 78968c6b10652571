"""The `mixlane` command: its subcommands, and how errors reach the user."""

import atexit
import gc
import os
import sys
from typing import Annotated

import typer

import mixlane
from mixlane.cli.audit import EXAMPLE as AUDIT_EXAMPLE
from mixlane.cli.audit import audit
from mixlane.cli.compare import EXAMPLE as COMPARE_EXAMPLE
from mixlane.cli.compare import compare
from mixlane.cli.demo import EXAMPLE as DEMO_EXAMPLE
from mixlane.cli.demo import demo
from mixlane.cli.help import Commands
from mixlane.cli.inspect import INSPECT_EXAMPLE, inspect
from mixlane.cli.interrupts import prompt_exit
from mixlane.cli.live import CREDENTIALS_EXAMPLE, RSU_EXAMPLE, VEHICLE_EXAMPLE, credentials, rsu, vehicle
from mixlane.cli.obfuscate import EXAMPLE as OBFUSCATE_EXAMPLE
from mixlane.cli.obfuscate import obfuscate
from mixlane.cli.profile import EXAMPLE as PROFILE_EXAMPLE
from mixlane.cli.profile import profile
from mixlane.cli.release import EXAMPLE as RELEASE_EXAMPLE
from mixlane.cli.release import release
from mixlane.cli.simulate import EXAMPLE as SIMULATE_EXAMPLE
from mixlane.cli.simulate import simulate
from mixlane.cli.terminal import notice, report_compiling, tolerate_any_encoding
from mixlane.errors import InputError, naming_flags

app = typer.Typer(
    help="Make V2X messages harder to attribute to their senders, and measure what that gains and costs.",
    cls=Commands,
    add_completion=False,
    # Rich tracebacks print local variables, which hold seeds and true positions.
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"mixlane {mixlane.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    version: Annotated[
        bool,
        typer.Option(
            "--version", metavar="", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    context.with_resource(naming_flags())


app.command(rich_help_panel="Recorded traffic", epilog=DEMO_EXAMPLE)(demo)
app.command(rich_help_panel="Recorded traffic", epilog=INSPECT_EXAMPLE)(inspect)
app.command(rich_help_panel="Recorded traffic", epilog=OBFUSCATE_EXAMPLE)(obfuscate)
app.command(rich_help_panel="Recorded traffic", epilog=AUDIT_EXAMPLE)(audit)
app.command(rich_help_panel="Recorded traffic", epilog=COMPARE_EXAMPLE)(compare)
app.command(rich_help_panel="Recorded traffic", epilog=RELEASE_EXAMPLE)(release)
app.command(rich_help_panel="Recorded traffic", epilog=SIMULATE_EXAMPLE)(simulate)
app.command(rich_help_panel="Live", epilog=PROFILE_EXAMPLE)(profile)
app.command(rich_help_panel="Live", epilog=CREDENTIALS_EXAMPLE)(credentials)
app.command(rich_help_panel="Live", epilog=VEHICLE_EXAMPLE)(vehicle)
app.command(rich_help_panel="Live", epilog=RSU_EXAMPLE)(rsu)


def main() -> None:
    # Importing Numba makes a great many objects that last. Searching them for garbage would take a second.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    tolerate_any_encoding()
    report_compiling()
    try:
        with prompt_exit():
            app(prog_name="mixlane")
    except InputError as error:
        notice(f"Error: {error}")
        sys.exit(2)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        notice(
            f"Error: {place}{error.strerror or error}. Check the path, its permissions and the free space."
        )
        sys.exit(2)
