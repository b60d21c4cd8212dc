"""The tiles of a run, and the memory that they take.

Tiles follow from the shape and the settings, never from the number of workers. The budget limits how
many run at once, and shrinks them only when one alone would not fit.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from clearstack import survey
from clearstack.recipe import Recipe
from clearstack.settings import format_size
from clearstack.storage.clip import batch_length
from clearstack.storage.layout import Box, Layout

BASE_BYTES = 360 << 20  # the interpreter, the libraries, the compiler and the scheduler
ALIGNMENT = 8  # tiles start on whole chroma samples of the top field
import os
_SIZES = ((int(os.environ.get("TD",32)), 384, 512), (32, 288, 384), (32, 192, 256), (32, 128, 192), (16, 128, 128), (16, 64, 64))
_SHORTEST_WINDOW = 16  # frames; the last slab may be short, and then looks further back
_FRAMES_FOLLOWED = float(os.environ.get("FF",4))  # the halo grows by the motion of this many frames
_MOTION_SHARE = 4  # but by no more than the tile's side over this


@dataclass(frozen=True)
class Plan:
    layout: Layout
    tile: tuple[int, int, int]
    halo: tuple[int, int, int]
    tile_bytes: int = 0

    def spans(self, axis: int) -> list[slice]:
        side, step = self.layout.box[axis].stop, self.tile[axis]
        return [slice(start, min(start + step, side)) for start in range(0, side, step)]

    def tiles(self, slab: slice) -> list[Box]:
        return [(slab, ys, xs) for ys in self.spans(1) for xs in self.spans(2)]

    def __iter__(self) -> Iterator[Box]:
        return (tile for slab in self.spans(0) for tile in self.tiles(slab))

    def __len__(self) -> int:
        return math.prod(len(self.spans(axis)) for axis in range(3))

    def reach(self, axis: int, span: slice, speed: float = math.inf) -> slice:
        """A span with its halo, which is wider where the picture moves, and by default the widest."""
        side, halo = self.layout.box[axis].stop, self.halo[axis]
        if axis == 0:
            stop = min(span.stop + halo, side)
            return slice(max(min(span.start - halo, stop - _SHORTEST_WINDOW), 0), stop)
        halo += int(min(speed * _FRAMES_FOLLOWED, self.tile[axis] / _MOTION_SHARE)) // ALIGNMENT * ALIGNMENT
        return slice(max(span.start - halo, 0), min(span.stop + halo, side))

    def window(self, tile: Box, speed: tuple[float, float] = (math.inf, math.inf)) -> Box:
        return self.reach(0, tile[0]), self.reach(1, tile[1], speed[0]), self.reach(2, tile[2], speed[1])

    def concurrency(self, budget: int, cores: int) -> int:
        return max(1, min(cores, (budget - BASE_BYTES) // self.tile_bytes))


def make_plan(recipe: Recipe, budget: int | None = None, read_overhead: int = 0) -> Plan:
    layout = recipe.layout
    for frames, rows, columns in _SIZES:
        plan = Plan(layout, (frames, _even(layout.height, rows), _even(layout.width, columns)), recipe.halo)
        plan = replace(plan, tile_bytes=_tile_bytes(plan, recipe) + read_overhead)
        if budget is None or BASE_BYTES + plan.tile_bytes <= budget:
            return plan
    raise ValueError(f"the memory budget is too small for this clip: give --memory {format_size(BASE_BYTES + plan.tile_bytes)} or more")


def _even(side: int, most: int) -> int:
    """The side of equal tiles that are no larger than `most`."""
    return math.ceil(side / math.ceil(side / most) / ALIGNMENT) * ALIGNMENT


def _tile_bytes(plan: Plan, recipe: Recipe) -> int:
    """The most that one task holds: a tile with its widest halo, or a survey's frames."""
    layout = plan.layout
    sides = [max(r.stop - r.start for r in (plan.reach(axis, s) for s in plan.spans(axis)[:3])) for axis in range(3)]
    surveyed = batch_length(layout, 4) * (layout.bytes_per_frame + layout.height * layout.width * survey.BYTES_PER_SAMPLE)
    return int(max(math.prod(sides) * recipe.bytes_per_pixel, surveyed))
