"""A task, and what the pool asks of the place where tasks run."""

from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple, Protocol


class Task(NamedTuple):
    """Work for one core. It reads and writes files, so little passes through the scheduler."""

    kind: str  # one word, such as "tile", which a dashboard shows
    subject: str  # such as "frames 0 to 47"
    call: Callable[[], Any]
    memory: int = 0  # bytes, at its peak
    rank: tuple[int, ...] = ()  # among the tasks of its input, the lowest goes first
    affinity: Hashable = None  # tasks that share one are quicker on one worker
    input: str = ""  # its name


class Capacity(NamedTuple):
    threads: int
    slots: int  # how many tasks to keep out
    refill: int  # more are sent only once fewer than this are out
    room: float  # the bytes that they may hold together


class Load(NamedTuple):
    """What a run is about to ask for."""

    core_seconds: float
    task_bytes: int
    warm_up: Callable[[], None]


class Executor(Protocol):
    @property
    def capacity(self) -> Capacity: ...

    def foresee(self, load: Load) -> None:
        """Get ready for a run. It may take seconds."""

    def submit(self, tasks: Sequence[Task]) -> list[Future[Any]]:
        """It does not raise: the futures have any failure."""


def running_future() -> Future[Any]:
    """One that cannot be cancelled, since a task that has been sent will write its files."""
    future = Future[Any]()
    future.set_running_or_notify_cancel()
    return future


def frames_named(frames: range | slice) -> str:
    return f"frames {frames.start} to {frames.stop - 1}"
