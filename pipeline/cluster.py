"""The dask cluster of a run: a local one on loopback, or the user's own."""

import logging
import math
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

_CONNECT_SECONDS = 10
_LOCAL: dict[str, Any] = {
    # Tasks leave nothing on a worker, and the plan keeps the memory, so none of this is needed.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.work-stealing": False,
    "distributed.scheduler.worker-ttl": None,  # a laptop may sleep
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}


class ClusterError(Exception):
    """The cluster cannot be reached, or failed."""


class Cluster(NamedTuple):
    executor: Executor
    slots: Callable[[], int]  # how many tasks to keep out
    room: float  # the bytes that they may hold together


@contextmanager
def local_cluster(threads: int, room: float) -> Iterator[Cluster]:
    """Threads of this process: the kernels release the GIL, and threads start ten times as fast."""
    distributed = _distributed()
    import dask.config

    with ExitStack() as resources:
        resources.enter_context(dask.config.set(_LOCAL))
        cluster = distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=threads,
            processes=False,
            memory_limit=0,
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address=None,
            # The scheduler's health page would take all interfaces.
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        )
        resources.enter_context(cluster)
        client = resources.enter_context(distributed.Client(cluster, set_as_default=False))
        yield Cluster(client.get_executor(pure=False), lambda: threads, room)


@contextmanager
def remote_cluster(address: str, note: Callable[[str], None]) -> Iterator[Cluster]:
    """Workers may come and go. Each has a second task waiting, which hides the round trip."""
    distributed = _distributed()
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise ClusterError(
            f"no dask scheduler answers at {address}: start it, or check --scheduler"
        ) from error

    def slots() -> int:
        try:
            return max(2 * int(sum(client.nthreads().values())), 1)
        except (OSError, RuntimeError, AttributeError) as error:  # a client that is losing its scheduler
            raise CancelledError from error

    with client:
        if not client.nthreads():
            note(f"the scheduler at {address} has no workers yet: waiting for some")
        try:
            yield Cluster(client.get_executor(pure=False), slots, math.inf)
        except CancelledError as error:
            raise ClusterError(
                f"the scheduler at {address} was lost: start it, and run this again"
            ) from error
        except distributed.KilledWorker as error:
            raise ClusterError(
                "a tile killed its workers: give them more memory, and run this again"
            ) from error


def _distributed() -> Any:
    """Imported late, since it takes a second. Its errors come back as exceptions, so it need not log them."""
    import distributed

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    return distributed
