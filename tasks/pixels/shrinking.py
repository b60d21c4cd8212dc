"""Shrinking frames by whole factors."""

import numpy as np

from clearstack.tasks.kernels.jit import Floats, kernel, scratch


def shrink(frames: Floats, down: int, across: int) -> Floats:
    """The means of boxes of `down` by `across` pixels. Incomplete boxes are dropped."""
    length, height, width = frames.shape
    out = np.empty((length, height // down, width // across), np.float32)
    _shrink(frames, down, across, out, scratch(width))
    return out


@kernel
def _shrink(frames: Floats, down: int, across: int, out: Floats, sums: Floats) -> None:
    share = np.float32(1 / (down * across))
    for t in range(out.shape[0]):
        for y in range(out.shape[1]):
            for x in range(len(sums)):
                sums[x] = frames[t, y * down, x] * share
            for row in range(y * down + 1, (y + 1) * down):
                for x in range(len(sums)):
                    sums[x] += frames[t, row, x] * share
            if across == 2:  # a constant stride lets the common case vectorize
                for x in range(out.shape[2]):
                    out[t, y, x] = sums[2 * x] + sums[2 * x + 1]
                continue
            for x in range(out.shape[2]):
                box = np.float32(0)
                for column in range(x * across, (x + 1) * across):
                    box += sums[column]
                out[t, y, x] = box
