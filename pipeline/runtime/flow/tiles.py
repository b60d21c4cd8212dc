"""The tasks that restore: a survey for each slab, and then its tiles.

A tile's task reads its window, restores it, writes the chunks that it alone owns, and records that. No pixels
pass between tasks, so a retry is harmless and a resume skips what is recorded.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from clearstack.recipes.recipe import Recipe
from clearstack.runtime.executors.executor import Task, frames_named
from clearstack.runtime.plan import Plan
from clearstack.storage.model.layout import Box, Planes
from clearstack.storage.model.stack import Reader, Source, Stack
from clearstack.storage.store.ledger import Ledger, Notes
from clearstack.tasks.kernels.threads import single_threaded

_GLANCE_EVERY = 5  # slabs


@single_threaded()
def calibrate(recipe: Recipe, read: Reader) -> Recipe:
    return recipe.calibrated(read)


@single_threaded()
def survey_slab(recipe: Recipe, read: Reader, frames: slice) -> Any:
    return recipe.survey(read, frames)


@single_threaded()
def restore_tile(recipe: Recipe, plan: Plan, read: Reader, tile: Box, found: Any) -> Planes:
    return recipe.restore(read, plan.window(tile, recipe.speed(found)), tile, found)


class Slab(NamedTuple):
    """A slab's frames, with what only decoding may tell of the input around them."""

    frames: slice
    length: int
    interlaced: bool


@dataclass(frozen=True)
class Work:
    """All that a worker needs to survey a slab or to restore a tile."""

    recipe: Recipe
    plan: Plan
    source: Source
    result: Stack
    ledger: Ledger | None = None
    surveys: Notes | None = None

    def at(self, slab: Slab) -> "Work":
        source = replace(self.recipe.source, length=slab.length, interlaced=slab.interlaced)
        if source == self.recipe.source:
            return self
        recipe = replace(self.recipe, source=source)
        return replace(self, recipe=recipe, plan=replace(self.plan, layout=recipe.layout, halo=recipe.halo))

    def survey(self, slab: Slab) -> Any:
        work = self.at(slab)
        found = survey_slab(work.recipe, self.source.read, work.plan.reach(0, slab.frames))
        if self.surveys and not self.glances_at(slab):
            self.surveys.write(slab.frames.start, work.recipe.findings(found).to_document())
        return found

    def glances_at(self, slab: Slab) -> bool:
        """Then a task beside its tiles adds what is sighted to the findings, and notes them."""
        return self.recipe.glances and slab.frames.start // self.plan.tile_shape[0] % _GLANCE_EVERY == 0

    @single_threaded()
    def glance(self, slab: Slab, found: Any) -> None:
        assert self.surveys
        recipe = self.at(slab).recipe
        findings = recipe.findings(found)._replace(seen=recipe.sightings(self.source.read, found))
        self.surveys.write(slab.frames.start, findings.to_document())

    def restore(self, slab: Slab, tile: Box, found: Any) -> None:
        work = self.at(slab)
        planes = restore_tile(work.recipe, work.plan, self.source.read, tile, found)
        self.result.write(tile, planes)
        if self.ledger:
            self.ledger.record(tile, planes, self.result)

    def unfinished(self, tiles: list[Box]) -> list[Box]:
        return [tile for tile in tiles if not (self.ledger and self.ledger.holds(tile, self.result))]


Call = Callable[..., Callable[[], Any]]  # binds a method of `Work`, and its arguments


def survey_task(call: Call, work: Work, slab: Slab) -> Task:
    frames = slab.frames
    return Task(
        "survey", frames_named(frames), call(Work.survey, slab), work.plan.survey_bytes, (0, frames.start)
    )


def glance_task(call: Call, work: Work, slab: Slab, found: Any) -> Task:
    frames = slab.frames
    glance = call(Work.glance, slab, found)
    return Task("glance", frames_named(frames), glance, work.plan.survey_bytes, (0, frames.start))


def tile_task(call: Call, work: Work, slab: Slab, tile: Box, found: Any) -> Task:
    """Tiles come last, since all other tasks either make more of them possible or free their scratch."""
    rows, columns = (f"{side.start} to {side.stop - 1}" for side in tile[1:])
    subject = f"{frames_named(tile[0])}, rows {rows}, columns {columns}"
    window = work.plan.window(tile, work.recipe.speed(found))
    restore = call(Work.restore, slab, tile, work.recipe.narrowed(found, window))
    return Task("tile", subject, restore, work.plan.tile_bytes(window), (1, tile[0].start))
