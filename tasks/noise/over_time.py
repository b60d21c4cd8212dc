"""The course of the noise through a run of frames: where its level jumps, and which frames bring none."""

import math

import numpy as np

from clearstack.tasks.kernels.jit import Doubles, Flags, Floats

_PIXELS = 6000
_STEADY = 3  # frames on each side of a jump; a codec's frame types alternate faster
_JUMP = 1.25
_SLIGHT_PULSE, _MOST_PULSE = 0.06, 2.5


def sprinkle(frames: Floats) -> tuple[Floats, Floats]:
    """The values on a sparse grid of each frame, and the finest diagonal detail there."""
    _, height, width = frames.shape
    step = max(int((height * width / _PIXELS) ** 0.5), 1)
    a, b, c, d = (
        frames[:, y : height - 1 + y : step, x : width - 1 + x : step] for y in range(2) for x in range(2)
    )
    return a.copy(), (a - b - c + d) / 2


def typical_size(values: Doubles) -> Doubles:
    """In each frame, the mean of all but the largest fifth. A median would be tied to whole numbers."""
    ordered = np.sort(np.abs(values).reshape(len(values), math.prod(values.shape[1:])), axis=1)
    counts = -(-4 * np.isfinite(ordered).sum(1) // 5)
    return np.array([row[:count].sum() / max(count, 1) for row, count in zip(ordered, counts, strict=True)])


def split_at_jumps(bounds: list[int], levels: Doubles) -> list[int]:
    """The bounds of shots, and of the steady levels within them, as when a camera changes its gain."""
    found = bounds[:1]
    for stop in bounds[1:]:
        for t in range(found[-1] + _STEADY, stop - _STEADY + 1):
            before, after = levels[t - _STEADY : t], levels[t : t + _STEADY]
            jumps = after.min() > _JUMP * before.max() or before.min() > _JUMP * after.max()
            if jumps and t - found[-1] >= _STEADY:
                found.append(t)
        found.append(stop)
    return found


def renewed(pixels: Doubles, levels: Doubles) -> Flags:
    """Whether each frame after the first has noise of its own, and is no repeat, exact or through a codec."""
    if len(pixels) < 2:
        return np.zeros(0, bool)
    changes = typical_size(np.diff(pixels, axis=0))
    least = 0.4 * np.minimum(np.percentile(changes, 90), 2**0.5 * levels[1:])
    return np.asarray(changes > np.maximum(least, 0.15 * np.median(changes)))


def measure_pulse(levels: Doubles) -> float:
    """The relative spread of the frames' levels about their course, or 0 where it is slight."""
    spread = float(np.log(_against_typical(levels)).std()) if len(levels) > _STEADY and levels.all() else 0.0
    return spread if spread > _SLIGHT_PULSE else 0.0


def frame_variances(frames: Floats) -> Floats:
    """The variance of each frame's finest detail, with a mean of 1."""
    variances = np.square(_against_typical(typical_size(sprinkle(frames)[1].astype(np.float64))))
    return np.asarray(variances / variances.mean(), np.float32)


def _against_typical(levels: Doubles) -> Doubles:
    return np.asarray((levels / max(np.median(levels), 1e-30)).clip(1 / _MOST_PULSE, _MOST_PULSE))
