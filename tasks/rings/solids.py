"""What is round in the object itself: a centred cylinder's edge, a tube's wall, a wire on the axis."""

import numpy as np
from scipy import ndimage

from clearstack.tasks.kernels.jit import Flags, Floats
from clearstack.tasks.rings.radial import running_mean

_WIDEST = 10  # pixels, of a ring
_STRONG = 0.25  # of the span
_CLEAR = 7  # deviations of the noise
_OUTSTANDING = 3  # times the fifth strongest peak
_EDGE = 5  # times the ripple beside it
_AXIS = 2  # pixels, within which anything is round
_MARGIN = 3  # pixels, in which an edge may overshoot


def ripple_and_solids(profile: Floats, span: float, noise: float) -> tuple[Floats, Flags]:
    """Of a profile (arc, pixel): what is narrow enough for rings, and where it is the object instead."""
    # A median keeps edges, but on a slope it would keep rings too.
    level = profile - _running_median(np.gradient(running_mean(profile, 7), axis=-1)).cumsum(-1)
    steps = _running_median(level)
    ripple = level - steps
    walls = _walls(np.abs(ripple), max(_STRONG * span, _CLEAR * noise))
    rise = 3 * np.abs(running_mean(np.gradient(steps, axis=-1), 3))
    edges = rise > np.maximum(_EDGE * np.sqrt(running_mean(np.square(ripple * ~walls), 25)), 0.002 * span)
    solid = ndimage.maximum_filter1d(walls | edges, 2 * _MARGIN + 1)
    return ripple * ~solid, solid


def _walls(size: Floats, strong: float) -> Flags:
    """Where the ripple is strong, unless much of it is; and a spot that stands alone on the axis."""
    # Equal flaws of a detector give rings that fade as the root of the radius.
    flaws = size * np.sqrt(np.arange(size.shape[1]) + 1)
    peaks = np.sort(flaws * (flaws == ndimage.maximum_filter1d(flaws, 7)))
    walls = (size > strong) & (flaws > _OUTSTANDING * peaks[:, -5].max())
    walls &= ndimage.maximum_filter1d(size > strong / 2, 5).all(0)  # half a circle is a ring
    # A blurred wall has skirts.
    walls |= ndimage.maximum_filter1d(walls, _WIDEST + 1) & (size > strong / 10)
    walls[:, :_AXIS] |= size[:, :_AXIS] > _OUTSTANDING * size[:, _AXIS + 1 : _WIDEST].max()
    return np.asarray(walls)


def _running_median(values: Floats) -> Floats:
    return np.stack([ndimage.median_filter(arc, 2 * _WIDEST + 1, mode="mirror") for arc in values])
