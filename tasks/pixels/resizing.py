"""Enlarging and smoothing frames (t, y, x)."""

import cv2
import numpy as np

from clearstack.tasks.kernels.jit import Floats


def interpolated(frames: Floats, factor: int) -> Floats:
    """Enlarge each frame bicubically, with the centres of the pixels aligned."""
    return np.stack([cv2.resize(frame, None, None, factor, factor, cv2.INTER_CUBIC) for frame in frames])


def blurred(picture: Floats, width: float) -> Floats:
    """By a Gaussian with a deviation of `width` pixels."""
    return np.asarray(cv2.GaussianBlur(picture, (0, 0), width), np.float32)


def smoothed(frames: Floats, deviation: float) -> Floats:
    return np.stack([blurred(frame, deviation) for frame in frames])
