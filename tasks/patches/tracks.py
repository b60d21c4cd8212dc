"""Following a patch through the frames of a shot. The block matching and SCoBeP both search along it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from clearstack.tasks.kernels.jit import Floats, inline
from clearstack.tasks.kernels.vector import broadcast, first
from clearstack.tasks.patches.distances import PATCH, clamp

PULL = 0.6  # how far the track moves towards the best match in each frame


class Motion(NamedTuple):
    """`vectors[t, 0]` leads from frame t to the next, and `vectors[t, 1]` to the one before.

    They are (dy, dx) in pixels, on a grid of cells of `cell_height` by `cell_width` pixels.
    """

    vectors: Floats
    cell_height: float
    cell_width: float

    def scaled(self, down: float, across: float) -> "Motion":
        """The same motion, for frames resized by these factors."""
        vectors = self.vectors * np.array([down, across], np.float32)
        return Motion(vectors, self.cell_height * down, self.cell_width * across)


@inline
def follow(motion: Motion, frame: int, backward: int, y: float, x: float) -> tuple[float, float]:
    """Where the patch with its corner at (y, x) is in the next frame, or in the one before."""
    vectors = motion.vectors
    _, _, rows, columns, _ = vectors.shape
    row = clamp(int((y + PATCH / 2) * (1 / motion.cell_height)), 0, rows - 1)
    column = clamp(int((x + PATCH / 2) * (1 / motion.cell_width)), 0, columns - 1)
    at = 2 * (((2 * frame + backward) * rows + row) * columns + column)
    return y + first(broadcast(vectors, at)), x + first(broadcast(vectors, at + 1))


def no_motion(length: int) -> Motion:
    return Motion(np.zeros((length, 2, 1, 1, 2), np.float32), float(PATCH), float(PATCH))


def tracker(search_frame: Callable[[Any, int, bool, int, int, int], tuple[int, int, int]]) -> Any:
    """Make a step of a kernel that searches the frames `earliest` to `latest` for the patch at (t, y, x).

    In each frame it calls `search_frame(context, frame, home, y, x, count)`, where the motion has led the
    track to (y, x) and `home` marks frame t. That returns the new count of candidates and the best (y, x).
    """

    @inline
    def search(context: Any, motion: Motion, t: int, y: int, x: int, earliest: int, latest: int) -> int:
        count = 0
        track = other = float(y), float(x)
        # The two directions take turns. Then the CPU measures for one while it still chooses for the other.
        for turn in range(2 * max(t - earliest, latest - t) + 1):
            track, other, backward = other, track, ~turn & 1
            frame = int(t + ((turn + 1) >> 1) * (1 - 2 * backward))
            if not earliest <= frame <= latest:
                continue
            if turn:
                track = follow(motion, frame - 1 + 2 * backward, backward, track[0], track[1])
            count, y, x = search_frame(context, frame, turn == 0, round(track[0]), round(track[1]), count)
            if turn:
                track = track[0] + PULL * (y - track[0]), track[1] + PULL * (x - track[1])
        return count

    return search
