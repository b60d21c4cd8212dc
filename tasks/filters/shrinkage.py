"""Collaborative hard thresholding and Wiener filtering, in the transform of a whole group.

The transform is a DCT of each patch, then Walsh-Hadamard across the patches, of which a power of 2
are used. The mean of a group is never shrunk, so the result does not depend on where zero is.
After Danielyan, "Block-based Collaborative 3-D Transform Domain Modeling in Inverse Imaging".
"""

import numpy as np

from clearstack.tasks.kernels.jit import Floats, inline, kernel
from clearstack.tasks.kernels.transforms import DCT, HAAR
from clearstack.tasks.kernels.vector import LANES, first, fma, load, ramp, splat, store, total, where_less
from clearstack.tasks.patches.aggregation import Canvas, aggregate, average, blank_canvas
from clearstack.tasks.patches.grain import Grain, group_variance
from clearstack.tasks.patches.matching import Groups
from clearstack.tasks.patches.spectra import blank_spectra, gather, rotate

_TO_HAAR = np.ascontiguousarray([DCT @ HAAR.T, HAAR @ DCT.T], np.float32)  # and back


def threshold(
    noisy: Floats,
    pilot: Floats,
    groups: Groups,
    grain: Grain,
    *,
    level: float,
    dc: float = 1.0,
    haar: bool = False,
) -> Floats:
    """Drop the coefficients under `level`, or `dc` times that in the plane of the group's mean patch.

    The pilot only fills what no group covers.
    Haar wavelets in place of the DCT do not ring at edges, and leave errors that a later pass does not share.
    They serve for white noise only.
    """
    canvas, turns = blank_canvas(noisy.shape), _TO_HAAR[: 2 * (haar and grain.white)]
    _threshold(noisy, groups, grain, level * dc, level, turns, canvas, blank_spectra(groups))
    return average(canvas, noisy, pilot, grain)


def wiener(noisy: Floats, pilot: Floats, groups: Groups, grain: Grain, *, variance: float) -> Floats:
    """Scale each coefficient by p^2 / (p^2 + variance), where p is the pilot's."""
    canvas = blank_canvas(noisy.shape)
    _wiener(noisy, pilot, groups, grain, variance, canvas, blank_spectra(groups), blank_spectra(groups))
    return average(canvas, noisy, pilot, grain)


@inline
def _power_of_two(most: int) -> int:
    size = LANES
    while 2 * size <= most:
        size *= 2
    return size


@kernel
def _threshold(
    noisy: Floats,
    groups: Groups,
    grain: Grain,
    dc: float,
    ac: float,
    turns: Floats,
    canvas: Canvas,
    spectra: Floats,
) -> None:
    zero, one = splat(0), splat(1)
    for index in range(len(groups.sizes)):
        size = _power_of_two(groups.sizes[index])
        corners, end = groups.corners[index, :size], size * len(spectra)
        gather(noisy, corners, grain, spectra, True, canvas.sums)
        if len(turns):
            rotate(spectra, size, turns[0])
        local = LANES * group_variance(grain, noisy, corners, groups.depth)
        rest = splat(ac * ac * local)
        leading = where_less(ramp(), one, splat(dc * dc * local), rest)
        kept, limit = zero, where_less(ramp(), one, splat(-1), rest)
        for at in range(0, end, LANES):
            value = load(spectra, at)
            gain = where_less(limit, value * value, one, zero)
            store(spectra, at, value * gain)
            kept, limit = kept + gain, rest if (at + LANES) & (size - 1) else leading
        if len(turns):
            rotate(spectra, size, turns[1])
        coming = groups.corners[min(index + 1, len(groups.sizes) - 1)]
        aggregate(canvas, corners, grain, spectra, 1 / first(total(kept)), True, noisy, coming)


@kernel
def _wiener(
    noisy: Floats,
    pilot: Floats,
    groups: Groups,
    grain: Grain,
    variance: float,
    canvas: Canvas,
    spectra: Floats,
    model: Floats,
) -> None:
    zero = splat(0)
    for index in range(len(groups.sizes)):
        size = _power_of_two(groups.sizes[index])
        corners, end = groups.corners[index, :size], size * len(spectra)
        gather(noisy, corners, grain, spectra, True, pilot)
        gather(pilot, corners, grain, model, True, canvas.sums)
        noise = splat(LANES * variance * group_variance(grain, noisy, corners, groups.depth))
        kept, floor = zero, where_less(ramp(), splat(1), splat(1e12), zero)
        for at in range(0, end, LANES):
            expected = load(model, at)
            power = fma(expected, expected, floor)
            gain = power / (power + noise)
            store(spectra, at, load(spectra, at) * gain)
            kept, floor = fma(gain, gain, kept), zero
        coming = groups.corners[min(index + 1, len(groups.sizes) - 1)]
        aggregate(canvas, corners, grain, spectra, 1 / first(total(kept)), True, noisy, coming)
