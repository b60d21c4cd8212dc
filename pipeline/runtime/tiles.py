"""Running a plan's tiles on an executor: threads for an array, a dask cluster for files.

A task reads its window, restores it, writes the chunks that it alone owns, and records that. No pixels
pass between tasks, so a retry is harmless and a resume skips what is recorded.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from clearstack.recipes.recipe import Recipe
from clearstack.runtime.executors.clusters import Handshake
from clearstack.runtime.plan import Plan
from clearstack.settings.failures import ClusterError, UnfitDataError
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Box, Planes
from clearstack.storage.model.stack import Reader, Source, Stack
from clearstack.storage.store.ledger import Ledger
from clearstack.tasks.kernels.threads import single_threaded


@single_threaded()
def survey_slab(recipe: Recipe, read: Reader, frames: slice) -> Any:
    return recipe.survey(read, frames)


@single_threaded()
def restore_tile(recipe: Recipe, plan: Plan, read: Reader, tile: Box, found: Any) -> Planes:
    return recipe.restore(read, plan.window(tile, recipe.speed(found)), tile, found)


@dataclass(frozen=True)
class Work:
    """All that a worker needs to survey a slab or to restore a tile."""

    recipe: Recipe
    plan: Plan
    source: Source
    result: Stack
    ledger: Ledger | None = None
    handshake: Handshake | None = None  # for workers that join late

    def survey(self, slab: slice) -> Any:
        self._greet()
        found = survey_slab(self.recipe, self.source.read, self.plan.reach(0, slab))
        if self.ledger:
            self.ledger.note(slab.start, self.recipe.findings(found).to_document())
        return found

    def restore(self, tile: Box, found: Any) -> None:
        self._greet()
        planes = restore_tile(self.recipe, self.plan, self.source.read, tile, found)
        self.result.write(tile, planes)
        if self.ledger:
            self.ledger.record(tile, planes)

    def _greet(self) -> None:
        if self.handshake and (complaint := self.handshake.complaint()):
            raise ClusterError(complaint)


SlabWork = tuple[Work, list[Box]]  # the tiles that are still to do in one slab


class _Task(NamedTuple):
    work: Work
    tiles: list[Box]  # the one that it restores, or all that wait for its survey
    found: Any  # the survey, once it is made
    memory: int

    def submit(self, executor: Executor) -> Future[Any]:
        if self.found is None:
            return executor.submit(partial(self.work.survey, self.tiles[0][0]))
        return executor.submit(partial(self.work.restore, self.tiles[0], self.found))

    def outcome(self, future: Future[Any]) -> Any:
        try:
            return future.result()
        except (FileError, ClusterError, UnfitDataError, OSError, MemoryError, CancelledError):
            raise
        except Exception as error:
            frames, rows, columns = (f"{side.start} to {side.stop - 1}" for side in self.tiles[0])
            name = f"tile of frames {frames}, rows {rows}, columns {columns}"
            name = f"survey of frames {frames}" if self.found is None else name
            cause = f"{type(error).__name__}: {error}"
            if type(error).__name__ == "KilledWorker":
                cause = "it killed each worker that ran it, which may need more memory"
            raise ClusterError(f"the {name} failed ({cause}): the finished tiles are kept") from error


def run_tiles(
    slabs: Iterable[SlabWork], executor: Executor, slots: Callable[[], int], room: float
) -> Iterator[tuple[Box, Any]]:
    """Yield the tiles as they finish, with their surveys. A slab is taken only when it is about to be needed.

    At most `slots()` tasks are out at a time, so a scheduler's memory does not grow with the clip,
    and together they hold at most `room` bytes.
    """
    unsurveyed, ready = deque[_Task](), deque[_Task]()
    waiting = (slab for slab in slabs if slab[1])
    out: dict[Future[Any], _Task] = {}
    while True:
        most = slots()
        while len(out) < most:
            # Surveys go ahead of the tiles, just far enough that no worker waits for one.
            foreseen = len(ready) + sum(len(task.tiles) for task in out.values() if task.found is None)
            if foreseen < most and not unsurveyed and (slab := next(waiting, None)):
                unsurveyed.append(_Task(*slab, None, slab[0].plan.survey_bytes))
            queue = unsurveyed if unsurveyed and foreseen < most else ready
            if not queue or (out and sum(task.memory for task in (*out.values(), queue[0])) > room):
                break
            task = queue.popleft()
            out[task.submit(executor)] = task
        if not out:
            return
        for future in wait(out, timeout=5, return_when=FIRST_COMPLETED).done:
            task = out.pop(future)
            outcome, work = task.outcome(future), task.work
            if task.found is None:
                for tile in task.tiles:
                    window = work.plan.window(tile, work.recipe.speed(outcome))
                    ready.append(_Task(work, [tile], outcome, work.plan.tile_bytes(window)))
            else:
                yield task.tiles[0], task.found
