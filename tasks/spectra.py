"""A group of patches as a matrix of spectra: a row for each frequency, a column for each patch.

With the patches side by side in the lanes, the transforms need no shuffles beyond the one transpose,
and a filter can treat each frequency on its own or skip it. Row `64 w + 8 v + u` holds the DCT
coefficient of vertical frequency v and horizontal frequency u, in Walsh function w of the frames.
Each is divided by the deviation of the noise in its frequency, so the filters see only white noise.
"""

from clearstack.tasks.distances import PATCH
from clearstack.tasks.grain import Grain
from clearstack.tasks.jit import Floats, Offsets, inline, routine, scratch
from clearstack.tasks.matching import Groups
from clearstack.tasks.matrices import product_block
from clearstack.tasks.transforms import dct, hadamard_runs
from clearstack.tasks.vector import (
    LANES,
    Block,
    load,
    load_block,
    scale_block,
    splat,
    store,
    store_block,
    transpose,
)

AREA = PATCH * PATCH


def blank_spectra(groups: Groups) -> Floats:
    return scratch(groups.depth * AREA, groups.corners.shape[1])


@inline
def load_row(plane: Floats, corners: Offsets, lane: int, down: int) -> Block:
    """The pixels of one row, `down` from the corners of eight patches, with a patch in each lane."""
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
    pixels: Block = transpose(rows)
    return pixels


@routine
def gather(plane: Floats, corners: Offsets, grain: Grain, spectra: Floats) -> None:
    """Fill `spectra` (frequency, patch) from the patches at `corners`."""
    _, height, width = plane.shape
    size = len(corners)
    for part in range(len(spectra) // AREA):
        for lane in range(0, size, LANES):
            start = part * AREA * size + lane
            for row in range(PATCH):
                pixels = load_row(plane, corners, lane, (part * height + row) * width)
                store_block(spectra, start + row * PATCH * size, size, dct(pixels))
            for column in range(PATCH):
                at = start + column * size
                block = dct(load_block(spectra, at, PATCH * size))
                store_block(spectra, at, PATCH * size, scale_block(block, grain.whitening, column, PATCH))
    hadamard_runs(spectra, AREA * size, len(spectra) * size, len(spectra) * size)
    weigh_frames(spectra, size, grain, -0.5)


@inline
def weigh_frames(spectra: Floats, size: int, grain: Grain, power: float) -> None:
    """By a power of the variances: what two frames share is strong in their sum, not in their difference."""
    if grain.correlation and len(spectra) == 2 * AREA:
        for part in range(2):
            gain = splat((1 + (1 - 2 * part) * grain.correlation) ** power)
            for at in range(part * AREA * size, (part + 1) * AREA * size, LANES):
                store(spectra, at, load(spectra, at) * gain)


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
