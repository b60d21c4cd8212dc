"""The guide for matching in coloured noise."""

import numpy as np

from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.patches.blocks import block_spectra, from_block_spectra
from clearstack.tasks.patches.distances import PATCH
from clearstack.tasks.patches.grain import CELL, Grain

_FAINTEST_LIFTED = 0.1  # of the mean variance: what is fainter holds no picture either
_TAPS = [2, 1, 0, 1, 2]


def whitened(frames: Floats, grain: Grain) -> Floats:
    """Filter frames (t, y, x) so that their noise is nearly white. Coarse noise would match as picture."""
    if grain.white:
        return frames
    return _by_blocks(frames, grain) if grain.turns else _by_filter(frames, grain)


def _by_filter(frames: Floats, grain: Grain) -> Floats:
    import cv2

    deviations = grain.deviations.reshape(PATCH, PATCH)
    responses = np.cos(np.outer(np.arange(PATCH) * np.pi / PATCH, np.arange(3))) * [1, 2, 2]
    fit = np.linalg.pinv(responses)
    quarter = fit @ (1 / np.maximum(deviations, _FAINTEST_LIFTED**0.5 * grain.level)) @ fit.T
    quarter *= grain.level / np.sqrt(np.mean(np.square(responses @ quarter @ responses.T * deviations)))
    out = np.empty_like(frames)
    for frame, target in zip(frames, out, strict=True):
        cv2.filter2D(frame, -1, quarter[np.ix_(_TAPS, _TAPS)], target)
    return out


def _by_blocks(frames: Floats, grain: Grain) -> Floats:
    """Each block by the spectrum of its cell. Two grids, half a block apart, hide each other's edges."""
    deviations = np.maximum(grain.colouring[..., 0, :], _FAINTEST_LIFTED**0.5 * grain.level)
    gains = grain.level / deviations
    gains[..., 0] = gains.mean(-1)
    gains *= grain.level / np.sqrt(np.square(gains * grain.colouring[..., 0, :]).mean(-1, keepdims=True))
    gains[..., 0] = gains[..., 0].mean()  # one gain for all means, or the brightness would step between cells
    (_, height, width), out = frames.shape, np.zeros_like(frames)
    for shift in (0, PATCH // 2):
        margins = [(shift, -(side + shift) % PATCH) for side in (height, width)]
        own = gains
        for axis, side in ((1, height), (2, width)):
            centres = np.arange(0, side + shift, PATCH) - shift + PATCH // 2
            own = own.take(centres // CELL[axis], axis, mode="clip")
        for t, frame in enumerate(frames):
            spectra = (
                block_spectra(np.pad(frame, margins, "symmetric")) * own[min(t // CELL[0], len(own) - 1)]
            )
            out[t] += from_block_spectra(spectra)[shift : shift + height, shift : shift + width] / 2
    return out
