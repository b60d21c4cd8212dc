"""Where a measured noise model would mislead an inverse problem."""

from dataclasses import replace

import numpy as np

from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.kernels.transforms import DCT
from clearstack.tasks.noise.model import ChannelNoise
from clearstack.tasks.noise.spectrum import without_texture
from clearstack.tasks.patches.blocks import blocks_of
from clearstack.tasks.patches.distances import PATCH
from clearstack.tasks.pixels.holes import fill

_RAREST_IMPULSES = 0.03
_STOPPED = 1e-3  # of the power
_ALLOWED = 1.5  # times the measured noise, in the band that is stopped
_GATHERED = 12  # what is not allowed gathers at the edges, and goes on where it cannot be seen


def of_one_picture(noise: ChannelNoise, frame: Floats) -> ChannelNoise:
    """Dense detail, such as text, leaves no flat patch to measure on. But a blur has left no detail in the
    finest frequencies, so these bound the noise. A JPEG has dropped them on its grid, and added coarse noise.
    """
    on_grid, off_grid = _finest(frame), _finest(frame[PATCH // 2 :, PATCH // 2 :])
    compressed = on_grid < 0.85 * off_grid
    believed = noise if compressed else without_texture(noise)
    if not off_grid or noise.impulses.share:
        return believed
    added = min(3 * off_grid, float(np.nanmax(frame) - np.nanmin(frame)) / 100) * compressed
    if believed.sigma > 1.3 * off_grid + added:
        return ChannelNoise(off_grid + added)
    return believed


def _finest(frame: Floats) -> float:
    """The typical size of the upper frequencies of its 8x8 blocks, where they are not blank."""
    blocks = blocks_of(frame)
    sizes = np.abs(DCT[PATCH // 2 :] @ blocks[np.ptp(blocks, (2, 3)) > 0] @ DCT[PATCH // 2 :].T)
    return float(np.median(sizes) / 0.6745) if len(sizes) >= 8 else 0.0


def without_details(noise: ChannelNoise) -> ChannelNoise:
    """In a picture that is to be enlarged, a pixel unlike its neighbours is most often no impulse."""
    rare = noise.impulses.random < _RAREST_IMPULSES
    return replace(noise, impulses=replace(noise.impulses, random=0.0)) if rare else noise


def with_misfit(noise: ChannelNoise, frame: Floats, psf: Floats) -> ChannelNoise:
    """What cannot have come through the PSF is noise too: a codec's, or the error of a guessed PSF.

    Flat patches, on which noise is measured, do not show it, and undoing the blur would make it ring.
    """
    if noise.impulses.share or (missing := np.isnan(frame)).all():
        return noise
    frame = fill(frame[None].copy(), missing[None])[0]
    taper = np.outer(*(np.hanning(side + 2)[1:-1] for side in frame.shape))
    power = np.abs(np.fft.rfft2((frame - frame.mean()) * taper)) ** 2 / np.vdot(taper, taper)
    stopped = np.abs(np.fft.rfft2(psf, frame.shape)) ** 2 < _STOPPED
    if stopped.sum() < 200:
        return noise
    expected = np.average(noise.sigma_at(frame) ** 2, weights=taper**2) * np.median(noise.spectrum)
    sigma = float(max(_GATHERED * (power[stopped].mean() - _ALLOWED * expected), 0)) ** 0.5
    return ChannelNoise(sigma) if sigma > noise.sigma else noise
