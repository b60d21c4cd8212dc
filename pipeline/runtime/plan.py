"""The tiles of a run, and the memory that they take.

Tiles follow from the shape and the settings, never from the number of workers. The budget limits how
many run at once, and shrinks them only when one alone would not fit.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from clearstack.recipes.recipe import ALIGNMENT, Recipe
from clearstack.settings.resources import format_size
from clearstack.storage.model.layout import Box, Layout, pixels_in

BASE_BYTES = 360 << 20  # the interpreter, the libraries, the compiler and the scheduler
PART = 96  # frames that are decoded or written by one task: a multiple of the length of every tile
SHORTEST_WINDOW = 20  # frames; the last slab may be short, and then looks further back
_FOLLOWED = 2  # the halo grows by the motion during this many times its frames
_MOST_FOLLOWED = 320  # but by no more pixels than this


@dataclass(frozen=True)
class Plan:
    """How a result is cut into tiles, and how many bytes the task of each one holds."""

    layout: Layout
    tile_shape: tuple[int, int, int]  # frames, rows and columns, as is the halo
    halo: tuple[int, int, int]
    bytes_per_pixel: float
    survey_bytes: int
    read_overhead: int = 0
    room: float = math.inf  # the bytes that all running tasks may hold together

    def spans(self, axis: int) -> list[slice]:
        side, step = self.layout.box[axis].stop, self.tile_shape[axis]
        if axis == 0:
            return list(self.layout.spans(step))
        return [slice(start, min(start + step, side)) for start in range(0, side, step)]

    def slabs(self) -> Iterator[list[Box]]:
        """Yield the tiles of each slab."""
        return map(self.tiles_of, self.layout.spans(self.tile_shape[0]))

    def tiles_of(self, frames: slice) -> list[Box]:
        return [(frames, ys, xs) for ys in self.spans(1) for xs in self.spans(2)]

    def __len__(self) -> int:
        return math.prod(len(self.spans(axis)) for axis in range(3))

    def reach(self, axis: int, span: slice, speed: float = math.inf) -> slice:
        """A span with its halo, which is wider where the picture moves, and by default the widest."""
        side, halo = self.layout.box[axis].stop, self.halo[axis]
        if axis == 0:
            run = self.layout.run_of(span.start)
            stop = min(span.stop + halo, run.stop)
            return slice(max(min(span.start - halo, stop - SHORTEST_WINDOW * bool(halo)), run.start), stop)
        if self.halo[0] and not self.layout.slices:
            halo += int(min(speed * _FOLLOWED * self.halo[0], _MOST_FOLLOWED)) // ALIGNMENT * ALIGNMENT
        return slice(max(span.start - halo, 0), min(span.stop + halo, side))

    def window(self, tile: Box, speed: tuple[float, float]) -> Box:
        """A tile with its halo. It follows less of a fast motion where the memory would not allow all."""
        for share in (1, 0.75, 0.5, 0.25, 0):
            down, across = speed[0] * share, speed[1] * share
            window = self.reach(0, tile[0]), self.reach(1, tile[1], down), self.reach(2, tile[2], across)
            if self.tile_bytes(window) <= self.room:
                break
        return window

    def tile_bytes(self, window: Box) -> int:
        return int(pixels_in(window) * self.bytes_per_pixel) + self.read_overhead

    @property
    def task_bytes(self) -> int:
        return max(self.window_bytes, self.survey_bytes)

    @property
    def window_bytes(self) -> int:
        """The most that one tile holds, where nothing moves fast."""
        t, y, x = (
            max((self.reach(axis, span, 0) for span in self.spans(axis)[:3]), key=lambda s: s.stop - s.start)
            for axis in range(3)
        )
        return self.tile_bytes((t, y, x))

    def concurrency(self, cores: int) -> int:
        return max(1, int(min(cores, self.room / self.window_bytes)))


def make_plan(recipe: Recipe, budget: float = math.inf, read_overhead: int = 0) -> Plan:
    """Choose the largest tile that fits a budget in bytes."""
    layout, room = recipe.layout, budget - BASE_BYTES
    survey_bytes = recipe.survey_bytes + read_overhead
    for frames, rows, columns in recipe.tile_shapes:
        tile = frames, _even(layout.height, rows), _even(layout.width, columns)
        plan = Plan(layout, tile, recipe.halo, recipe.bytes_per_pixel, survey_bytes, read_overhead, room)
        if plan.task_bytes <= plan.room:
            return plan
    raise too_little_memory(plan.task_bytes)


def too_little_memory(needed: int) -> ValueError:
    least = format_size(BASE_BYTES + needed)
    return ValueError(f"the memory budget is too small: give --memory {least} or more")


def _even(side: int, most: int) -> int:
    """The side of equal tiles that are no larger than `most`."""
    return math.ceil(side / math.ceil(side / most) / ALIGNMENT) * ALIGNMENT
