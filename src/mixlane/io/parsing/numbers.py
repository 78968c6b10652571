"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats
from mixlane.io.schema.units import find_unit

_SURELY_DECIMAL = {
    ",": r"\d{4},\d|,\d{1,2}(\D|$)|,\d{4}|\.\d{3},\d|^\D*0?,\d|\d\.\d{3}\.\d{3}",
    ".": r"\d{4}\.\d|\.\d{1,2}(\D|$)|\.\d{4}|,\d{3}\.\d|^\D*0?\.\d|\d,\d{3},\d{3}",
}
_GROUPED = r"^[+-]?[1-9]\d{{0,2}}([{0}]\d{{3}})+([{1}]\d*)?$"
_BLANK = r"(?i)^\s*(|-+|na|n/a|nan|null|none|[+-]?inf(inity)?|#.*)\s*$"


def is_empty(cells: pl.Series) -> pl.Series:
    if cells.dtype in (pl.String, pl.Categorical):
        return (cells.cast(pl.String).str.strip_chars() == "").fill_null(True)
    return cells.is_null()


def is_blank(cells: pl.Series) -> pl.Series:
    """Which cells of text are empty, or say that there is no value."""
    return cells.str.contains(_BLANK).fill_null(True)


def decimal_mark(columns: Sequence[pl.Series]) -> str | None:
    """The decimal mark that most cells prove, if any does: ``1,234`` proves nothing, ``1,23`` does."""
    votes = {
        mark: sum(int(cells.str.contains(pattern).sum()) for cells in columns if cells.dtype == pl.String)
        for mark, pattern in _SURELY_DECIMAL.items()
    }
    return max(".,", key=votes.__getitem__) if any(votes.values()) else None


def decimal_beside_thousands(cells: pl.Series) -> str | None:
    """Return the decimal mark of whole numbers whose only marks part thousands, as ``990`` and ``1,000`` do.

    The sign is that the two kinds lie nearer to each other that way, or that ``1,010`` keeps its last zero.
    """
    if cells.dtype != pl.String:
        return None
    text = cells.filter(~is_blank(cells)).str.strip_chars().str.strip_prefix("-")
    bare = text.str.contains(r"^[0-9]{1,3}$")
    for mark, decimal in (",", "."), (".", ","):
        marked = text.filter(~bare)
        if (
            bare.any()
            and len(marked)
            and marked.str.contains(rf"^[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}$").all()
        ):
            small = text.filter(bare).cast(pl.Int64).to_numpy()
            large = marked.str.replace(mark, "", literal=True).cast(pl.Int64).to_numpy()
            if (large % 10 == 0).any() or large.min() - small.max() < small.min() - large.max() / 1000:
                return decimal
    return None


def unit_in_cells(cells: pl.Series, quantity: str) -> str:
    """The unit that follows the numbers in most cells, as in ``12.5 km/h``."""
    if cells.dtype != pl.String:
        return ""
    tails = cells.str.extract(r"^\s*\S?[\d.,]*\d\s*([^\d\s.,].*?)\s*$").drop_nulls()
    commonest = tails.mode().sort().first() if 2 * len(tails) > (~is_blank(cells)).sum() else ""
    return str(commonest) if find_unit(quantity, str(commonest)) else ""


@dataclass(frozen=True)
class NumberStyle:
    decimal: str | None = None
    """None if nothing shows which it is. A comma and a point are then both taken as decimal."""
    suffix: str = ""

    def parse(self, cells: pl.Series) -> Floats:
        """The cells as floats, with NaN for whatever is not a finite number."""
        if cells.dtype != pl.String:
            values = cells.cast(pl.Float64, strict=False)
        elif self.decimal == ",":
            values = self._tidied(cells)
        else:
            values = cells.cast(pl.Float64, strict=False)
            if values.null_count() > cells.null_count():
                odd = (values.is_null() & (cells != "")).arg_true()
                values = values.scatter(odd, self._tidied(cells.gather(odd)))
        numbers = values.to_numpy()
        return np.where(np.isinf(numbers), np.nan, numbers) if np.isinf(numbers).any() else numbers

    def _tidied(self, cells: pl.Series) -> pl.Series:
        text = pl.first().str.strip_chars().str.strip_suffix(self.suffix).str.normalize("NFKC")
        text = text.str.replace_all(r"[\s'’]+(\d{3})", "${1}").str.replace("[−–]", "-").str.strip_chars()
        plain = cells.to_frame().select(text.str.replace(r"^\((.+)\)$|^(.+)-$", "-${1}${2}"))
        value = pl.first()
        if self.decimal:
            group = "," if self.decimal == "." else "."
            grouped = value.str.contains(_GROUPED.format(group, self.decimal))
            value = pl.when(grouped).then(value.str.replace_all(re.escape(group), "")).otherwise(value)
        return plain.select(value.str.replace(",", ".").cast(pl.Float64, strict=False)).to_series()


def typed(cells: pl.Series) -> pl.Series:
    """Return a column of text as numbers if it holds nothing else, with null for each empty cell."""
    if cells.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return cells
    text = cells.cast(pl.String).str.strip_chars().replace("", None)
    numbers = pl.Series(cells.name, NumberStyle(decimal_mark([text])).parse(text), nan_to_null=True)
    if not (numbers.is_not_null() | is_blank(text)).all():
        return text
    whole = text.cast(pl.Int64, strict=False)
    return whole if whole.null_count() == numbers.null_count() else numbers


def are_tenths_of_microdegrees(latitudes: pl.Series) -> bool:
    """Whether latitudes are still the whole numbers of a CAM or a BSM."""
    if latitudes.dtype != pl.String and not latitudes.dtype.is_numeric():
        return False
    values = np.abs(NumberStyle().parse(latitudes))
    return bool(2 * ((values > 100_000) & (values % 1 == 0)).sum() > (values > 0).sum())
