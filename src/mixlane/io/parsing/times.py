"""Dates and clock times as seconds."""

import re
from dataclasses import dataclass

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Floats
from mixlane.errors import InputError, argument
from mixlane.io.parsing.numbers import NumberStyle

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = r"(?<a>[0-9]{1,4}|[a-z]{3,9})[-/. ]+(?<b>[0-9]{1,2}|[a-z]{3,9})[-/., ]+(?<c>[0-9]{4}|[0-9]{1,2})"
_CLOCK = r"(?<hour>[0-9]{1,3}):(?<minute>[0-5]?[0-9])(?::(?<second>[0-6]?[0-9](?:[.,][0-9]+)?))?"
_OFFSET = r"(?:z|utc|gmt)?(?:(?<sign>[+-])(?<zone_hour>[0-9]{1,2}):?(?<zone_minute>[0-9]{2})?)?"
_ZONE = r"[\[(]?(?<zone>[a-z]{2,5}|[a-z]+/[a-z_/-]+)?[\])]?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_STAMP = rf"^{_WEEKDAY}(?:{_DATE}[t_, ]+|(?<days>[0-9]+):)??{_CLOCK} ?(?<half>am|pm)? ?{_OFFSET} ?{_ZONE}$"
_YEAR_LAST = r"^([a-z]+ [a-z]+ +[0-9]+) ([0-9:.]+(?: [a-z]+)?) ([0-9]{4})$"
_ZONES = (
    "hst-10 akst-9 akdt-8 pst-8 pdt-7 mst-7 mdt-6 cst-6 cdt-5 est-5 edt-4 ast-4 adt-3 nst-3.5 ndt-2.5 brt-3 "
    "utc+0 gmt+0 wet+0 west+1 bst+1 cet+1 cest+2 mez+1 mesz+2 eet+2 eest+3 wat+1 cat+2 sast+2 eat+3 msk+3 "
    "idt+3 pkt+5 ist+5.5 wib+7 ict+7 awst+8 hkt+8 sgt+8 jst+9 kst+9 acst+9.5 acdt+10.5 aest+10 aedt+11 "
    "nzst+12 nzdt+13"
)
_HOURS_AHEAD = {zone: float(hours) for zone, hours in re.findall(r"([a-z]+)(\S+)", _ZONES)}
_AMBIGUOUS_ZONES = ("cst", "ist")
_LATEST_SECONDS = 9e9
UNIX_TIME = 6e8
"""Seconds. A later time is taken to count from 1970."""
_COMPACT = r"^([0-9]{4})([0-9]{2})([0-9]{2})t([0-9]{2})([0-9]{2})([0-9]{2})"
_LAP_TIME = r"^([0-9]{1,2}:[0-9]{2}[.,][0-9]+)$"


def _fields(cells: pl.Series) -> pl.DataFrame:
    text = cells.str.normalize("NFKC").str.strip_chars().str.to_lowercase()
    text = text.str.replace(_YEAR_LAST, "${1} ${3} ${2}")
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
    """Return how far a stamp's zone is ahead of UTC, or null if it names no zone that is known."""
    minutes = _number("zone_hour") * 60 + _number("zone_minute").fill_null(0)
    named = 60 * pl.col("zone").replace_strict(_HOURS_AHEAD, default=None, return_dtype=pl.Float64)
    return pl.when(pl.col("sign") == "-").then(-minutes).otherwise(minutes).fill_null(named)


def unix_seconds(cells: pl.Series, order: str | None = "dmy") -> Floats | None:
    """Return a column as Unix time, or None unless it holds dated times or numbers that count from 1970."""
    if cells.dtype == pl.Datetime:
        return seconds_of(cells)
    if cells.dtype == pl.String and (style := StampStyle.of(cells.head(100), order)):
        return style.parse(cells) if style.dated else None
    if cells.dtype != pl.String and not cells.dtype.is_numeric():
        return None
    numbers = NumberStyle().parse(cells)
    for _ in ("ms", "us", "ns"):
        numbers = np.where(numbers > _LATEST_SECONDS, numbers / 1000, numbers)
    return numbers if 2 * (numbers > UNIX_TIME).sum() > np.isfinite(numbers).sum() else None


@dataclass(frozen=True)
class StampStyle:
    """How a column of text writes its times."""

    day_first: bool
    dated: bool
    zone: str | None = None
    """The first local time zone that the cells name. UTC says nothing about local time."""
    doubtful_zone: str | None = None
    """A zone's name that is not known, or that has several meanings."""

    @classmethod
    def of(cls, head: pl.Series, order: str | None) -> "StampStyle | None":
        """The style of these cells, or None if most are not times. ``order`` may be dmy or mdy."""
        fields = _fields(head).with_columns(cell=head).filter(pl.col("hour").is_not_null())
        if len(fields) <= head.str.contains(r"^[^:]*\d[^:]*$").sum() - len(fields) or not len(fields):
            return None
        dated = fields["a"].is_not_null().any()
        named = fields.filter(pl.col("sign").is_null())["zone"].drop_nulls().unique().sort()
        doubts = (name.upper() for name in named if name not in _HOURS_AHEAD or name in _AMBIGUOUS_ZONES)
        offset = pl.format("{}{}:{}", "sign", "zone_hour", pl.col("zone_minute").fill_null("00"))
        zones = fields.filter(_zone_minutes() != 0).select(
            offset.fill_null(pl.col("zone").str.to_uppercase())
        )
        zone = next(iter(zones.to_series()), None), next(doubts, None)
        year_last = fields.filter(pl.col("a").str.contains(r"^\d\d?$") & _number("b").is_not_null())
        if order in ("dmy", "mdy") or not len(year_last):
            return cls(order != "mdy", dated, *zone)
        day_first, month_first = year_last.select((_number(part) > 12).any() for part in "ab").row(0)
        example = year_last["cell"][0].strip()
        if day_first or month_first or re.match(r"\d+\.", example) or year_last["a"].equals(year_last["b"]):
            return cls(not month_first, dated, *zone)
        raise InputError(
            f"the date in {example!r} may have the day or the month first. "
            f"Say which with {argument('units', {'time': 'dmy'})} or {argument('units', {'time': 'mdy'})}."
        )

    def parse(self, cells: pl.Series) -> Floats:
        """Unix seconds, or seconds into the day if there are no dates. NaN where a cell is neither."""
        return self.with_offsets(cells)[0]

    def with_offsets(self, cells: pl.Series) -> tuple[Floats, Floats]:
        """Return those seconds, and the seconds by which each cell's zone is ahead of UTC."""
        runs = cells.rle().struct.unnest()
        table = _fields(runs["value"]).select(
            time=self._microseconds(), ahead=60.0 * _zone_minutes().fill_null(0)
        )
        time, ahead = (column.to_numpy().repeat(runs["len"].to_numpy()) for column in table)
        return time / 1e6, ahead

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
