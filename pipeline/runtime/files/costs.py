"""The plan of a run from file to file, and what it will take."""

from typing import NamedTuple

from clearstack.recipes.recipe import Recipe
from clearstack.runtime.plan import BASE_BYTES, Plan, make_plan, too_little_memory
from clearstack.runtime.progress import format_duration
from clearstack.settings.resources import Resources, format_size
from clearstack.storage.model.clip import Clip, batch_length
from clearstack.storage.model.writers import Writer

PART = 96  # frames in a part of a video: a multiple of the length of every tile
UNENCODED = 1  # parts that may wait for the encoder


class Cost(NamedTuple):
    """An estimate of a run. Memory and scratch are in bytes."""

    tiles: int
    tile: list[int]
    workers: int  # that the memory and the tiles keep busy
    memory: int
    scratch: int  # at most, since it is compressed
    seconds: float

    def __str__(self) -> str:
        tiles = f"{self.tiles} tiles of {'x'.join(map(str, self.tile))}, {self.workers} at a time"
        room = f"{format_size(self.memory)} of memory, up to {format_size(self.scratch)} of scratch"
        return f"{tiles}; {room}; roughly {format_duration(self.seconds)} of filtering"


def in_parts(clip: Clip, writer: Writer | None) -> bool:
    return bool(writer and writer.parts) and clip.layout.length > PART and not clip.layout.slices


def plan_run(recipe: Recipe, clip: Clip, writer: Writer | None, budget: int, read_overhead: int) -> Plan:
    """Plan the tiles within a budget in bytes. Only a video in parts is encoded while they run."""
    batch = batch_length(recipe.layout) * recipe.layout.bytes_per_frame
    writing = (writer.memory if writer else 0) + 3 * batch
    if BASE_BYTES + writing > budget:
        raise too_little_memory(writing)
    return make_plan(recipe, budget, read_overhead, writing * in_parts(clip, writer))


def cost_of(recipe: Recipe, clip: Clip, writer: Writer | None, resources: Resources) -> Cost:
    plan = plan_run(recipe, clip, writer, resources.budget, clip.stack.read_overhead if clip.stack else 0)
    workers, layout = min(plan.concurrency(resources.cores), len(plan)), recipe.layout
    copied, kept = clip.layout.length * (not clip.stack), layout.length * (not writer or not writer.in_place)
    if in_parts(clip, writer):
        ahead = plan.tile_shape[0] * -(-2 * workers // len(plan.tiles_of(slice(0, 1))))
        copied = kept = min((2 + UNENCODED) * PART + ahead, layout.length)
    tile = [min(side, whole.stop) for side, whole in zip(plan.tile_shape, layout.box, strict=True)]
    memory = resources.budget - max(int(plan.room) - workers * plan.task_bytes, 0)
    scratch = copied * clip.layout.bytes_per_frame + kept * layout.bytes_per_frame
    return Cost(len(plan), tile, workers, memory, scratch, recipe.core_seconds / workers)
