"""The dask cluster of a run: a local one on loopback, or the user's own."""

import itertools
import logging
import math
import socket
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from clearstack.settings.failures import ClusterError
from clearstack.settings.resources import Resources, Tls
from clearstack.settings.version import __version__
from clearstack.storage.places.documents import text_if_any

if TYPE_CHECKING:
    from clearstack.storage.outputs.workspace import Workspace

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


class Cluster(NamedTuple):
    """Where tasks run, and how many it takes at a time."""

    executor: Executor
    slots: Callable[[], int]  # how many tasks to keep out
    room: float  # the bytes that they may hold together


class _DaskExecutor(Executor):
    """Dask's own leaves a future open for ever, and logs a traceback, if it fails to fetch the result."""

    def __init__(self, client: Any) -> None:
        self._client = client
        # A scheduler remembers each group of tasks for good, and would make a group of each random key.
        self._keys = zip(itertools.repeat(f"clearstack-{uuid.uuid4().hex}"), itertools.count())

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        task, future = self._client.submit(fn, *args, key=next(self._keys), **kwargs), Future[Any]()
        self._client.loop.add_callback(_settle, future, task)
        return future


async def _settle(future: Future[Any], task: Any) -> None:
    """Whatever is not the task's own error is a lost connection, which dask too tells by cancelling."""
    try:
        future.set_result(await task)
    except BaseException as error:
        future.set_exception(error if task.status == "error" else CancelledError(error))


class Handshake(NamedTuple):
    """What a worker must have in common with the client."""

    version: str
    token: str
    notes: list[Path]  # that hold the token
    source: Path | None  # if tiles read it in place

    @staticmethod
    def offer(place: "Workspace", source: Path | None) -> "Handshake":
        notes = list({folder / "handshake" for folder in (place.folder, place.scratch)})
        for note in notes:
            if not text_if_any(note):  # the tasks of a killed run may still be looking at it
                note.write_text(uuid.uuid4().hex)
        return Handshake(_version(), "".join(map(text_if_any, notes)), notes, source and source.resolve())

    def complaint(self) -> str | None:
        worker = f"a worker on {socket.gethostname()}"
        if _version() != self.version:
            return f"{worker} has Clearstack {_version()}, and this is {self.version}: install the same"
        unseen = [path for path in (*self.notes, self.source) if path and not path.exists()]
        if unseen or "".join(map(text_if_any, self.notes)) != self.token:
            return (
                f"{worker} cannot see {(unseen or self.notes)[0].parent}: use a place that all machines share"
            )
        return None


def _version() -> str:
    from clearstack.tasks.kernels.cache import kernel_version

    return f"{__version__} (kernels {kernel_version()[:8]})"


@contextmanager
def local_cluster(threads: int, room: float) -> Iterator[Cluster]:
    """Start a cluster of this process's threads. The kernels release the GIL, and threads start quickly."""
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
        yield Cluster(_DaskExecutor(client), lambda: threads, room)


@contextmanager
def remote_cluster(
    resources: Resources, handshake: Handshake, note: Callable[[str], None]
) -> Iterator[Cluster]:
    """Connect to the user's cluster, whose workers may come and go. Each has a second task waiting."""
    distributed, address = _distributed(), resources.scheduler
    try:
        client = distributed.Client(
            address, timeout=_CONNECT_SECONDS, set_as_default=False, security=security(resources.tls)
        )
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        refusal = f" ({error.__cause__ or error})" if str(address).startswith("tls:") else ""
        raise ClusterError(
            f"no dask scheduler answers at {address}{refusal}: start it, or check --scheduler"
        ) from error
    threads, counted = 0, -math.inf

    def slots() -> int:
        nonlocal threads, counted
        if time.monotonic() > counted + 1 or client.status != "running":
            threads, counted = int(sum(_asked(client.nthreads).values())), time.monotonic()
        return max(2 * threads, 1)

    with client:
        try:
            if not (workers := list(_asked(client.nthreads))):
                note(f"the scheduler at {address} has no workers yet: waiting for some")
            _greet_all(workers, executor := _DaskExecutor(client), handshake)
            yield Cluster(executor, slots, math.inf)
        except Exception as error:
            if isinstance(error, CancelledError) or client.status != "running":
                raise ClusterError(
                    f"the scheduler at {address} was lost: start it, and run this again"
                ) from error
            raise


def _asked(question: Callable[[], Any]) -> Any:
    try:
        return question()
    except (OSError, RuntimeError, AttributeError) as error:  # a client that is losing its scheduler
        raise CancelledError from error


def _greet_all(workers: list[str], executor: _DaskExecutor, handshake: Handshake) -> None:
    """Check each worker against the handshake. One that joins later is checked by its first task."""
    answers = [executor.submit(handshake.complaint, workers=[w], allow_other_workers=True) for w in workers]
    for worker, answer in zip(workers, answers, strict=True):
        try:
            complaint = answer.result()
        except CancelledError:
            raise
        except Exception as error:
            complaint = f"the worker {worker} cannot run Clearstack {handshake.version} ({error}): install it"
        if complaint:
            raise ClusterError(complaint)


def security(tls: Tls | None) -> Any:
    """Dask's settings for these TLS files. With none given, dask's own configuration decides."""
    if tls is None:
        return None
    roles = {
        f"tls_{role}_{file}": str(getattr(tls, file))
        for role in ("client", "scheduler", "worker")
        for file in ("cert", "key")
    }
    return _distributed().Security(require_encryption=True, tls_ca_file=str(tls.ca), **roles)


def _distributed() -> Any:
    """Imported late, since it takes a second. Its errors come back as exceptions, so it need not log them."""
    import distributed

    for name in ("distributed", "distributed.client"):  # dask gives the second a level of its own
        logging.getLogger(name).setLevel(logging.CRITICAL)
    return distributed
