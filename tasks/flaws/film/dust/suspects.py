"""The places where a frame is brighter or darker than both of its neighbours along the motion.

It is the rank-order test of blotch detectors. It is quick, and most of what it finds is no dust.
"""

import numpy as np
from numpy.typing import NDArray

from clearstack.tasks.kernels.jit import Floats, Indices, Offsets, inline, kernel, routine

_Signs = NDArray[np.int8]
_MOST = 4096  # in a frame; more are no dust
_CLUSTER = 8192  # pixels of one suspect that are followed
_JOINED = 2  # pixels this near belong together
_RESTLESS = 0.2  # of the range around a pixel in the other frames: what a wrong motion may add to it


def find_suspects(frame: Floats, one: Floats, other: Floats, threshold: float) -> Offsets:
    """Rows of top, left, bottom, right, and the sign of the difference. The neighbours may have NaNs."""
    signs, boxes = np.zeros(frame.shape, np.int8), np.empty((_MOST, 5), np.int32)
    _mark(frame, one, other, threshold, signs)
    return boxes[: _gather(signs, np.flatnonzero(signs), np.empty((_CLUSTER, 2), np.int32), boxes)]


@kernel
def _mark(frame: Floats, one: Floats, other: Floats, threshold: float, signs: _Signs) -> None:
    height, width = frame.shape
    for y in range(height):
        for x in range(width):
            a, b = frame[y, x] - one[y, x], frame[y, x] - other[y, x]
            if not (abs(a) <= threshold or abs(b) <= threshold):  # which a NaN passes
                signs[y, x] = _sign_at(frame[y, x], one, other, y, x, threshold)


@routine
def _sign_at(value: float, one: Floats, other: Floats, y: int, x: int, threshold: float) -> int:
    low, high = np.inf, -np.inf
    for i in range(max(y - 1, 0), min(y + 2, one.shape[0])):
        for j in range(max(x - 1, 0), min(x + 2, one.shape[1])):
            for seen in (one[i, j], other[i, j]):
                low, high = seen if seen < low else low, seen if seen > high else high
    slack = 0.5 * threshold + _RESTLESS * (high - low)
    return 0 if low > high else int(value > high + slack) - int(value < low - slack)


@kernel
def _gather(signs: _Signs, marked: Indices, queue: Offsets, boxes: Offsets) -> int:
    count = 0
    for at in marked:
        y, x = divmod(at, signs.shape[1])
        if signs[y, x] and count < len(boxes):
            _take_cluster(signs, y, x, queue, boxes[count])
            count += 1
    return count


@inline
def _take_cluster(signs: _Signs, y: int, x: int, queue: Offsets, box: Offsets) -> None:
    """Clear the marks that join this one, and note their box."""
    sign, (height, width), done, count = signs[y, x], signs.shape, 0, 1
    box[0], box[1], box[2], box[3], box[4] = y, x, y, x, sign
    queue[0, 0], queue[0, 1], signs[y, x] = y, x, 0
    while done < count:
        y, x, done = queue[done, 0], queue[done, 1], done + 1
        box[0], box[1], box[2], box[3] = (
            min(box[0], y),
            min(box[1], x),
            max(box[2], y + 1),
            max(box[3], x + 1),
        )
        for i in range(max(y - _JOINED, 0), min(y + _JOINED + 1, height)):
            for j in range(max(x - _JOINED, 0), min(x + _JOINED + 1, width)):
                if signs[i, j] == sign and count < len(queue):
                    queue[count, 0], queue[count, 1], signs[i, j], count = i, j, 0, count + 1
