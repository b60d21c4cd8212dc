"""A frame as a grid of 8x8 blocks, and their DCTs."""

import numpy as np

from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.kernels.transforms import DCT
from clearstack.tasks.patches.distances import PATCH

_DCT_OF_BLOCK = np.kron(DCT, DCT).astype(np.float32)


def blocks_of(frame: Floats) -> Floats:
    """The whole 8x8 blocks of a frame, as (row, column, y, x)."""
    rows, columns = frame.shape[0] // PATCH, frame.shape[1] // PATCH
    return frame[: rows * PATCH, : columns * PATCH].reshape(rows, PATCH, columns, PATCH).swapaxes(1, 2)


def block_spectra(frame: Floats) -> Floats:
    """The DCT of each whole block of a frame, as (row, column, frequency)."""
    blocks = blocks_of(frame)
    return np.asarray(blocks.reshape(-1, PATCH**2) @ _DCT_OF_BLOCK.T).reshape(*blocks.shape[:2], PATCH**2)


def from_block_spectra(spectra: Floats) -> Floats:
    rows, columns, _ = spectra.shape
    blocks = np.asarray(spectra.reshape(-1, PATCH**2) @ _DCT_OF_BLOCK).reshape(rows, columns, PATCH, PATCH)
    return blocks.swapaxes(1, 2).reshape(rows * PATCH, columns * PATCH)
