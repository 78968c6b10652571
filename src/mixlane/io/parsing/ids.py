"""Vehicle ids of any type as small numbers."""

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats

_PADDING = " \t\r\n\0\xa0\u3000\u200b\ufeff"


def as_text(ids: pl.Series) -> pl.Series:
    """The ids in one Unicode form, without the spaces around them. Null where nothing is left."""
    if ids.dtype.is_float():
        return ids.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    text = ids.cast(pl.String)
    if text.str.len_bytes().sum() > text.str.len_chars().sum():  # ASCII has only one form
        text = text.str.normalize("NFC")
    return text.str.strip_chars(_PADDING).replace("", None)


def text_or_blank(cells: pl.Series) -> pl.Series:
    """Like :func:`as_text` for a column of any type, with blanks where the type has no text."""
    if cells.dtype.is_nested() or cells.dtype in (pl.Binary, pl.Object, pl.Duration):
        return pl.repeat(None, len(cells), dtype=pl.String, eager=True)
    return as_text(cells)


class Ids:
    """Numbers vehicle ids in the order in which they turn up."""

    def __init__(self) -> None:
        self._dtype = pl.Categorical(pl.Categories.random())
        self._keep_alive = pl.Series(dtype=self._dtype)  # Polars forgets categories that no series uses
        self._count = 0

    def codes(self, ids: pl.Series) -> Floats:
        """Return each id's number, or NaN for a blank. Each distinct id is looked up only once."""
        if ids.dtype == pl.String:
            ids = ids.cast(pl.Categorical(pl.Categories.random()))
        keys = ids.to_physical()
        if keys.dtype.is_integer() and not keys.has_nulls():
            numbers = keys.cast(pl.Int64, wrap_numerical=True).to_numpy()
            low, high = int(numbers.min()), int(numbers.max())
            if high - low < 8 * len(ids):
                offsets, row = numbers - low, np.full(high - low + 1, -1)
                row[offsets] = np.arange(len(ids))
                table = np.empty(len(row))
                table[row >= 0] = self._looked_up(ids.gather(row[row >= 0]))
                return table[offsets]
        return self._looked_up(ids)

    def _looked_up(self, ids: pl.Series) -> Floats:
        codes = as_text(ids).cast(self._dtype).to_physical().cast(pl.Float64).to_numpy()
        self._count = int(np.nanmax(codes + 1, initial=self._count))
        return codes

    def by_code(self) -> pl.Series:
        return pl.int_range(self._count, dtype=pl.UInt32, eager=True).cat.to(self._dtype).cast(pl.String)

    def names(self) -> tuple[pl.Series, Floats]:
        """The ids in order, and each code's place among them."""
        ids = self.by_code()
        return ids.sort(), ids.rank("ordinal").to_numpy() - 1.0
