"""A group of patches as a matrix of spectra: a row for each frequency, a column for each patch.

With the patches side by side in the lanes, the transforms need no shuffles beyond the one transpose,
and a filter can treat each frequency on its own or skip it. Row `64 w + 8 v + u` holds the DCT
coefficient of vertical frequency v and horizontal frequency u, in Walsh function w of the frames.
Each is divided by the deviation of the noise in its frequency, so the filters see only white noise.
"""

from clearstack.tasks.kernels.jit import Floats, Offsets, inline, routine, scratch
from clearstack.tasks.kernels.matrices import product_block
from clearstack.tasks.kernels.transforms import dct, hadamard, hadamard_runs
from clearstack.tasks.kernels.vector import (
    LANES,
    Block,
    blend,
    load,
    load_block,
    prefetch,
    scale_block,
    splat,
    store_block,
    transpose,
)
from clearstack.tasks.patches.distances import PATCH
from clearstack.tasks.patches.grain import AREA, Grain, spectrum_at
from clearstack.tasks.patches.matching import Groups

ROOT_HALF = 0.5**0.5


def blank_spectra(groups: Groups) -> Floats:
    return scratch(groups.depth * AREA, groups.corners.shape[1])


@inline
def load_rows(plane: Floats, corners: Offsets, lane: int, down: int) -> Block:
    """One row of each of eight patches, so far `down` from their corners."""
    return (
        load(plane, corners[lane] + down),
        load(plane, corners[lane + 1] + down),
        load(plane, corners[lane + 2] + down),
        load(plane, corners[lane + 3] + down),
        load(plane, corners[lane + 4] + down),
        load(plane, corners[lane + 5] + down),
        load(plane, corners[lane + 6] + down),
        load(plane, corners[lane + 7] + down),
    )


@inline
def prefetch_rows(plane: Floats, corners: Offsets, lane: int, down: int) -> None:
    for patch in range(LANES):
        prefetch(plane, corners[lane + patch] + down)
        prefetch(plane, corners[lane + patch] + down + PATCH - 1)


@routine
def gather(
    plane: Floats, corners: Offsets, grain: Grain, spectra: Floats, mixed: bool, later: Floats
) -> None:
    """Fill `spectra` (frequency, patch) from the patches at `corners`, or if `mixed` their Walsh functions.

    Those are taken of the pixels, before the transpose, where they cost no shuffle. Their noise has 8 times
    the variance. Waiting for memory would take as long as the transform, so the same patches of the plane
    that is needed `later` are fetched meanwhile.
    """
    _, height, width = plane.shape
    size, depth = len(corners), len(spectra) // AREA
    gain, table = splat(ROOT_HALF), spectrum_at(grain, plane, corners[0], depth)
    for layer in range(depth):
        second = splat(0) - gain if layer else gain
        for lane in range(0, size, LANES):
            start = layer * AREA * size + lane
            for row in range(PATCH):
                rows = load_rows(plane, corners, lane, row * width)
                if depth == 2:
                    rows = blend(rows, gain, load_rows(plane, corners, lane, (height + row) * width), second)
                block = dct(transpose(hadamard(rows) if mixed else rows))
                store_block(spectra, start + row * PATCH * size, size, block)
            for column in range(PATCH):
                prefetch_rows(later, corners, lane, (layer * height + column) * width)
                at = start + column * size
                block = dct(load_block(spectra, at, PATCH * size))
                block = scale_block(block, grain.whitening, table + layer * AREA + column, PATCH)
                store_block(spectra, at, PATCH * size, block)
    if mixed:
        hadamard_runs(spectra, LANES, size, len(spectra) * size)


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
