"""Light that comes in few photons. Its noise is skewed, and where it is dim most pixels hold none."""

import numpy as np

from clearstack.tasks.noise.model import ChannelNoise
from clearstack.tasks.noise.sampling import BAND, Patches

_EMPTY = 0.62  # the share of a patch's pixels with no photon, from which it is sparse; clipping leaves half
_SPARSE = 0.1  # the least share of such patches, among those with any light
_FEWEST, _ENOUGH = 60, 1000  # patches
_UNRELATED = 0.6  # photons have as much power in fine detail as in coarse, and in change as in what stays
_DIMMEST = 0.01  # photons a pixel: the least that a place is taken to get
_SLIGHT = 0.45  # the skew of five photons


def sparse_counts(patches: Patches) -> ChannelNoise | None:
    """Poisson noise, if lone events are strewn over a floor. Areas at that floor are then no padding."""
    floor, top = float(patches.values.min()), float(patches.values.max())
    empty = np.mean(patches.values == floor, (1, 2, 3))
    sparse = patches.take((empty > _EMPTY) & (empty < 1) & patches.valid.all((1, 2, 3)))
    if len(sparse.values) < max(_FEWEST, _SPARSE * np.count_nonzero(empty < 1)):
        return None
    picture, noise = (powers.mean(0) for powers in sparse.powers())
    if noise[BAND >= 7].mean() < _UNRELATED * picture[(BAND > 1) & (BAND < 5)].mean():
        return None
    photon = float(noise[BAND >= 4].mean() / (sparse.values.mean() - floor))
    typical = max(float(patches.values.mean()) - floor, _DIMMEST * photon)
    sigmas = (_DIMMEST**0.5 * photon, (photon * (top - floor + _DIMMEST * photon)) ** 0.5)
    return ChannelNoise((photon * typical) ** 0.5, (floor, top), sigmas, skew=max(photon / typical, 1) ** 0.5)


def measure_skew(patches: Patches, noise: ChannelNoise) -> float:
    """The third standardized moment of the noise, or 0 where it is slight."""
    if len(patches.values) < _FEWEST or patches.valid.mean() < 0.99:
        return 0.0
    patches = patches.take(np.arange(0, len(patches.values), 1 + len(patches.values) // _ENOUGH))
    if patches.paired:  # bright detail is skewed too, so the noise must outweigh it
        picture, change = (powers[:, 1:].sum(1) for powers in patches.powers())
        if np.mean(change > 0.5 * picture) < 0.5:
            return 0.0
    elif not noise.intensities or noise.sigmas[-1] < noise.sigmas[0]:
        return 0.0
    if noise.clipped_below is not None:  # clipping skews noise too, but only in the dark
        means = patches.values.mean((1, 2, 3))
        patches = patches.take(means >= np.median(means))
    first, last = patches.values[:, 0], patches.values[:, -1]
    first, last = (own - own.mean((1, 2), keepdims=True) for own in (first, last))
    # What two frames share cancels in their difference, and this product of it keeps the third moment.
    cubes, squares = (first - last) ** 2 * (first + last) / 2, (first - last) ** 2 / 2
    cubes, squares = (cubes, squares) if patches.paired else (first**3, first**2)
    skew = float(np.median(cubes.mean((1, 2)) / (squares.mean((1, 2)) ** 1.5 + 1e-20)))
    return skew if skew > _SLIGHT else 0.0
