"""Hot and dead pixels: points that stand out at one place of the sensor in frame after frame.

Where the picture moves and such a point does not, it is the sensor's, even if demosaicing has spread it.
Elsewhere it must have no glow, which a lens gives to every star.
"""

import numpy as np

from clearstack.tasks.flaws.pairs import FORWARD, Pair, deviation, sprinkled
from clearstack.tasks.kernels.jit import Flags, Floats
from clearstack.tasks.noise.glow import CORNERS, RING, SIDES, values_around

_SURE, _STEADY = 6, 4  # standard errors: of all pixels, and of its own course in time
_ALONE = 3  # times the detail around it
_SHARPEST = 0.08  # of its peak: the sharpest star gives more to its nearest neighbours
_PART, _TWIN = 0.3, 0.7  # of its peak: what belongs to a point, and what is a second hot pixel
_SHRUNK, _AROUND = 8, 7  # pixels, and such cells, over which the motion must show
_MOVED = 1.4  # the factor by which the motion must lessen the difference of two frames


class Points:
    """Takes frames in turn, each a few after the one before."""

    def __init__(self, height: int, width: int) -> None:
        self._sums, self._squares = np.zeros((2, height, width), np.float32)
        self._moves = np.zeros((-(-height // _SHRUNK), -(-width // _SHRUNK)), np.float32)
        self._last: Floats | None = None
        self._count = 0

    def add(self, frame: Floats, *, moving: bool) -> None:
        """`moving` is whether the picture may have moved since the frame before."""
        import cv2

        background = cv2.medianBlur(frame, 5)
        excess = frame - background
        self._sums += excess
        self._squares += np.square(excess)
        if moving and self._last is not None:
            self._moves += _has_moved(Pair.of(self._last, background), self._moves.shape)
        self._last, self._count = background, self._count + 1

    def finish(self, faintest: float) -> Flags:
        import cv2

        means = self._sums / self._count
        sizes, found = np.abs(means), np.zeros(means.shape, bool)
        least = max(_SURE * deviation(sprinkled(means)), faintest)
        ys, xs = np.nonzero((sizes > least) & (sizes == cv2.dilate(sizes, np.ones((3, 3), np.uint8))))
        peaks, signs = sizes[ys, xs], np.sign(means[ys, xs])[:, None]
        wobble = np.sqrt(
            (self._squares[ys, xs] / self._count - np.square(peaks)).clip(0) / max(self._count - 1, 1)
        )
        near, ring = (
            signs * values_around(means, ys, xs, SIDES + CORNERS),
            np.abs(values_around(means, ys, xs, RING)),
        )
        twins = near > _TWIN * peaks[:, None]
        others = np.where(twins, 0, near)
        glow = others[:, : len(SIDES)].sum(1) / (~twins[:, : len(SIDES)]).sum(1).clip(1)
        sharp = (glow < _SHARPEST * peaks) & (twins.sum(1) <= 3) & (peaks > _ALONE * np.abs(others).max(1))
        left_behind = self._moves[ys // _SHRUNK, xs // _SHRUNK] > (self._count - 1) / 2
        hot = (peaks > _STEADY * wobble) & (peaks > _ALONE * ring.max(1)) & (sharp | left_behind)
        found[ys[hot], xs[hot]] = True
        points, steps = np.nonzero(hot[:, None] & (near > _PART * peaks[:, None]))
        rows, columns = (np.stack([ys, xs], 1)[points] + np.array(SIDES + CORNERS)[steps]).T
        found[rows.clip(0, len(found) - 1), columns.clip(0, found.shape[1] - 1)] = True
        return found


def _has_moved(pair: Pair, shape: tuple[int, ...]) -> Flags:
    """Where the picture shows that it has moved. A flat sky shows nothing, whatever motion it is given."""
    import cv2

    def mean(errors: Floats) -> Floats:
        return np.asarray(
            cv2.blur(cv2.resize(errors, shape[::-1], interpolation=cv2.INTER_AREA), (_AROUND, _AROUND))
        )

    still = np.abs(pair.frames[1] - pair.frames[0])
    moved = np.abs(pair.other(FORWARD) - pair.frames[0])
    return np.asarray(mean(still) > _MOVED * mean(np.where(np.isnan(moved), still, moved)))
