"""How the last step's frames reach an output: in place, in parts, all at the end, or through a pipe."""

import asyncio
import uuid
from collections.abc import Awaitable, Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from clearstack.runtime.executors.executor import Task, frames_named
from clearstack.runtime.flow.piping import PipeWriter
from clearstack.runtime.flow.site import Site
from clearstack.runtime.flow.stage import Stage
from clearstack.runtime.flow.supply import Deletion
from clearstack.storage.model.clip import Clip, Frame, batch_length, stack_frames
from clearstack.storage.model.errors import DamagedChunkError
from clearstack.storage.model.layout import Array, Layout
from clearstack.storage.model.stack import Stack
from clearstack.storage.model.writers import Extent, Parts, Writer
from clearstack.storage.places.fingerprints import crc_of
from clearstack.storage.places.paths import PIPE
from clearstack.storage.store import arrays, sealed
from clearstack.storage.store.ledger import Notes, names_in


class Sink(Protocol):
    stage: Stage

    async def take(self, frames: range) -> None:
        """Return once this part is safe."""

    def release(self, before: int) -> list[Deletion]: ...

    def finish(self, result: Clip, parts: Sequence[range]) -> Path:
        """Complete the output that `result` describes. It has yet to take its name."""


def writing_bytes(layout: Layout, writer: Writer | None) -> int:
    """The memory of a task that writes."""
    return (writer.memory if writer else 0) + 3 * batch_length(layout) * layout.bytes_per_frame


def _timed(stack: Stack, frames: range, timing: Array) -> Iterator[Frame]:
    box = slice(frames.start, frames.stop), *stack.layout.box[1:]
    for frame, time in zip(stack_frames(stack, None, frames.start, box), timing.tolist(), strict=True):
        yield Frame(frame.planes, time[0], time[1], bool(time[2]))


@dataclass
class _Keeping:
    """A sink for which the stage keeps all its frames."""

    stage: Stage

    async def take(self, frames: range) -> None:
        await self.stage.provide(frames)

    def release(self, before: int) -> list[Deletion]:
        return self.stage.keep(before)


class StoreSink(_Keeping):
    """The tiles have written the output, and read it back."""

    def finish(self, result: Clip, parts: Sequence[range]) -> Path:
        stage, plan = self.stage, replace(self.stage.plan, layout=result.layout)
        for tile in (tile for tiles in plan.slabs() for tile in tiles):
            if not (stage.ledger.is_untouched(tile, stage.stack) or stage.ledger.holds(tile, stage.stack)):
                raise DamagedChunkError(stage.store, f"{frames_named(tile[0])} have changed")
        # This writes the arrays' descriptions anew, since they have no checksums.
        arrays.result_stack(stage.store, result.layout, plan.tile_shape, planar=False)
        sealed.seal_store(stage.store, result, result.record)
        return stage.store


@dataclass
class WholeSink(_Keeping):
    """One task writes all, for a short result or a format that cannot be written in parts."""

    site: Site
    writer: Writer

    def finish(self, result: Clip, parts: Sequence[range]) -> Path:
        stack = replace(self.stage.stack, layout=result.layout)
        parcel = self.site.parcel(result.held_by(stack), kept=False)
        call = parcel.call(_write_whole, self.writer, self.site.place.staging())
        task = Task(
            "writing", frames_named(stack.layout.box[0]), call, writing_bytes(result.layout, self.writer)
        )
        staged: Path = self.site.lane.complete(self.site.lane.run(task))
        return staged


def _write_whole(clip: Clip, writer: Writer, folder: Path) -> Path:
    """Under a name of its own, since the task of a killed run may still be writing."""
    folder.mkdir(exist_ok=True)
    writer.write(clip, staged := folder / uuid.uuid4().hex)
    return staged


class PipeSink:
    """The parts go to standard output in their order. So a slow reader holds the run back."""

    def __init__(self, stage: Stage, writer: Writer, result: Clip) -> None:
        self.stage, self._pipe, self._turn = stage, PipeWriter(writer, result), asyncio.Lock()

    async def take(self, frames: range) -> None:
        providing = self.stage.site.lane.spawn(self.stage.provide(frames))
        async with self._turn:  # which is given in the order of asking
            await providing
            await self._pipe.write(_timed(self.stage.stack, frames, await self.stage.timing(frames)))

    def release(self, before: int) -> list[Deletion]:
        return self.stage.release(before)

    def finish(self, result: Clip, parts: Sequence[range]) -> Path:
        self._pipe.close()
        return PIPE


class PartSink:
    """A task writes each part as soon as its tiles are done, which frees their scratch."""

    def __init__(
        self,
        stage: Stage,
        site: Site,
        writer: Writer,
        result: Clip,
        record_of: Callable[[range], Awaitable[dict[str, Any]]],
    ) -> None:
        assert writer.in_parts
        self.stage, self._lane, self._record_of = stage, site.lane, record_of
        (marks := Notes(site.folder / "done")).folder.mkdir(parents=True, exist_ok=True)
        self._parts, self._marked = writer.in_parts(result, site.folder), names_in(marks.folder)
        self._parcel = site.parcel(_PartWork(self._parts, result, stage.stack, marks))
        self._kind = "encoding" if writer.open_ended else "writing"
        self._memory = writing_bytes(result.layout, writer)

    async def take(self, frames: range) -> None:
        subject, rank = frames_named(frames), (0, frames.start)
        check = Task("check", subject, self._parcel.call(_PartWork.holds, frames), rank=rank)
        if str(frames.start) in self._marked and await self._lane.run(check):
            self.stage.skip(frames)
            return
        await self.stage.provide(frames)
        timing, record = await self.stage.timing(frames), await self._record_of(frames)
        call = self._parcel.call(_PartWork.write, frames, timing, record)
        await self._lane.run(Task(self._kind, subject, call, self._memory, rank))

    def release(self, before: int) -> list[Deletion]:
        return self.stage.release(before)

    def finish(self, result: Clip, parts: Sequence[range]) -> Path:
        return self._parts.join(result, parts)


@dataclass(frozen=True)
class _PartWork:
    """All that a worker needs to write a part. Its mark lists the bytes, with a checksum."""

    parts: Parts
    result: Clip
    stack: Stack
    marks: Notes

    def write(self, frames: range, timing: Array, record: dict[str, Any]) -> None:
        timed = partial(_timed, self.stack, frames, timing)
        extents = self.parts.write(replace(self.result, frames=timed, record=record), frames)
        places = [(str(path.relative_to(self._folder)), start, size) for path, start, size in extents]
        self.marks.write(frames.start, [frames.stop, places, _checksum(extents)])

    def holds(self, frames: range) -> bool:
        stop, places, checksum = self.marks.read(frames.start) or (0, [], 0)
        extents = [Extent(self._folder / name, start, size) for name, start, size in places]
        try:
            return bool(stop == frames.stop and checksum == _checksum(extents))
        except FileNotFoundError:
            return False

    @property
    def _folder(self) -> Path:
        return self.marks.folder.parent


def _checksum(extents: Sequence[Extent]) -> int:
    checksum = 0
    for path, start, size in extents:
        with path.open("rb") as file:
            checksum = crc_of(file, start, start + size, checksum)
    return checksum
