"""Running tasks on threads of this process. The kernels and the codecs release the GIL."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any

from clearstack.runtime.executors.executor import Capacity, Load, Task, running_future


class Threads:
    """Unlike the standard library's, these let the process end while a long tile is at work."""

    def __init__(self, count: int, room: float) -> None:
        self.capacity = Capacity(count, count, count, room)
        self._queue = SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None]()
        for _ in range(count):
            threading.Thread(target=self._serve, daemon=True).start()

    def foresee(self, load: Load) -> None:
        load.warm_up()

    def submit(self, tasks: Sequence[Task]) -> list[Future[Any]]:
        futures = [running_future() for _ in tasks]
        for task, future in zip(tasks, futures, strict=True):
            self._queue.put((task.call, future))
        return futures

    def close(self) -> None:
        for _ in range(self.capacity.threads):
            self._queue.put(None)

    def _serve(self) -> None:
        for call, future in iter(self._queue.get, None):
            try:
                future.set_result(call())
            except BaseException as error:
                future.set_exception(error)
