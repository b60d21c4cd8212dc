"""Collaborative hard thresholding of eight patches of 4x4, which keep an edge sharper than those of 8x8.

The transform is a DCT of each patch, then Haar across the patches. The noise is taken as white.
"""

from clearstack.tasks.kernels.jit import Floats, inline, kernel, scratch
from clearstack.tasks.kernels.transforms import (
    Quad,
    haar_lanes,
    inverse_haar_lanes,
    inverse_small_dct,
    small_dct,
)
from clearstack.tasks.kernels.vector import (
    LANES,
    first,
    load,
    ramp,
    splat,
    store,
    total,
    transpose,
    where_less,
)
from clearstack.tasks.patches.aggregation import Canvas, add_row, average, flat_canvas
from clearstack.tasks.patches.distances import SMALL_PATCH as SIDE
from clearstack.tasks.patches.grain import Grain, local_variance
from clearstack.tasks.patches.matching import Groups
from clearstack.tasks.patches.spectra import load_rows

_ROW = SIDE * LANES


def threshold_small(noisy: Floats, pilot: Floats, groups: Groups, grain: Grain, *, level: float) -> Floats:
    canvas = flat_canvas(noisy.shape, SIDE)
    _threshold_small(noisy, groups, grain, level * grain.level, canvas, scratch(SIDE * _ROW))
    return average(canvas, noisy, pilot, grain)


@inline
def _load_quad(array: Floats, at: int, stride: int) -> Quad:
    a, b = load(array, at), load(array, at + stride)
    return a, b, load(array, at + 2 * stride), load(array, at + 3 * stride)


@inline
def _store_quad(array: Floats, at: int, stride: int, quad: Quad) -> None:
    for place in range(SIDE):
        store(array, at + place * stride, quad[place])


@kernel
def _threshold_small(
    noisy: Floats, groups: Groups, grain: Grain, level: float, canvas: Canvas, spectra: Floats
) -> None:
    width, zero, one = noisy.shape[2], splat(0), splat(1)
    for index in range(len(groups.sizes)):
        corners = groups.corners[index]
        for row in range(SIDE):
            pixels = transpose(load_rows(noisy, corners, 0, row * width))
            _store_quad(spectra, row * _ROW, LANES, small_dct(pixels[0], pixels[1], pixels[2], pixels[3]))
        square = splat(level * level * local_variance(grain, noisy, corners[0]))
        kept, limit = zero, where_less(ramp(), one, splat(-1), square)
        for column in range(0, _ROW, LANES):
            coefficients = small_dct(*_load_quad(spectra, column, _ROW))
            for row in range(SIDE):
                value = haar_lanes(coefficients[row])
                gain = where_less(limit, value * value, one, zero)
                store(spectra, column + row * _ROW, inverse_haar_lanes(value * gain))
                kept, limit = kept + gain, square
            _store_quad(spectra, column, _ROW, inverse_small_dct(*_load_quad(spectra, column, _ROW)))
        weight = one / total(kept)
        for row in range(SIDE):
            a, b, c, d = inverse_small_dct(*_load_quad(spectra, row * _ROW, LANES))
            rows = transpose((a, b, c, d, zero, zero, zero, zero))
            for patch in range(LANES):
                add_row(canvas.sums, corners[patch] + row * width, rows[patch], weight)
        for patch in range(LANES):
            canvas.corner_weights[corners[patch]] += first(weight)
