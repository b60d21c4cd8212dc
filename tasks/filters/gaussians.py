"""Gaussian smoothing of a pile of frames, and the noise that it leaves."""

import numpy as np

from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.patches.distances import PATCH
from clearstack.tasks.patches.grain import Grain


def _gaussian(width: float) -> Floats:
    reach = int(2.5 * width + 0.5)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (width or 1)) ** 2)
    return np.asarray(taps / taps.sum(), np.float32)


def smoothed(slices: Floats, depth: float, width: float, border: int) -> Floats:
    """Smooth (z, y, x) by `depth` across the slices and `width` within them. `border` is one of OpenCV's."""
    import cv2

    taps, out = _gaussian(width), np.empty_like(slices)
    for plane, target in zip(slices, out, strict=True):
        cv2.sepFilter2D(plane, -1, taps, taps, target, borderType=border)
    if not depth:
        return out
    across = cv2.filter2D(out.reshape(len(out), -1), -1, _gaussian(depth)[:, None], borderType=border)
    return np.asarray(across, np.float32).reshape(slices.shape)


def smoothed_deviation(grain: Grain, depth: float, width: float) -> float:
    """The deviation that is left of a grain after `smoothed`."""
    frequencies, taps = np.arange(PATCH) * np.pi / PATCH, _gaussian(depth)
    powers = np.exp(-np.square(frequencies * width)) * np.where(frequencies, 1, 0.5) / PATCH
    lags = np.subtract.outer(np.arange(len(taps)), np.arange(len(taps)))
    in_plane = powers @ np.square(grain.deviations).reshape(PATCH, PATCH) @ powers
    return float(np.sqrt(in_plane * (taps @ grain.correlation ** (lags**2) @ taps)))
