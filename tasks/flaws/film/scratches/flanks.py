"""How the picture to the left and to the right of a line has moved, to a fraction of a pixel.

The cells of the motion are too coarse for that, and a line misleads those that it crosses. So a strip
on each side is registered as a whole, by Lucas and Kanade's steps.
"""

import numpy as np

from clearstack.tasks.flaws.film.scratches.lines import Line
from clearstack.tasks.flaws.pairs import BACKWARD, Pair
from clearstack.tasks.kernels.jit import Doubles, Floats, inline, kernel, routine
from clearstack.tasks.patches.distances import clamp

_BESIDE, _NEAREST, _FARTHEST = 4, 5, 16  # pixels from the line
_ROWS = 32  # that are looked at, or up to twice as many
_STEPS, _SETTLED = 8, 0.04  # at most, and the pixels of one that ends them
_SHARED = 0.25  # the correlation of a flank with what lies beyond, under which nothing can be told
_INERTIA = 2.0  # keeps a flat strip where it started, in pixels of a plain edge


def flank_shifts(line: Line, pair: Pair, noise: float) -> Doubles:
    """(2, 2): how far down and across each flank of a line in the later frame lies in the earlier one."""
    shifts = np.empty((2, 2))
    _register_flanks(
        pair.frames, line, pair.vectors(BACKWARD), pair.cell, pair.dominant[BACKWARD], noise, shifts
    )
    return shifts


@kernel
def transparency(line: Line, frame: Floats) -> float:
    """The share of the picture's changes along a line that show in it: 1 in most scratches, 0 in a pole.

    The line and its flanks are each compared with what lies beyond, which has none of their noise.
    """
    count = inside = near = far = inside_far = near_far = near_near = far_far = 0.0
    for y in range(line.top, line.bottom, max((line.bottom - line.top) // (2 * _ROWS), 1)):
        x = round(line.column + line.slope * y)
        a, b, c = (
            _flanks_at(frame, y, x, 0),
            _flanks_at(frame, y, x, _BESIDE),
            _flanks_at(frame, y, x, 2 * _BESIDE),
        )
        count, inside, near, far = count + 1, inside + a, near + b, far + c
        inside_far, near_far = inside_far + a * c, near_far + b * c
        near_near, far_far = near_near + b * b, far_far + c * c
    shared, powers = near_far - near * far / count, (near_near - near**2 / count) * (far_far - far**2 / count)
    return (inside_far - inside * far / count) / shared if shared > _SHARED * abs(powers) ** 0.5 else 0.0


@inline
def _flanks_at(frame: Floats, y: int, x: int, away: int) -> float:
    last = frame.shape[1] - 1
    return float(frame[y, clamp(x - away, 0, last)] + frame[y, clamp(x + away, 0, last)]) / 2


@kernel
def _register_flanks(
    frames: Floats, line: Line, vectors: Floats, cell: int, dominant: Floats, noise: float, shifts: Doubles
) -> None:
    """A cell in a fine pattern may be off by a period, so there are three starts, and the best fit wins."""
    _, columns, _ = vectors.shape
    for side in range(2):
        way, least = 2 * side - 1, np.inf
        for third in range(3):
            y = line.top + third * (line.bottom - line.top) // 3
            column = int(line.column + line.slope * y + way * (cell + _NEAREST)) // cell
            start = vectors[y // cell, min(max(column, 0), columns - 1)] if third else dominant
            if third and max(abs(start[0] - shifts[side, 0]), abs(start[1] - shifts[side, 1])) < 1:
                continue  # it would end at the same place
            dy, dx, error = _register(frames, line, way, float(start[0]), float(start[1]), noise)
            if error < least or not third:
                shifts[side, 0], shifts[side, 1], least = dy, dx, 0.95 * error


@routine
def _register(
    frames: Floats, line: Line, way: int, dy: float, dx: float, noise: float
) -> tuple[float, float, float]:
    """The shift of one strip near (dy, dx), and its mean error. Pixels that misfit weigh less."""
    (_, height, width), later, light, misfit = frames.shape, frames[1], 0.0, np.inf
    rows = range(max(line.top, 1), min(line.bottom, height - 1), max((line.bottom - line.top) // _ROWS, 1))
    for _ in range(_STEPS):
        yy = xx = _INERTIA
        xy = pull_y = pull_x = lift = weights = errors = count = 0.0
        for y in rows:
            for away in range(_NEAREST, _FARTHEST + 1):
                x = round(line.column + line.slope * y) + way * away
                if not (0 < x < width - 1 and 0 <= y + dy < height - 1 and 0 <= x + dx < width - 1):
                    continue
                error = later[y, x] - light - _between(frames[0], y + dy, x + dx)
                down = (later[y + 1, x] - later[y - 1, x]) / 2
                across = (later[y, x + 1] - later[y, x - 1]) / 2
                weight = 1 / (4 * noise**2 + error**2 + (down**2 + across**2) / 4)
                yy, xy, xx = yy + weight * down**2, xy + weight * down * across, xx + weight * across**2
                pull_y, pull_x = pull_y + weight * down * error, pull_x + weight * across * error
                lift, weights = lift + weight * error, weights + weight
                errors, count = errors + abs(error), count + 1
        if not count:
            break
        determinant, light, misfit = yy * xx - xy**2, light + lift / weights, errors / count
        step_y, step_x = (xx * pull_y - xy * pull_x) / determinant, (yy * pull_x - xy * pull_y) / determinant
        dy, dx = dy + step_y, dx + step_x
        if abs(step_y) + abs(step_x) < _SETTLED:
            break
    return dy, dx, misfit


@inline
def _between(frame: Floats, y: float, x: float) -> float:
    i, j = int(y), int(x)
    above = frame[i, j] + (x - j) * (frame[i, j + 1] - frame[i, j])
    below = frame[i + 1, j] + (x - j) * (frame[i + 1, j + 1] - frame[i + 1, j])
    return float(above + (y - i) * (below - above))
