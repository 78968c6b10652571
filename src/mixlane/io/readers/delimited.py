"""CSV, TSV and their kin."""

import csv
import functools
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import polars as pl
import pyarrow as pa
from pyarrow import csv as arrow_csv

from mixlane.errors import InputError
from mixlane.io.parsing.input_file import InputFile
from mixlane.io.parsing.text import MAX_LINE, line_blocks
from mixlane.io.schema.columns import Header
from mixlane.io.schema.table import (
    FORMATS,
    MAX_COLUMNS,
    MAX_TITLE_ROWS,
    PREVIEW_ROWS,
    Batches,
    ReadingLog,
    Table,
    best_header,
    numbered_only,
)

_SEPARATORS = ",;\t| "
_TOO_MANY_CELLS = "more cells than the header has"
_CUT_SHORT = "last line cut short"
_NGSIM_START = (
    "Vehicle_ID Frame_ID Total_Frames Global_Time Local_X Local_Y Global_X Global_Y v_Length v_Width"
)
_NGSIM_LABELS = [*_NGSIM_START.split(), "v_Class", "v_Vel", "v_Acc"]


def _reader(text: str, separator: str) -> Iterator[list[str]]:
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", re.sub(r"[ \t]+", " ", text))
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def _cells(line: str, separator: str) -> list[str]:
    if separator != " " and '"' not in line and separator + " " not in line and line[:1].strip():
        return line.split(separator)
    try:
        return next(_reader(line, separator), [])
    except csv.Error:
        return []


def _is_original_ngsim(cells: list[str]) -> bool:
    """Recognise a row of NGSIM's first release: 18 or 24 numbers, the fourth a time in tenths of a second."""
    numeric = all(re.fullmatch(r"-?[0-9.]+", cell) for cell in cells)
    return len(cells) in (18, 24) and numeric and bool(re.fullmatch(r"1[01][0-9]{6,9}00", cells[3]))


def _is_tabular(lines: list[str]) -> bool:
    """Whether some separator cuts most lines into the same number of cells."""
    lines = [line for line in lines if line.strip()]
    for separator in _SEPARATORS:
        widths = Counter(len(_cells(line, separator)) for line in lines)
        if any(width > 1 and 2 * number > len(lines) for width, number in widths.items()):
            return True
    return False


def _header_fits(lines: list[str], separator: str) -> bool:
    """Whether the first line has several cells, and as many as most of the lines below it."""
    header, *rows = (len(_cells(line, separator)) for line in lines if line.strip())
    return header > 1 and 2 * rows.count(header) > len(rows)


def _whole_labels(words: list[str]) -> list[str]:
    """A header that was cut at spaces, without its comment mark, and with each unit back beside its name."""
    labels: list[str] = []
    for word in words:
        if labels and re.fullmatch(r"\[.*\]|\(.*\)", word):
            labels[-1] += f" {word}"
        elif labels or word.strip("#%/"):
            labels.append(word)
    return labels


def _layout(lines: list[str], chosen: Mapping[str, str]) -> tuple[str, list[str], int]:
    """The separator, the column labels, and the number of lines above the data."""
    scores = {mark: best_header([_cells(line, mark) for line in lines], chosen) for mark in _SEPARATORS}
    separator = max(scores, key=lambda separator: scores[separator][0])
    score, index = scores[separator]
    if separator == " " and score >= 2 and not _header_fits(lines[index:], separator):
        # The words of labels such as "GPS time" can name more columns than the labels do.
        separator = next((mark for mark in _SEPARATORS if _header_fits(lines[index:], mark)), separator)
    if (
        (score < 3 or separator == " ")
        and not chosen
        and not _is_tabular(lines[index if score >= 3 else 0 :])
    ):
        raise InputError(
            f"this text is not a table, since its lines do not split into columns. Give {FORMATS}."
        )
    if score >= 2:
        labels = _cells(lines[index], separator)
        if separator == " " and not _header_fits(lines[index:], separator):
            labels = _whole_labels(labels)
        return separator, labels, index + 1
    index, line = next((index, line) for index, line in enumerate([*lines, "?"]) if line.strip())
    separator = next((separator for separator in "\t;|," if separator in line), " ")
    cells = _cells(line, separator)
    if _is_original_ngsim(cells):
        return separator, _NGSIM_LABELS + [""] * (len(cells) - len(_NGSIM_LABELS)), index
    if numbered_only(chosen) or (not chosen and any(re.match(r"(?i)\s*POINT\s*\(", cell) for cell in cells)):
        return separator, [str(number + 1) for number in range(len(cells))], index
    return separator, cells, index + 1


def _known_layout(lines: list[str], file: InputFile) -> tuple[str, list[str], int]:
    """Like :func:`_layout`, but quick where an earlier file had the same header, or the same lack of one."""
    shape = "no header: " + re.sub(r"[\w.-]*\d[\w.-]*", "0", lines[0][:1000])
    for above, line in enumerate([shape, *lines]):
        if line in file.known:
            return *file.known[line], above
    separator, labels, above = _layout([line[: 20 * MAX_COLUMNS] for line in lines], file.options.columns)
    if (
        above <= len(lines)
        and [shape, *lines][above].strip()
        and (above == 0 or Header(labels).score(file.options.columns) >= 2)
    ):
        file.known[[shape, *lines][above]] = separator, labels
    return separator, labels, above


def _notation(row: str, separator: str) -> frozenset[str]:
    """Return what a first row shows of how times and numbers are written. A row of units shows itself."""
    marks = r"(?<![\d.,])\d{10,}|\d[-/:]\d" + (r"|\d,\d" if separator != "," else "")
    return frozenset(re.findall(marks, re.sub(r"\d", "0", row[:1000])) if re.search(r"\d", row) else [row])


def _whole_records(blocks: Iterator[str]) -> Iterator[str]:
    """The same lines, cut outside quotes unless a quote stays open for too long to be one."""
    held = ""
    for block in blocks:
        text, held = held + block, ""
        cut = len(text)
        open_quote = text.count('"') % 2 if '"' in text else 0
        while open_quote and cut > max(len(text) - MAX_LINE, 0):
            start = text.rfind("\n", 0, cut - 1) + 1
            open_quote, cut = (open_quote + text.count('"', start, cut)) % 2, start
        if not open_quote:
            text, held = text[:cut], text[cut:]
        yield text
    yield held


def _regular(
    text: str, lines: int, separator: str, width: int, indices: Sequence[int]
) -> list[pl.Series] | None:
    """Parse text quickly, or return None unless every line is a row of the header's width."""
    quoted = '"' in text
    if separator == " " or (quoted and ' "' in text):
        return None
    names = [str(index) for index in range(width)]
    wanted = {names[index]: pa.string() for index in indices}
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(text.encode()),
            arrow_csv.ReadOptions(
                column_names=names, block_size=2 * MAX_LINE, use_threads=len(text) > MAX_LINE
            ),
            arrow_csv.ParseOptions(delimiter=separator, newlines_in_values=quoted),
            arrow_csv.ConvertOptions(column_types=wanted, include_columns=list(wanted), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    return None if quoted and len(table) != lines else [pl.Series(table[names[index]]) for index in indices]


def _irregular(
    text: str, line: int, separator: str, width: int, indices: Sequence[int], log: ReadingLog
) -> list[pl.Series]:
    """Parse text row by row. A row with too many cells may have shifted, and is left out."""
    columns: list[list[str]] = [[] for _ in indices]
    cells, lines_in_row = [], 0
    try:
        for cells in _reader(text, separator):
            lines_in_row = "".join(cells).count("\n")
            if lines_in_row and any(
                p.count(separator) >= width - 1 for c in cells for p in c.split("\n")[1:]
            ):
                raise csv.Error
            line += 1 + lines_in_row
            if "".join(cells[width:]).strip():
                log.skipped[_TOO_MANY_CELLS] += 1
                log.first_unusable = log.first_unusable or f"on line {line - 1:,}"
            else:
                for column, index in zip(columns, indices, strict=True):
                    column.append(cells[index] if index < len(cells) else "")
    except csv.Error:
        raise InputError(
            f"line {line} opens a quote that is never closed, or has a cell of more than "
            f"{csv.field_size_limit():,} characters. Mend that line."
        ) from None
    # A file that stops in the middle of a row may have stopped in the middle of a number.
    if not text.endswith("\n") and len(cells) < min(width, max(indices) + 2) and "".join(cells).strip():
        log.skipped[_CUT_SHORT] += 1
        columns = [column[:-1] for column in columns]
    return [pl.Series(column, dtype=pl.String) for column in columns]


def recognises(file: InputFile) -> bool:
    """Take any text. This reader comes last, and says what is wrong with a text that is no table."""
    return True


def read(file: InputFile) -> list[Table]:
    """Return the table in a text, below any title rows."""
    blocks, start, log = line_blocks(file.text()), "", file.log
    for block in blocks:
        start += block
        if start.count("\n") > MAX_TITLE_ROWS or len(start) > MAX_LINE:
            break
    lines = start.split("\n", MAX_TITLE_ROWS)
    separator, labels, above = _known_layout(lines[:MAX_TITLE_ROWS], file)
    if len(labels) > MAX_COLUMNS:
        raise InputError(f"there are more than {MAX_COLUMNS:,} columns. Keep only those that are needed.")
    if separator == " " and 0 < max((len(line.split()) for line in lines[above:-1]), default=0) < len(labels):
        log.note(
            "The header has more words than the rows have cells. If a column's name holds a space, the later "
            "columns are misread: write that name as one word."
        )

    def batches(indices: Sequence[int]) -> Batches:
        line = above + 1
        for block in filter(None, _whole_records(itertools.chain(["\n".join(lines[above:])], blocks))):
            count = block.count("\n")
            yield _regular(block, count, separator, len(labels), indices) or _irregular(
                block, line, separator, len(labels), indices, log
            )
            line += count

    def preview() -> list[pl.Series]:
        top = start[: MAX_LINE // 2].split("\n", above + PREVIEW_ROWS)
        whole = (
            top[above:] if len(start) <= MAX_LINE // 2 and len(top) <= above + PREVIEW_ROWS else top[above:-1]
        )
        rows = [row for line in whole if (row := _cells(line, separator))]
        columns = itertools.islice(itertools.zip_longest(labels, *rows), len(labels))
        return [pl.Series(column[1:], dtype=pl.String) for column in columns]

    container = {"\t": "TSV", " ": "text"}.get(separator, "CSV")
    row = next(filter(str.strip, lines[above:]), "")
    table = Table(
        container, Header(labels), batches, functools.cache(preview), notation=_notation(row, separator)
    )
    return [replace(table, empty=not row and len(lines) <= MAX_TITLE_ROWS)]
