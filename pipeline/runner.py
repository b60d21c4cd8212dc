"""Running a plan's tiles on an executor: threads for an array, a dask cluster for files.

A task reads its window, restores it, writes the chunks that it alone owns, and records that. No pixels
pass between tasks, so a retry is harmless and a resume skips what is recorded.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass
from typing import Any

from clearstack.plan import Plan
from clearstack.recipe import Recipe
from clearstack.storage.layout import Box, Planes, relative
from clearstack.storage.stack import Stack
from clearstack.storage.workspace import Ledger
from clearstack.survey import Reader, Survey


def restore_tile(recipe: Recipe, plan: Plan, read: Reader, tile: Box, found: Survey) -> Planes:
    window = plan.window(tile, found.speed)
    return recipe.restore(read(window), window[0].start, relative(tile, window), found)


@dataclass(frozen=True)
class Work:
    """All that a worker needs."""

    recipe: Recipe
    plan: Plan
    source: Stack
    result: Stack
    ledger: Ledger | None = None

    def survey(self, slab: slice) -> Survey:
        return self.recipe.survey(self.source.read, self.plan.reach(0, slab))

    def restore(self, tile: Box, found: Survey) -> None:
        planes = restore_tile(self.recipe, self.plan, self.source.read, tile, found)
        self.result.write(tile, planes)
        if self.ledger:
            self.ledger.record(tile, planes)


def run_tiles(
    work: Work, slabs: Iterable[list[Box]], executor: Executor, capacity: Callable[[], int]
) -> Iterator[tuple[Box, Survey]]:
    """Yield the tiles as they finish. `slabs` lists, for each run of frames, the tiles still to do.

    Only `capacity()` tasks are out at a time, so a scheduler's memory does not grow with the clip.
    """
    unsurveyed = (tiles for tiles in slabs if tiles)
    ready: deque[tuple[Box, Survey]] = deque()
    surveys: dict[Future[Any], list[Box]] = {}
    running: dict[Future[Any], tuple[Box, Survey]] = {}
    while True:
        room = capacity()
        while len(surveys) + len(running) < room:
            # Surveys go ahead of the tiles, just far enough that no worker waits for one.
            foreseen = len(ready) + sum(map(len, surveys.values()))
            if foreseen < room and (tiles := next(unsurveyed, None)):
                surveys[executor.submit(work.survey, tiles[0][0])] = tiles
            elif ready:
                running[executor.submit(work.restore, *ready[0])] = ready[0]
                ready.popleft()
            else:
                break
        if not surveys and not running:
            return
        for future in wait([*surveys, *running], timeout=5, return_when=FIRST_COMPLETED).done:
            outcome = future.result()
            if future in surveys:
                ready.extend((tile, outcome) for tile in surveys.pop(future))
            else:
                yield running.pop(future)
