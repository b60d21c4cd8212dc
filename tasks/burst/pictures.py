"""Small operations on single pictures, which the stages share."""

from typing import Any

import cv2
import numpy as np

from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.pixels.resizing import blurred

Homography = Floats  # 3x3, from (x, y, 1) in the reference to the same in a shot


def projected(homography: Homography, points: Floats) -> Floats:
    """Move points (..., 2), given as x and y, by a homography."""
    moved: Any = cv2.perspectiveTransform(np.asarray(points, np.float64).reshape(1, -1, 2), homography)
    return np.asarray(moved).reshape(points.shape)


def warped(picture: Floats, homography: Homography) -> Floats:
    """A shot as the reference sees it, roughly. What it lacks is NaN."""
    flags, size = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, picture.shape[1::-1]
    moved = cv2.warpPerspective(picture, homography, size, flags=flags, borderValue=[np.nan] * 4)
    return np.asarray(moved, np.float32)


def enlarged(homography: Homography, factor: int) -> Homography:
    """For pictures that were shrunk by this factor, the same at full size."""
    growth = np.array([[factor, 0, (factor - 1) / 2], [0, factor, (factor - 1) / 2], [0, 0, 1]])
    return np.asarray(growth @ homography @ np.linalg.inv(growth))


def as_bytes(*pictures: Floats) -> list[Floats]:
    """Convert pictures to uint8 on the first one's scale, since SIFT and the flow take nothing else."""
    low, high = np.percentile(pictures[0][::3, ::3], [0.2, 99.8])
    return [((p - low) * (255 / (high - low or 1))).clip(0, 255).astype(np.uint8) for p in pictures]


def sharpness(picture: Floats) -> float:
    """The power of fine detail, less the noise's, against that of coarse detail. Light does not change it."""
    height, width = picture.shape
    corners = [
        (y, x) for y in range(0, height, max(height // 4, 256)) for x in range(0, width, max(width // 4, 256))
    ]
    fine = coarse = 0.0
    for crop in (picture[y : y + 256, x : x + 256] for y, x in corners):
        if min(crop.shape) > 1:
            noise = (np.median(np.abs(np.diff(np.diff(crop, axis=0)))) / 1.349) ** 2
            a, b, c = (blurred(crop, side) for side in (0.8, 2, 5))
            fine += max(float(np.sum(np.square(a - b)) - 0.075 * noise * crop.size), 0)
            coarse += float(np.sum(np.square(b - c)) + 0.1 * noise * crop.size)
    return fine / coarse if coarse else 0.0
