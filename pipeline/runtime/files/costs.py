"""What a step from file to file will take."""

from typing import NamedTuple

from clearstack.recipes.recipe import Recipe
from clearstack.runtime.flow.feed import decoding_bytes
from clearstack.runtime.flow.sinks import writing_bytes
from clearstack.runtime.flow.stage import follows_its_input
from clearstack.runtime.flow.window import FEWEST_PARTS
from clearstack.runtime.plan import BASE_BYTES, PART, make_plan, too_little_memory
from clearstack.runtime.progress import format_duration
from clearstack.settings.resources import Resources, format_size
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.writers import Writer

_HALO_PARTS = 3  # one on each side of those in flight, and half as much again where key frames cut them


class Cost(NamedTuple):
    """An estimate of a step. Memory and scratch are in bytes."""

    tiles: int
    tile: list[int]
    workers: int  # that the memory and the tiles keep busy
    memory: int
    scratch: int  # that it needs at most, since it is compressed. Many workers take more if there is room.
    seconds: float

    def __str__(self) -> str:
        tiles = f"{self.tiles} tiles of {'x'.join(map(str, self.tile))}, {self.workers} at a time"
        room = f"{format_size(self.memory)} of memory, up to {format_size(self.scratch)} of scratch"
        return f"{tiles}; {room}; roughly {format_duration(self.seconds)} of filtering"


def cost_of(recipe: Recipe, clip: Clip, writer: Writer | None, resources: Resources) -> Cost:
    """With no `writer`, the result is the next step's input, and counts there. Refuses too small a budget."""
    layout, budget = recipe.layout, resources.budget
    reading = max(decoding_bytes(clip) * (not clip.stack), recipe.calibration_bytes)
    if BASE_BYTES + (around := max(writing_bytes(layout, writer), reading)) > budget:
        raise too_little_memory(around)
    plan = make_plan(recipe, budget, clip.stack.read_overhead if clip.stack else 0)
    workers, read, kept = min(plan.concurrency(resources.cores), len(plan)), clip.layout.length, layout.length
    read = min(read, (FEWEST_PARTS + _HALO_PARTS) * PART) if follows_its_input(recipe) else read
    if not writer or writer.in_place:
        kept = 0
    elif writer.in_parts or writer.piped:
        kept = min(kept, FEWEST_PARTS * PART)
    scratch = read * clip.layout.bytes_per_frame * (not clip.stack) + kept * layout.bytes_per_frame
    tile = [min(side, whole.stop) for side, whole in zip(plan.tile_shape, layout.box, strict=True)]
    memory = budget - max(int(plan.room) - workers * max(plan.task_bytes, around), 0)
    return Cost(len(plan), tile, workers, memory, scratch, recipe.core_seconds / workers)
