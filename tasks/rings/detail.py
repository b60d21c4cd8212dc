"""The fine detail of a run of slices, in which rings are looked for."""

import math
from collections.abc import Iterable

import cv2
import numpy as np

from clearstack.tasks.kernels.jit import Floats

_WIDTH = 2.0  # pixels: what this Gaussian keeps is no detail
_FAINTEST = 0.002  # of the span: where there is no noise, detail is weighed against this


def fine_detail(frame: Floats) -> Floats:
    """It is 0 where the frame is NaN."""
    missing = np.isnan(frame)
    if not missing.any():
        return frame - _blurred(frame)
    known, frame = (~missing).astype(np.float32), np.where(missing, np.float32(0), frame)
    return (frame - _blurred(frame) / (_blurred(known) + 1e-20)) * known


def pooled_detail(frames: Iterable[Floats], span: float) -> list[Floats]:
    """The sum of the frames' detail, and if there are several, its sum with alternating signs.

    The first brings out rings that persist. The second cancels the object, and leaves those that do not.
    """
    sums: list[Floats] = []  # of the even frames, and of the odd ones
    for number, frame in enumerate(frames):
        if number < 2:
            sums.append(fine_detail(frame))
        else:
            sums[number % 2] += fine_detail(frame)
    return [
        _weighed(one, span) for one in (sums if len(sums) < 2 else (sums[0] + sums[1], sums[0] - sums[1]))
    ]


def _blurred(frame: Floats) -> Floats:
    return np.asarray(cv2.GaussianBlur(frame, (11, 11), _WIDTH))


def _weighed(detail: Floats, span: float) -> Floats:
    """By how quiet its surroundings are, so that faint rings count for more than any edge."""
    energy = cv2.blur(detail * detail, (7, 7))
    some, floor = energy[::5, ::5], (_FAINTEST * span) ** 2
    usual = max(float(np.median(some[some > 0])) if some.max() > 0 else 0, floor)
    return np.asarray(detail * math.sqrt(usual) / (energy + usual))
