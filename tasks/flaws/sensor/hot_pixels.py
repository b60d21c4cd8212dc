"""Hot and dead pixels: points that stand out at one place of the sensor in frame after frame.

Where the picture moves and such a point does not, it is the sensor's, even if demosaicing has spread it.
Elsewhere it must have no glow, which a lens gives to every star.
"""

import numpy as np

from clearstack.tasks.flaws.pairs import FORWARD, Pair, deviation, sprinkled
from clearstack.tasks.kernels.jit import Flags, Floats, Indices
from clearstack.tasks.noise.glow import CORNERS, RING, SIDES, values_around

_SURE, _STEADY = 6, 4  # standard errors: of all pixels, and of its own course in time
_ALONE = 3  # times the detail around it
_SHARPEST = 0.08  # of its peak: the sharpest star gives more to its nearest neighbours
_PART, _TWIN = 0.3, 0.7  # of its peak: what belongs to a point, and what is a second hot pixel
_AROUND = 3  # cells of the motion, over which that must show
_FAR, _PLAIN = 1.5, 1.4  # pixels that the picture must move, and the factor by which that lessens the error
_NEIGHBOURS = SIDES + CORNERS
_NEAR = len(_NEIGHBOURS)


class Points:
    """Takes frames in turn, each a few after the one before. Unless they are `moving`, they are slices."""

    def __init__(self, height: int, width: int, *, moving: bool) -> None:
        self._frames, self._excess, self._squares = np.zeros((3, height, width), np.float32)  # their sums
        self._moving, self._count = moving, 0
        self._last: Floats | None = None
        self._moves: list[Flags] = []  # of each cell, for each pair

    def add(self, frame: Floats) -> None:
        import cv2

        background = np.asarray(cv2.medianBlur(frame, 5), np.float32)
        excess = frame - background
        self._frames += frame
        self._excess += excess
        self._squares += np.square(excess)
        if self._moving and self._last is not None:
            self._moves.append(_has_moved(Pair.of(self._last, background)))
        self._last, self._count = background, self._count + 1

    def finish(self, faintest: float) -> Flags:
        import cv2

        means, picture = self._excess / self._count, self._frames / self._count
        sizes = np.abs(means)
        least = max(_SURE * deviation(sprinkled(means)), faintest)
        ys, xs = np.nonzero((sizes > least) & (sizes == cv2.dilate(sizes, np.ones((3, 3), np.uint8))))
        peaks = means[ys, xs, None]
        near, ring = _shares(_around(means, ys, xs), peaks)
        wobble = (self._squares[ys, xs] / self._count / np.square(peaks[:, 0]) - 1) / max(self._count - 1, 1)
        hot = (wobble * _STEADY**2 < 1) & (np.abs(ring).max(1) * _ALONE < 1)
        hot &= _is_a_point((picture[ys, xs, None] - _around(picture, ys, xs)) / peaks)
        hot &= _lacks_glow(near) | self._is_left_behind(ys, xs)

        found, (points, sides) = np.zeros(means.shape, bool), np.nonzero(hot[:, None] & (near > _PART))
        beside = np.stack([ys, xs], 1)[points] + np.array(_NEIGHBOURS)[sides]
        found[ys[hot], xs[hot]] = found[*beside.T] = True
        return found

    def _is_left_behind(self, ys: Indices, xs: Indices) -> Flags:
        if not self._moves:
            return np.zeros(len(ys), bool)
        moved, (height, width) = np.mean(self._moves, 0) > 0.5, self._frames.shape
        return np.asarray(moved[ys * moved.shape[0] // height, xs * moved.shape[1] // width])


def _around(frame: Floats, ys: Indices, xs: Indices) -> Floats:
    """The neighbours, and then the ring. Beyond the border is NaN, since a mirror shows the point itself."""
    return values_around(np.pad(frame, 2, constant_values=np.nan), ys + 2, xs + 2, _NEIGHBOURS + RING)


def _shares(around: Floats, peaks: Floats) -> list[Floats]:
    """Of each peak's height over its ring: in its neighbours, and in that ring. The outside has none."""
    floors = np.nanmedian(around[:, _NEAR:], 1, keepdims=True)
    heights = np.where(peaks == floors, np.nan, peaks - floors)
    return np.split(np.where(np.isnan(around), 0, (around - floors) / heights), [_NEAR], 1)


def _is_a_point(drops: Floats) -> Flags:
    """The median also takes a little off corners and bent edges. `drops` lead to the pixels around."""
    near, ring = drops[:, :_NEAR], drops[:, _NEAR:]
    corner = (np.abs(near) < 2 * _PART).any(1) & ((np.abs(ring) < _PART).sum(1) > 1)
    return np.asarray(~corner & (3 * (near < _PART).sum(1) < 2 * (near > _PART).sum(1)))


def _lacks_glow(near: Floats) -> Flags:
    """`near` (point, neighbour) are shares of the peak, the sides first."""
    twins = near > _TWIN
    others, sides = np.where(twins, 0, near), slice(len(SIDES))
    glow = others[:, sides].sum(1) / (~twins[:, sides]).sum(1).clip(1)
    return np.asarray((glow < _SHARPEST) & (twins.sum(1) <= 3) & (np.abs(others).max(1) * _ALONE < 1))


def _has_moved(pair: Pair) -> Flags:
    """The cells where the picture shows that it has moved. A flat sky shows nothing, whatever its vectors."""
    import cv2

    lengths = np.linalg.norm(pair.vectors(FORWARD), axis=2)
    still, moved = (np.abs(other - pair.frames[0]) for other in (pair.frames[1], pair.other(FORWARD)))
    still, moved = (
        cv2.blur(cv2.resize(errors, lengths.shape[::-1], interpolation=cv2.INTER_AREA), (_AROUND, _AROUND))
        for errors in (still, np.where(np.isnan(moved), still, moved))
    )
    return np.asarray((lengths > _FAR) & (still > _PLAIN * moved))
