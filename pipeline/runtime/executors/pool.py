"""The tasks of all inputs, handed to the workers in order and within the memory.

Each input has a lane, in which coroutines say what waits for what. They all run in the pool's one thread, so
they need no locks. Few tasks are out at a time, so a scheduler's memory does not grow with the input.
"""

import asyncio
import heapq
import itertools
import threading
from collections.abc import Callable, Coroutine, Iterable, Iterator
from concurrent import futures
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeVar

from clearstack.runtime.executors.executor import Capacity, Executor, Task
from clearstack.settings.failures import ClusterError, ClusterLostError, UnfitDataError
from clearstack.storage.model.errors import FileError

Result = TypeVar("Result")

_SETTLE_SECONDS = 0.001  # in which coroutines ask for all that a finished task has made possible
_TICK_SECONDS = 1  # after which workers may have joined


class _Entry(NamedTuple):
    order: tuple[Any, ...]
    task: Task
    answer: asyncio.Future[Any]
    lane: "Lane"


class _Hunger(NamedTuple):
    order: tuple[int, int]
    lead: int
    call: asyncio.Future[None]


class Pool:
    """Earlier lanes go first, and later ones fill the workers that those leave idle."""

    def __init__(self, executor: Executor) -> None:
        self.executor, self.loop = executor, asyncio.new_event_loop()
        self._waiting: list[_Entry] = []
        self._hungry: list[_Hunger] = []
        self._out: dict[futures.Future[Any], _Entry] = {}
        self._held = 0  # the bytes of the tasks that are out, and of the open inputs
        self._numbers = itertools.count()
        self._timer: asyncio.TimerHandle | None = None
        self._stopped = False

    @staticmethod
    @contextmanager
    def on(executor: Executor) -> Iterator["Pool"]:
        pool = Pool(executor)
        (thread := threading.Thread(target=pool.loop.run_forever, daemon=True)).start()
        try:
            yield pool
        finally:
            pool.stop()
            pool.loop.call_soon_threadsafe(pool.loop.stop)
            thread.join()
            pool.loop.close()

    def lane(self, name: str = "") -> "Lane":
        return Lane(self, next(self._numbers), name)

    def stop(self) -> None:
        """End the work of all lanes, from any other thread. Tasks that have begun are not waited for."""

        async def cancel_all() -> None:
            self._stopped = True
            for coroutine in (others := asyncio.all_tasks() - {asyncio.current_task()}):
                coroutine.cancel()
            await asyncio.gather(*others, return_exceptions=True)

        asyncio.run_coroutine_threadsafe(cancel_all(), self.loop).result()

    def start(self, coroutine: Coroutine[Any, Any, Result]) -> futures.Future[Result]:
        if self._stopped:
            coroutine.close()
            raise futures.CancelledError
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop)

    def enqueue(self, lane: "Lane", task: Task) -> asyncio.Future[Any]:
        order, answer = (lane.number, task.rank, next(self._numbers)), self.loop.create_future()
        heapq.heappush(self._waiting, _Entry(order, task, answer, lane))
        self._dispatch_in(_SETTLE_SECONDS)
        return answer

    def hunger(self, lane: "Lane", lead: int) -> asyncio.Future[None]:
        call = self.loop.create_future()
        heapq.heappush(self._hungry, _Hunger((lane.number, next(self._numbers)), lead, call))
        self._dispatch_in(_SETTLE_SECONDS)
        return call

    @contextmanager
    def holding(self, size: int) -> Iterator[None]:
        """Count bytes that another thread holds against the room."""

        def add(more: int) -> None:
            self._held += more

        self._call(add, size)
        try:
            yield
        finally:
            self._call(add, -size)

    def out_of(self, lane: "Lane") -> list[futures.Future[Any]]:
        return [future for future, entry in self._out.items() if entry.lane is lane]

    def _dispatch_in(self, seconds: float) -> None:
        if self._timer and self._timer.when() > self.loop.time() + seconds:
            self._timer.cancel()
            self._timer = None
        self._timer = self._timer or self.loop.call_later(seconds, self._dispatch)

    def _dispatch(self) -> None:
        self._timer, capacity = None, self.executor.capacity
        if len(self._out) < capacity.refill and not self._stopped:
            self._send(self._taken(capacity.slots - len(self._out), capacity.room))
        while self._hungry and self._hungry[0].call.done():
            heapq.heappop(self._hungry)
        if self._hungry and self._has_appetite(capacity, self._hungry[0].lead):
            heapq.heappop(self._hungry).call.set_result(None)
            self._dispatch_in(_SETTLE_SECONDS)  # one at a time, since it may bring enough
        elif self._waiting or self._hungry:
            self._dispatch_in(_TICK_SECONDS)

    def _has_appetite(self, capacity: Capacity, lead: int) -> bool:
        wanted = self._waiting[0].task.memory if self._waiting else 0
        if self._out and self._held + wanted > capacity.room:
            return False
        return len(self._waiting) + len(self._out) < capacity.slots + lead * (capacity.threads - 1)

    def _taken(self, most: int, room: float) -> list[_Entry]:
        """The next tasks that fit. One alone always does."""
        taken: list[_Entry] = []
        while self._waiting and len(taken) < most:
            if (entry := self._waiting[0]).answer.done():
                heapq.heappop(self._waiting)
            elif (self._out or taken) and self._held + entry.task.memory > room:
                break
            else:
                taken.append(heapq.heappop(self._waiting))
                self._held += entry.task.memory
        return taken

    def _send(self, entries: list[_Entry]) -> None:
        sent = self.executor.submit([entry.task for entry in entries])
        for entry, future in zip(entries, sent, strict=True):
            self._out[future] = entry
            future.add_done_callback(partial(self._call, self._settle))

    def _call(self, function: Callable[[Any], None], argument: Any) -> None:
        """From another thread, which may outlive the pool."""
        try:
            self.loop.call_soon_threadsafe(function, argument)
        except RuntimeError:
            if not self._stopped:
                raise

    def _settle(self, future: futures.Future[Any]) -> None:
        entry = self._out.pop(future)
        self._held -= entry.task.memory
        if not entry.answer.done():
            if error := future.exception():
                entry.answer.set_exception(_explained(error, entry.task))
            else:
                entry.answer.set_result(future.result())
        self._dispatch_in(_SETTLE_SECONDS)


def _explained(error: BaseException, task: Task) -> BaseException:
    if isinstance(error, FileError | ClusterError | UnfitDataError | OSError | MemoryError):
        return error
    cause = f"{type(error).__name__}: {error}"
    if type(error).__name__ == "KilledWorker":
        cause = "it killed each worker that ran it, which may need more memory"
    failure = ClusterError(f"the {task.kind} of {task.subject} failed ({cause}): the finished tiles are kept")
    failure.__cause__ = error
    return failure


class Lane:
    """One input's way into the pool. `complete` and `map` block its thread; the rest is for coroutines."""

    def __init__(self, pool: Pool, number: int, name: str) -> None:
        self.pool, self.number, self.name = pool, number, name
        self.on_task: Callable[[], object] = lambda: None  # called as it asks for one
        self._group = asyncio.TaskGroup()

    def complete(self, coroutine: Coroutine[Any, Any, Result]) -> Result:
        """Run a coroutine and all that it spawns. The first failure ends them all, and is raised."""
        future = self.pool.start(self._supervised(coroutine))
        try:
            return future.result()
        finally:
            future.cancel()

    def map(self, kind: str, function: Callable[[Any], Result], items: Iterable[Any]) -> list[Result]:
        tasks = [Task(kind, f"lot {n}", partial(function, item)) for n, item in enumerate(items, 1)]
        return self.complete(self.all(map(self.run, tasks)))

    async def run(self, task: Task) -> Any:
        self.on_task()
        return await self.pool.enqueue(self, task._replace(input=self.name))

    async def hunger(self, lead: int = 0) -> None:
        """Return once a worker would be idle, or would be after the others have done `lead` tasks each."""
        await self.pool.hunger(self, lead)

    def spawn(self, coroutine: Coroutine[Any, Any, Result]) -> asyncio.Task[Result]:
        try:
            return self._group.create_task(coroutine)
        except RuntimeError:  # another has failed
            coroutine.close()
            raise asyncio.CancelledError from None

    async def all(self, coroutines: Iterable[Coroutine[Any, Any, Result]]) -> list[Result]:
        return [await one for one in list(map(self.spawn, coroutines))]

    async def _supervised(self, coroutine: Coroutine[Any, Any, Result]) -> Result:
        try:
            async with asyncio.TaskGroup() as self._group:
                return await coroutine
        except ExceptionGroup as group:
            failure = group.exceptions[0]
        # Its tasks still write in folders that the caller is about to let go.
        if not isinstance(failure, ClusterLostError):
            await asyncio.gather(*map(asyncio.wrap_future, self.pool.out_of(self)), return_exceptions=True)
        raise failure
