"""A group of patches as a matrix of spectra: a row for each frequency, a column for each patch.

With the patches side by side in the lanes, the transforms need no shuffles beyond the one transpose,
and a filter can treat each frequency on its own or skip it. Row `64 w + 8 v + u` holds the DCT
coefficient of vertical frequency v and horizontal frequency u, in Walsh function w of the frames.
Each is divided by the deviation of the noise in its frequency, so the filters see only white noise.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from clearstack.tasks.distances import PATCH
from clearstack.tasks.jit import Floats, Offsets, inline, routine, scratch
from clearstack.tasks.matching import Groups
from clearstack.tasks.matrices import product_block
from clearstack.tasks.transforms import dct, hadamard_runs
from clearstack.tasks.vector import LANES, load, load_block, scale_block, store_block, transpose

AREA = PATCH * PATCH
_FAINTEST = 1e-3  # of the mean variance; a codec leaves no noise at all in some frequencies


class Grain(NamedTuple):
    """The deviation of the noise in each DCT frequency, its reciprocal, and the deviation in a pixel."""

    colouring: Floats
    whitening: Floats
    level: float
    factors: Floats  # on all of these, for each 8x8 block of each two frames; the last holds beyond

    def louder(self, factor: float) -> "Grain":
        gain = np.float32(factor)
        return Grain(self.colouring * gain, self.whitening / gain, self.level * float(factor), self.factors)


def grain_of(variances: ArrayLike) -> Grain:
    mean = float(np.mean(np.asarray(variances)))
    deviations = np.sqrt(np.maximum(variances, _FAINTEST * mean), dtype=np.float32).ravel()
    return Grain(deviations, np.reciprocal(deviations), mean**0.5, np.ones((1, 1, 1), np.float32))


WHITE = grain_of(np.ones(AREA))


@inline
def local_variance(grain: Grain, plane: Floats, corner: int) -> float:
    """Of the whitened noise in the patch at a flat offset."""
    _, height, width = plane.shape
    length, rows, columns = grain.factors.shape
    t, y, x = corner // (height * width), corner // width % height + PATCH // 2, corner % width + PATCH // 2
    return float(
        grain.factors[min(t // 2, length - 1), min(y // PATCH, rows - 1), min(x // PATCH, columns - 1)] ** 2
    )


def blank_spectra(groups: Groups) -> Floats:
    return scratch(groups.depth * AREA, groups.corners.shape[1])


@routine
def gather(plane: Floats, corners: Offsets, grain: Grain, spectra: Floats) -> None:
    """Fill `spectra` (frequency, patch) from the patches at `corners`."""
    _, height, width = plane.shape
    size = len(corners)
    for part in range(len(spectra) // AREA):
        for lane in range(0, size, LANES):
            start = part * AREA * size + lane
            for row in range(PATCH):
                down = (part * height + row) * width
                rows = (
                    load(plane, corners[lane] + down),
                    load(plane, corners[lane + 1] + down),
                    load(plane, corners[lane + 2] + down),
                    load(plane, corners[lane + 3] + down),
                    load(plane, corners[lane + 4] + down),
                    load(plane, corners[lane + 5] + down),
                    load(plane, corners[lane + 6] + down),
                    load(plane, corners[lane + 7] + down),
                )
                store_block(spectra, start + row * PATCH * size, size, dct(transpose(rows)))
            for column in range(PATCH):
                at = start + column * size
                block = dct(load_block(spectra, at, PATCH * size))
                store_block(spectra, at, PATCH * size, scale_block(block, grain.whitening, column, PATCH))
    hadamard_runs(spectra, AREA * size, len(spectra) * size, len(spectra) * size)


@routine
def rotate(spectra: Floats, size: int, matrix: Floats) -> None:
    """Into another orthonormal basis, in place: each patch's coefficients C become M' C M."""
    for start in range(0, len(spectra) * size, AREA * size):
        for along, between in ((size, PATCH * size), (PATCH * size, size)):
            for line in range(start, start + PATCH * between, between):
                for at in range(line, line + size, LANES):
                    store_block(
                        spectra, at, along, product_block(matrix, 0, PATCH, spectra, at, along, PATCH)
                    )
