"""The collaborative adaptive Wiener filter.

Mohamed and Hardie, "A collaborative adaptive Wiener filter for image restoration using a spatial-domain
multi-patch correlation model". In a video or a volume, a group may span five frames.
"""

from collections.abc import Iterator

import numpy as np

from clearstack.tasks.inverse.correlation import (
    BLUR,
    HEAVY_NOISE,
    LIGHT_NOISE,
    Covariance,
    PatchModel,
    inner,
    times,
)
from clearstack.tasks.inverse.problem import Problem, Solver
from clearstack.tasks.kernels.jit import Floats, Offsets
from clearstack.tasks.patches.aggregation import add_patches, average, flat_canvas, take_patches
from clearstack.tasks.patches.distances import PATCH
from clearstack.tasks.patches.grain import WHITE
from clearstack.tasks.patches.matching import SMALLEST_FRAME, Search, match
from clearstack.tasks.pixels.holes import fill

_BATCH = 512  # groups, whose work stays in cache


class _Groups:
    """The groups of similar patches of a problem, one for each pixel."""

    def __init__(self, problem: Problem) -> None:
        light = 1 / problem.grey < 20
        self.parameters = BLUR if problem.psf.size > 1 else LIGHT_NOISE if light else HEAVY_NOISE
        self.model = PatchModel.of(problem.psf[0], self.parameters)
        half, (_, height, width) = self.parameters.side // 2, problem.frames.shape
        padding = [(0, 0), *((half, max(PATCH, SMALLEST_FRAME - side)) for side in (height, width))]
        self.core = np.s_[:, half : half + height, half : half + width]
        self._holed = np.pad(problem.frames, padding, "symmetric")
        self.frames = fill(self._holed.copy())
        self._guide = self.frames if problem.guide is None else np.pad(problem.guide, padding, "symmetric")
        self._motion = problem.motion(self._guide)

    def __iter__(self) -> Iterator[tuple[Offsets, Covariance]]:
        side, reach, count, *_ = self.parameters
        search = Search(count, 1, 1, 1, 2 * (len(self.frames) > 1), count // 2, 0.0, least=count, side=side)
        holes = np.isnan(self._holed.min())
        for t in range(len(self.frames)):
            found = match(self._guide, self._motion, search.within(reach), within=np.s_[t : t + 1, :, :])
            for corners in np.array_split(found.corners, -(-len(found.corners) // _BATCH)):
                groups = take_patches(self.frames, corners, side)
                missing = np.isnan(take_patches(self._holed, corners, side)) if holes else None
                yield corners, Covariance(groups, missing, self.model, self.parameters)

    def centres(self) -> Iterator[tuple[Offsets, Covariance, Floats]]:
        """The middle pixel of each reference, and its covariance with the samples of the group."""
        middle = self.model.cross[:, len(self.model.cross) // 2]
        inset = self.parameters.side // 2 * (self.frames.shape[2] + 1)
        for corners, covariance in self:
            yield corners[:, 0] + inset, covariance, covariance.between[:, :, :1] * middle


def restore(problem: Problem) -> Floats:
    """Denoise or deblur (t, y, x). What the weights lack of 1 goes to the mean of the group."""
    groups = _Groups(problem)
    frames, side = groups.frames, groups.parameters.side
    if not groups.parameters.aggregates:
        out = frames.copy()
        for places, covariance, cross in groups.centres():
            out.flat[places] = covariance.means + inner(cross, covariance.solve(covariance.centred))
        return out[groups.core]
    canvas = flat_canvas(frames.shape, side)
    for corners, covariance in groups:
        patches = covariance.between @ times(covariance.solve(covariance.centred), groups.model.cross)
        patches += covariance.means
        add_patches(
            canvas, corners.ravel(), patches.reshape(-1, side, side), np.ones(corners.size, np.float32)
        )
    return average(canvas, frames, frames, WHITE.louder(problem.span))[groups.core]


def predicted_error(problem: Problem) -> Floats:
    """The deviation that is expected of each pixel's error, (t, y, x): the root of equation 26."""
    groups = _Groups(problem)
    out = np.zeros_like(groups.frames)
    for places, covariance, cross in groups.centres():
        out.flat[places] = covariance.between[:, :1, :1] - inner(covariance.solve(cross), cross)
    return np.asarray(np.sqrt(out[groups.core].clip(0)))


CAWF = Solver(restore, (2, 16), (130, 35), (1.5e5, 1e5), deep=False, predict_error=predicted_error)
