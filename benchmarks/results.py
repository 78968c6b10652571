"""One measured figure beside its target."""

import timeit
from typing import NamedTuple


class Row(NamedTuple):
    work: str
    measured: str
    target: str
    met: bool


def best_time(work, repeats=3):
    return min(timeit.repeat(work, number=1, repeat=repeats))
