"""Squared distances between patches, for the motion search and the block matching alike."""

from clearstack.tasks.kernels.jit import Floats, Offsets, inline
from clearstack.tasks.kernels.vector import LANES, Vector, broadcast, first, fma, load, splat, store, total

PATCH, SMALL_PATCH = 8, 4
PANE_ROWS = 5
PANE = PANE_ROWS * LANES  # a pane is the 5x8 places that a search compares with its reference at once


@inline
def distance(frames: Floats, a: int, b: int) -> float:
    """The sum of squared differences between the 8x8 patches at the flat offsets `a` and `b`."""
    width, sums = frames.shape[2], splat(0)
    for row in range(PATCH):
        difference = load(frames, a + row * width) - load(frames, b + row * width)
        sums = fma(difference, difference, sums)
    return float(first(total(sums)))


@inline
def _add_square(sums: Vector, a: Vector, b: Vector) -> Vector:
    difference = a - b
    return fma(difference, difference, sums)


@inline
def measure_pane(
    frames: Floats, reference: int, corner: int, depth: int, side: int, out: Floats, at: int, skip: int = 1
) -> None:
    """Fill `out[at:]` with the distances from a reference to the 5x8 patches that start at `corner`.

    One reference pixel meets eight neighbouring candidates in a vector, so nothing is summed across
    lanes. Going down a column, each loaded row serves all five rows of candidates. A constant `side` unrolls.
    """
    _, height, width = frames.shape
    s0 = s1 = s2 = s3 = s4 = splat(0)
    for line in range(0, depth * side, skip):
        shift = line // side * height * width + line % side
        top = corner + shift
        r0, r1 = load(frames, top), load(frames, top + width)
        r2, r3 = load(frames, top + 2 * width), load(frames, top + 3 * width)
        for row in range(side):
            pixel = broadcast(frames, reference + shift + row * width)
            r4 = load(frames, top + (row + 4) * width)
            s0, s1, s2 = _add_square(s0, r0, pixel), _add_square(s1, r1, pixel), _add_square(s2, r2, pixel)
            s3, s4 = _add_square(s3, r3, pixel), _add_square(s4, r4, pixel)
            r0, r1, r2, r3 = r1, r2, r3, r4
    store(out, at, s0)
    store(out, at + LANES, s1)
    store(out, at + 2 * LANES, s2)
    store(out, at + 3 * LANES, s3)
    store(out, at + 4 * LANES, s4)


@inline
def vertex(costs: Floats, best: int, damping: float) -> tuple[float, float]:
    """The row and column of a pane's best cost, refined by a parabola along each axis.

    `damping`, a share of that cost, holds a shallow minimum at the whole pixel.
    """
    row, column = best // LANES, best % LANES
    down = _lean(costs, best, LANES, damping) if 0 < row < PANE_ROWS - 1 else 0.0
    across = _lean(costs, best, 1, damping) if 0 < column < LANES - 1 else 0.0
    return row + down, column + across


@inline
def _lean(costs: Floats, at: int, stride: int, damping: float) -> float:
    before, here, after = costs[at - stride], costs[at], costs[at + stride]
    curvature = max(before + after - 2 * here, 0.0) + damping * here + 1e-20
    return float(max(-0.5, min((before - after) / (2 * curvature), 0.5)))


@inline
def clamp(value: int, low: int, high: int) -> int:
    return max(low, min(value, high))


@inline
def insert_sorted(corners: Offsets, costs: Floats, at: int, corner: int, cost: float) -> None:
    """Add a candidate to the first `at` of two lists, which stay sorted by cost."""
    while at and costs[at - 1] > cost:
        corners[at], costs[at] = corners[at - 1], costs[at - 1]
        at -= 1
    corners[at], costs[at] = corner, cost
