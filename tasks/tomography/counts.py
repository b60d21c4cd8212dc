"""From a detector's counts to line integrals: flats and darks, the logarithm, dead pixels and zingers."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from clearstack.tasks.kernels.jit import Flags, Floats, kernel
from clearstack.tasks.pixels.holes import bridge, fill
from clearstack.tasks.tomography.noise import finest_noise, noise_level, some_rows

_DIMMEST = 0.01  # of the beam's usual level: a pixel that gains less from it is dead, or in a slit's shadow
_SHUT = 0.25  # of the usual light: an exposure with less had no beam
_OPAQUE = 100.0  # as a line integral
_SHADOW = 0.03  # likewise, for the columns behind a slit
_ZINGER = 5, 0.03  # it stands out by so many deviations of the noise, and by this part of its counts


def typical_exposure(exposures: Iterable[NDArray[Any]], *, lit: bool = False) -> Floats:
    """The mean of flats or darks, one at a time. Each pixel's extremes are left out, for zingers.

    If they should be `lit`, so are those that were taken while the shutter was shut.
    """
    count, brightest = 0, -np.inf
    for exposure in exposures:
        level = float(np.nan_to_num(exposure[::3, ::3]).mean()) if lit else 0.0
        if level < _SHUT * brightest:
            continue
        if not count or brightest < _SHUT * level:
            count, total, highest, lowest = 0, np.zeros(exposure.shape), exposure, exposure
        count, brightest = count + 1, max(brightest, level)
        total, highest, lowest = total + exposure, np.maximum(highest, exposure), np.minimum(lowest, exposure)
    with np.errstate(invalid="ignore"):
        mean = (total - highest - lowest) / (count - 2) if count > 2 else total / count
    return np.asarray(mean, np.float32)


def live_beam(flat: Floats, dark: Floats) -> Floats:
    """The counts of the open beam, with NaN for the pixels that do not answer to it."""
    beam = np.nan_to_num(flat - dark, posinf=0, neginf=0)
    return np.where(beam > max(_DIMMEST * np.quantile(beam, 0.9), 0), beam, np.float32(np.nan))


def beam_from_air(counts: Floats) -> Floats:
    """For a sinogram with no flats: the counts of its brightest run of columns, and NaN behind slits."""
    some = np.nan_to_num(some_rows(counts))
    level = ndimage.median_filter(np.median(some, 0), some.shape[1] // 32 * 2 + 1).max()
    lit = np.quantile(some, 0.9, axis=0) > _SHADOW * level
    inside = np.logical_or.accumulate(lit) & np.logical_or.accumulate(lit[::-1])[::-1]
    clear = ndimage.minimum_filter1d(inside, 7, mode="nearest")  # of the half shadow
    return np.where(clear, level, np.nan).astype(np.float32)


class Absorbed(NamedTuple):
    """A sinogram's line integrals (angle, column), and what was mended in it."""

    values: Floats
    dead: int  # samples
    zingers: int
    blank: Flags  # the projections that had no beam


def line_integrals(counts: Floats, beam: Floats) -> Floats:
    """From counts less the dark (..., column). NaN where there are none, or the pixel is dead."""
    with np.errstate(divide="ignore", invalid="ignore"):
        values = np.log(beam / counts)
    values[np.isinf(values)] = np.nan
    return np.asarray(values)


def mended(values: Floats) -> Absorbed:
    """Bridge the NaNs and the zingers in a sinogram of line integrals, in place."""
    blank = _without_beam(values)
    values[blank] = np.nan
    dead = np.isnan(values)
    if dead.any():
        fill(bridge(values, dead)[None])  # a projection that is wholly blank takes after those around it
    zingers = np.zeros(values.shape, bool)
    if min(values.shape) > 4:
        variances = np.exp(cv2.blur(values, (5, 5)))  # of photon noise, over that of air
        _find_zingers(values, variances, _ZINGER[0] * finest_noise(values, variances), _ZINGER[1], zingers)
    return Absorbed(bridge(values, zingers), int(dead[~blank].sum()), int(zingers.sum()), blank)


def _without_beam(values: Floats) -> Flags:
    """The projections whose brightest rays are far darker than is usual."""
    some = np.nan_to_num(values[:, :: -(-values.shape[1] // 256)], nan=_OPAQUE)
    brightest = np.quantile(some, 0.05, axis=1)
    return np.asarray(brightest > np.median(brightest) - 2 * np.log(_SHUT))


@kernel
def _find_zingers(values: Floats, variances: Floats, noise: float, least: float, zingers: Flags) -> None:
    """A stray photon brightens a few pixels of one projection. A pore is also in the next, if not as near."""
    count, columns = values.shape
    for row in range(count):
        before, after = row - 1 if row else 1, row + 1 if row + 1 < count else row - 1
        for x in range(columns):
            bound = values[row, x] + max(noise * np.sqrt(variances[row, x]), least)
            if bound >= min(values[before, x], values[after, x]):
                continue
            low, high = np.float32(np.inf), np.float32(-np.inf)
            for near in range(max(x - 2, 0), min(x + 3, columns)):
                low = min(low, values[before, near], values[after, near])
                high = max(high, values[before, near], values[after, near])
            beside = max(values[row, max(x - 3, 0)], values[row, min(x + 3, columns - 1)])
            zingers[row, x] = bound < min(low, beside) and 2 * (low - values[row, x]) > high - low


def photon_noise(values: Floats, beam: Floats) -> tuple[float, Floats]:
    """The deviation of a typical ray through the sample, and each ray's variance over that one's."""
    smooth = np.asarray(cv2.blur(values, (5, 5)), np.float32)
    known = ~np.isnan(beam)
    variances = np.exp(smooth) / np.where(known, beam, beam[known].mean() if known.any() else 1).clip(1e-30)
    variances /= np.average(some_rows(variances), weights=some_rows(smooth).clip(0) + 1e-6)
    return noise_level(values, variances), variances
