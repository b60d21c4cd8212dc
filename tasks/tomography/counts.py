"""From a detector's counts to line integrals: flats and darks, the logarithm, dead pixels and zingers."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from clearstack.tasks.kernels.jit import Flags, Floats, kernel
from clearstack.tasks.pixels.holes import bridge, fill
from clearstack.tasks.tomography.projections import noise_level, ramp_filtered

_DIMMEST = 0.01  # of the beam's usual level: a pixel that gains less from it is dead, or in a slit's shadow
_ZINGER = 5, 0.03  # it stands out by so many deviations of the noise, and by this part of its counts
_WEIGHTS = 1 / 16, 4  # the least and the most for a ray, where a typical one has 1
_MOST_MEASURED = 192  # projections, for a noise level


def typical_exposure(exposures: Iterable[NDArray[Any]]) -> Floats:
    """The mean of flats or darks, one at a time. Each pixel's highest and lowest are left out, for zingers."""
    total, count = np.zeros(()), 0
    highest, lowest = np.float32(-np.inf), np.float32(np.inf)
    for count, exposure in enumerate(exposures, 1):  # noqa: B007
        total, highest, lowest = total + exposure, np.maximum(highest, exposure), np.minimum(lowest, exposure)
    with np.errstate(invalid="ignore"):
        return np.asarray(
            (total - highest - lowest) / (count - 2) if count > 2 else total / count, np.float32
        )


def live_beam(flat: Floats, dark: Floats) -> Floats:
    """The counts of the open beam, with NaN for the pixels that do not answer to it."""
    beam = np.nan_to_num(flat - dark, posinf=0, neginf=0)
    return np.where(beam > max(_DIMMEST * np.quantile(beam, 0.9), 0), beam, np.float32(np.nan))


def open_level(counts: Floats) -> float:
    """For a sinogram with no flats: the counts of the brightest run of columns, which is the air."""
    usual = np.nan_to_num(np.median(some_rows(counts), 0))
    return float(ndimage.median_filter(usual, len(usual) // 32 * 2 + 1).max())


def some_rows(sinogram: Floats) -> Floats:
    return sinogram[:: -(-len(sinogram) // _MOST_MEASURED)]


class Absorbed(NamedTuple):
    """A sinogram's line integrals (angle, column), and what was mended in it."""

    values: Floats
    dead: int  # samples
    zingers: int


def line_integrals(counts: Floats, beam: Floats) -> Floats:
    """From counts less the dark (..., column). NaN where there are none, or the pixel is dead."""
    with np.errstate(divide="ignore", invalid="ignore"):
        values = np.log(beam / counts)
    values[np.isinf(values)] = np.nan
    return np.asarray(values)


def mended(values: Floats) -> Absorbed:
    """Bridge the NaNs and the zingers in a sinogram of line integrals, in place."""
    dead = np.isnan(values)
    if dead.any():
        fill(bridge(values, dead)[None])  # a projection that is wholly blank takes after those around it
    zingers = np.zeros(values.shape, bool)
    if min(values.shape) > 4:
        loudness = np.exp(cv2.blur(values, (5, 5)) * np.float32(0.5))  # of photon noise, against that of air
        _find_zingers(values, loudness, _ZINGER[0] * _finest_noise(values, loudness), _ZINGER[1], zingers)
    return Absorbed(bridge(values, zingers), int(dead.sum()), int(zingers.sum()))


def _finest_noise(values: Floats, loudness: Floats) -> float:
    bends = some_rows(values[:-2]) - 2 * some_rows(values[1:-1]) + some_rows(values[2:])
    return float(np.median(np.abs(np.diff(bends)) / some_rows(loudness[1:-1])[:, 1:]) / 0.6745 / 12**0.5)


@kernel
def _find_zingers(values: Floats, loudness: Floats, noise: float, least: float, zingers: Flags) -> None:
    """A stray photon brightens a few pixels of one projection. A pore is also in the next, if not as near."""
    count, columns = values.shape
    for row in range(count):
        before, after = row - 1 if row else 1, row + 1 if row + 1 < count else row - 1
        for x in range(columns):
            bound = values[row, x] + max(noise * loudness[row, x], least)
            if bound >= min(values[before, x], values[after, x]):
                continue
            low, high = np.float32(np.inf), np.float32(-np.inf)
            for near in range(max(x - 2, 0), min(x + 3, columns)):
                low = min(low, values[before, near], values[after, near])
                high = max(high, values[before, near], values[after, near])
            beside = max(values[row, max(x - 3, 0)], values[row, min(x + 3, columns - 1)])
            zingers[row, x] = bound < min(low, beside) and 2 * (low - values[row, x]) > high - low


def photon_noise(values: Floats, beam: Floats) -> tuple[float, Floats]:
    """The deviation of a typical ray through the sample, and each ray's weight against that one.

    The deviation is that of the white noise that would be as loud after the ramp. A scintillator blurs the
    noise of a projection, but shares none with the next.
    """
    smooth = cv2.blur(values, (5, 5))
    variances = np.exp(smooth) / np.nan_to_num(beam, nan=np.nanmin(beam, initial=1e30)).clip(1e-30)
    matter = some_rows(smooth).clip(0) + 1e-6
    variances /= np.average(some_rows(variances), weights=matter)
    if len(values) < 5:
        return noise_level(values), 1 / variances
    taps = zip((1, -4, 6, -4, 1), range(5), strict=True)
    bends = sum(tap * some_rows(values[start : len(values) - 4 + start]) for tap, start in taps)
    even = bends / np.sqrt(70 * some_rows(variances[2:-2]))
    sigma = np.median(np.abs(ramp_filtered(even))) / 0.6745 * 12**0.5
    return float(sigma), (1 / variances).clip(*_WEIGHTS)
