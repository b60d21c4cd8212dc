"""What holds no noise of its own: bars, padding and saturated areas, and frames that repeat."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from clearstack.tasks.kernels.jit import Flags, Floats, inline, kernel

_SIDE = 5
_COMMON = 0.5  # where more neighbours than this are equal, as low counts are, a constant area is chance


def constant_areas(frames: Floats) -> Flags | None:
    """The pixels in squares of one value, if there are any."""
    found = np.zeros(frames.shape, bool)
    if not _mark_squares(frames, found):
        return None
    some, outside = frames[:, ::3], ~found[:, ::3, 1:]
    ties = np.count_nonzero((some[..., 1:] == some[..., :-1]) & outside)
    return found if ties <= _COMMON * np.count_nonzero(outside) else None


@kernel
def _mark_squares(frames: Floats, found: Flags) -> bool:
    """Every square holds two neighbours on a sparse grid, so most pixels are never read."""
    length, height, width = frames.shape
    marked = False
    for t in range(length):
        frame = frames[t]
        for y in range(_SIDE - 1, height, _SIDE):
            for x in range(_SIDE - 1, width, _SIDE - 1):
                value = frame[y, x]
                if frame[y, x - 1] != value and frame[y, min(x + 1, width - 1)] != value:
                    continue
                bottom, right = min(y + _SIDE, height), min(x + _SIDE, width)
                if _mark(frame, found[t], y - _SIDE + 1, x - _SIDE + 1, bottom, right):  # all squares at once
                    marked = True
                    continue
                for top in range(y - _SIDE + 1, bottom - _SIDE + 1):
                    for left in range(x - _SIDE + 1, right - _SIDE + 1):
                        marked |= _mark(frame, found[t], top, left, top + _SIDE, left + _SIDE)
    return marked


@inline
def _mark(frame: Floats, found: Flags, top: int, left: int, bottom: int, right: int) -> bool:
    """A box, if it is constant."""
    for y in range(top, bottom):
        for x in range(left, right):
            if frame[y, x] != frame[top, left]:
                return False
    for y in range(top, bottom):
        for x in range(left, right):
            found[y, x] = True
    return True


@kernel
def grow(frames: Floats, found: Flags) -> None:
    """Add the equal pixels that join an area, as where padding tapers off between a circle and an edge."""
    length, height, width = frames.shape
    for t in range(length):
        for down, across in ((1, 1), (-1, -1), (1, -1), (-1, 1)):
            for y in range(0 if down > 0 else height - 1, height if down > 0 else -1, down):
                last = min(max(y - down, 0), height - 1)
                for x in range(0 if across > 0 else width - 1, width if across > 0 else -1, across):
                    beside, value = min(max(x - across, 0), width - 1), frames[t, y, x]
                    if (frames[t, last, x] == value and found[t, last, x]) or (
                        frames[t, y, beside] == value and found[t, y, beside]
                    ):
                        found[t, y, x] = True


def repeats(planes: Sequence[NDArray[Any]]) -> Flags:
    """For each frame, whether it is the one before it again."""

    def same(t: int, rows: slice) -> bool:
        return all(np.array_equal(plane[t, rows], plane[t - 1, rows], equal_nan=True) for plane in planes)

    masked = any(map(np.ma.is_masked, planes))
    return np.array(
        [t > 0 and not masked and same(t, np.s_[::16]) and same(t, np.s_[:]) for t in range(len(planes[0]))]
    )
