"""The sink for standard output: one writer in this process, which is handed the parts in their order."""

import asyncio
import queue
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future
from dataclasses import replace
from functools import partial
from pathlib import Path

from clearstack.runtime.executors.executor import running_future
from clearstack.runtime.executors.here import started_here
from clearstack.runtime.flow.sinks import timed_frames
from clearstack.runtime.flow.stage import Stage
from clearstack.runtime.flow.supply import Deletion
from clearstack.storage.model.clip import Clip, Frame
from clearstack.storage.model.writers import Writer
from clearstack.storage.places.paths import PIPE


class PipeSink:
    """A part is done once the pipe has taken it. So a slow reader holds the run back."""

    def __init__(self, stage: Stage, writer: Writer, result: Clip) -> None:
        self.stage, self._turn = stage, asyncio.Lock()
        self._parts = queue.SimpleQueue[tuple[Iterator[Frame], Future[None]] | None]()
        self._writing = started_here(partial(writer.write, replace(result, frames=self._frames), PIPE))

    async def take(self, frames: range) -> None:
        providing = self.stage.site.lane.spawn(self.stage.provide(frames))
        async with self._turn:  # which is given in the order of asking
            await providing
            taken = running_future()
            self._parts.put((timed_frames(self.stage.stack, frames, await self.stage.timing(frames)), taken))
            ends = [asyncio.wrap_future(future) for future in (taken, self._writing)]
            for ended in (await asyncio.wait(ends, return_when=FIRST_COMPLETED))[0]:
                ended.result()

    def release(self, before: int) -> list[Deletion]:
        return self.stage.release(before)

    def finish(self, result: Clip, parts: Sequence[range]) -> Path:
        self._parts.put(None)
        self._writing.result()
        return PIPE

    def _frames(self) -> Iterator[Frame]:
        while part := self._parts.get():
            yield from part[0]
            part[1].set_result(None)
