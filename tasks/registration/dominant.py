"""The motion that most of a frame shares: a pan, or none.

One cell holds too little to measure its motion through strong noise, and a search that is led astray
matches the noise. All cells together measure it well, so each keeps its own vector only on evidence.
"""

import numpy as np

from clearstack.tasks.kernels.jit import Floats, kernel, routine, scratch
from clearstack.tasks.kernels.vector import LANES
from clearstack.tasks.patches.distances import PANE, PANE_ROWS, PATCH, distance, measure_pane, vertex

_EVIDENCE = 0.04  # the share of the dominant motion's error that a cell's own vector must remove
_SAMPLES = 400


def prefer_dominant(frames: Floats, vectors: Floats, cell: int) -> None:
    """Give the dominant motion to the cells, of `cell` pixels, that it explains about as well."""
    rough = np.median(vectors.reshape(len(vectors), -1, 2), axis=1)
    _prefer(frames, vectors, cell, rough, scratch(2, PANE), scratch(2, *vectors.shape[1:3]))


@kernel
def _prefer(frames: Floats, vectors: Floats, cell: int, rough: Floats, costs: Floats, errors: Floats) -> None:
    _, rows, columns, _ = vectors.shape
    for t in range(len(vectors)):
        other, field = t + 1, vectors[t]
        dy, dx = _measure(frames, t, other, round(rough[t, 0]), round(rough[t, 1]), costs)
        for row in range(rows):
            for column in range(columns):
                own_y, own_x = round(field[row, column, 0]), round(field[row, column, 1])
                shifts = (round(dy), round(dx)), (own_y, own_x)
                both = _compare(frames, t, other, row * cell, column * cell, cell, *shifts)
                errors[0, row, column], errors[1, row, column] = both
        for row in range(rows):
            for column in range(columns):
                # The neighbours vote too, and the cell itself twice.
                shared, own = errors[0, row, column], errors[1, row, column]
                for i in range(max(row - 1, 0), min(row + 2, rows)):
                    for j in range(max(column - 1, 0), min(column + 2, columns)):
                        shared, own = shared + errors[0, i, j], own + errors[1, i, j]
                if own >= (1 - _EVIDENCE) * shared or errors[1, row, column] > 1.1 * errors[0, row, column]:
                    field[row, column, 0], field[row, column, 1] = dy, dx


@routine
def _measure(frames: Floats, t: int, other: int, dy: int, dx: int, costs: Floats) -> tuple[float, float]:
    """The shift near (dy, dx) with the least error, summed over patches from all of the frame."""
    _, height, width = frames.shape
    top, left = dy - PANE_ROWS // 2, dx - LANES // 2
    step = max(PATCH, int((height * width / _SAMPLES) ** 0.5))
    sums = costs[1]
    for at in range(PANE):
        sums[at] = 0
    for y in range(max(0, -top), height - PATCH + 1 - max(0, top + PANE_ROWS - 1), step):
        for x in range(max(0, -left), width - PATCH + 1 - max(0, left + LANES - 1), step):
            corner = (other * height + y + top) * width + x + left
            measure_pane(frames, (t * height + y) * width + x, corner, 1, PATCH, costs, 0)
            for at in range(PANE):
                sums[at] += costs[0, at]
    best = (dy - top) * LANES + dx - left
    for at in range(PANE):
        if sums[at] < sums[best]:
            best = at
    down, across = vertex(sums, best, 0.002)
    return top + down, left + across


@routine
def _compare(
    frames: Floats, t: int, other: int, top: int, left: int, cell: int, a: tuple[int, int], b: tuple[int, int]
) -> tuple[float, float]:
    """The errors of two shifts, over the patches of a cell that both keep inside the picture."""
    _, height, width = frames.shape
    error_a = error_b = 0.0
    for y in range(top, top + cell, PATCH):
        for x in range(left, left + cell, PATCH):
            if min(y + min(a[0], b[0]), x + min(a[1], b[1])) < 0:
                continue
            if y + max(0, a[0], b[0]) <= height - PATCH and x + max(0, a[1], b[1]) <= width - PATCH:
                here, there = (t * height + y) * width + x, (other * height + y) * width + x
                error_a += distance(frames, here, there + a[0] * width + a[1])
                error_b += 0 if a == b else distance(frames, here, there + b[0] * width + b[1])
    return error_a, error_a if a == b else error_b
