"""Work that no worker can do, since it needs this process's own standard input or output."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from clearstack.runtime.executors.executor import running_future

Result = TypeVar("Result")


def started_here(call: Callable[[], Result]) -> Future[Result]:
    """In a thread that nothing waits for at the end, since a pipe may block it for ever."""
    future = running_future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:  # which the future raises again
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future
