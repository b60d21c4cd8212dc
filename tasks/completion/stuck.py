"""Hot and dead pixels: too few for a survey's samples, but plain to see once all frames are at hand."""

import numpy as np

from clearstack.tasks.kernels.jit import Flags, Floats
from clearstack.tasks.noise.glow import CORNERS, FAINTEST_GLOW, RING, SIDES, median_at, values_around
from clearstack.tasks.noise.model import ChannelNoise

_FEWEST_FRAMES = 5
_AROUND, _MOST_STEADY = 21, 0.06  # the side of a box, and the share of its pixels
_MOST_LASTING = 0.15
_PLAIN_GLOW = 0.25  # of the peak: this much needs no second look at its shape


class Watch:
    """Takes frames one at a time, and keeps only what tells a stuck pixel."""

    def __init__(self, first: Floats) -> None:
        self._first, self._sums, self._count = first, first.copy(), 1
        self._steady = np.ones(first.shape, bool)

    def add(self, frame: Floats) -> None:
        self._steady &= frame == self._first
        self._sums += frame
        self._count += 1

    def count_stuck(self, noise: ChannelNoise) -> int:
        if self._count < _FEWEST_FRAMES or not self._steady.any():
            return 0
        return int(
            np.count_nonzero(_standing_out(self._steady, self._first, self._sums / self._count, noise))
        )


def stuck_pixels(frames: Floats, noise: ChannelNoise) -> Flags:
    """Flag (y, x) the pixels that hold one value among noisy neighbours, and stand out with no glow.

    A real point of light has noise, unless it is saturated, and then the lens spreads it.
    """
    steady: Flags = (frames[0] == frames[-1]) & (len(frames) >= _FEWEST_FRAMES)
    for frame in frames[1:]:
        steady &= frame == frames[0]
        if not steady.any():
            break
    return _standing_out(steady, frames[0], frames.mean(0), noise) if steady.any() else steady


def can_stick(noise: ChannelNoise) -> bool:
    """Only among noise that is new in every frame is a steady pixel evidence of anything."""
    return noise.sigma > 0 and noise.lasting < _MOST_LASTING and not noise.sparse


def _standing_out(steady: Flags, frame: Floats, means: Floats, noise: ChannelNoise) -> Flags:
    import cv2

    # Where a codec has frozen the noise, many pixels hold still, and fine detail would pass for faults.
    frozen = cv2.blur(steady.astype(np.float32), (_AROUND, _AROUND)) > _MOST_STEADY
    wide = np.pad(steady, 1).view(np.uint8)
    company = sum(wide[1 + y :, 1 + x :][: steady.shape[0], : steady.shape[1]] for y, x in SIDES + CORNERS)
    ys, xs = np.nonzero(steady & (company <= 1) & ~frozen)
    values = frame[ys, xs]
    sides, corners, near, far = (
        median_at(means, ys, xs, at) for at in (SIDES, CORNERS, SIDES + CORNERS, RING)
    )
    excess, sigmas = values - near, noise.sigma_at(near)
    sign, height = np.sign(excess), np.abs(excess)
    # A sharp point lifts little but its sides. Texture seldom lifts those over both the corners and the ring.
    lift = np.minimum(sign * (sides - corners), sign * (sides - far))
    texture = np.median(np.abs(values_around(means, ys, xs, RING) - far[:, None]), axis=1)
    sharp_glow = lift > np.maximum(FAINTEST_GLOW * height, 1.5 * texture)
    # Whole numbers with noise of less than a step hold still by chance.
    lively = (sigmas >= 1) | (frame != np.rint(frame)).any()
    found = np.zeros_like(steady)
    found[ys, xs] = (
        lively & (height > 2.5 * sigmas) & (sign * (near - far) < _PLAIN_GLOW * height) & ~sharp_glow
    )
    return found
