"""One step at work: it restores the slabs that are asked of it, from the supply before it."""

import asyncio
import operator
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from clearstack.recipes.recipe import Findings, Recipe
from clearstack.runtime.executors.executor import Task, frames_named
from clearstack.runtime.flow.site import Site
from clearstack.runtime.flow.supply import Deletion, Supply, untimed
from clearstack.runtime.flow.tiles import Slab, Work, calibrate, glance_task, survey_task, tile_task
from clearstack.runtime.plan import SHORTEST_WINDOW, make_plan
from clearstack.runtime.progress import Advance
from clearstack.settings.version import __version__
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Array, Box, Layout, pixels_in
from clearstack.storage.model.masks import Masked
from clearstack.storage.model.stack import Source, Stack
from clearstack.storage.places.paths import remove
from clearstack.storage.store import arrays
from clearstack.storage.store.ledger import Ledger, Notes, names_in


class Mask(NamedTuple):
    supply: Supply  # whose length is known
    threshold: float


class Stage:
    """If it is `lasting`, its store is the output itself. Else that is scratch, for the next link to read."""

    def __init__(
        self, site: Site, recipe: Recipe, source: Supply, mask: Mask | None, budget: int, *, lasting: bool
    ) -> None:
        self.recipe, self.source, self.mask, self._lane = recipe, source, mask, site.lane
        self._exact = source.length is not None  # else the recipe has only an estimate of the length
        read = _stack_of(source)
        masked: Source = Masked(read, _stack_of(mask.supply), mask.threshold) if mask else read
        self.plan = make_plan(recipe, budget, masked.read_overhead)
        self.record = {"version": __version__, "settings": recipe.settings.to_document()}
        self.site = site = site.after(recipe.action, self.record, self.plan.tile_shape, lasting)
        self.layout = recipe.layout if self._exact else replace(recipe.layout, length=arrays.ENDLESS)
        self.store = (site.folder if lasting else site.scratch) / "result"
        self.stack = arrays.result_stack(self.store, self.layout, self.plan.tile_shape, planar=not lasting)
        # The record is made from the surveys, so they stay with the output, which outlasts a lost scratch.
        self.ledger, self._surveys = (
            Ledger(self.store.parent / "done", lasting),
            Notes(site.folder / "surveys"),
        )
        self._work = Work(recipe, self.plan, masked, self.stack, self.ledger, self._surveys)
        self._parcel = site.parcel(self._work)
        self._recorded = names_in(self.ledger.folder)  # by earlier runs
        self._slabs: dict[int, asyncio.Task[None]] = {}  # by their first frames
        self._released = 0  # frames
        self.tiles = self.reused = 0
        self.advance: Advance = lambda frames, reused=False: None

    @property
    def length(self) -> int | None:
        return self.layout.length if self._exact else self.source.length

    @property
    def recipes(self) -> list[Recipe]:
        """Of the steps up to this one."""
        return [*(self.source.recipes if isinstance(self.source, Stage) else ()), self.recipe]

    async def reach(self, stop: int) -> int:
        return min(stop, self.layout.length) if self._exact else await self.source.reach(stop)

    async def timing(self, frames: range) -> Array:
        return await self.source.timing(frames) if follows_its_input(self.recipe) else untimed(frames)

    async def provide(self, frames: range) -> None:
        starts = self.starts_of(frames)
        for start in (start for start in starts if start not in self._slabs):
            self._slabs[start] = self._lane.spawn(self._restore(start))
        for slab in [self._slabs[start] for start in starts]:
            await slab

    def release(self, before: int) -> list[Deletion]:
        deletions = [self._parcel.call(_free, span) for span in self._let_go(before)]
        return deletions + self._release_inputs()

    def keep(self, before: int) -> list[Deletion]:
        """As `release`, but only what these frames were made from is given up."""
        self._let_go(before)
        return self._release_inputs()

    def skip(self, frames: range) -> None:
        """Count the tiles of frames that an earlier run has written."""
        tiles = len(self.starts_of(frames)) * len(self.plan.tiles_of(slice(0, 1)))
        self._count(tiles, len(frames), reused=True)

    async def findings(self, start: int) -> Findings:
        """Of a slab, from its note, so that a resumed run has the same."""
        if not (document := self._surveys.read(start)):
            slab = await self._slab_at(start)
            await self._glance(slab, await self._survey(slab))
            if not (document := self._surveys.read(start)):
                raise FileError(
                    f"a survey in {self._surveys.folder} is damaged: run this again, which mends it"
                )
        return Findings.from_document(document)

    def starts_of(self, frames: range) -> list[int]:
        """The first frames of the slabs that hold these."""
        first = self._start_of(frames.start)
        return [span.start for span in self.layout.spans(self.plan.tile_shape[0], first, frames.stop)]

    def needs(self, frames: range | slice) -> range:
        """The frames of the input that these stand for."""
        span = self.recipe.footprint((slice(frames.start, frames.stop), *self.layout.box[1:]))[0]
        return range(span.start, span.stop)

    def _start_of(self, frame: int) -> int:
        return frame - (frame - self.layout.run_of(frame).start) % self.plan.tile_shape[0]

    async def _slab_at(self, start: int) -> Slab:
        """It depends on the frames around it alone, and not on how far the decoding has come."""
        source, stop = (
            self.recipe.source,
            min(start + self.plan.tile_shape[0], self.layout.run_of(start).stop),
        )
        beyond = stop + self.plan.halo[0] + 1
        reached, length = await self.reach(beyond), source.length
        if not self._exact:
            length = reached if reached < beyond else max(length, reached)
        interlaced = source.interlaced or bool((await self.timing(range(start, reached)))[:, 2].any())
        return Slab(slice(start, min(stop, reached)), length, interlaced)

    async def _restore(self, start: int) -> None:
        slab = await self._slab_at(start)
        left = tiles = self.plan.tiles_of(slab.frames)
        if self._recorded and any(self.ledger.entry(tile).name in self._recorded for tile in tiles):
            check = self._parcel.call(Work.unfinished, tiles)
            left = await self._lane.run(
                Task("check", frames_named(slab.frames), check, self.plan.window_bytes)
            )
            for tile in (tile for tile in tiles if tile not in left):
                self._count(1, self._frames_in(tile), reused=True)
        if left:
            found = await self._survey(slab)
            restoring = map(partial(self._restore_tile, self._work.at(slab), slab, found), left)
            await self._lane.all([self._glance(slab, found), *restoring])

    async def _survey(self, slab: Slab) -> Any:
        work = self._work.at(slab)
        needed = self.needs(work.plan.reach(0, slab.frames))
        await self._lane.all(supply.provide(frames) for supply, frames in self._inputs_for(needed))
        return await self._lane.run(survey_task(self._parcel.call, work, slab))

    async def _glance(self, slab: Slab, found: Any) -> None:
        if self._work.glances_at(slab):
            await self._lane.run(glance_task(self._parcel.call, self._work, slab, found))

    async def _restore_tile(self, work: Work, slab: Slab, found: Any, tile: Box) -> None:
        await self._lane.run(tile_task(self._parcel.call, work, slab, tile, found))
        self._count(1, self._frames_in(tile), reused=False)

    def _inputs_for(self, frames: range) -> Iterator[tuple[Supply, range]]:
        """A mask that is shorter than the input serves it again and again."""
        yield self.source, frames
        if self.mask and (length := self.mask.supply.length):
            yield self.mask.supply, frames if length == self.source.length else range(length)

    def _let_go(self, before: int) -> list[slice]:
        spans = list(self.layout.spans(self.plan.tile_shape[0], self._released, self._start_of(before)))
        for span in spans:
            self._slabs.pop(span.start, None)
            self._released = span.stop
        return spans

    def _release_inputs(self) -> list[Deletion]:
        first = max(self._released - max(self.plan.halo[0], SHORTEST_WINDOW), 0)
        needed = self.needs(range(first, self._released + 1))
        return [one for supply, frames in self._inputs_for(needed) for one in supply.release(frames.start)]

    def _frames_in(self, tile: Box) -> float:
        return pixels_in(tile) / (self.layout.height * self.layout.width)

    def _count(self, tiles: int, frames: float, *, reused: bool) -> None:
        self.tiles, self.reused = self.tiles + tiles, self.reused + tiles * reused
        self.advance(frames, reused=reused)


async def calibrated(site: Site, recipe: Recipe, source: Supply) -> Recipe:
    """One task reads the recipe's samples. It is repeated in a resumed run, and finds the same."""
    await site.lane.all(source.provide(range(box[0].start, box[0].stop)) for box in recipe.samples())
    stack = _stack_of(source)
    call = site.parcel(partial(calibrate, recipe, stack.read), kept=False).call(operator.call)
    memory = recipe.calibration_bytes + stack.read_overhead
    found: Recipe = await site.lane.run(Task("calibration", "a few slices", call, memory))
    return found


def follows_its_input(recipe: Recipe) -> bool:
    """Whether each frame of the result comes from the frames around its own, and not from all."""
    first = slice(0, 1)
    alone = recipe.footprint((first, *recipe.layout.box[1:]))[0] == first
    return alone and recipe.layout.length == recipe.source.length


def _stack_of(supply: Supply) -> Stack:
    """With its true length, if that has been found since it was made."""
    layout: Layout = supply.stack.layout
    return replace(supply.stack, layout=replace(layout, length=supply.length or layout.length))


def _free(work: Work, frames: slice) -> None:
    assert work.ledger
    for tile in work.plan.tiles_of(frames):
        remove(work.ledger.entry(tile))
    arrays.free(work.result, range(frames.start, frames.stop))
