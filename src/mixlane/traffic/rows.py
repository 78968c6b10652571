"""Blocks of position fixes as plain columns, and a place on disk to put them."""

import contextvars
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
import polars as pl

from mixlane._numeric.compiled import Bools, Floats, Ints
from mixlane.traffic.spool import Spool

Rows = dict[str, Floats]
"""Columns of equal length. Those of fixes include ``time`` and ``vehicle``. NaN stands for a blank."""

BLOCK_ROWS = 1 << 17
MICROSECONDS = 1e6
"""Fixes are timed in whole microseconds, which a float holds exactly until the year 2255."""

_Item = TypeVar("_Item")


def count(rows: Rows) -> int:
    return len(next(iter(rows.values())))


def take(rows: Rows, which: Ints | Bools | slice) -> Rows:
    return {name: column[which] for name, column in rows.items()}


def join(blocks: Sequence[Rows]) -> Rows:
    if len(blocks) == 1:
        return blocks[0]
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}


def sort(rows: Rows, *keys: str) -> Rows:
    order = pl.DataFrame({key: rows[key] for key in keys}).select(pl.arg_sort_by(keys)).to_series()
    return take(rows, order.to_numpy().astype(np.intp))


def recoded(codes: Floats, new_codes: Floats | Ints) -> Floats:
    """Each code replaced by its entry in ``new_codes``. Blanks stay blank."""
    return np.append(new_codes, np.nan)[np.nan_to_num(codes, nan=-1).astype(np.intp)]


def repeats(rows: Rows, *keys: str) -> Bools:
    """Per row, whether the row before it has the same values under ``keys``. Blanks are equal."""
    same = np.ones(count(rows), bool)
    same[:1] = False
    for key in keys:
        now, before = rows[key][1:], rows[key][:-1]
        same[1:] &= (now == before) | (np.isnan(now) & np.isnan(before))
    return same


def with_context(blocks: Iterable[Rows], reach: int) -> Iterator[tuple[Rows, slice]]:
    """Each row once within a slice, with ``reach`` rows around it wherever the stream has them."""
    held: Rows | None = None
    done = 0
    for block in blocks:
        held = join([held, block]) if held else block
        stop = count(held) - reach
        if stop > done:
            yield held, slice(done, stop)
            done = min(reach, stop)
            held = take(held, slice(stop - done, None))
    if held and count(held) > done:
        yield held, slice(done, count(held))


def ahead(items: Iterator[_Item]) -> Iterator[_Item]:
    """The same items, each made in another thread while the one before is in use."""
    context = contextvars.copy_context()
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(context.run, lambda: next(items, None))
        while (item := coming.result()) is not None:
            coming = thread.submit(context.run, lambda: next(items, None))
            yield item


@dataclass(frozen=True)
class Stored:
    """A block that lies in a spool, column after column."""

    spool: Spool
    starts: dict[str, int]
    rows: int
    recoding: dict[str, Floats] = field(default_factory=dict)
    """For columns of codes that another process gave out, what each of those is here."""

    @classmethod
    def put(cls, spool: Spool, rows: Rows) -> "Stored":
        starts = {name: spool.append(column) for name, column in rows.items()}
        return cls(spool, starts, count(rows))

    def column(self, name: str, start: int = 0, stop: int | None = None) -> Floats:
        offset = self.starts[name]
        values = self.spool.read(offset + start, offset + (self.rows if stop is None else stop))
        return recoded(values, self.recoding[name]) if name in self.recoding else values

    def part(self, start: int, stop: int) -> "Stored":
        return replace(self, starts={name: at + start for name, at in self.starts.items()}, rows=stop - start)

    def get(self, start: int = 0, stop: int | None = None) -> Rows:
        return {name: self.column(name, start, stop) for name in self.starts}
