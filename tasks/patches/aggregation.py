"""Aggregation: filtered patches go back where they came from, averaged under a Kaiser taper."""

from typing import NamedTuple

import numpy as np

from clearstack.tasks.kernels.jit import Floats, Offsets, inline, kernel, routine, scratch
from clearstack.tasks.kernels.transforms import hadamard, hadamard_runs, inverse_dct
from clearstack.tasks.kernels.vector import (
    LANES,
    Vector,
    blend,
    broadcast,
    fma,
    load,
    load_block,
    maximum,
    minimum,
    scale_block,
    splat,
    store,
    store_block,
    transpose,
    where_less,
)
from clearstack.tasks.patches.distances import PATCH
from clearstack.tasks.patches.grain import AREA, Grain, spectrum_at
from clearstack.tasks.patches.spectra import ROOT_HALF, prefetch_rows

KAISER = np.kaiser(PATCH, 2.0).astype(np.float32)
BYTES_PER_SAMPLE = 8
FURTHEST = 4.5  # standard deviations


class Canvas(NamedTuple):
    """The running sums of an estimate.

    A patch leaves its weight at its corner alone. Spreading all weights under the taper afterwards
    is one separable convolution, which halves the memory traffic of aggregation.
    """

    sums: Floats
    corner_weights: Floats
    taper: Floats


def blank_canvas(shape: tuple[int, ...], taper: Floats = KAISER) -> Canvas:
    return Canvas(scratch(*shape), scratch(int(np.prod(shape))), taper)


def average(canvas: Canvas, noisy: Floats, fallback: Floats, grain: Grain) -> Floats:
    """The weighted mean of the patches at each pixel, or `fallback` where none fell. Uses the canvas up.

    No pixel moves further than noise could have taken it. That keeps a lone spark, which spreads so
    thinly over a group's transform that the filters drop it.
    """
    width = canvas.sums.shape[2]
    reach = FURTHEST * grain.level * float(grain.factors.max())
    _average(canvas, noisy, fallback, reach, scratch(PATCH + width), scratch(width))
    return canvas.sums


@inline
def add_row(sums: Floats, at: int, row: Vector, weights: Vector) -> None:
    store(sums, at, fma(row, weights, load(sums, at)))


@routine
def aggregate(
    canvas: Canvas,
    corners: Offsets,
    grain: Grain,
    spectra: Floats,
    weight: float,
    mixed: bool,
    plane: Floats,
    coming: Offsets,
) -> None:
    """Undo `gather`, and add the patches to the canvas. The spectra are overwritten.

    Meanwhile the patches of a `plane` at the `coming` corners are fetched.
    """
    sums, size, depth = canvas.sums, len(corners), len(spectra) // AREA
    _, height, width = sums.shape
    across = load(canvas.taper, 0) * splat(weight / LANES if mixed else weight)
    if mixed:
        hadamard_runs(spectra, LANES, size, len(spectra) * size)
    gain, table = splat(ROOT_HALF), spectrum_at(grain, sums, corners[0], depth)
    for lane in range(0, size, LANES):
        for layer in range(depth):
            for column in range(PATCH):
                prefetch_rows(plane, coming, lane, (layer * height + column) * width)
                at = (layer * AREA + column) * size + lane
                block = load_block(spectra, at, PATCH * size)
                block = scale_block(block, grain.colouring, table + layer * AREA + column, PATCH)
                store_block(spectra, at, PATCH * size, inverse_dct(block))
        for frame in range(depth):
            second = splat(0) - gain if frame else gain
            for row in range(PATCH):
                at = row * PATCH * size + lane
                block = load_block(spectra, at, size)
                if depth == 2:
                    block = blend(block, gain, load_block(spectra, at + AREA * size, size), second)
                rows = transpose(inverse_dct(block))
                rows = hadamard(rows) if mixed else rows
                weights, down = across * broadcast(canvas.taper, row), (frame * height + row) * width
                for patch in range(LANES):
                    add_row(sums, corners[lane + patch] + down, rows[patch], weights)
            for patch in range(LANES):
                canvas.corner_weights[np.uintp(corners[lane + patch] + frame * height * width)] += weight


def flat_canvas(shape: tuple[int, ...], side: int) -> Canvas:
    """For patches of up to 8x8, with no taper."""
    return blank_canvas(shape, (np.arange(PATCH) < side).astype(np.float32))


@kernel
def add_patches(canvas: Canvas, corners: Offsets, patches: Floats, weights: Floats) -> None:
    """`patches` (n, y, x) of pixels, already under the taper of the canvas."""
    sums, side, width = canvas.sums.flat, patches.shape[1], canvas.sums.shape[2]
    for index in range(len(corners)):
        canvas.corner_weights[corners[index]] += weights[index]
        for y in range(side):
            for x in range(side):
                sums[np.uintp(corners[index] + y * width + x)] += weights[index] * patches[index, y, x]


def take_patches(plane: Floats, corners: Offsets, side: int) -> Floats:
    """A row of pixels for each corner."""
    out = np.empty((*corners.shape, side * side), np.float32)
    _take_patches(plane.reshape(-1), plane.shape[2], corners.reshape(-1), out.reshape(-1, side, side))
    return out


@kernel
def _take_patches(pixels: Floats, width: int, corners: Offsets, out: Floats) -> None:
    for index in range(len(corners)):
        for y in range(out.shape[1]):
            for x in range(out.shape[2]):
                out[index, y, x] = pixels[np.uintp(corners[index] + y * width + x)]


@kernel
def _average(
    canvas: Canvas, noisy: Floats, fallback: Floats, reach: float, line: Floats, means: Floats
) -> None:
    sums, weights, taper = canvas
    length, height, width = sums.shape
    # No corner lies in the last 7 rows or columns, so nothing spreads into the next row or frame.
    for start in range(0, length * height * width, width):
        for step in range(0, width, LANES):
            x, weight = min(step, width - LANES), splat(0)
            for up in range(min(PATCH, start // width + 1)):
                weight = fma(load(weights, start - up * width + x), broadcast(taper, up), weight)
            store(line, PATCH + x, weight)
        for step in range(0, width, LANES):
            x, weight = min(step, width - LANES), splat(0)
            for back in range(PATCH):
                weight = fma(load(line, PATCH + x - back), broadcast(taper, back), weight)
            seen = load(noisy, start + x)
            mean = minimum(maximum(load(sums, start + x) / weight, seen - splat(reach)), seen + splat(reach))
            store(means, x, where_less(splat(0), weight, mean, load(fallback, start + x)))
        for step in range(0, width, LANES):
            x = min(step, width - LANES)
            store(sums, start + x, load(means, x))
