"""Measuring the noise of a sinogram."""

import numpy as np

from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.tomography.projections import ramp_filtered

_MOST_MEASURED = 192  # projections
_MOST_BLURRED = 2  # times the finest noise: more than this between projections is the sample's own motion


def some_rows(sinogram: Floats) -> Floats:
    """As many projections as a statistic needs."""
    return sinogram[:: -(-len(sinogram) // _MOST_MEASURED) or 1]


def _deviation(values: Floats) -> float:
    """By the median, where they are not blank."""
    sizes = np.abs(values[values != 0])
    return float(np.median(sizes) / 0.6745) if sizes.size else 0.0


def _bends(sinogram: Floats, *taps: int) -> Floats:
    """Differences along the angles, which leave white noise as loud as it is."""
    count = max(len(sinogram) - len(taps) + 1, 0)
    total = sum(tap * some_rows(sinogram[start : start + count]) for start, tap in enumerate(taps))
    return np.asarray(total / np.float32(np.linalg.norm(taps)))


def finest_noise(sinogram: Floats, variances: Floats | None = None) -> float:
    """From the finest wavelet coefficients. With `variances`, it is that of a ray that has 1."""
    finest = np.diff(_bends(sinogram, 1, -2, 1), 2) / np.float32(6**0.5)
    return _deviation(finest if variances is None else finest / np.sqrt(some_rows(variances[1:-1]))[:, 1:-1])


def noise_level(sinogram: Floats, variances: Floats | None = None) -> float:
    """The white noise that would be as loud in a back-projection.

    A scintillator blurs the noise within a projection, but shares none with the next.
    """
    finest, bends = finest_noise(sinogram, variances), _bends(sinogram, 1, -4, 6, -4, 1)
    if not (finest and bends.size):
        return finest
    even = bends if variances is None else bends / np.sqrt(some_rows(variances[2:-2]))
    return float(
        np.clip(_deviation(ramp_filtered(even) * (even != 0)) * 12**0.5, finest, _MOST_BLURRED * finest)
    )
