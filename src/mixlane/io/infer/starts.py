"""The day or the trip's start from which a table's times count, where that has a column of its own."""

import re
from collections.abc import Mapping

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats
from mixlane.errors import InputError
from mixlane.io.infer.clocks import DAY_S, EXCEL_DAYS_TO_1970
from mixlane.io.parsing.ids import Ids, text_or_blank
from mixlane.io.parsing.numbers import NumberStyle
from mixlane.io.parsing.times import UNIX_TIME, StampStyle, seconds_of, unix_seconds
from mixlane.io.schema.columns import InputColumn
from mixlane.io.schema.table import ReadingLog

START_NAME = re.compile(
    r"(start|begin|depart(ure)?)(ed)?(at|time|timestamp|ts|utc|local|date|datetime|epoch)*$|^t0$"
)
DAY_NAME = re.compile(
    r"(date|datum|fecha|day)(num|number|no|nr|index|idx|id|key|ofyear|ofmonth)?$|^(tag|doy)$"
)
DATE = r"^((19|20)\d\d[-/.]?[01]\d[-/.]?[0-3]\d|\d\d?[-/. ](\d\d?|[A-Za-z]{3,9})[-/. ](19|20)?\d\d)$"


def _stamps(batch: Mapping[str, pl.Series]) -> pl.Series:
    """Return the dates as text with a time of day."""
    text = text_or_blank(batch["date"])
    if "month" in batch:
        year = text_or_blank(batch["year"]) if "year" in batch else "1970"
        text = year + ("-" + text_or_blank(batch["month"]) + "-" + text)
    text = text.str.replace(r"^((?:19|20)\d\d)([01]\d)([0-3]\d)$", "${1}-${2}-${3}")
    return text.str.replace(r"^([^:]*[-/. ][^:]*[-/. ][^:]*)$", "${1} 00:00")


class Starts:
    """Reads the column ``date``. It may hold dates, moments, numbers of days, or any labels of days."""

    def __init__(
        self,
        head: Mapping[str, pl.Series],
        column: InputColumn,
        order: str | None,
        log: ReadingLog,
        *,
        strict: bool,
    ) -> None:
        """Unless ``strict``, a date that may have its day or its month first gives a note and no error."""
        self._labels, self._log, self._column = Ids(), log, column
        try:
            self._style = StampStyle.of(_stamps(head), order)
        except InputError:
            if strict:
                raise
            styles = (StampStyle(day_first, dated=True) for day_first in (True, False))
            self._style = min(styles, key=lambda style: np.nanstd(style.parse(_stamps(head))))
            first, other = ("day", "mdy") if self._style.day_first else ("month", "dmy")
            log.note(f"Dates were read with the {first} first. If that is wrong, give --units time={other}.")
        numbers = NumberStyle().parse(text_or_blank(head["date"]))
        self._usual = (
            float(np.median(numbers[numbers >= 0])) if 2 * (numbers >= 0).sum() > len(numbers) else None
        )
        self.whole_days = False
        """Whether to use only the date of each start, because the times count from midnight."""

    def seconds(self, batch: Mapping[str, pl.Series]) -> Floats:
        seconds = self._seconds(batch)
        if "start clock" in batch:
            seconds = seconds + StampStyle(day_first=True, dated=False).parse(
                text_or_blank(batch["start clock"])
            )
        return seconds // DAY_S * DAY_S if self.whole_days else seconds

    def _seconds(self, batch: Mapping[str, pl.Series]) -> Floats:
        cells, name = batch["date"], self._column.name
        if cells.dtype.is_temporal():
            return seconds_of(cells)
        if self._style:
            runs = pl.DataFrame({role: batch[role] for role in ("date", "month", "year") if role in batch})
            runs = runs.to_struct().rle().struct.unnest()
            return self._style.parse(_stamps(runs["value"].struct.unnest().to_dict())).repeat(
                runs["len"].to_numpy()
            )
        if self._usual is not None:
            numbers = NumberStyle().parse(cells)
            if self._usual > UNIX_TIME and (moments := unix_seconds(cells)) is not None:
                return moments
            if DAY_NAME.search(name) and self._usual < 80_000:
                return ((numbers - EXCEL_DAYS_TO_1970 * (self._usual > 30_000)) * DAY_S).round(3)
            if not DAY_NAME.search(name) and re.search("start|begin|depart|time|^t0?$", name):
                return numbers
        codes = self._labels.codes(cells)
        if (codes > 0).any():
            self._log.note(f"Each value of {self._column.label!r} was put on a day of its own, with no date.")
        return codes * DAY_S
