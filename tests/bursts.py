"""Hand-held bursts with a known truth."""

import cv2
import numpy as np

from scenes import picture


def shaken(scene, count, seed=0):
    """The clean shots, of which the first is the scene, and the homography from that to each."""
    rng, (height, width) = np.random.default_rng(seed), scene.shape[:2]
    corners = np.float32([[0, 0], [width, 0], [width, height], [0, height]])
    moves = [(rng.normal(0, 1.5, (4, 2)) + rng.normal(0, 4, 2)) * (number > 0) for number in range(count)]
    warps = [cv2.getPerspectiveTransform(corners, np.float32(corners + move)) for move in moves]
    options = {"flags": cv2.INTER_LANCZOS4, "borderMode": cv2.BORDER_REFLECT}
    return np.stack([cv2.warpPerspective(scene, warp, (width, height), **options) for warp in warps]), warps


def scene(height=192, width=256, seed=0):
    return 0.6 * picture(height, width, seed) + 0.4 * picture(2 * height, 2 * width, seed + 1)[::2, ::2]


def mean_error(found, truth, shape):
    points = np.float32(np.indices(shape)[::-1, ::8, ::8].reshape(2, 1, -1).T)
    apart = cv2.perspectiveTransform(points, found) - cv2.perspectiveTransform(points, truth)
    return np.linalg.norm(apart, axis=-1).mean()
