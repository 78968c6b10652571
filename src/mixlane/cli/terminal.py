"""Results to stdout, notices and progress to stderr, and users' text kept as text."""

import codecs
import io
import json
import logging
import shutil
import sys
import textwrap
import time
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.table import Table

from mixlane.progress import Progress

JsonFlag = Annotated[bool, typer.Option("--json", metavar="", help="Print the result as JSON.")]

_PLAIN_PROGRESS_EVERY_S = 10.0
_COMPILING_NOTICED_AFTER_S = 2.0
_LOG_WIDTH, _PROSE_WIDTH = 140, 110
_SPELL_OUT = "mixlane.spell_out"
_ASCII_FOR = {
    "≥": ">=",
    "≤": "<=",
    "≈": "~",
    "±": "+/-",
    "−": "-",
    "–": "-",
    "×": "x",
    "→": "->",
    "°": " deg",
}


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """ASCII for characters that an encoding lacks: a likeness if there is one, and otherwise an escape."""
    assert isinstance(error, UnicodeEncodeError)
    lacking = error.object[error.start : error.end]
    likeness = unicodedata.normalize("NFKC", "".join(_ASCII_FOR.get(c, c) for c in lacking))
    return likeness.encode("ascii", "backslashreplace").decode(), error.end


codecs.register_error(_SPELL_OUT, _spell_out)


def tolerate_any_encoding() -> None:
    """Make stdout and stderr spell out what their encoding lacks, so that printing cannot fail on it."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_SPELL_OUT)


def _as_shown(text: object) -> str:
    """Return ``text`` as stdout will show it, so that a table can measure it."""
    encoding = sys.stdout.encoding or "utf-8"
    return printable(text).encode(encoding, _SPELL_OUT).decode(encoding, "replace")


def printable(text: object) -> str:
    """Spell out the control characters in ``text``, so that a vehicle id cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(text))


def _console(*, stderr: bool = False) -> Console:
    return Console(
        stderr=stderr, markup=False, highlight=False, emoji=False, width=None if stderr else width()
    )


def say(text: str = "") -> None:
    print(printable(text), flush=True)


def width() -> int:
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else _LOG_WIDTH


def paragraph(text: str, label: str = "") -> None:
    """Print prose, wrapped to the terminal. Paths and commands go through :func:`say`, to stay whole.

    A ``label`` stands before the first line, and the others are indented to match.
    """
    wrapper = textwrap.TextWrapper(
        min(width(), _PROSE_WIDTH), label, " " * len(label), break_on_hyphens=False
    )
    say(wrapper.fill(text))


def notice(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def print_json(result: dict[str, Any]) -> None:
    print(json.dumps(result, indent=2, allow_nan=False))


def print_rows(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> None:
    """Print aligned columns: labelled facts, or a table if there is a header."""
    table = Table(*map(_as_shown, header), box=None, show_header=bool(header), padding=(0, 0, 0, 2))
    for row in rows:
        table.add_row(*map(_as_shown, row))
    for column in table.columns:
        column.overflow = "fold"
    console = _console()
    with console.capture() as capture:
        console.print(table)
    print("\n".join(line.rstrip() for line in capture.get().splitlines()), flush=True)


class _CompileProgress(logging.Handler):
    """Shows the share of kernels compiled: in the progress bar if there is one, and else in a few lines.

    The share is an estimate. It counts the kernels that are loaded, and a command may need fewer or more.
    """

    def __init__(self) -> None:
        super().__init__()
        self.show_in_bar: Progress | None = None
        self._started, self._share, self._next_line = 0, 0.0, 0.0

    def emit(self, record: logging.LogRecord) -> None:
        stage, now = "Compiling, on first use only", time.monotonic()
        if not self._started:
            self._next_line = now + _COMPILING_NOTICED_AFTER_S
        self._share = max(self._share, self._started / (self._started + max(getattr(record, "left", 1), 1)))
        self._started += 1
        if self.show_in_bar:
            self.show_in_bar(stage, self._share, 1.0)
        elif now >= self._next_line:
            self._next_line = now + _PLAIN_PROGRESS_EVERY_S
            with suppress(OSError):
                notice(f"{stage}: about {self._share:.0%}")


_compile_progress = _CompileProgress()


def report_compiling() -> None:
    """From here on, tell the user when the wait is for the compiler."""
    logger = logging.getLogger("mixlane.compile")
    logger.setLevel(logging.DEBUG)
    logger.propagate = False
    logger.addHandler(_compile_progress)


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """Show progress as a bar on a terminal, and in a log as a line now and then once the work proves long."""
    if not sys.stderr.isatty():
        last = time.monotonic()

        def log(stage: str, done: float, total: float) -> None:
            nonlocal last
            if time.monotonic() - last > _PLAIN_PROGRESS_EVERY_S:
                last = time.monotonic()
                notice(f"{stage}: {done / max(total, 1):.0%}")

        yield log
        return

    from rich import progress as bars

    console = _console(stderr=True)
    spinner = bars.SpinnerColumn("line" if console.options.ascii_only else "dots")
    columns = spinner, bars.TextColumn("{task.description}", markup=False), bars.BarColumn()
    with bars.Progress(*columns, bars.TaskProgressColumn(), console=console, transient=True) as bar:
        task = bar.add_task("Starting", total=None)

        def show(stage: str, done: float, total: float) -> None:
            bar.update(task, description=stage, completed=done, total=total)

        _compile_progress.show_in_bar = show
        try:
            yield show
        finally:
            _compile_progress.show_in_bar = None
