"""A long video in parts: decoding, restoring and encoding overlap, and an encoded part frees its scratch.

Its length is known only at its end, so each slab is planned with what has been decoded by then.
"""

import itertools
from collections import Counter, deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict, replace
from pathlib import Path

from clearstack.runtime.executors.clusters import Handshake
from clearstack.runtime.files.costs import PART, UNENCODED, plan_run
from clearstack.runtime.files.runs import Run, Tally
from clearstack.runtime.plan import SHORTEST_WINDOW
from clearstack.runtime.tiles import SlabWork, Work
from clearstack.storage.model.clip import Clip, Frame, stacked
from clearstack.storage.model.layout import Box
from clearstack.storage.outputs.workspace import Workspace
from clearstack.storage.places.fingerprints import digest
from clearstack.storage.store.arrays import Roll, result_chunk
from clearstack.storage.store.feed import Feed
from clearstack.storage.store.ledger import Ledger


class Stream:
    """The passage of a video in parts, through two stores that are deleted behind the tiles."""

    def __init__(self, run: Run, place: Workspace, handshake: Handshake | None) -> None:
        assert run.writer.parts
        self.clip, self._writer, self._place = run.source.clip, run.writer.parts, place
        self._feed, recipe = Feed(self.clip, place.scratch / digest([run.identity, "feed"])), run.recipe
        source = run.masked(self._feed.stack, place)
        plan = plan_run(recipe, self.clip, run.writer, run.resources.budget, source.read_overhead)
        name = digest([run.identity, run.record, plan.tile_shape, "parts"])
        self._folder = place.folder / digest([name, asdict(run.output.encoding)]) / "done"  # of the parts
        # The record is made from the surveys, so they stay with the parts, which outlast a lost scratch.
        self._ledger = Ledger(place.scratch / name, self._folder.with_name("surveys"))
        self._result = recipe.describe(self.clip)
        chunk = result_chunk(recipe.layout, plan.tile_shape)
        self._roll = Roll(self._ledger.folder / "result", recipe.layout, chunk)
        self.work = Work(recipe, plan, source, self._roll.stack, self._ledger, handshake)
        self._left = Counter[int]()  # the unfinished tiles of each part
        self._planned = deque[tuple[range, list[Box]]]()  # parts whose tiles are all known
        self._encodings, self._encoder = deque[Future[None]](), ThreadPoolExecutor(1)
        self._length = 0  # of the frames planned so far

    def restore(self, tally: Tally) -> int:
        self._folder.mkdir(parents=True, exist_ok=True)
        try:
            for tile in tally.run(self._slabs(tally)):
                self._left[tile[0].start // PART] -= 1
                self._encode_finished()
            self._encode_finished()
            for encoding in self._encodings:
                encoding.result()
        finally:
            self._encoder.shutdown(cancel_futures=True)
            self._feed.close()
        return self._length

    def write(self, result: Clip) -> Path:
        parts = [self._path(start) for start in range(0, self._length, PART)]
        self._writer.join(result, staged := self._place.staging(), parts)
        return staged

    def _path(self, start: int) -> Path:
        return self._folder / f"part-{start // PART}"

    def _encoded(self, first: int) -> int:
        """The frames of a part that an earlier run has finished, and 0 if it or a survey of it is lost."""
        frames = self._writer.frames_in(self._path(first))
        starts = range(first, first + frames, self.work.plan.tile_shape[0])
        return frames if all(map(self._ledger.noted, starts)) else 0

    def _slabs(self, tally: Tally) -> Iterator[SlabWork]:
        plan = self.work.plan
        for first in itertools.count(0, PART):
            if frames := self._encoded(first):
                self._length = first + frames
                tally.skip(-(-frames // plan.tile_shape[0]) * len(plan.tiles_of(slice(0, 1))), frames)
            else:
                tiles: list[Box] = []
                starts = range(first, first + PART, plan.tile_shape[0])
                for work, span in filter(None, map(self._slab, starts)):
                    tiles += (own := work.plan.tiles_of(span))
                    self._length, (_, left) = span.stop, tally.unfinished(work, own)
                    self._left[first // PART] += len(left)
                    yield work, left
                self._planned.extend([(range(first, self._length), tiles)] if tiles else [])
            if self._length < first + PART:
                return

    def _slab(self, start: int) -> tuple[Work, slice] | None:
        """Decode what the slab at `start` needs. Returns its work and its frames, or None past the end."""
        plan, layout = self.work.plan, self.clip.layout
        wanted = range(max(start - self._back, 0), start + plan.tile_shape[0] + plan.halo[0] + 1)
        if (reached := self._feed.fill(wanted, plan.tile_shape[0])) <= start:
            return None
        interlaced = layout.interlaced or any(self._feed.timing[t].interlaced for t in range(start, reached))
        length = reached if reached < wanted.stop else max(layout.length, reached)
        recipe = replace(self.work.recipe, source=replace(layout, length=length, interlaced=interlaced))
        plan = replace(plan, layout=recipe.layout, halo=recipe.halo)
        frames = slice(start, min(start + plan.tile_shape[0], length))
        return replace(self.work, recipe=recipe, plan=plan), frames

    @property
    def _back(self) -> int:
        """How many frames before its slab a window can start."""
        return max(self.work.plan.halo[0], SHORTEST_WINDOW)

    def _encode_finished(self) -> None:
        while self._planned and not self._left[self._planned[0][0].start // PART]:
            frames, tiles = self._planned.popleft()
            del self._left[frames.start // PART]
            timing = [self._feed.timing[t] for t in frames]
            self._feed.free(frames.stop - self._back)
            self._encodings.append(self._encoder.submit(self._encode, frames, timing, tiles))
        while self._encodings and (len(self._encodings) > UNENCODED or self._encodings[0].done()):
            self._encodings.popleft().result()

    def _encode(self, frames: range, timing: list[Frame], tiles: list[Box]) -> None:
        stack = self._roll.stack
        held = stacked(replace(stack, layout=replace(stack.layout, length=frames.stop)))

        def timed() -> Iterator[Frame]:
            pairs = zip(timing, held.frames_from(frames.start), strict=True)
            return (time._replace(planes=frame.planes) for time, frame in pairs)

        layout = replace(self._result.layout, length=len(frames))
        self._writer.write_part(replace(self._result, layout=layout, frames=timed), self._path(frames.start))
        for tile in tiles:
            self._ledger.forget(tile)
        self._roll.free(frames.stop)
