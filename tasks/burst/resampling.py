"""A rectangle of a shot, as the reference sees it."""

from dataclasses import dataclass

import cv2
import numpy as np

from clearstack.tasks.burst.pictures import Homography, projected
from clearstack.tasks.kernels.jit import Floats

Rectangle = tuple[slice, slice]  # y, x
TAPS = 4  # of the Lanczos kernel, each way
_LOSS = 0.15  # at the finest frequency; less than the kernel's, since noise is lifted too


def footprint(
    homography: Homography, window: Rectangle, margin: int, shape: tuple[int, int]
) -> Rectangle | None:
    """The rectangle of a shot that a window of the reference needs, if it needs any."""
    (ys, xs), wide = window, margin + TAPS + 1
    corners = projected(
        homography, np.array([(x, y) for y in (ys.start, ys.stop) for x in (xs.start, xs.stop)])
    )
    left, top = np.floor(corners.min(0) - wide).clip(0).astype(int).tolist()
    right, bottom = np.minimum(np.ceil(corners.max(0) + wide), shape[::-1]).astype(int).tolist()
    return (slice(top, bottom), slice(left, right)) if top < bottom and left < right else None


@dataclass(frozen=True)
class Resampler:
    picture: Floats  # (y, x, channel), of the `held` rectangle of a shot
    held: Rectangle
    homography: Homography
    window: Rectangle

    def __call__(self, flow: Floats | None = None) -> Floats:
        """Resample the shot to the window, (y, x, channel), moved further by any `flow`. Gaps are NaN."""
        (ys, xs), (rows, columns) = self.window, self.held
        into, out = np.eye(3), np.eye(3)
        into[:2, 2], out[:2, 2] = (xs.start, ys.start), (-columns.start, -rows.start)
        grid = np.dstack(np.meshgrid(*(np.arange(s.stop - s.start, dtype=np.float32) for s in (xs, ys))))
        places = cv2.perspectiveTransform(grid if flow is None else grid + flow, out @ self.homography @ into)
        x, y = cv2.split(places)
        moved = np.atleast_3d(
            cv2.remap(self.picture, x, y, cv2.INTER_LANCZOS4, borderMode=cv2.BORDER_REFLECT)
        )
        height, width, _ = self.picture.shape
        moved[(x < -0.5) | (y < -0.5) | (x > width - 0.5) | (y > height - 0.5)] = np.nan
        return np.asarray(moved, np.float32)


def sharpened(mean: Floats, resampled: Floats) -> Floats:
    """Give back the finest detail, which the kernel weakens in the `resampled` share of each pixel."""
    taps = np.array([1, -8, 28, -56, 70, -56, 28, -8, 1], np.float32) * (_LOSS / 256)  # a response of sin^8
    taps[4] += 1
    lost = np.atleast_3d(cv2.sepFilter2D(mean, -1, taps, taps)) - mean
    return np.asarray(mean + np.nan_to_num(lost, copy=False) * resampled[..., None], np.float32)
