"""Mapping a function over many items on several threads, in order and in bounded memory."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from mixlane.errors import argument, whole_number

Result = TypeVar("Result")


@dataclass(frozen=True)
class OrderedPool:
    """Maps a function over items in order, with only a few in flight, so that memory stays bounded."""

    submit: Callable[..., Any]
    in_flight: int

    def map(self, function: Callable[[Any], Result], items: Iterable[Any]) -> Iterator[Result]:
        waiting: deque[Any] = deque()
        for item in items:
            waiting.append(self.submit(function, item))
            if len(waiting) >= self.in_flight:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def thread_pool(threads: int | None = None) -> Iterator[OrderedPool]:
    threads = cores() if threads is None else whole_number(argument("threads"), threads, 1, 1024)
    executor = ThreadPoolExecutor(threads)
    try:
        yield OrderedPool(executor.submit, threads + 2)
    finally:
        executor.shutdown(cancel_futures=True)
