"""The cores of this machine: threads, and for much work on many cores a dask cluster of processes."""

import logging
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from clearstack.runtime.executors import connections
from clearstack.runtime.executors.allocator import KEEPING_ENVIRONMENT, keeping_freed_memory
from clearstack.runtime.executors.dask_tasks import DaskTasks
from clearstack.runtime.executors.executor import Capacity, Executor, Load, Task
from clearstack.runtime.executors.threads import Threads
from clearstack.runtime.plan import BASE_BYTES
from clearstack.storage.places.repeating import repeating

_MOST_THREADS = 8  # up to which processes are not worth their start and their memory
_WORTH_PROCESSES = 60  # core seconds, against the few seconds that they take to start
_START_SECONDS, _CHECK_SECONDS = 60, 1
_CONFIGURATION: dict[str, Any] = {
    # Tasks leave nothing on a worker, and the pool keeps the memory, so none of this is needed.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.worker-ttl": None,  # a laptop may sleep
}


class Local:
    """It starts on threads, which are there at once, and moves to processes once those would pay."""

    def __init__(self, cores: int, budget: int, say: Callable[[str], None], held: ExitStack) -> None:
        self._cores, self._room, self._say, self._held = cores, budget - BASE_BYTES, say, held
        self._current: Executor = held.enter_context(closing(Threads(cores, self._room)))
        self._lock, self._foreseen, self._keeps_memory = threading.Lock(), 0.0, False

    @property
    def capacity(self) -> Capacity:
        return self._current.capacity

    def submit(self, tasks: Sequence[Task]) -> list[Future[Any]]:
        return self._current.submit(tasks)

    def foresee(self, load: Load) -> None:
        with self._lock:
            load.warm_up()  # which also leaves the compiled kernels for any processes
            self._foreseen += load.core_seconds
            if not isinstance(self._current, Threads):
                return
            ample = self._room > 4 * self._cores * load.task_bytes
            if self._cores > _MOST_THREADS and self._foreseen > _WORTH_PROCESSES and self._processes > 1:
                self.start_processes(KEEPING_ENVIRONMENT if ample else {}, dashboard=False)
            elif ample and not self._keeps_memory:
                self._held.enter_context(keeping_freed_memory())
                self._keeps_memory = True

    def start_processes(self, variables: dict[str, str], *, dashboard: bool) -> None:
        """`variables` are added to their environment."""
        count, held = self._processes, self._held
        threads = [(self._cores + number) // count for number in range(count)]
        address = held.enter_context(_scheduler(self._say, dashboard))
        client = held.enter_context(connections.connect(address))
        held.enter_context(_workers(address, threads, variables))
        deadline = time.monotonic() + _START_SECONDS
        while len(client.nthreads()) < count and time.monotonic() < deadline:
            time.sleep(0.05)
        room = self._room - count * BASE_BYTES
        self._current = held.enter_context(DaskTasks.through(client, self._say, _START_SECONDS, room))

    @property
    def _processes(self) -> int:
        """As many as keep the GIL free, if they take under half of the room."""
        wanted = -(-self._cores // connections.THREADS_IN_A_PROCESS)
        return max(min(wanted, self._room // (2 * BASE_BYTES)), 1)


@contextmanager
def _scheduler(say: Callable[[str], None], dashboard: bool) -> Iterator[str]:
    """Yields its address."""
    distributed, web = connections.quiet_dask(), connections.web_options(dashboard)
    import dask.config

    where = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with (
        dask.config.set(_CONFIGURATION),
        distributed.LocalCluster(
            n_workers=0, silence_logs=logging.CRITICAL, scheduler_kwargs=web, **where
        ) as cluster,
    ):
        if dashboard:
            say(connections.dashboard_of(cluster))
        yield cluster.scheduler_address


@contextmanager
def _workers(address: str, threads: list[int], variables: dict[str, str]) -> Iterator[None]:
    """One that dies is replaced. Dask's own way to start them would run the user's script again in each."""
    settings = {
        f"DASK_{key.replace('.', '__').upper()}": repr(value) for key, value in _CONFIGURATION.items()
    }
    environment = os.environ | connections.ONE_THREAD | settings | variables
    command = [sys.executable, "-P", "-m", "distributed.cli.dask_worker", address, *connections.WORKER_FLAGS]
    command += ["--host", "127.0.0.1", "--no-nanny", "--memory-limit", "0", "--death-timeout", "60"]

    def start(count: int) -> subprocess.Popen[bytes]:
        """Ctrl-C is the client's matter. A worker ends by itself if the client is killed."""
        streams: Any = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        words = [*command, "--nthreads", str(count)]
        return subprocess.Popen(words, env=environment, start_new_session=True, **streams)

    def replace_the_dead() -> None:
        for number, process in enumerate(processes):
            if process.poll() is not None:
                processes[number] = start(threads[number])

    processes = list(map(start, threads))
    try:
        with repeating(replace_the_dead, _CHECK_SECONDS, OSError):
            yield
    finally:
        for process in processes:
            process.kill()
            process.wait()
