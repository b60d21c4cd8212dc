"""The variance of the noise in each frequency of a patch's DCT."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from clearstack.tasks.kernels.jit import Doubles, Floats
from clearstack.tasks.noise.model import FLAT, ChannelNoise, as_spectrum
from clearstack.tasks.noise.sampling import BAND, Patches
from clearstack.tasks.patches.distances import PATCH

_FEWEST = 40
_COARSEST = 1.5  # times the median of a spectrum
_COARSE = 5 / 64  # white noise has 1 / 64


def measure_spectrum(patches: Patches) -> Doubles | None:
    """The 64 variances in patches whose noise has one level, or None if it seems white."""
    if len(patches.values) < _FEWEST or patches.valid.mean() < 0.93:
        return None
    picture, noise = patches.powers()
    spectrum = _of_pairs(picture, noise) if patches.paired else _of_singles(picture)
    levels = [
        spectrum[band].mean() for band in ((BAND >= 2) & (BAND < 5), (BAND >= 5) & (BAND < 9), BAND >= 9)
    ]
    grid = spectrum.reshape(8, 8)
    levels += [grid[:2, 3:].mean(), grid[3:, :2].mean()]  # stripes along rows, or along columns
    return spectrum if max(levels) > (1.35 if patches.paired else 2.5) * min(levels) else None


def _of_pairs(picture: Floats, noise: Floats) -> Doubles:
    return _typical(noise[_flattest(picture[:, 1:], 0.3)])


def _of_singles(powers: Floats) -> Doubles:
    """The picture outweighs the noise in the lowest frequencies, so they are held to the next ones."""
    spectrum = of_flattest(powers, 0.05)
    most = 1.5 * spectrum[BAND == 2].mean()
    spectrum[BAND == 1] = np.minimum(spectrum[BAND == 1], most)
    spectrum[0] = spectrum[BAND == 1].mean()
    return spectrum


def of_flattest(powers: Floats, share: float) -> Doubles:
    """The variances in the flattest `share` of single patches. Half the frequencies choose for the rest."""
    spectrum = np.zeros(len(BAND))
    for parity in range(2):
        own = parity == BAND % 2
        spectrum[own] = _typical(powers[_flattest(powers[:, ~own & (BAND > 0)], share)][:, own])
    return spectrum


def halved(variances: ArrayLike) -> Doubles:
    """(64,): the spectrum of the means of 2x2 pixels. A frequency gets its half, and that one's alias."""
    logs, order = np.log(np.reshape(variances, (PATCH, PATCH)) + 1e-12), np.arange(PATCH)
    passed = np.cos(np.pi * order / (2 * PATCH) / 2) ** 2
    sources = [
        (np.array([np.interp(places, order, unit) for unit in np.eye(PATCH)]).T, gain)
        for places, gain in ((order / 2, passed), (PATCH - order / 2, 1 - passed))
    ]
    terms = [np.outer(a, b) * np.exp(down @ logs @ across.T) for down, a in sources for across, b in sources]
    return np.asarray(np.sum(terms, 0).ravel() / 4)


def coarse_share(variances: ArrayLike) -> float:
    """The share of the variance in the mean of a patch, or 0 where a patch sees enough of the noise."""
    share = float(np.ravel(variances)[0] / max(np.asarray(variances).sum(), 1e-30))
    return share if share > _COARSE else 0.0


def without_texture(noise: ChannelNoise) -> ChannelNoise:
    """Cap the coarse frequencies of a noise: they may be a picture's texture, or aliasing."""
    if noise.spectrum == FLAT:
        return noise
    capped = np.minimum(noise.spectrum, _COARSEST * np.median(noise.spectrum)) + 1e-9
    return replace(noise.louder(float(capped.mean()) ** 0.5), spectrum=as_spectrum(capped / capped.mean()))


def _flattest(powers: Floats, share: float) -> NDArray[np.intp]:
    return np.argsort(powers.sum(1), kind="stable")[: max(int(share * len(powers)), _FEWEST)]


def _typical(powers: Floats) -> Doubles:
    """The variance of each column, from the lower 90% of its squares: a mismatch lands in the rest."""
    lower = np.sort(powers, axis=0)[: round(0.9 * len(powers))]
    return np.asarray(lower.mean(0, dtype=np.float64) / 0.623)  # that mean, for a variance of 1
