"""Working on a Dask cluster, with or without a disk that its workers share."""

import logging
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from mixlane import __version__
from mixlane.errors import InputError, argument, whole_number
from mixlane.files import cannot_write, draft_beside, private_folder, write_private
from mixlane.pools import OrderedPool
from mixlane.progress import Progress
from mixlane.traffic.site import Site

_CONNECT_TIMEOUT_S = 10
_WORKER_TIMEOUT_S = 60
_SAME_DISK = (
    "Mount the disk at the same path on every machine, and run the workers as this user. "
    "Or choose another {format}, which needs no shared disk."
)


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
def _client(scheduler: str | None, workers: int | None, progress: Progress) -> Iterator[Any]:
    """Join a Dask cluster, or start one on loopback. Dask repeats the tasks of a worker that dies."""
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
            yield client
        except (distributed.KilledWorker, distributed.client.FutureCancelledError) as error:
            raise InputError(f"The cluster failed ({error}). Mend it and run again.") from None


def _pool_of(client: Any) -> OrderedPool:
    threads = sum(client.nthreads().values())
    return OrderedPool(lambda *call: client.submit(*call, pure=False), 2 * threads + 2)


@contextmanager
def cluster_pool(scheduler: str | None, workers: int | None, progress: Progress) -> Iterator[OrderedPool]:
    """A cluster that is sent its data, and so needs no shared disk."""
    with _client(scheduler, workers, progress) as client:
        yield _pool_of(client)


def _size_of_each(paths: Sequence[Path]) -> list[int | None]:
    """None for a file that cannot be opened."""

    def size(path: Path) -> int | None:
        try:
            with path.open("rb") as file:
                return file.seek(0, os.SEEK_END)
        except OSError:
            return None

    return list(map(size, paths))


def _check_readable(client: Any, paths: Sequence[Path]) -> None:
    expected = _size_of_each(paths)
    for worker, sizes in client.run(_size_of_each, paths).items():
        for path, size, own in zip(paths, sizes, expected, strict=True):
            if size != own:
                sees = "cannot read" if size is None else "sees another file at"
                remedy = _SAME_DISK.format(format=argument("format"))
                raise InputError(f"The worker at {worker} {sees} {path}. {remedy}")


def _check_shared(client: Any, folder: Path) -> None:
    """Each worker must find a file that this process has just put into ``folder``, and be able to add one."""
    write_private(mark := folder / "mark", "mark")
    for worker, usable in client.run(_can_use, mark).items():
        if not usable:
            remedy = _SAME_DISK.format(format=argument("format"))
            raise InputError(f"The worker at {worker} cannot read and write in {folder.parent}. {remedy}")


def _can_use(mark: Path) -> bool:
    return os.access(mark, os.R_OK) and os.access(mark.parent, os.W_OK)


@contextmanager
def shared_site(scheduler: str | None, workers: int | None, out: Path, progress: Progress) -> Iterator[Site]:
    """A cluster whose working files lie in a hidden, private folder beside ``out`` until the block ends."""
    with draft_beside(Path(os.path.realpath(out))) as folder, _client(scheduler, workers, progress) as client:
        try:
            folder.parent.mkdir(parents=True, exist_ok=True)
            _check_shared(client, private_folder(folder))
            yield Site(_pool_of(client).map, folder, partial(_check_readable, client))
        except OSError as error:  # also of a worker that joined after the check
            raise cannot_write(out, error) from None
