"""Cuts and the speed of motion, from thumbnails."""

from typing import NamedTuple

import numpy as np

from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.patches.distances import PATCH
from clearstack.tasks.pixels.shrinking import shrink
from clearstack.tasks.registration.motion import aligned, estimate_motion

_SIDE = 40  # a thumbnail's shorter side is between this and twice this
_NEIGHBOURS = 6  # changes on each side that show what is usual


class Changes(NamedTuple):
    cuts: list[int]  # the first frame of each shot but the first
    speed: tuple[float, float]  # down and across, in thumbnail pixels a frame, where the picture moves fast


def thumbnail_factor(height: int, width: int) -> int:
    return max(1, min(height, width) // _SIDE)


def thumbnails(frames: Floats) -> Floats:
    factor = thumbnail_factor(*frames.shape[1:])
    return shrink(frames, factor, factor)


def find_changes(frames: Floats) -> Changes:
    """Find the cuts in thumbnails (t, y, x): changes that neither motion nor noise explains.

    A cut either stands out from the changes around it, or leaves next to nothing of the picture.
    """
    length, height, width = frames.shape
    if length < 2:
        return Changes([], (0.0, 0.0))
    motion = estimate_motion(frames, finest=0)
    squares = np.square(
        [aligned(frames, motion, t, 0) - frames[t] for t in range(length - 1)], dtype=np.float64
    )
    change = np.nansum(squares, (1, 2)) / np.maximum(np.isfinite(squares).sum((1, 2)), 1)

    contrast, noises = frames.var((1, 2), dtype=np.float64), _noise_bounds(frames)
    is_cut = np.zeros(length - 1, bool)
    for t in range(length - 1):
        both, noise = contrast[t] + contrast[t + 1], noises[t] + noises[t + 1]
        sides = change[max(t - _NEIGHBOURS, 0) : t], change[t + 1 : t + 1 + _NEIGHBOURS]
        # The second largest passes over another cut nearby, and over the zeros of repeated frames.
        usual = max((np.sort(side)[-2:][0] for side in sides if len(side)), default=np.inf)
        stands_out = change[t] > 1.3 * usual + 0.05 * both
        is_cut[t] = stands_out or change[t] > 2 * noise + 0.25 * both
    if height * width < PATCH * PATCH:  # too few pixels to tell a cut from chance
        is_cut[:] = False
    speeds = np.abs(motion.vectors[:-1, 0][~is_cut]).reshape(-1, 2)
    down, across = np.percentile(speeds, 75, axis=0) if len(speeds) else (0, 0)
    return Changes((np.flatnonzero(is_cut) + 1).tolist(), (float(down), float(across)))


def _noise_bounds(frames: Floats) -> Floats:
    """An upper bound on each frame's noise variance, from its finest diagonal detail."""
    detail = np.diff(np.diff(frames, axis=1), axis=2).reshape(len(frames), -1) / 2
    if not detail.size:
        return np.full(len(frames), np.inf, np.float32)
    bound: Floats = np.square(np.median(np.abs(detail), axis=1) / 0.6745)
    return bound
