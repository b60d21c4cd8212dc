"""Giving back light that a group filter moved or took: a short flash, and the mean of skewed noise."""

import numpy as np

from clearstack.tasks.filters.gaussians import smoothed, smoothed_deviation
from clearstack.tasks.kernels.jit import Flags, Floats
from clearstack.tasks.patches.grain import Grain
from clearstack.tasks.patches.matching import Groups
from clearstack.tasks.pixels.shrinking import shrink

_BOX = 4  # pixels: flashes are sought in the means of such boxes
_WIDTH = 2.8  # pixels: of the Gaussian that finds them, which suits a cell some 9 across
_ALONE = 2.0  # a flash rises by so many times the changes around it, in space and in time
_AROUND = (4.0, 2.0)  # frames and boxes
_LOST = 0.3  # deviations of the noise, from which the removed part is returned
_SPREAD = 8  # the centre of a flash speaks for all of it
_REGION = (1.5, 4.0)  # frames and pixels: the Gaussian over which a mean is kept


def keep_flashes(noisy: Floats, estimate: Floats, groups: Groups, grain: Grain) -> Floats:
    """Give short flashes back to the estimate, in place. A flash is unlike its group, which dims it.

    Motion changes its surroundings too. So the removed part is returned where a change stands alone.
    """
    import cv2

    width, kept = (_WIDTH**2 - _BOX**2 / 12) ** 0.5 / _BOX, shrink(estimate, _BOX, _BOX)
    unit = grain.factors_at(kept.shape, _BOX) * np.float32(smoothed_deviation(grain, 0, _WIDTH))
    wide = np.pad(smoothed(kept, 0, width, cv2.BORDER_REFLECT), [(2, 2), (0, 0), (0, 0)], "reflect")
    rise = wide[2:-2] - (wide[:-4] + wide[4:]) / 2
    bustle = np.sqrt(smoothed(np.square(rise), *_AROUND, cv2.BORDER_REFLECT)) + unit
    alone, unit = np.abs(rise) / bustle - _ALONE, np.broadcast_to(unit, kept.shape)
    for t in np.flatnonzero(alone.max((1, 2)) > 0):
        box = _around(alone[t] > 0)
        pixels = tuple(slice(side.start * _BOX, side.stop * _BOX) for side in box)
        removed = noisy[t][pixels] - estimate[t][pixels]
        lost = smoothed(shrink(removed[None], _BOX, _BOX), 0, width, cv2.BORDER_CONSTANT)[0]
        centres = alone[t][box].clip(0, 1) * (lost * np.sign(rise[t][box]) / unit[t][box] - _LOST).clip(0, 1)
        weights = np.minimum(_SPREAD * cv2.GaussianBlur(centres, (3, 3), 0.7), 1)
        estimate[t][pixels] += cv2.resize(weights, None, fx=_BOX, fy=_BOX) * cv2.GaussianBlur(
            removed, (5, 5), 1
        )
    return estimate


def _around(flags: Flags) -> tuple[slice, ...]:
    """The box that holds them all, with room for the smoothing."""
    ends = zip(np.nonzero(flags), flags.shape, strict=True)
    return tuple(slice(max(at.min() - 3, 0), min(at.max() + 4, side)) for at, side in ends)


def keep_means(noisy: Floats, estimate: Floats) -> Floats:
    """Give the estimate the local means of the data, in place. In skewed noise, matching loses light."""
    import cv2

    estimate += smoothed(noisy - estimate, *_REGION, cv2.BORDER_REFLECT)
    return estimate
