"""The noise of one picture that a camera has demosaiced, smoothed and compressed.

Such noise is coarse, and strongest in the frequencies where the picture is. It is also uneven: the camera
leaves least in the flattest patches. So the fine frequencies are measured on half of all patches, and the
coarse ones are held to what the slope of the spectrum allows.
"""

import numpy as np
from numpy.typing import NDArray

from clearstack.tasks.jit import Floats
from clearstack.tasks.noise.patches import BAND, RADIUS
from clearstack.tasks.noise.spectrum import of_flattest

_FLAT, _TYPICAL = 0.1, 0.5  # shares of the patches
_MOST_UNEVEN = 1.6  # in level, from flat patches to typical ones; more is texture
_LUMA_SLOPE, _CHROMA_SLOPE = 0.65, 1.15  # towards the mean, against the slope further out
_LUMA_MEAN, _CHROMA_MEAN = 1.3, 3.0  # the variance of a patch's mean, against the next frequencies
_MOST_CHROMA = 2.0  # in any frequency, against the luma's strongest

Doubles = NDArray[np.float64]


def luma_variances(powers: Floats) -> Doubles:
    """(64,), from the `powers` (patch, frequency) of single patches."""
    flat, typical = of_flattest(powers, _FLAT), of_flattest(powers, _TYPICAL)
    uneven = np.median(typical[BAND >= 3] / (flat[BAND >= 3] + 1e-12))
    variances = flat * min(float(uneven), _MOST_UNEVEN**2)
    return _held(variances, (2.5, 3.7), (4.5, 5.7), _LUMA_SLOPE, _LUMA_MEAN)


def chroma_variances(powers: Floats, luma: Doubles) -> Doubles:
    """Chroma has little texture, so more of it can be believed."""
    variances = _held(of_flattest(powers, _TYPICAL), (1.9, 2.4), (2.5, 3.7), _CHROMA_SLOPE, _CHROMA_MEAN)
    return np.minimum(variances, _MOST_CHROMA * luma.max())


def _held(
    variances: Doubles, inner: tuple[float, float], outer: tuple[float, float], steepness: float, mean: float
) -> Doubles:
    """Within the `inner` ring of frequencies, at most on the line that leads to it from the `outer`."""
    rings = [(low <= RADIUS) & (high > RADIUS) for low, high in (inner, outer)]
    (near, far), (high, low) = ([part[ring].mean() for ring in rings] for part in (RADIUS, variances + 1e-12))
    slope = steepness * max(np.log(high / low), 0) / (far - near)
    held = np.where(inner[0] > RADIUS, np.minimum(variances, high * np.exp(slope * (near - RADIUS))), variances)
    held[0] = mean * held[BAND == 1].mean()
    return held
