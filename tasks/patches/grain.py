"""Stabilized noise as the matching and the filters see it: a spectrum, and a level for each place."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from clearstack.tasks.kernels.jit import Floats, Offsets, inline
from clearstack.tasks.patches.distances import PATCH

_FAINTEST = 1e-3  # of the mean variance; a codec leaves no noise at all in some frequencies
_PERIODS = (31, 47, 47)  # of the dither; longer than any search

CELL = (8, 16, 16)  # the frames, rows and columns that share a spectrum, where it turns
AREA = PATCH * PATCH


class Grain(NamedTuple):
    """The noise of one stabilized plane of a window, as the kernels take it: a deviation for each
    place and frequency. Its tables have three layers: for one frame, the sum of two, and their difference.
    """

    deviations: Floats  # (64,): in each DCT frequency, at a typical place
    level: float  # the deviation in a pixel
    colouring: Floats  # (t, y, x, 3, 64): the deviations in each cell; the last cell holds beyond
    whitening: Floats  # their reciprocals
    factors: Floats  # (t, y, x): on all of these, for each 8x8 block of each two frames
    pulse: Floats  # (t,): a factor on the variance of each frame, or (1,) if they are alike
    correlation: float  # between neighbouring frames, over all frequencies

    def louder(self, factor: float) -> "Grain":
        gain = np.float32(factor)
        return self._replace(
            deviations=self.deviations * gain,
            level=self.level * float(factor),
            colouring=self.colouring * gain,
            whitening=self.whitening / gain,
        )

    def factors_at(self, shape: tuple[int, ...], box: int) -> Floats:
        """For frames of this `shape`, each of whose pixels stands for a `box` of pixels. They broadcast."""
        factors = self.factors
        for axis, step in enumerate((2, PATCH // box, PATCH // box) if factors.size > 1 else ()):
            factors = factors.take(np.arange(shape[axis]) // step, axis, mode="clip")
        return factors

    @property
    def clumping(self) -> float:
        """How many pixels share one independent value of the noise: 1 if it is white."""
        variances = np.square(self.colouring[..., 0, :], dtype=np.float64)
        return float(np.mean(np.mean(variances**2, -1) / np.mean(variances, -1) ** 2))

    @property
    def turns(self) -> bool:
        return self.colouring.size > 3 * AREA

    @property
    def white(self) -> bool:
        return self.clumping < 1.15


def grain_of(variances: ArrayLike, correlation: float = 0.0) -> Grain:
    """Make a grain from the variances of an 8x8 DCT: (64,), or (t, y, x, 64) for each cell."""
    given = np.asarray(variances, np.float64)
    cells = given if given.ndim == 4 else given.reshape(1, 1, 1, AREA)
    typical = cells.mean((0, 1, 2))
    cells = np.maximum(cells, _FAINTEST * cells.mean(-1, keepdims=True))
    layers = np.array([[1], [1 + correlation], [1 - correlation]])
    colouring = np.sqrt(cells[..., None, :] * layers, dtype=np.float32)
    deviations = np.sqrt(np.maximum(typical, _FAINTEST * typical.mean()), dtype=np.float32)
    level, flat = float(typical.mean()) ** 0.5, np.ones(1, np.float32)
    even = np.ones((1, 1, 1), np.float32)
    return Grain(deviations, level, colouring, np.reciprocal(colouring), even, flat, float(correlation))


WHITE = grain_of(np.ones(AREA))


@inline
def _centre_of(plane: Floats, corner: int) -> tuple[int, int, int]:
    _, height, width = plane.shape
    return corner // (height * width), corner // width % height + PATCH // 2, corner % width + PATCH // 2


@inline
def local_variance(grain: Grain, plane: Floats, corner: int) -> float:
    """The variance of the whitened noise in the patch at a flat offset."""
    length, rows, columns = grain.factors.shape
    if grain.factors.size == 1:
        return float(grain.factors[0, 0, 0] ** 2)
    t, y, x = _centre_of(plane, corner)
    return float(
        grain.factors[min(t // 2, length - 1), min(y // PATCH, rows - 1), min(x // PATCH, columns - 1)] ** 2
    )


@inline
def group_variance(grain: Grain, plane: Floats, corners: Offsets, depth: int) -> float:
    """A group's transform mixes its frames, so each coefficient has the mean of their variances."""
    local = local_variance(grain, plane, corners[0])
    if len(grain.pulse) == 1:
        return local
    area, total = plane.shape[1] * plane.shape[2], 0.0
    for corner in corners:
        total += grain.pulse[corner // area] + grain.pulse[corner // area + depth - 1]
    return local * total / (2 * len(corners))


@inline
def spectrum_at(grain: Grain, plane: Floats, corner: int, depth: int) -> int:
    """Where the deviations of a patch of `depth` frames start, in `colouring` and in `whitening`."""
    cell = 0
    if grain.colouring.size > 3 * AREA:
        length, rows, columns, _, _ = grain.colouring.shape
        t, y, x = _centre_of(plane, corner)
        row = min(t // CELL[0], length - 1) * rows + min(y // CELL[1], rows - 1)
        cell = row * columns + min(x // CELL[2], columns - 1)
    return (3 * cell + depth - 1) * AREA


def dithered(frames: Floats, deviation: float, origin: tuple[int, ...]) -> Floats:
    """Add a faint noise that is fixed to the clip, in which the frames start at `origin`.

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
