"""A long video in parts: decoding, restoring and encoding overlap, and an encoded part frees its scratch.

Its length is known only at its end, so each slab is planned with what has been decoded by then.
"""

import itertools
from collections import Counter, deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from clearstack.recipes.recipe import Recipe
from clearstack.runtime.executors.clusters import Cluster
from clearstack.runtime.plan import SHORTEST_WINDOW
from clearstack.runtime.progress import Advance
from clearstack.runtime.tiles import Slab, Work, run_tiles
from clearstack.storage.model.clip import Clip, Frame, stacked
from clearstack.storage.model.layout import Box, Layout, pixels_in
from clearstack.storage.model.writers import PartWriter
from clearstack.storage.store.arrays import Roll
from clearstack.storage.store.feed import Feed

PART = 96  # frames, a multiple of the length of every tile
_UNENCODED = 1  # parts that may wait for the encoder


def frames_held(work_ahead: int) -> int:
    """In each of the two stores, when the tiles that are out span so many frames."""
    return (2 + _UNENCODED) * PART + work_ahead


class Stream:
    def __init__(
        self,
        work: Work,
        method: Callable[[Layout], Recipe],
        clip: Clip,
        shown: Clip,
        stores: tuple[Feed, Roll],
        writer: PartWriter,
        folder: Path,
    ) -> None:
        """`shown` describes the result, and `folder` takes the encoded parts."""
        self._work, self._method, self._clip, self._shown = work, method, clip, shown
        (self._feed, self._roll), self._writer, self._folder = stores, writer, folder
        self._left = Counter[int]()  # the unfinished tiles of each part
        self._planned = deque[tuple[range, list[Box]]]()  # parts whose tiles are all known
        self._encodings = deque[Future[None]]()
        self._encoder = ThreadPoolExecutor(1)
        self.length = self.tiles = self.reused = 0

    def run(self, cluster: Cluster, advance: Advance) -> list[Path]:
        """Returns the encoded parts."""
        self._folder.mkdir(parents=True, exist_ok=True)
        try:
            for tile, _ in run_tiles(self._slabs(advance), *cluster):
                self._left[tile[0].start // PART] -= 1
                advance(self._frames_of(tile))
                self._encode_finished()
            self._encode_finished()
            for encoding in self._encodings:
                encoding.result()
        finally:
            self._encoder.shutdown(cancel_futures=True)
            self._feed.close()
        return [self._path(start) for start in range(0, self.length, PART)]

    def _path(self, start: int) -> Path:
        return self._folder / f"part-{start // PART}"

    def _frames_of(self, tile: Box) -> float:
        return pixels_in(tile) / (self._shown.layout.height * self._shown.layout.width)

    def _slabs(self, advance: Advance) -> Iterator[Slab]:
        plan, ledger = self._work.plan, self._work.ledger
        assert ledger
        for first in itertools.count(0, PART):
            if frames := self._writer.frames_in(self._path(first)):
                count = -(-frames // plan.tile[0]) * len(plan.tiles_of(slice(0, 1)))
                self.length, self.tiles, self.reused = first + frames, self.tiles + count, self.reused + count
                advance(frames, reused=True)
            else:
                tiles: list[Box] = []
                for work, span in filter(None, map(self._slab, range(first, first + PART, plan.tile[0]))):
                    tiles += (own := work.plan.tiles_of(span))
                    left = [tile for tile in own if not ledger.holds(tile, work.result)]
                    self.length, self.reused = span.stop, self.reused + len(own) - len(left)
                    self._left[first // PART] += len(left)
                    advance(sum(map(self._frames_of, own)) - sum(map(self._frames_of, left)), reused=True)
                    yield work, left
                self.tiles += len(tiles)
                self._planned.extend([(range(first, self.length), tiles)] if tiles else [])
            if self.length < first + PART:
                return

    def _slab(self, start: int) -> tuple[Work, slice] | None:
        plan, layout = self._work.plan, self._clip.layout
        wanted = range(max(start - self._back, 0), start + plan.tile[0] + plan.halo[0] + 1)
        if (reached := self._feed.fill(wanted, plan.tile[0])) <= start:
            return None
        interlaced = layout.interlaced or any(self._feed.timing[t].interlaced for t in range(start, reached))
        length = reached if reached < wanted.stop else max(layout.length, reached)
        recipe = self._method(replace(layout, length=length, interlaced=interlaced))
        plan = replace(plan, layout=recipe.layout, halo=recipe.halo)
        return replace(self._work, recipe=recipe, plan=plan), slice(start, min(start + plan.tile[0], length))

    @property
    def _back(self) -> int:
        return max(self._work.plan.halo[0], SHORTEST_WINDOW)

    def _encode_finished(self) -> None:
        while self._planned and not self._left[self._planned[0][0].start // PART]:
            frames, tiles = self._planned.popleft()
            del self._left[frames.start // PART]
            timing = [self._feed.timing[t] for t in frames]
            self._feed.free(frames.stop - self._back)
            self._encodings.append(self._encoder.submit(self._encode, frames, timing, tiles))
        while self._encodings and (len(self._encodings) > _UNENCODED or self._encodings[0].done()):
            self._encodings.popleft().result()

    def _encode(self, frames: range, timing: list[Frame], tiles: list[Box]) -> None:
        stack = self._roll.stack
        held = stacked(replace(stack, layout=replace(stack.layout, length=frames.stop)))

        def timed() -> Iterator[Frame]:
            pairs = zip(timing, held.frames_from(frames.start), strict=True)
            return (time._replace(planes=frame.planes) for time, frame in pairs)

        layout = replace(self._shown.layout, length=len(frames))
        self._writer.write_part(replace(self._shown, layout=layout, frames=timed), self._path(frames.start))
        for tile in tiles:
            assert self._work.ledger
            self._work.ledger.forget(tile)
        self._roll.free(frames.stop)
