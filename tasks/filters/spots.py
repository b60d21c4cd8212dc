"""Giving faint spots their contrast back.

A small lesion is like no other patch, and spreads thinly over its own transform, so a group filter flattens
it. A Gaussian of its size sees it better. Where that finds a spot in the data, which stands alone or
shows in the removed part too, that part is returned.
"""

import numpy as np

from clearstack.tasks.filters.gaussians import smoothed, smoothed_deviation
from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.patches.grain import Grain
from clearstack.tasks.patches.matching import Groups
from clearstack.tasks.pixels.shrinking import shrink

WIDTH = 1.6  # of the Gaussian in the plane, in pixels
SEEN, LOST = 3.6, 2.4  # deviations from which a spot counts in the data, and in the removed part
ALONE = 4.0  # a spot this many times the detail around it is returned, however little it lost
SPREAD = 10  # a few voxels at a spot's centre speak for all of it
# Of what is returned, in pixels. Coloured noise would come back as speckle, so only faint spots get it sharp.
SOFTNESS, COLOURED_SOFTNESS, FAINT_SOFTNESS = 0.45, 0.7, 0.38
FAINT, QUIET = 3.15, 2.0  # deviations: a fainter spot counts where the detail around it is under QUIET
SURE = 8  # its centre is a single voxel, which must speak for more


def keep_spots(noisy: Floats, estimate: Floats, groups: Groups, grain: Grain, *, depth: float) -> Floats:
    """Give faint spots back to the estimate, in place. `depth` is the Gaussian's width in slices."""
    import cv2

    width = (WIDTH**2 - 0.25) ** 0.5 / 2  # halving has smoothed a little
    kept = shrink(estimate, 2, 2)
    lost = smoothed(shrink(noisy, 2, 2) - kept, depth, width, cv2.BORDER_CONSTANT)
    kept = smoothed(kept, depth, width, cv2.BORDER_REFLECT)
    kept -= smoothed(kept, 0, 3 * WIDTH / 2, cv2.BORDER_REFLECT)
    seen, bustle = np.abs(lost + kept), np.sqrt(smoothed(np.square(kept), 0, 3 * WIDTH, cv2.BORDER_REFLECT))
    unit = grain.factors_at(lost.shape, 2) * np.float32(smoothed_deviation(grain, depth, WIDTH))
    wanted = np.maximum(np.abs(lost) / unit - LOST, seen / (bustle + 1e-6) - ALONE)
    centres = (seen / unit - SEEN).clip(0, 1) * wanted.clip(0, 1)
    _give_back(noisy, estimate, centres, depth, SOFTNESS if grain.white else COLOURED_SOFTNESS)
    if not grain.white:  # such noise is strong at the size of a lesion, which then barely stands out
        faint = (seen / unit - FAINT) * (QUIET - bustle / unit).clip(0, 1)
        _give_back(noisy, estimate, SURE * (10 * faint).clip(0, 1), depth, FAINT_SOFTNESS)
    return estimate


def _give_back(noisy: Floats, estimate: Floats, centres: Floats, depth: float, softness: float) -> None:
    """The removed part around the `centres` of spots, which are weights at half size."""
    import cv2

    weights = np.minimum(SPREAD * smoothed(centres, 0.8 * depth, 0.6, cv2.BORDER_CONSTANT), 1)
    for z in np.flatnonzero(weights.any((1, 2))):
        removed = cv2.GaussianBlur(noisy[z] - estimate[z], (3, 3), softness)
        full = cv2.resize(weights[z], None, fx=2, fy=2)
        inside = np.s_[: full.shape[0], : full.shape[1]]
        estimate[z][inside] += full * removed[inside]
