"""The parts of a run that are in flight: as many as keep the workers busy, and no more."""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial

from clearstack.runtime.executors.executor import Task, frames_named
from clearstack.runtime.executors.pool import Lane
from clearstack.runtime.flow.sinks import Sink
from clearstack.runtime.flow.supply import Deletion
from clearstack.runtime.plan import PART, Plan

FEWEST_PARTS = 3  # one that is read, one that is restored and one that is written
# In the time of a tile: from the start of a part's decoding to its first tile, and to its deletion.
_LEAD, _LATENCY = 8, 24


def parts_for(plan: Plan, threads: int) -> int:
    """The most parts that are worth having in flight."""
    tiles = PART // plan.tile_shape[0] * len(plan.tiles_of(slice(0, 1)))
    return FEWEST_PARTS + min(threads - 1, math.floor(_LATENCY * threads / tiles))


async def pass_through(lane: Lane, sinks: Sequence[Sink], has_room_for: Callable[[int], bool]) -> list[range]:
    """Take all parts to the sinks, which go in step. Returns the parts.

    `has_room_for` tells whether the disk can take so many in flight.
    """
    stage, parts, flying, written = sinks[0].stage, list[range](), deque[asyncio.Task[None]](), None

    async def write(frames: range, previous: asyncio.Task[None] | None) -> None:
        """It ends once all parts up to this one are written."""
        await lane.all(sink.take(frames) for sink in sinks)
        if previous:
            await previous

    async def free(frames: range, written: asyncio.Task[None]) -> None:
        await written
        # The workspace goes as a whole, which for a short input is sooner than a task.
        if len(frames) != stage.length and (deletions := [d for s in sinks for d in s.release(frames.stop)]):
            await lane.run(Task("freeing", frames_named(frames), partial(_carry_out, deletions)))

    for span in stage.layout.spans(PART):
        while flying and (flying[0].done() or not _may_add(len(flying) + 1, lane, stage.plan, has_room_for)):
            await flying.popleft()
        if flying:
            await lane.hunger(_LEAD)
        if not (frames := range(span.start, await stage.reach(span.stop))):
            break
        parts.append(frames)
        written = lane.spawn(write(frames, written))
        flying.append(lane.spawn(free(frames, written)))
    return parts


def _may_add(count: int, lane: Lane, plan: Plan, has_room_for: Callable[[int], bool]) -> bool:
    return count <= parts_for(plan, lane.pool.executor.capacity.threads) and has_room_for(count)


def _carry_out(deletions: Sequence[Deletion]) -> None:
    for deletion in deletions:
        deletion()
