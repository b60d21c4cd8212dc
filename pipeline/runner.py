"""Running a plan's tiles on an executor: threads for an array, a dask cluster for files.

A task reads its window, restores it, writes the chunks that it alone owns, and records that. No pixels
pass between tasks, so a retry is harmless and a resume skips what is recorded.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from clearstack.plan import Plan
from clearstack.recipe import Recipe
from clearstack.storage.layout import Box, Planes
from clearstack.storage.stack import Source, Stack
from clearstack.storage.workspace import Ledger
from clearstack.survey import Reader


def restore_tile(recipe: Recipe, plan: Plan, read: Reader, tile: Box, found: Any) -> Planes:
    return recipe.restore(read, plan.window(tile, recipe.speed(found)), tile, found)


@dataclass(frozen=True)
class Work:
    """All that a worker needs."""

    recipe: Recipe
    plan: Plan
    source: Source
    result: Stack
    ledger: Ledger | None = None

    def survey(self, slab: slice) -> Any:
        return self.recipe.survey(self.source.read, self.plan.reach(0, slab))

    def restore(self, tile: Box, found: Any) -> None:
        planes = restore_tile(self.recipe, self.plan, self.source.read, tile, found)
        self.result.write(tile, planes)
        if self.ledger:
            self.ledger.record(tile, planes)


class _Task(NamedTuple):
    tiles: list[Box]  # the one that it restores, or all that wait for its survey
    found: Any  # the survey, once it is made
    memory: int


def run_tiles(
    work: Work, slabs: Iterable[list[Box]], executor: Executor, slots: Callable[[], int], room: float
) -> Iterator[tuple[Box, Any]]:
    """Yield the tiles as they finish. `slabs` lists, for each run of frames, the tiles still to do.

    At most `slots()` tasks are out at a time, so a scheduler's memory does not grow with the clip,
    and together they hold at most `room` bytes.
    """
    plan = work.plan
    unsurveyed = deque[_Task]()
    slabs = filter(None, slabs)
    ready = deque[_Task]()
    out: dict[Future[Any], _Task] = {}
    while True:
        most = slots()
        while len(out) < most:
            if not unsurveyed and (tiles := next(slabs, None)):
                unsurveyed.append(_Task(tiles, None, plan.survey_bytes))
            # Surveys go ahead of the tiles, just far enough that no worker waits for one.
            foreseen = len(ready) + sum(len(task.tiles) for task in out.values() if task.found is None)
            queue = unsurveyed if unsurveyed and foreseen < most else ready
            if not queue or (out and sum(task.memory for task in (*out.values(), queue[0])) > room):
                break
            task = queue.popleft()
            if task.found is None:
                out[executor.submit(partial(work.survey, task.tiles[0][0]))] = task
            else:
                out[executor.submit(partial(work.restore, task.tiles[0], task.found))] = task
        if not out:
            return
        for future in wait(out, timeout=5, return_when=FIRST_COMPLETED).done:
            outcome, task = future.result(), out.pop(future)
            if task.found is None:
                for tile in task.tiles:
                    ready.append(
                        _Task([tile], outcome, plan.tile_bytes(plan.window(tile, work.recipe.speed(outcome))))
                    )
            else:
                yield task.tiles[0], task.found
