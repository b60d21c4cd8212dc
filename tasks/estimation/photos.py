"""The noise of one picture that a camera has demosaiced, smoothed and compressed.

Such noise is coarse, and strongest in the frequencies where the picture is. It is also uneven: the camera
leaves least in the flattest patches. So the fine frequencies are measured on half of all patches, and the
coarse ones are held to what the slope of the spectrum allows.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from clearstack.tasks.estimation.curve import measure_curve
from clearstack.tasks.estimation.tied_colours import are_tied, tied
from clearstack.tasks.kernels.jit import Doubles, Floats
from clearstack.tasks.noise.model import Measured, noise_of
from clearstack.tasks.noise.sampling import BAND, RADIUS, Patches, decorrelated, unpadded
from clearstack.tasks.noise.spectrum import coarse_share, of_flattest

_FEWEST = 200  # patches
_STEEPEST = 3  # the curve stays within this factor of the typical level
_FLAT, _TYPICAL = 0.1, 0.5  # shares of the patches
_MOST_UNEVEN = 2.6  # the variance in typical patches, against that in flat ones
# Noise alone is hardly more uneven. Beyond, it is a texture, which the flat patches hold too.
_TEXTURED, _BELIEVED = (2.5, 4.5), (1.0, 0.15)
_QUANTIZED = 0.003  # of the range: a JPEG may flatten what is fainter, which is then no sign of a texture
_LUMA_SLOPE, _CHROMA_SLOPE = 0.65, 1.15  # towards the mean, against the slope further out
_LUMA_MEAN, _CHROMA_MEAN = 1.3, 3.0  # the variance of a patch's mean, against the next frequencies
_MOST_CHROMA = 2.0  # in any frequency, against the luma's strongest


def measure_photo(planes: Sequence[Patches]) -> Measured | None:
    """Measure a camera's noise in one picture. None for RGB whose channels have independent noise."""
    kept = unpadded(planes[len(planes) // 2]) & np.all([own.valid.all((1, 2, 3)) for own in planes], axis=0)
    planes, rgb = [own.take(kept) for own in planes], len(planes) == 3
    if kept.sum() < _FEWEST:
        return None
    if rgb and not are_tied([of_flattest(own.powers()[0], 0.3) for own in decorrelated(planes)]):
        return None
    grey = Patches(np.mean([own.values for own in planes], 0), planes[0].valid)
    curve = measure_curve(grey, (BAND >= 3) & (BAND < 6), (-np.inf, np.inf))
    if not curve.sigma:
        return None
    sigmas = np.clip(curve.sigmas, curve.sigma / _STEEPEST, curve.sigma * _STEEPEST)
    curve = replace(curve, sigmas=tuple(sigmas.tolist()))
    stable = [own.stabilized(curve) for own in planes]
    luma, *chroma = (own.powers()[0] for own in (decorrelated(stable) if rgb else stable))
    variances = _of_luma(luma, float(np.ptp(grey.values)) / curve.sigma)
    opponents = [variances, *(_of_chroma(powers, variances) for powers in chroma)]
    common = noise_of(np.mean(opponents, 0))
    if not common.sigma:
        return None
    coarse = coarse_share(common.spectrum)
    noise = replace(curve.louder(common.sigma), spectrum=common.spectrum, coarse=coarse)
    return tied(noise, opponents) if rgb else Measured([noise], [])


def _of_luma(powers: Floats, extent: float) -> Doubles:
    """(64,), from the `powers` (patch, frequency) of a picture whose values span `extent`."""
    flat, typical = of_flattest(powers, _FLAT), of_flattest(powers, _TYPICAL)
    uneven, textured = (
        float(np.median(((typical + floor) / (flat + floor))[BAND >= 3]))
        for floor in (1e-12, (_QUANTIZED * extent) ** 2)
    )
    variances = flat * min(uneven, _MOST_UNEVEN) * np.interp(textured, _TEXTURED, _BELIEVED)
    return _held(variances, (2.5, 3.7), (4.5, 5.7), _LUMA_SLOPE, _LUMA_MEAN)


def _of_chroma(powers: Floats, luma: Doubles) -> Doubles:
    """Chroma has little texture, so more of it can be believed."""
    variances = _held(of_flattest(powers, _TYPICAL), (1.9, 2.4), (2.5, 3.7), _CHROMA_SLOPE, _CHROMA_MEAN)
    return np.asarray(np.minimum(variances, _MOST_CHROMA * luma.max()))


def _held(
    variances: Doubles, inner: tuple[float, float], outer: tuple[float, float], steepness: float, mean: float
) -> Doubles:
    """Within the `inner` ring of frequencies, at most on the line that leads to it from the `outer`."""
    rings = [(low <= RADIUS) & (high > RADIUS) for low, high in (inner, outer)]
    (near, far), (high, low) = (
        [values[ring].mean() for ring in rings] for values in (RADIUS, variances + 1e-12)
    )
    slope = steepness * max(np.log(high / low), 0) / (far - near)
    held = np.where(
        inner[0] > RADIUS, np.minimum(variances, high * np.exp(slope * (near - RADIUS))), variances
    )
    held[0] = mean * held[BAND == 1].mean()
    return held
