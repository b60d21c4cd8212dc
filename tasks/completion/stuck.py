"""Hot and dead pixels: too few for a survey's samples, but plain to see once all frames are at hand."""

import numpy as np

from clearstack.tasks.jit import Flags, Floats
from clearstack.tasks.noise.model import ChannelNoise

_FEWEST_FRAMES = 5
_RING = [(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x]


def stuck_pixels(frames: Floats, noise: ChannelNoise) -> Flags:
    """(y, x): those that hold one value among noisy neighbours, and stand out with no glow around them.

    A real point of light has noise, unless it is saturated, and then the lens spreads it.
    """
    steady: Flags = (frames[0] == frames[-1]) & (len(frames) >= _FEWEST_FRAMES)
    for frame in frames[1:]:
        steady &= frame == frames[0]
        if not steady.any():
            break
    if not steady.any():
        return steady
    wide = np.pad(steady, 1).view(np.uint8)
    company = sum(wide[1 + y :, 1 + x :][: steady.shape[0], : steady.shape[1]] for y, x in _RING)
    ys, xs = np.nonzero(steady & (company <= 1))
    means = np.pad(frames.mean(0), 2, mode="reflect")
    near, far = (np.median([means[ys + 2 + r * y, xs + 2 + r * x] for y, x in _RING], axis=0) for r in (1, 2))
    excess, found = frames[0, ys, xs] - near, np.zeros_like(steady)
    found[ys, xs] = (np.abs(excess) > 2.5 * noise.sigma_at(near)) & ((near - far) * excess < 0.25 * excess**2)
    return found
