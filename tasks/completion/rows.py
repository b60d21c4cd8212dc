"""Algorithm 2 of Barzigar, "Image and Video Enhancement Using Sparse Coding, Belief Propagation and
Matrix Completion": a group is a matrix with a row for each pixel, and its completed rows are averaged.

The solver is alternating least squares at rank 2, with eight rows in a vector.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from clearstack.tasks.completion.rood import rood_matcher
from clearstack.tasks.kernels.jit import Floats, Offsets, inline, kernel, routine, scratch
from clearstack.tasks.kernels.vector import (
    LANES,
    Vector,
    broadcast,
    first,
    fma,
    load,
    maximum,
    splat,
    store,
    total,
    where_less,
)
from clearstack.tasks.noise.model import Impulses
from clearstack.tasks.patches.distances import PATCH
from clearstack.tasks.patches.grain import AREA
from clearstack.tasks.pixels.holes import fill
from clearstack.tasks.pixels.median import adaptive_median

RADIUS, STEP = 8, 3  # frames searched each way, and pixels between references
SWEEPS = 3
RIDGE = 1e-2
# From a guide to a search: for a frame, the other frames and a grid of corners, (row, column, patch).
Matcher = Callable[[Floats], Callable[[int, range, Offsets, Offsets], Offsets]]


class _Group(NamedTuple):
    """The matrix is `values` where `reliable`, and its completion is `mean` + `loadings` x `basis`."""

    values: Floats  # (patch, pixel)
    reliable: Floats  # 1 or 0
    mean: Floats  # (pixel,), of the reliable entries
    basis: Floats  # (2, pixel)
    loadings: Floats  # (patch, 2)


def complete_rows(
    frames: Floats, impulses: Impulses, origin: tuple[int, ...], matcher: Matcher = rood_matcher
) -> Floats:
    """Free `frames` of all noise, and of NaNs, in place. The method takes no model of the impulses."""
    length, height, width = frames.shape
    guide = adaptive_median(fill(frames.copy()))
    ys, xs = (
        np.unique(np.arange(-(start % STEP), side, STEP, dtype=np.int32).clip(0, side - PATCH))
        for start, side in zip(origin[1:], (height, width), strict=True)
    )
    covers = np.outer(*(np.convolve(np.bincount(line), np.ones(PATCH, np.float32)) for line in (ys, xs)))
    sums, search = np.zeros_like(frames), matcher(guide)
    for t in range(length):
        others = range(max(t - RADIUS, 0), min(t + RADIUS + 1, length))
        for rows in np.array_split(ys, -(-len(ys) // 16)):  # which bounds the memory of the matches
            matches = search(t, others, rows, xs)
            size = matches.shape[2]
            group = _Group(
                scratch(size, AREA), scratch(size, AREA), scratch(AREA), scratch(2, AREA), scratch(size, 2)
            )
            _complete(frames, guide[t], rows, xs, matches, group, sums[t])
    np.divide(sums, covers, out=frames)
    return frames


@kernel
def _complete(
    frames: Floats, guess: Floats, ys: Offsets, xs: Offsets, matches: Offsets, group: _Group, sums: Floats
) -> None:
    width, size = frames.shape[2], matches.shape[2]
    for row in range(len(ys)):
        for column in range(len(xs)):
            corner = ys[row] * width + xs[column]
            for line in range(PATCH):
                for patch in range(size):
                    pixels = load(frames, matches[row, column, patch] + line * width)
                    store(group.values, patch * AREA + line * LANES, pixels)
                _keep_reliable(group, line * LANES, load(guess, corner + line * width))
            _solve(group)
            a = b = 0.0
            for patch in range(size):
                a, b = a + group.loadings[patch, 0] / size, b + group.loadings[patch, 1] / size
            for line in range(PATCH):
                at, to = line * LANES, corner + line * width
                mean = fma(load(group.basis, AREA + at), splat(b), load(group.mean, at))
                mean = fma(load(group.basis, at), splat(a), mean)
                store(sums, to, load(sums, to) + mean)


@routine
def _keep_reliable(group: _Group, start: int, guess: Vector) -> None:
    """Of eight rows, keep the entries within a deviation of the row's mean, and centre them.

    NaN fails every comparison. A row with no entry at all takes the `guess`.
    """
    zero, one, entries = splat(0), splat(1), range(start, group.values.size, AREA)
    count = sums = squares = zero
    for at in entries:
        value = load(group.values, at) - guess
        known = where_less(value, splat(np.inf), value, zero)
        count, sums = count + where_less(value, splat(np.inf), one, zero), sums + known
        squares = fma(known, known, squares)
    mean = sums / maximum(count, one)
    limit = fma(squares / maximum(count, one) - mean * mean, splat(1.001), splat(1e-6))
    count = sums = zero
    for at in entries:
        away = load(group.values, at) - guess - mean
        store(group.reliable, at, where_less(away * away, limit, one, zero))
        count, sums = count + load(group.reliable, at), sums + where_less(away * away, limit, away, zero)
    mean = guess + mean + sums / maximum(count, one)
    store(group.mean, start, mean)
    for at in entries:
        store(
            group.values, at, where_less(zero, load(group.reliable, at), load(group.values, at) - mean, zero)
        )


@routine
def _solve(group: _Group) -> None:
    """It starts from a change of brightness, and from the middle patch."""
    size = len(group.values)
    for at in range(0, AREA, LANES):
        store(group.basis, at, splat(1))
        store(group.basis, AREA + at, load(group.values, size // 2 * AREA + at))
    for _ in range(SWEEPS):
        for patch in range(size):
            sums = _no_sums()
            for at in range(0, AREA, LANES):
                sums = _accumulate(
                    sums, group, patch * AREA + at, load(group.basis, at), load(group.basis, AREA + at)
                )
            a, b = _least_squares(
                (total(sums[0]), total(sums[1]), total(sums[2]), total(sums[3]), total(sums[4]))
            )
            group.loadings[patch, 0], group.loadings[patch, 1] = first(a), first(b)
        for at in range(0, AREA, LANES):
            sums = _no_sums()
            for patch in range(size):
                a, b = broadcast(group.loadings, 2 * patch), broadcast(group.loadings, 2 * patch + 1)
                sums = _accumulate(sums, group, patch * AREA + at, a, b)
            a, b = _least_squares(sums)
            store(group.basis, at, a)
            store(group.basis, AREA + at, b)


@inline
def _no_sums() -> tuple[Vector, ...]:
    return splat(0), splat(0), splat(0), splat(0), splat(0)


@inline
def _accumulate(sums: tuple[Vector, ...], group: _Group, at: int, a: Vector, b: Vector) -> tuple[Vector, ...]:
    """The normal equations of fitting the reliable entries with a and b."""
    aa, ab, bb, ay, by = sums
    kept, value = load(group.reliable, at), load(group.values, at)
    aa, ab, bb = fma(a * kept, a, aa), fma(a * kept, b, ab), fma(b * kept, b, bb)
    return aa, ab, bb, fma(a, value, ay), fma(b, value, by)


@inline
def _least_squares(sums: tuple[Vector, ...]) -> tuple[Vector, Vector]:
    aa, ab, bb, ay, by = sums
    aa, bb = fma(aa, splat(1 + RIDGE), splat(RIDGE)), fma(bb, splat(1 + RIDGE), splat(RIDGE))
    determinant = aa * bb - ab * ab
    return (bb * ay - ab * by) / determinant, (aa * by - ab * ay) / determinant
