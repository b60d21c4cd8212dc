"""SIFT points, and their matches in another shot."""

from typing import Any, NamedTuple

import cv2
import numpy as np

from clearstack.tasks.burst.pictures import as_bytes
from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.pixels.resizing import blurred

_MOST = 800
_RATIO = 0.8


class Features(NamedTuple):
    picture: Any  # uint8, as OpenCV takes it
    points: Floats  # (point, 2), as x and y
    descriptors: Any


def detect(picture: Floats) -> Features:
    """Find the SIFT points of a picture (y, x). Its shadows are lifted first, for night shots."""
    (plain,) = as_bytes(blurred(picture, 0.7))
    lifted = np.sqrt(plain * np.float32(255)).astype(np.uint8)
    points, descriptors = cv2.SIFT.create(_MOST, enable_precise_upscale=True).detectAndCompute(lifted, None)
    return Features(lifted, np.array([point.pt for point in points], np.float32).reshape(-1, 2), descriptors)


def matches(reference: Features, shot: Features) -> Floats:
    """Where each point of the reference is in the shot, or NaN.

    SIFT places its coarse points coarsely, so each match is tracked again at the picture's own scale.
    """
    found = np.full_like(reference.points, np.nan)
    if min(len(reference.points), len(shot.points)) < 2:
        return found
    pairs = cv2.BFMatcher().knnMatch(reference.descriptors, shot.descriptors, 2)
    clear = [(a.queryIdx, a.trainIdx) for a, b in pairs if a.distance < _RATIO * b.distance]
    if clear:
        own, other = np.transpose(clear)
        rough = shot.points[other]
        fine, tracked, _ = cv2.calcOpticalFlowPyrLK(
            reference.picture,
            shot.picture,
            reference.points[own],
            rough.copy(),
            winSize=(15, 15),
            maxLevel=0,
            flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
        )
        found[own] = np.where((tracked > 0) & (np.abs(fine - rough).max(1, keepdims=True) < 1.5), fine, rough)
    return found
