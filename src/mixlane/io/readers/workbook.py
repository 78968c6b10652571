"""Excel workbooks (xlsx)."""

import contextlib
import functools
import io
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import polars as pl

from mixlane.errors import InputError
from mixlane.io.parsing.input_file import InputFile
from mixlane.io.parsing.source import expands_too_far
from mixlane.io.schema.columns import Header
from mixlane.io.schema.table import (
    MAX_TITLE_ROWS,
    PREVIEW_ROWS,
    Batches,
    Table,
    best_header,
    numbered_only,
)

if TYPE_CHECKING:
    import fastexcel

MAX_BYTES = 1 << 30
"""A workbook is read whole. This limits its unpacked size."""
MAX_CELLS = 30_000_000
_TOO_LARGE = "the workbook is too large to read whole. Save its table as CSV."


@contextlib.contextmanager
def _workbook_errors() -> Iterator[None]:
    import fastexcel

    try:
        yield
    except InputError:
        raise
    except (
        fastexcel.FastExcelError,
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        RuntimeError,
        ValueError,
    ) as error:
        cause = str(error).strip().partition("\n")[0][:200]
        raise InputError(f"the workbook is damaged or locked ({cause}). Save it again, or as CSV.") from None


def _check_size(data: bytes) -> None:
    """Refuse a workbook that would fill the memory. One cell in a far corner is enough for that."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError("this is a zip archive but no xlsx workbook. Unpack it, or save it as CSV.")
        size = sum(member.file_size for member in archive.infolist())
        if size > MAX_BYTES or expands_too_far(size, len(data)):
            raise InputError(_TOO_LARGE)
        for name in archive.namelist():
            rows = columns = 0
            with archive.open(name) as member:
                while block := member.read(8 << 20) + member.readline(1 << 10):
                    cells = re.findall(rb"""\br=["']([A-Z]{1,7})([0-9]{1,10})["'][^<>/]{0,200}>""", block)
                    rows = max([rows, *(int(row) for _, row in cells)])
                    for letters in {letters for letters, _ in cells}:
                        columns = max(columns, sum((c - 64) * 26**k for k, c in enumerate(letters[::-1])))
            if rows * columns > MAX_CELLS:
                raise InputError(_TOO_LARGE)


class _Sheet(NamedTuple):
    name: str
    labels: list[str]
    first_row: int
    """Of the data, from 0."""
    score: int
    has_fixes: bool


def _look_at(name: str, rows: list[list[str]], chosen: Mapping[str, str]) -> _Sheet:
    """Find the table in a sheet's first rows."""
    score, index = best_header(rows, chosen)
    labels, first_row = rows[index], index + 1
    if score < 2 and numbered_only(chosen):
        labels = [str(number + 1) for number in range(len(labels))]
        numbers = [int(number) - 1 for number in chosen.values() if number.isdecimal()]
        if any(not 0 <= number < len(labels) for number in numbers):
            return _Sheet(name, labels, 0, score, has_fixes=False)
        starts = (
            n for n, row in enumerate(rows) if sum(bool(re.match(r"\s*-?\d", row[k])) for k in numbers) >= 3
        )
        first_row = next(starts, len(rows))
    try:
        header = Header(labels)
        header.check(header.roles(chosen), chosen)
    except InputError:
        return _Sheet(name, labels, first_row, score, has_fixes=False)
    return _Sheet(name, labels, first_row, score, has_fixes=first_row < len(rows))


def _table(book: "fastexcel.ExcelReader", sheet: _Sheet, part: str) -> Table:
    def load(rows: int | None = None) -> pl.DataFrame:
        with _workbook_errors():
            return book.load_sheet(
                sheet.name, header_row=None, skip_rows=sheet.first_row, n_rows=rows, schema_sample_rows=None
            ).to_polars()

    def batches(indices: Sequence[int]) -> Batches:
        if len(frame := load()):
            yield [frame.to_series(column) for column in indices]

    preview = functools.cache(lambda: load(PREVIEW_ROWS).get_columns())
    return Table("xlsx", Header(sheet.labels), batches, preview, part=part)


def recognises(file: InputFile) -> bool:
    return file.head.startswith(b"PK\x03\x04")


def read(file: InputFile) -> list[Table]:
    """Return every sheet that has a table of trajectories."""
    import fastexcel

    data, chosen, log = file.stream.read(MAX_BYTES), file.options.columns, file.log
    with _workbook_errors():
        _check_size(data)
        book = fastexcel.read_excel(data)
        sheets = []
        for name in book.sheet_names:
            top = book.load_sheet(
                name, header_row=None, skip_rows=0, n_rows=MAX_TITLE_ROWS + 1, dtypes="string"
            )
            if rows := [[cell or "" for cell in row] for row in top.to_polars().rows()]:
                sheets.append(_look_at(name, rows, chosen))
    if not sheets:
        raise InputError("the workbook is empty. Give a file with trajectories.")
    # If none will do by its names, the likeliest is read for its content, or to say what it lacks.
    best = max(sheets, key=lambda sheet: min(sheet.score, 3))
    used = [sheet for sheet in sheets if sheet.has_fixes] or [s for s in sheets if s.labels == best.labels]
    if len(used) > 1:
        log.note(f"{len(used):,} sheets hold trajectories, and each was read as a file of its own would be.")
    if passed_over := sum(sheet not in used and sheet.score >= 2 for sheet in sheets):
        log.note(f"Sheets that lack times, positions or rows, and were not read: {passed_over:,}.")
    return [_table(book, sheet, sheet.name if len(used) > 1 else "") for sheet in used]
