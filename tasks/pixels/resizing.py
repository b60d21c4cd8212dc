"""Enlarging and smoothing each frame of a pile."""

import cv2
import numpy as np

from clearstack.tasks.kernels.jit import Floats


def interpolated(frames: Floats, factor: int) -> Floats:
    """Bicubic, with the centres of the pixels aligned."""
    return np.stack([cv2.resize(frame, None, None, factor, factor, cv2.INTER_CUBIC) for frame in frames])


def smoothed(frames: Floats, deviation: float) -> Floats:
    return np.stack([cv2.GaussianBlur(frame, (0, 0), deviation) for frame in frames])
