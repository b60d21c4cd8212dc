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
    persistent, changing = list[Floats](), list[Floats]()
    last = None
    for number, detail in enumerate(map(fine_detail, frames)):
        # Each is weighed alone, since the object is quiet in other places a few slices on.
        persistent = [sum(persistent, _weighed(detail, span))]
        if last is not None and number % 2:
            changing = [sum(changing, _weighed(last - detail, span))]
        last = detail
    return persistent + changing


def _blurred(frame: Floats) -> Floats:
    return np.asarray(cv2.GaussianBlur(frame, (11, 11), _WIDTH))


def _weighed(detail: Floats, span: float) -> Floats:
    """By how quiet its surroundings are, so that faint rings count for more than any edge."""
    energy = cv2.blur(detail * detail, (7, 7))
    some, floor = energy[::5, ::5], (_FAINTEST * span) ** 2
    usual = max(float(np.median(some[some > 0])) if some.max() > 0 else 0, floor)
    return np.asarray(detail * math.sqrt(usual) / (energy + usual))
