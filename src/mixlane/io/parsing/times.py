"""Dates and clock times as seconds."""

import datetime
import re
from dataclasses import dataclass

import polars as pl

from mixlane._numeric.compiled import Floats
from mixlane.errors import InputError, argument

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = r"(?<a>[0-9]{1,4}|[a-z]{3,9})[-/. ]+(?<b>[0-9]{1,2}|[a-z]{3,9})[-/., ]+(?<c>[0-9]{4}|[0-9]{1,2})"
_CLOCK = r"(?<hour>[0-9]{1,3}):(?<minute>[0-5]?[0-9])(?::(?<second>[0-6]?[0-9](?:[.,][0-9]+)?))?"
_ZONE = r"(?:z|utc|gmt)?(?:(?<sign>[+-])(?<zone_hour>[0-9]{1,2}):?(?<zone_minute>[0-9]{2})?)?"
_STAMP = rf"^(?:{_DATE}[t_, ]+|(?<days>[0-9]+):)??{_CLOCK} ?(?<half>am|pm)? ?{_ZONE}$"
_COMPACT = r"^([0-9]{4})([0-9]{2})([0-9]{2})t([0-9]{2})([0-9]{2})([0-9]{2})"
_LAP_TIME = r"^([0-9]{1,2}:[0-9]{2}[.,][0-9]+)$"


def _fields(cells: pl.Series) -> pl.DataFrame:
    text = cells.str.normalize("NFKC").str.strip_chars().str.to_lowercase()
    text = text.str.strip_suffix("[utc]")  # as Java writes it
    text = text.str.replace(_COMPACT, "${1}-${2}-${3}t${4}:${5}:${6}").str.replace(_LAP_TIME, "0:${1}")
    return text.str.extract_groups(_STAMP).struct.unnest()


def _number(name: str) -> pl.Expr:
    return pl.col(name).cast(pl.Int64, strict=False)


def seconds_of(cells: pl.Series) -> Floats:
    """Typed dates, times and durations as seconds. A time without a zone counts as UTC."""
    if cells.dtype == pl.Time:
        return (cells.cast(pl.Int64) // 1000).to_numpy() / 1e6
    ticks = cells.dt.total_microseconds() if cells.dtype == pl.Duration else cells.dt.epoch("us")
    return ticks.to_numpy() / 1e6


def _zone_minutes() -> pl.Expr:
    """How far a stamp's zone is ahead of UTC. Null if it names none, or names UTC."""
    minutes = _number("zone_hour") * 60 + _number("zone_minute").fill_null(0)
    return pl.when(pl.col("sign") == "-").then(-minutes).otherwise(minutes)


def utc_offsets(cells: pl.Series) -> Floats:
    """Per time, the seconds by which its zone is ahead of UTC. NaN where it names no zone."""
    if cells.dtype != pl.String:
        return seconds_of(cells.dt.base_utc_offset() + cells.dt.dst_offset())
    runs = cells.rle().struct.unnest()
    minutes = _fields(runs["value"]).select(_zone_minutes()).to_series().to_numpy()
    return (60.0 * minutes).repeat(runs["len"].to_numpy())


def zone_of(cells: pl.Series) -> str | None:
    """Return the first local time zone that a column of times names. UTC says nothing about local time."""
    if isinstance(cells.dtype, pl.Datetime):
        return None if cells.dtype.time_zone == "UTC" else cells.dtype.time_zone
    offsets = utc_offsets(cells) if cells.dtype == pl.String else []
    seconds = next((offset for offset in offsets if 0 < abs(offset) < 86_400), None)
    return (
        None if seconds is None else datetime.timezone(datetime.timedelta(seconds=seconds)).tzname(None)[3:]
    )


@dataclass(frozen=True)
class StampStyle:
    """How a column of text writes its times."""

    day_first: bool
    dated: bool

    @classmethod
    def of(cls, head: pl.Series, order: str | None) -> "StampStyle | None":
        """The style of these cells, or None if most are not times. ``order`` may be dmy or mdy."""
        fields = _fields(head).with_columns(cell=head).filter(pl.col("hour").is_not_null())
        if len(fields) <= head.str.contains(r"^[^:]*\d[^:]*$").sum() - len(fields) or not len(fields):
            return None
        dated = fields["a"].is_not_null().any()
        year_last = fields.filter(pl.col("a").str.contains(r"^\d\d?$") & _number("b").is_not_null())
        if order in ("dmy", "mdy") or not len(year_last):
            return cls(order != "mdy", dated)
        day_first, month_first = year_last.select((_number(part) > 12).any() for part in "ab").row(0)
        example = year_last["cell"][0].strip()
        if day_first or month_first or re.match(r"\d+\.", example) or year_last["a"].equals(year_last["b"]):
            return cls(not month_first, dated)
        raise InputError(
            f"the date in {example!r} may have the day or the month first. "
            f"Say which with {argument('units', {'time': 'dmy'})} or {argument('units', {'time': 'mdy'})}."
        )

    def parse(self, cells: pl.Series) -> Floats:
        """Unix seconds, or seconds into the day if there are no dates. NaN where a cell is neither."""
        runs = cells.rle().struct.unnest()
        seconds = _fields(runs["value"]).select(self._microseconds()).to_series().to_numpy() / 1e6
        return seconds.repeat(runs["len"].to_numpy())

    def _microseconds(self) -> pl.Expr:
        hour, half = _number("hour"), pl.col("half")
        hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "pm"))
        zone = _zone_minutes().fill_null(0)
        minutes = (self._days() * 24 + hour) * 60 + _number("minute") - zone
        second = pl.col("second").str.replace(",", ".").cast(pl.Float64).fill_null(0)
        return minutes * 60e6 + (second * 1e6).round()

    def _days(self) -> pl.Expr:
        if not self.dated:
            return pl.when(pl.col("a").is_null()).then(_number("days").fill_null(0))
        a, b, c = (pl.col(part) for part in "abc")
        year_first = a.str.contains(r"^\d{4}$")
        month_first = ~year_first & (
            _number("a").is_null() | (_number("b").is_not_null() & (not self.day_first))
        )
        year = pl.when(year_first).then(a).otherwise(c.str.replace(r"^(\d\d)$", "20${1}"))
        month = (
            pl.when(month_first)
            .then(a)
            .otherwise(b)
            .str.head(3)
            .replace(_MONTHS, list(map(str, range(1, 13))))
        )
        day = pl.when(year_first).then(c).when(month_first).then(b).otherwise(a)
        date = pl.concat_str(year, month, day, separator="-").str.to_date("%Y-%m-%d", strict=False)
        return date.cast(pl.Int64)
