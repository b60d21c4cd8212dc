"""A few dozen pixels of a frame, and the search for them in another. Frames are padded by `PAD`."""

from typing import NamedTuple

import numpy as np

from clearstack.tasks.kernels.jit import Floats, Offsets, inline, routine, scratch
from clearstack.tasks.kernels.vector import (
    LANES,
    first,
    fma,
    load,
    lowest,
    maximum,
    minimum,
    ramp,
    splat,
    tag,
    tag_of,
)
from clearstack.tasks.patches.distances import clamp, insert_sorted

PAD = 2 * LANES
_POINTS = 96
_RANGE = 2.3  # deviations between the first and the last eighth of a normal distribution
_RADIUS = LANES - 1
_RELUCTANCE = 0.035  # what a step of one pixel from the expected place must gain


class Probe(NamedTuple):
    ys: Offsets
    xs: Offsets
    values: Floats
    order: Offsets  # these two are room to sort in
    errors: Floats


def blank_probe() -> Probe:
    ys, xs, order = np.zeros((3, 2 * _POINTS), np.int32)
    return Probe(ys, xs, scratch(2 * _POINTS), order, scratch(2 * _POINTS))


@inline
def pixel(frame: Floats, y: int, x: int) -> float:
    return float(frame[clamp(y + PAD, 0, frame.shape[0] - 1), clamp(x + PAD, 0, frame.shape[1] - 1)])


@inline
def holds(frame: Floats, y: int, x: int) -> bool:
    return bool(0 <= y < frame.shape[0] - 2 * PAD and 0 <= x < frame.shape[1] - 2 * PAD)


@routine
def take(frame: Floats, box: Offsets, inner: int, outer: int, probe: Probe) -> int:
    """Spread the probe over what lies from `inner` to `outer` pixels beyond a box. Returns its size."""
    top, left, rows, columns = box[0], box[1], box[2] - box[0], box[3] - box[1]
    hole = max(rows + 2 * inner - 2, 0) * max(columns + 2 * inner - 2, 0)
    stride, passed, count = 1 + ((rows + 2 * outer) * (columns + 2 * outer) - hole) // _POINTS, 0, 0
    for i in range(-outer, rows + outer):
        for j in range(-outer, columns + outer):
            if max(-i, -j, i + 1 - rows, j + 1 - columns) >= inner and holds(frame, top + i, left + j):
                passed += 1
                if passed % stride == 0:
                    probe.ys[count], probe.xs[count] = top + i, left + j
                    probe.values[count], count = pixel(frame, top + i, left + j), count + 1
    return count


@routine
def search(other: Floats, probe: Probe, count: int, light: float, dy: int, dx: int) -> tuple[float, int, int]:
    """The least mean error, and its shift, near (dy, dx) in a frame that is darker by `light`."""
    height, width = other.shape
    least, step = splat(np.inf), splat(_RELUCTANCE)
    for down in range(-_RADIUS, _RADIUS + 1):
        left = right = splat(1e-6)
        for n in range(count):
            y = clamp(probe.ys[n] + dy + down + PAD, 0, height - 1)
            at = y * width + clamp(probe.xs[n] + dx - LANES + PAD, 0, width - 2 * LANES)
            value, a, b = splat(probe.values[n] - light), load(other, at), load(other, at + LANES)
            left, right = left + maximum(a - value, value - a), right + maximum(b - value, value - b)
        penalty, row = splat(1 + _RELUCTANCE * abs(down)), (down + _RADIUS) * 2 * LANES
        least = minimum(least, tag(left * fma(splat(LANES) - ramp(), step, penalty), row))
        least = minimum(least, tag(right * fma(ramp(), step, penalty), row + LANES))
    least = lowest(least)
    row, column = divmod(tag_of(least), 2 * LANES)
    return float(first(least)) / count, dy + row - _RADIUS, dx + column - LANES


@routine
def fit(other: Floats, probe: Probe, count: int, dy: int, dx: int) -> tuple[float, float]:
    """How much brighter the probe is at this shift, and the deviation of the rest. A few pixels may stray."""
    seen = 0
    for n in range(count):
        if holds(other, probe.ys[n] + dy, probe.xs[n] + dx):
            error = probe.values[n] - pixel(other, probe.ys[n] + dy, probe.xs[n] + dx)
            insert_sorted(probe.order, probe.errors, seen, n, error)
            seen += 1
    if 3 * seen < count:
        return 0.0, np.inf
    return probe.errors[seen // 2], (probe.errors[seen - 1 - seen // 8] - probe.errors[seen // 8]) / _RANGE


@routine
def error_at(other: Floats, probe: Probe, count: int, light: float, dy: int, dx: int) -> float:
    errors = 0.0
    for n in range(count):
        errors += abs(probe.values[n] - light - pixel(other, probe.ys[n] + dy, probe.xs[n] + dx))
    return errors / count
