"""Stabilized noise as the matching and the filters see it: a spectrum, and a level for each place."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from clearstack.tasks.distances import PATCH
from clearstack.tasks.jit import Floats, inline

_FAINTEST = 1e-3  # of the mean variance; a codec leaves no noise at all in some frequencies
_FAINTEST_LIFTED = 0.1  # for matching: what is fainter holds no picture either
_PERIODS = (31, 47, 47)  # of the dither; longer than any search
_TAPS = [2, 1, 0, 1, 2]


class Grain(NamedTuple):
    """The deviation of the noise in each DCT frequency, its reciprocal, and the deviation in a pixel."""

    colouring: Floats
    whitening: Floats
    level: float
    factors: Floats  # on all of these, for each 8x8 block of each two frames; the last holds beyond
    correlation: float  # between neighbouring frames

    def louder(self, factor: float) -> "Grain":
        gain = np.float32(factor)
        return self._replace(
            colouring=self.colouring * gain, whitening=self.whitening / gain, level=self.level * float(factor)
        )

    @property
    def clumping(self) -> float:
        """How many pixels share one independent value of the noise: 1 if it is white."""
        variances = np.square(self.colouring, dtype=np.float64)
        return float(np.mean(variances**2) / np.mean(variances) ** 2)

    @property
    def white(self) -> bool:
        return self.clumping < 1.15


def grain_of(variances: ArrayLike, correlation: float = 0.0) -> Grain:
    mean = float(np.mean(np.asarray(variances)))
    deviations = np.sqrt(np.maximum(variances, _FAINTEST * mean), dtype=np.float32).ravel()
    return Grain(
        deviations, np.reciprocal(deviations), mean**0.5, np.ones((1, 1, 1), np.float32), correlation
    )


WHITE = grain_of(np.ones(PATCH * PATCH))


@inline
def local_variance(grain: Grain, plane: Floats, corner: int) -> float:
    """Of the whitened noise in the patch at a flat offset."""
    _, height, width = plane.shape
    length, rows, columns = grain.factors.shape
    if grain.factors.size == 1:
        return float(grain.factors[0, 0, 0] ** 2)
    t, y, x = corner // (height * width), corner // width % height + PATCH // 2, corner % width + PATCH // 2
    return float(
        grain.factors[min(t // 2, length - 1), min(y // PATCH, rows - 1), min(x // PATCH, columns - 1)] ** 2
    )


def whitened(frames: Floats, grain: Grain) -> Floats:
    """With their noise nearly white, at the same level. Coarse noise would be matched as picture."""
    if grain.white:
        return frames
    import cv2

    deviations = grain.colouring.reshape(PATCH, PATCH)
    responses = np.cos(np.outer(np.arange(PATCH) * np.pi / PATCH, np.arange(3))) * [1, 2, 2]
    fit = np.linalg.pinv(responses)
    quarter = fit @ (1 / np.maximum(deviations, _FAINTEST_LIFTED**0.5 * grain.level)) @ fit.T
    quarter *= grain.level / np.sqrt(np.mean(np.square(responses @ quarter @ responses.T * deviations)))
    out = np.empty_like(frames)
    for frame, target in zip(frames, out, strict=True):
        cv2.filter2D(frame, -1, quarter[np.ix_(_TAPS, _TAPS)], target)
    return out


def dithered(frames: Floats, deviation: float, origin: tuple[int, ...]) -> Floats:
    """With a noise that belongs to the clip, in which the frames start at `origin`.

    An estimate keeps a trace of its noise. Matched again and again, that would grow into a pattern.
    """
    pattern = np.roll(_pattern() * np.float32(deviation), np.negative(origin), (0, 1, 2))
    _, height, width = frames.shape
    counts, out = (-(-height // _PERIODS[1]), -(-width // _PERIODS[2])), np.empty_like(frames)
    for t, frame in enumerate(frames):
        np.add(frame, np.tile(pattern[t % len(pattern)], counts)[:height, :width], out=out[t])
    return out


@cache
def _pattern() -> Floats:
    return np.random.default_rng(0).standard_normal(_PERIODS, np.float32)
