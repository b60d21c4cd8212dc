"""Two frames of a shot, the motion between them, and what is usual for their difference."""

from typing import NamedTuple

import numpy as np

from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.patches.tracks import Motion
from clearstack.tasks.registration.motion import aligned, estimate_motion

FORWARD, BACKWARD = 0, 1
_PIXELS = 4000


class Pair(NamedTuple):
    """Looking `FORWARD` starts from the earlier frame, and `BACKWARD` from the later."""

    frames: Floats  # (2, y, x)
    motion: Motion
    dominant: Floats  # (2, 2): how far down and across most of the picture has moved, looking each way

    @staticmethod
    def of(earlier: Floats, later: Floats) -> "Pair":
        frames = np.stack([earlier, later])
        motion = estimate_motion(frames)
        vectors = motion.vectors[0, FORWARD].reshape(-1, 2)
        middle = np.sort(vectors, 0)[len(vectors) // 2]
        return Pair(frames, motion, np.stack([middle, -middle]))

    @property
    def cell(self) -> int:
        return int(self.motion.cell_width)

    def other(self, way: int) -> Floats:
        """The other frame, moved onto the one that looks this way. What it lacks is NaN."""
        return aligned(self.frames, self.motion, way, way)

    def vectors(self, way: int) -> Floats:
        """(row, column, 2): where each cell lies in the other frame, down and across."""
        return np.asarray(self.motion.vectors[way, way])


def sprinkled(frame: Floats) -> Floats:
    """A few thousand of a frame's pixels. An odd step keeps clear of a codec's blocks."""
    step = int((frame.size / _PIXELS) ** 0.5) | 1
    return frame[::step, ::step]


def quantile(values: Floats, share: float = 0.5) -> float:
    """Of the values that are not NaN, or 0. On a few thousand, NumPy's own takes ten times as long."""
    ordered = np.sort(values, axis=None)
    count = int(np.searchsorted(ordered, np.inf))
    return float(ordered[int(share * count)]) if count else 0.0


def deviation(values: Floats) -> float:
    """The standard deviation of values around 0, of which up to a third may be outliers."""
    return quantile(np.abs(values), 0.68)


def difference(frame: Floats, other: Floats) -> tuple[float, float]:
    """How much brighter a frame is than another, and the deviation of their difference from that."""
    changes = sprinkled(frame) - sprinkled(other)
    return (light := quantile(changes)), deviation(changes - light)
