"""Several inputs at once, each in a thread that mostly waits: another starts whenever workers are idle."""

import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from clearstack.runtime.executors.pool import Lane, Pool

_MOST_INPUTS = 128  # each of which holds a few files open
_PARTING_SECONDS = 5  # for an input that is being published when the job is stopped


class Overlap:
    def __init__(self, pool: Pool) -> None:
        self._pool, self._changed = pool, threading.Condition()
        self._files: dict[Lane, Collection[Path]] = {}  # that each running input writes
        self._opening: Lane | None = (
            None  # which has yet to ask for a task, and may be about to fill the pool
        )
        self._mishap: BaseException | None = None  # that has ended a thread, and so ends the job

    @staticmethod
    @contextmanager
    def on(pool: Pool) -> Iterator["Overlap"]:
        """The block ends once all inputs have."""
        overlap = Overlap(pool)
        try:
            yield overlap
            overlap._wait_until(lambda: not overlap._files)
        except BaseException:
            pool.stop()
            with overlap._changed:
                overlap._changed.wait_for(lambda: not overlap._files, _PARTING_SECONDS)
            raise

    def wait_for_idle_workers(self) -> None:
        self._wait_until(lambda: not self._opening and len(self._files) < self._most)
        if self._files:
            (lane := self._pool.lane()).complete(lane.hunger())

    def start(self, name: str, files: Collection[Path], work: Callable[[Lane], None]) -> None:
        """Inputs that write datasets of one file take turns."""
        self._wait_until(lambda: all(set(files).isdisjoint(others) for others in self._files.values()))
        lane = self._pool.lane(name)
        lane.on_task = lambda: self._opened(lane)
        with self._changed:
            self._files[lane], self._opening = files, lane
        threading.Thread(target=self._work, args=(lane, work), daemon=True).start()

    @property
    def _most(self) -> int:
        """A short input keeps one worker busy, and none while it is opened or published."""
        capacity = self._pool.executor.capacity
        return min(max(capacity.slots, 2 * capacity.threads), _MOST_INPUTS)

    def _work(self, lane: Lane, work: Callable[[Lane], None]) -> None:
        try:
            work(lane)
        except BaseException as error:
            self._mishap = self._mishap or error
        finally:
            with self._changed:
                del self._files[lane]
                self._opened(lane)
                self._changed.notify_all()

    def _opened(self, lane: Lane) -> None:
        with self._changed:
            if self._opening is lane:
                self._opening = None
                self._changed.notify_all()

    def _wait_until(self, condition: Callable[[], bool]) -> None:
        with self._changed:
            while not (self._mishap or condition()):
                self._changed.wait(1)  # in which workers may have joined
        if self._mishap:
            raise self._mishap
