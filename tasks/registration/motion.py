"""The motion between neighbouring frames, by coarse-to-fine block matching.

It works on shrunken frames, where averaging has tamed the noise, and needs no noise level:
every penalty is a share of the distance that it is added to.
"""

import numpy as np

from clearstack.tasks.kernels.jit import Floats, inline, kernel, routine, scratch
from clearstack.tasks.kernels.vector import (
    LANES,
    fma,
    load,
    lowest,
    minimum,
    ramp,
    splat,
    tag,
    tag_of,
)
from clearstack.tasks.patches.distances import (
    PANE,
    PANE_ROWS,
    PATCH,
    clamp,
    distance,
    measure_pane,
    vertex,
)
from clearstack.tasks.patches.tracks import Motion, follow, no_motion
from clearstack.tasks.pixels.median import median_of_three
from clearstack.tasks.pixels.shrinking import shrink
from clearstack.tasks.registration.dominant import prefer_dominant

SMALLEST = 16  # the least side, in pixels, that holds a search pane
LEVELS = 3
_TINY = 1e-20  # lets a penalty break the ties of a flat area
_RELUCTANCE = 0.03  # what a step of one pixel away from the prediction must gain


def estimate_motion(frames: Floats, finest: int = 1) -> Motion:
    """The motion in `frames` (t, y, x), refined down to frames halved `finest` times.

    It reaches about 70 pixels a frame, or a quarter of the height of small frames.
    """
    pyramid = [frames]
    while len(pyramid) <= LEVELS and min(pyramid[-1].shape[1:]) >= 2 * SMALLEST:
        pyramid.append(shrink(pyramid[-1], 2, 2))
    if len(frames) == 1 or min(frames.shape[1:]) < SMALLEST:
        return no_motion(len(frames))
    vectors = np.zeros((len(frames) - 1, 1, 1, 2), np.float32)
    finest = min(finest, len(pyramid) - 1)
    levels = pyramid[finest:]
    for level in reversed(levels):
        cells = (-(-side // PATCH) for side in level.shape[1:])
        coarser, vectors = vectors, np.zeros((len(vectors), *cells, 2), np.float32)
        _match_cells(level, coarser, level is levels[-1], vectors, scratch(PANE))
        vectors, rough = np.empty_like(vectors), vectors
        _median_filter(rough, vectors)
    vectors *= 2**finest
    prefer_dominant(frames, vectors, cell := PATCH << finest)
    both = np.zeros((len(frames), 2, *vectors.shape[1:]), np.float32)
    both[:-1, 0], both[1:, 1] = vectors, -vectors
    _turn_back(vectors, cell, both)
    return Motion(both, float(cell), float(cell))


@kernel
def _turn_back(vectors: Floats, cell: int, both: Floats) -> None:
    """The way back starts in the cell that a vector leads to. That is as good as a second search."""
    length, rows, columns, _ = vectors.shape
    for t, row, column in np.ndindex(length, rows, columns):
        dy, dx = vectors[t, row, column, 0], vectors[t, row, column, 1]
        y, x = row + round(dy / cell), column + round(dx / cell)
        if 0 <= y < rows and 0 <= x < columns:
            both[t + 1, 1, y, x, 0], both[t + 1, 1, y, x, 1] = -dy, -dx


def aligned(frames: Floats, motion: Motion, t: int, backward: int) -> Floats:
    """The frame after or before frame `t`, moved onto it by whole pixels. What it lacks is NaN."""
    out = np.full(frames.shape[1:], np.nan, np.float32)
    if 0 <= t + 1 - 2 * backward < len(frames):
        _align(frames[t + 1 - 2 * backward], motion, t, backward, out)
    return out


@kernel
def _align(other: Floats, motion: Motion, t: int, backward: int, out: Floats) -> None:
    height, width = out.shape
    for y in range(height):
        for left in range(0, width, PATCH):
            down, across = follow(motion, t, backward, y - PATCH / 2, float(left))
            row, shift = round(down + PATCH / 2), round(across) - left
            if 0 <= row < height:
                for x in range(max(left, -shift), min(left + PATCH, width, width - shift)):
                    out[y, x] = other[row, x + shift]


@kernel
def _match_cells(frames: Floats, coarser: Floats, widely: bool, vectors: Floats, costs: Floats) -> None:
    length, height, width = frames.shape
    for t in range(length - 1):
        other, field, parents = t + 1, vectors[t], coarser[t]
        for row in range(field.shape[0]):
            for column in range(field.shape[1]):
                y, x = min(row * PATCH, height - PATCH), min(column * PATCH, width - PATCH)
                cell = (t * height + y) * width + x
                if widely:
                    dy, dx = _search_widely(frames, cell, other, y, x)
                else:
                    dy, dx = _predict(frames, cell, other, y, x, parents, field, row, column)
                down, across = _refine(frames, cell, other, y + dy, x + dx, costs)
                field[row, column, 0], field[row, column, 1] = down - y, across - x


@inline
def _distance_to(frames: Floats, cell: int, other: int, y: int, x: int) -> float:
    _, height, width = frames.shape
    return distance(
        frames, cell, (other * height + clamp(y, 0, height - PATCH)) * width + clamp(x, 0, width - PATCH)
    )


@routine
def _search_widely(frames: Floats, cell: int, other: int, y: int, x: int) -> tuple[int, int]:
    _, height, width = frames.shape
    best, least = (0, 0), np.inf
    for dy in range(max(-PATCH, -y), min(PATCH, height - PATCH - y) + 1):
        for dx in range(max(-PATCH, -x), min(PATCH, width - PATCH - x) + 1):
            steps = abs(dy) + abs(dx)
            cost = (_distance_to(frames, cell, other, y + dy, x + dx) + _TINY) * (1 + 2 * _RELUCTANCE * steps)
            if cost < least:
                best, least = (dy, dx), cost
    return best


@routine
def _predict(
    frames: Floats,
    cell: int,
    other: int,
    y: int,
    x: int,
    parents: Floats,
    field: Floats,
    row: int,
    column: int,
) -> tuple[int, int]:
    """The best of the four nearest coarser vectors, and of the finished cells above and to the left."""
    best, least = (0, 0), np.inf
    for choice in range(6):
        if choice < 4:
            i = clamp((row + (choice >> 1) * (2 * (row & 1) - 1)) >> 1, 0, parents.shape[0] - 1)
            j = clamp((column + (choice & 1) * (2 * (column & 1) - 1)) >> 1, 0, parents.shape[1] - 1)
            dy, dx = round(2 * parents[i, j, 0]), round(2 * parents[i, j, 1])
        else:
            i, j = max(row - (choice & 1), 0), max(column - 1 + (choice & 1), 0)
            dy, dx = round(field[i, j, 0]), round(field[i, j, 1])
        if choice and (dy, dx) == best:
            continue
        cost = _distance_to(frames, cell, other, y + dy, x + dx) * (1 + 4 * _RELUCTANCE * (choice > 0))
        if cost < least:
            best, least = (dy, dx), cost
    return best


@routine
def _refine(frames: Floats, cell: int, other: int, y: int, x: int, costs: Floats) -> tuple[float, float]:
    """The best position near (y, x), to a fraction of a pixel."""
    _, height, width = frames.shape
    if not (-1 <= y <= height - PATCH + 1 and -1 <= x <= width - PATCH + 1):
        return float(y), float(x)  # the cell has left the picture: keep the prediction
    top = clamp(y - PANE_ROWS // 2, 0, height - PATCH - PANE_ROWS + 1)
    left = clamp(x - LANES // 2 + 1, 0, width - PATCH - LANES + 1)
    measure_pane(frames, cell, (other * height + top) * width + left, 1, PATCH, costs, 0)
    across, least = ramp() + splat(left - x), splat(np.inf)
    for row in range(PANE_ROWS):
        penalty = fma(fma(across, across, splat((top + row - y) ** 2)), splat(_RELUCTANCE), splat(1))
        least = minimum(least, tag((load(costs, row * LANES) + splat(_TINY)) * penalty, row * LANES))
    down, right = vertex(costs, min(tag_of(lowest(least)), PANE - 1), 2 * _RELUCTANCE)
    return top + down, left + right


@kernel
def _median_filter(fields: Floats, out: Floats) -> None:
    """The median of the medians of three rows of three cells, which drops lone mistakes."""
    count, rows, columns, _ = fields.shape
    for index in range(count):
        field = fields[index]
        for row in range(rows):
            above, below = max(row - 1, 0), min(row + 1, rows - 1)
            for column in range(columns):
                left, right = max(column - 1, 0), min(column + 1, columns - 1)
                for axis in range(2):
                    a, b, c = field[above, :, axis], field[row, :, axis], field[below, :, axis]
                    out[index, row, column, axis] = median_of_three(
                        median_of_three(a[left], a[column], a[right]),
                        median_of_three(b[left], b[column], b[right]),
                        median_of_three(c[left], c[column], c[right]),
                    )
