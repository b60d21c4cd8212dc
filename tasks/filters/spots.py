"""Giving faint spots their contrast back.

A small lesion is like no other patch, and spreads thinly over its own transform, so a group filter flattens
it. A Gaussian of its size sees it better. Where that finds a spot in the data, which stands alone or
shows in the removed part too, that part is returned.
"""

import numpy as np

from clearstack.tasks.distances import PATCH
from clearstack.tasks.grain import Grain
from clearstack.tasks.jit import Floats
from clearstack.tasks.matching import Groups
from clearstack.tasks.registration.motion import shrink

WIDTH = 1.6  # of the Gaussian in the plane, in pixels
SEEN, LOST = 3.6, 2.4  # deviations from which a spot counts in the data, and in the removed part
ALONE = 4.0  # a spot this many times the detail around it is returned, however little it lost
SPREAD = 10  # a few voxels at a spot's centre speak for all of it
SOFTNESS = 0.45  # of what is returned, in pixels


def keep_spots(noisy: Floats, estimate: Floats, groups: Groups, grain: Grain, *, depth: float) -> Floats:
    """In place. `depth` is the Gaussian's width across slices. The search runs at half size in the plane."""
    import cv2

    width = (WIDTH**2 - 0.25) ** 0.5 / 2  # halving has smoothed a little
    kept = shrink(estimate, 2, 2)
    lost = _smoothed(shrink(noisy, 2, 2) - kept, depth, width, cv2.BORDER_CONSTANT)
    kept = _smoothed(kept, depth, width, cv2.BORDER_REFLECT)
    kept -= _smoothed(kept, 0, 3 * WIDTH / 2, cv2.BORDER_REFLECT)
    seen, bustle = np.abs(lost + kept), np.sqrt(_smoothed(np.square(kept), 0, 3 * WIDTH, cv2.BORDER_REFLECT))
    cells = (
        np.arange(side) // step for side, step in zip(lost.shape, (2, PATCH // 2, PATCH // 2), strict=True)
    )
    unit = grain.factors * np.float32(_deviation(grain, depth))
    for axis, indices in enumerate(cells):
        unit = unit.take(indices, axis, mode="clip") if unit.size > 1 else unit
    wanted = np.maximum(np.abs(lost) / unit - LOST, seen / (bustle + 1e-6) - ALONE)
    centres = (seen / unit - SEEN).clip(0, 1) * wanted.clip(0, 1)
    weights = np.minimum(SPREAD * _smoothed(centres, 0.8 * depth, 0.6, cv2.BORDER_CONSTANT), 1)
    for z, weight in enumerate(weights):
        removed = cv2.GaussianBlur(noisy[z] - estimate[z], (3, 3), SOFTNESS)
        full = cv2.resize(weight, None, fx=2, fy=2)
        part = np.s_[: full.shape[0], : full.shape[1]]
        estimate[z][part] += full * removed[part]
    return estimate


def _gaussian(width: float) -> Floats:
    reach = int(2.5 * width + 0.5)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (width or 1)) ** 2)
    return np.asarray(taps / taps.sum(), np.float32)


def _smoothed(slices: Floats, depth: float, width: float, border: int) -> Floats:
    import cv2

    taps, out = _gaussian(width), np.empty_like(slices)
    for plane, target in zip(slices, out, strict=True):
        cv2.sepFilter2D(plane, -1, taps, taps, target, borderType=border)
    across = (
        cv2.filter2D(out.reshape(len(out), -1), -1, _gaussian(depth)[:, None], borderType=border)
        if depth
        else out
    )
    return np.asarray(across, np.float32).reshape(slices.shape)


def _deviation(grain: Grain, depth: float) -> float:
    """Of the noise, once it is smoothed."""
    frequencies, taps = np.arange(PATCH) * np.pi / PATCH, _gaussian(depth)
    powers = np.exp(-np.square(frequencies * WIDTH)) * np.where(frequencies, 1, 0.5) / PATCH
    lags = np.subtract.outer(np.arange(len(taps)), np.arange(len(taps)))
    in_plane = powers @ np.square(grain.deviations).reshape(PATCH, PATCH) @ powers
    return float(np.sqrt(in_plane * (taps @ grain.correlation ** (lags**2) @ taps)))
