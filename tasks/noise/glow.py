"""The glow around a pixel. A lens spreads a point of light over its neighbours, and an impulse has none.

At a width (FWHM) of 1.2 pixels, the four nearest neighbours still get 14% of the peak.
"""

from typing import NamedTuple

import numpy as np

from clearstack.tasks.kernels.jit import Floats, Indices

Steps = tuple[tuple[int, int], ...]

SIDES: Steps = ((0, -1), (0, 1), (-1, 0), (1, 0))
CORNERS: Steps = ((-1, -1), (-1, 1), (1, -1), (1, 1))
RING: Steps = tuple((y, x) for y in range(-2, 3) for x in range(-2, 3) if 2 in (abs(y), abs(x)))
FAINTEST_GLOW = 0.06  # of the peak: about halfway from an impulse to the sharpest point


class Peaks(NamedTuple):
    """Some pixels, measured against the ring of pixels two steps away."""

    values: Floats
    heights: Floats  # over the background; negative for a dark pixel
    glows: Floats  # the share of the height that the nearest neighbours reach


def values_around(frame: Floats, ys: Indices, xs: Indices, steps: Steps) -> Floats:
    """(pixel, step): the values at these steps from each pixel. The border is a mirror."""
    down, across = np.transpose(steps)
    bottom, right = frame.shape[0] - 1, frame.shape[1] - 1
    rows = (bottom - np.abs(bottom - np.abs(ys[:, None] + down))).clip(0)
    columns = (right - np.abs(right - np.abs(xs[:, None] + across))).clip(0)
    return np.asarray(frame[rows, columns])


def median_at(frame: Floats, ys: Indices, xs: Indices, steps: Steps) -> Floats:
    """The median of an even number of steps from each pixel. Sorting rows this short beats `np.median`."""
    ordered, half = np.sort(values_around(frame, ys, xs, steps)), len(steps) // 2
    return np.asarray((ordered[:, half - 1] + ordered[:, half]) / 2)


def measure_peaks(frame: Floats, ys: Indices, xs: Indices, values: Floats) -> Peaks:
    """As if the pixels held `values`. Medians keep an impulse or a star nearby from counting."""
    background = median_at(frame, ys, xs, RING)
    heights, lifts = values - background, median_at(frame, ys, xs, SIDES) - background
    return Peaks(values, heights, np.divide(lifts, heights, out=np.ones_like(lifts), where=heights != 0))
