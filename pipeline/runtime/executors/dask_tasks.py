"""Running tasks through a dask client, on workers that may come and go."""

import itertools
import math
import random
import threading
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

from clearstack.runtime.executors.executor import Capacity, Load, Task, running_future
from clearstack.runtime.executors.parcels import complaint_about, own_version, packed, perform
from clearstack.runtime.progress import format_duration, printable
from clearstack.settings.failures import ClusterLostError
from clearstack.storage.places.repeating import repeating

_CENSUS_SECONDS = 2
_SPARE = 8  # tasks beyond two for each thread: sent together, each costs a quarter of one that is sent alone
_OF_A_DYING_CLIENT = OSError, RuntimeError, AttributeError


class _Sent(NamedTuple):
    task: Task
    handle: Any  # dask's future, once it has one
    worker: str | None  # that it is bound to


class DaskTasks:
    """Once the cluster has failed, every task fails with that one cause."""

    def __init__(self, client: Any, say: Callable[[str], None], patience: float, room: float) -> None:
        self._client, self._say, self._patience, self._room = client, say, patience, room
        self._address = client.scheduler.address
        self._threads: dict[str, int] = {}  # of each worker
        self._homes: dict[Hashable, str] = {}  # the worker for each affinity
        self._sent: dict[Future[Any], _Sent] = {}
        self._lock = threading.RLock()
        self._failure: ClusterLostError | None = None
        self._deserted: float | None = None  # since when there is no worker
        # A scheduler remembers each group of tasks for good, so all keys of a kind start alike.
        self._token, self._numbers = uuid.uuid4().hex, itertools.count()
        self.finished = 0

    @staticmethod
    @contextmanager
    def through(
        client: Any, say: Callable[[str], None], patience: float, room: float = math.inf
    ) -> Iterator["DaskTasks"]:
        """It waits `patience` seconds for a worker. With no `room` given, the workers mind their memory."""
        tasks = DaskTasks(client, say, patience, room)
        tasks._take_census()
        tasks._greet()
        try:
            with repeating(tasks._take_census, _CENSUS_SECONDS):
                yield tasks
        finally:
            tasks.fail("the run has ended")

    @property
    def capacity(self) -> Capacity:
        threads = max(sum(self._threads.values()), 1)
        if self._room < math.inf:  # a task that waits would take its share of the room
            return Capacity(threads, threads, threads, self._room)
        return Capacity(threads, 2 * threads + _SPARE, 2 * threads, self._room)

    @property
    def is_idle(self) -> bool:
        return not self._sent

    @property
    def has_failed(self) -> bool:
        return self._failure is not None

    def foresee(self, load: Load) -> None:
        """Each worker loads its kernels with its first task."""

    def submit(self, tasks: Sequence[Task]) -> list[Future[Any]]:
        futures, sendable = [running_future() for _ in tasks], {}
        for future, task in zip(futures, tasks, strict=True):
            try:
                sendable[future] = task._replace(call=partial(perform, own_version(), packed(task.call)))
            except Exception as error:  # as where one input's disk has no room for its parcel
                future.set_exception(error)
        self._send(sendable)
        return futures

    def fail(self, cause: str) -> None:
        with self._lock:
            self._failure = self._failure or ClusterLostError(cause)
            sent, self._sent = self._sent, {}
        for future, one in sent.items():
            future.set_exception(self._failure)
            self._withdraw(one)

    def _send(self, tasks: dict[Future[Any], Task]) -> None:
        """As one graph, and one more for each worker that some are bound to."""
        with self._lock:
            batches = defaultdict[str | None, list[Future[Any]]](list)
            for future, task in tasks.items():
                self._sent[future] = _Sent(task, None, home := self._home_of(task))
                batches[home].append(future)
            try:
                for home, futures in batches.items() if not self._failure else ():
                    graph = {self._key_of(tasks[future]): (tasks[future].call,) for future in futures}
                    bound = {"workers": [home], "priority": 1} if home else {}
                    handles = self._client.get(graph, list(graph), sync=False, **bound)
                    for future, handle in zip(futures, handles, strict=True):
                        self._sent[future] = self._sent[future]._replace(handle=handle)
                        self._client.loop.add_callback(self._settle, future, handle)
            except Exception:  # dask has no class for a closed client
                self._lose()
            if self._failure:
                self.fail(str(self._failure))

    def _key_of(self, task: Task) -> tuple[Any, ...]:
        return f"{task.kind}-{self._token}", printable(task.input), task.subject, next(self._numbers)

    def _home_of(self, task: Task) -> str | None:
        if task.affinity is None or not self._threads:
            return None
        if task.affinity not in self._homes:
            self._homes[task.affinity] = random.choice(list(self._threads))
        return self._homes[task.affinity]

    async def _settle(self, future: Future[Any], handle: Any) -> None:
        """Whatever is not the task's own error is a lost connection, which dask tells by cancelling."""
        result, error = None, None
        try:
            await handle._state.wait()
            if handle.status != "finished" or handle.type is not type(None):  # fetching costs three messages
                result = await handle
        except BaseException as raised:
            error = raised
        with self._lock:
            if future not in self._sent or self._sent[future].handle is not handle:
                return
            if error and handle.status != "error":
                self._lose()
                return
            del self._sent[future]
            self.finished += 1
        if error:
            future.set_exception(error)
        else:
            future.set_result(result)

    def _withdraw(self, sent: _Sent) -> None:
        with suppress(*_OF_A_DYING_CLIENT):
            if sent.handle:
                sent.handle.release()

    def _lose(self) -> None:
        self.fail(f"the scheduler at {self._address} was lost: start it, and run this again")

    def _take_census(self) -> None:
        try:
            threads = dict(self._client.nthreads())
        except _OF_A_DYING_CLIENT:
            self._lose()
            return
        with self._lock:
            self._threads = threads
            self._homes = {affinity: home for affinity, home in self._homes.items() if home in threads}
            stranded = {key: one for key, one in self._sent.items() if one.worker not in (None, *threads)}
            self._send({future: one.task for future, one in stranded.items()})
            for one in stranded.values():
                self._withdraw(one)
        self._mind_the_wait()

    def _mind_the_wait(self) -> None:
        if self._threads or self._failure:
            self._deserted = None
        elif self._deserted is None:
            self._deserted = time.monotonic()
            limit = f" for up to {format_duration(self._patience)}" if self._patience < math.inf else ""
            self._say(f"the scheduler at {self._address} has no workers: waiting{limit}")
        elif time.monotonic() - self._deserted >= self._patience:
            self.fail(
                f"the scheduler at {self._address} has had no workers for {format_duration(self._patience)}: "
                "start some, or give a longer --worker-timeout"
            )

    def _greet(self) -> None:
        """Check the workers that are there. One that joins later is checked by its first task."""
        try:
            answers = self._client.run(complaint_about, own_version(), on_error="return")
        except _OF_A_DYING_CLIENT:
            self._lose()
            return
        for worker, answer in answers.items():
            if isinstance(answer, str):
                self.fail(answer)
            elif answer and not isinstance(answer, OSError):  # as from one that has just left
                self.fail(f"the worker {worker} cannot run Clearstack {own_version()} ({answer}): install it")
