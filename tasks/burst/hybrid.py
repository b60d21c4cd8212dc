"""The hybrid's average: each shot counts wherever it differs from the reference by no more than the noise.

Lou (5.2.5) judges a pixel by the spread of all its samples. Judging each shot keeps the others. Where all
fail, the reference is left with its full noise, and the block matching that follows does the work.
Pictures are (y, x, channel).
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import cv2
import numpy as np

from clearstack.tasks.burst.pictures import as_bytes
from clearstack.tasks.kernels.jit import Flags, Floats
from clearstack.tasks.pixels.resizing import blurred

FLOW_REACH = 24  # pixels of parallax that are followed
_FITS, _FAILS = 2.5, 5.0  # times the usual misfit
_WORTH_FOLLOWING = 0.005  # the share of a tile that must fail before its parallax is sought
_SMALLEST = 32


def misfits(difference: Floats) -> list[Floats]:
    """The local power of a difference in its fine detail, and in its coarse. Both are at half size."""
    size = (-(-difference.shape[1] // 2), -(-difference.shape[0] // 2))

    def halved(picture: Floats) -> Floats:
        return np.atleast_3d(cv2.resize(picture, size, interpolation=cv2.INTER_AREA))

    coarse = np.atleast_3d(blurred(halved(difference), 0.7))
    mean = np.full(difference.shape[2], 1 / difference.shape[2], np.float32)
    return [blurred(halved(np.square(difference)) @ mean, 1.2), blurred(np.square(coarse) @ mean, 2.2)]


def weighted_mean(
    reference: Floats,
    shots: Iterable[Callable[[Floats | None], Floats]],
    stabilize: Callable[[Floats], Floats],
    usual: Sequence[float],
) -> tuple[Floats, Floats]:
    """The mean, and the share of one shot's variance that it has left at each pixel.

    A shot gives itself as registered, or as moved further by a flow. What it lacks is NaN.
    """
    guide, known = stabilize(reference), _whole(reference).astype(np.float32)
    sums, weights, squares = np.nan_to_num(reference) * known[..., None], known.copy(), known.copy()
    for shot in shots:
        picture = shot(None)
        even = stabilize(picture)
        weight = _trust(even, guide, usual)
        failed = (weight < 0.5) & _whole(even)
        if failed.mean() > _WORTH_FOLLOWING and min(failed.shape) >= _SMALLEST:
            moved = shot(_flow(guide, even))
            # A flow follows the noise too, so it only adds what the homography could not give.
            extra = (_trust(stabilize(moved), guide, usual) - weight).clip(0) * (1 - weight)
            sums += np.nan_to_num(moved, copy=False) * extra[..., None]
        else:
            extra = np.zeros_like(weight)
        sums += np.nan_to_num(picture, copy=False) * weight[..., None]
        weights += weight + extra
        squares += np.square(weight + extra)
    with np.errstate(invalid="ignore"):
        return sums / weights[..., None], np.nan_to_num(squares / np.square(weights), nan=1)


def _whole(picture: Floats) -> Flags:
    return np.asarray(np.isfinite(picture @ np.ones(picture.shape[2], np.float32)))


def _trust(shot: Floats, guide: Floats, usual: Sequence[float]) -> Floats:
    difference = np.nan_to_num(shot - guide, copy=False)
    excess = np.max([power / level for power, level in zip(misfits(difference), usual, strict=True)], axis=0)
    trust = ((_FAILS - excess) / (_FAILS - _FITS)).clip(0, 1)
    trust = blurred(np.asarray(cv2.erode(trust, np.ones((3, 3))), np.float32), 0.8)
    return np.asarray(cv2.resize(trust, shot.shape[1::-1]) * _whole(shot), np.float32)


def _flow(guide: Floats, shot: Floats) -> Floats:
    own = np.nan_to_num(guide.sum(2))
    other = shot.sum(2)
    pair = as_bytes(blurred(own, 1), blurred(np.where(np.isfinite(other), other, own), 1))
    finder: Any = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
    flow = finder.calc(pair[0], pair[1], None)
    return np.asarray(flow, np.float32).clip(-FLOW_REACH, FLOW_REACH)
