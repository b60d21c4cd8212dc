"""Pairs of patches that show the same thing in two frames, so that their difference is noise."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from clearstack.tasks.distances import PATCH, clamp, distance
from clearstack.tasks.jit import Floats, Offsets, kernel
from clearstack.tasks.registration.motion import SMALLEST, Motion, estimate_motion, follow

_MOST = 1500


def grid(height: int, width: int) -> Offsets:
    """The corners (y, x) of a bounded number of patches, spread evenly.

    The step is odd, so that they do not all sit alike on the blocks of a codec.
    """
    step = max(3, int((height * width / _MOST) ** 0.5) | 1)
    ys, xs = np.arange(0, height - PATCH + 1, step), np.arange(0, width - PATCH + 1, step)
    return np.stack(np.meshgrid(ys, xs, indexing="ij"), -1).reshape(-1, 2).astype(np.int32)


def cut_out(frame: Floats, corners: Offsets) -> Floats:
    return sliding_window_view(frame, (PATCH, PATCH))[corners[:, 0], corners[:, 1]]


def partners(pair: Floats, corners: Offsets) -> Offsets:
    """Where each patch of the first frame is in the second.

    The patches around it decide, not the patch itself, whose noise would be matched as well.
    """
    found = corners.copy()
    if min(pair.shape[1:]) >= 2 * SMALLEST:
        _partners(pair, estimate_motion(pair), found)
    return found


@kernel
def _partners(pair: Floats, motion: Motion, corners: Offsets) -> None:
    _, height, width = pair.shape
    bottom, right = height - PATCH, width - PATCH
    for index in range(len(corners)):
        y, x = corners[index, 0], corners[index, 1]
        moved_y, moved_x = follow(motion, 0, 0, float(y), float(x))
        least = np.inf
        for choice in range(10):
            to_y = clamp(round(moved_y) + choice // 3 - 1, 0, bottom) if choice < 9 else y
            to_x = clamp(round(moved_x) + choice % 3 - 1, 0, right) if choice < 9 else x
            cost, sides = 0.0, 0
            for dy, dx in ((-PATCH, 0), (PATCH, 0), (0, -PATCH), (0, PATCH)):
                if min(y + dy, to_y + dy, x + dx, to_x + dx) < 0:
                    continue
                if max(y, to_y) + dy <= bottom and max(x, to_x) + dx <= right:
                    here, there = (y + dy) * width + x + dx, (height + to_y + dy) * width + to_x + dx
                    cost, sides = cost + distance(pair, here, there), sides + 1
            if sides and cost / sides < least:
                corners[index, 0], corners[index, 1], least = to_y, to_x, cost / sides
