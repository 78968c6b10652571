"""Where chunks are worked on: this machine's threads, or a Dask cluster."""

import logging
import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from mixlane import __version__
from mixlane.errors import InputError, argument, whole_number
from mixlane.progress import Progress

Result = TypeVar("Result")
_CONNECT_TIMEOUT_S = 10
_WORKER_TIMEOUT_S = 60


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


def _version() -> str:
    return __version__


def _await_worker(client: Any, progress: Progress) -> None:
    began = time.monotonic()
    while not client.nthreads():
        if (waited := time.monotonic() - began) > _WORKER_TIMEOUT_S:
            raise TimeoutError(f"no worker joined it in {_WORKER_TIMEOUT_S} s")
        progress("Waiting for a worker", waited, _WORKER_TIMEOUT_S)
        time.sleep(0.2)


@contextmanager
def cluster_pool(scheduler: str | None, workers: int | None, progress: Progress) -> Iterator[OrderedPool]:
    """Join a Dask cluster, or start one on loopback. Dask repeats the chunks of a worker that dies."""
    if scheduler is not None and workers is not None:
        raise InputError(
            f"{argument('workers')} starts a local cluster and {argument('scheduler')} joins one. "
            "Give only one of them."
        )
    try:
        import distributed
    except ImportError:
        raise InputError(
            f"{argument('scheduler')} and {argument('workers')} need Dask. Install the extra "
            "(pip install '.[cluster]' in a clone), or leave them out: one machine uses all its cores."
        ) from None
    with ExitStack() as stack:
        target: Any = scheduler
        if workers is not None:
            target = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=whole_number(argument("workers"), workers, 1, 1024),
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            client = distributed.Client(target, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
            stack.enter_context(client)
            _await_worker(client, progress)
            versions = set(client.run(_version).values())
        except (OSError, ValueError, TypeError, ImportError) as error:
            raise InputError(
                f"Cannot use the cluster at {scheduler} ({error}). Check that the scheduler is running and "
                "has workers with mixlane installed."
            ) from None
        if versions != {__version__}:
            raise InputError(f"Some workers run another release of mixlane. Install {__version__} on all.")
        try:
            threads = sum(client.nthreads().values())
            yield OrderedPool(lambda *call: client.submit(*call, pure=False), 2 * threads + 2)
        except (distributed.KilledWorker, distributed.client.FutureCancelledError) as error:
            raise InputError(f"The cluster failed ({error}). Mend it and run again.") from None
