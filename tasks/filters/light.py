"""Giving back light that a group filter moved or took: a short flash, and the mean of skewed noise."""

import numpy as np

from clearstack.tasks.filters.gaussians import smoothed, smoothed_deviation
from clearstack.tasks.grain import Grain
from clearstack.tasks.jit import Floats
from clearstack.tasks.matching import Groups
from clearstack.tasks.registration.motion import shrink

_BOX = 4  # pixels: flashes are sought in the means of such boxes
_WIDTH = 2.8  # pixels: of the Gaussian that finds them, which suits a cell some 9 across
_ALONE = 2.0  # a flash rises by so many times the changes around it, in space and in time
_AROUND = (4.0, 2.0)  # frames and boxes
_LOST = 0.3  # deviations of the noise, from which the removed part is returned
_SPREAD = 8  # the centre of a flash speaks for all of it
_REGION = (1.5, 4.0)  # frames and pixels: the Gaussian over which a mean is kept


def keep_flashes(noisy: Floats, estimate: Floats, groups: Groups, grain: Grain) -> Floats:
    """In place. A flash is like no patch of the frames around it, and its group dims it.

    Motion changes its surroundings too. So the removed part is returned where a change stands alone.
    """
    import cv2

    width = (_WIDTH**2 - _BOX**2 / 12) ** 0.5 / _BOX
    kept = shrink(estimate, _BOX, _BOX)
    lost = smoothed(shrink(noisy, _BOX, _BOX) - kept, 0, width, cv2.BORDER_CONSTANT)
    wide = np.pad(smoothed(kept, 0, width, cv2.BORDER_REFLECT), [(2, 2), (0, 0), (0, 0)], "reflect")
    rise = wide[2:-2] - (wide[:-4] + wide[4:]) / 2
    bustle = np.sqrt(smoothed(np.square(rise), *_AROUND, cv2.BORDER_REFLECT))
    unit = grain.factors_at(lost.shape, _BOX) * np.float32(smoothed_deviation(grain, 0, _WIDTH))
    centres = (np.abs(rise) / (bustle + unit) - _ALONE).clip(0, 1)
    centres *= (lost * np.sign(rise) / unit - _LOST).clip(0, 1)
    for t in np.flatnonzero(centres.any((1, 2))):
        weights = np.minimum(_SPREAD * cv2.GaussianBlur(centres[t], (3, 3), 0.7), 1)
        full = cv2.resize(weights, None, fx=_BOX, fy=_BOX)
        part = np.s_[: full.shape[0], : full.shape[1]]
        estimate[t][part] += full * cv2.GaussianBlur(noisy[t][part] - estimate[t][part], (5, 5), 1.0)
    return estimate


def keep_means(noisy: Floats, estimate: Floats) -> Floats:
    """In place. Matching shuns the patches with a spike in them, which loses light where noise is skewed."""
    import cv2

    estimate += smoothed(noisy - estimate, *_REGION, cv2.BORDER_REFLECT)
    return estimate
