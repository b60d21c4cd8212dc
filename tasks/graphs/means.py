"""Nonlocal means: that of Buades, Coll and Morel, and Lou's, which is invariant to rotation and scale."""

import cv2
import numpy as np

from clearstack.tasks.graphs.canonical import invariant_links
from clearstack.tasks.graphs.weights import alike
from clearstack.tasks.inverse.problem import Problem, Solver
from clearstack.tasks.kernels.jit import Floats, Offsets, Waves, inline, kernel, scratch
from clearstack.tasks.patches.aggregation import add_patches, average, flat_canvas
from clearstack.tasks.patches.distances import PATCH
from clearstack.tasks.patches.grain import WHITE
from clearstack.tasks.patches.tracks import no_motion

_SIDE, _STEP = 7, 2
_FINE = 4  # samples along a pixel, of which a turned patch takes the nearest
_MARGIN = 10  # holds a patch at any angle and scale
_ROUNDS = (16, 0.8), (48, 0.3)  # turned matches, and h in deviations of the noise
_UNTURNED = 16
_LEAST_OWN = 0.0025  # weight: a patch that is like no other stays as it is


def plain_means(problem: Problem) -> Floats:
    """Denoise (t, y, x): each pixel becomes the weighted mean of 48 with similar surroundings."""
    frames = problem.filled()
    guide = frames if problem.guide is None else problem.guide
    return alike(guide, problem.motion(guide), 48, _SIDE, 10, problem.level).mean(frames)


def invariant_means(problem: Problem) -> Floats:
    """Frame by frame, and twice: the second time the first result gives the poses and the weights."""
    frames = problem.filled()
    for frame in frames:
        estimate = frame
        for links, h in _ROUNDS:
            estimate = _turned_means(
                (frame + estimate) / 2, estimate, links, h * problem.level, problem.level
            )
        frame[:] = estimate
    return frames


def _turned_means(noisy: Floats, guide: Floats, count: int, h: float, level: float) -> Floats:
    """Whole patches are averaged, each turned back onto its reference."""
    turned = invariant_links(guide, count, step=_STEP)
    # Texture has no direction, so unturned patches join them.
    plain = alike(guide[None], no_motion(1), _UNTURNED, _SIDE, 10, h).neighbours.reshape(*guide.shape, -1)[
        ::_STEP, ::_STEP
    ]
    neighbours = np.dstack([turned.neighbours, plain])
    turns = np.dstack([turned.turns, np.ones(plain.shape, np.complex64)])
    patches, weights = scratch(*plain.shape[:2], _SIDE, _SIDE), scratch(*plain.shape[:2])
    _average_turned(
        _finer(noisy), _finer(guide), neighbours, turns, h, patches, weights, scratch(2, _SIDE, _SIDE)
    )
    half, wide = _SIDE // 2, np.pad(noisy, (_SIDE // 2, PATCH), "edge")[None]
    canvas = flat_canvas(wide.shape, _SIDE)
    corners = np.arange(wide.size, dtype=np.int32).reshape(wide.shape[1:])[::_STEP, ::_STEP][
        : len(plain), : plain.shape[1]
    ]
    add_patches(canvas, corners.ravel(), patches.reshape(-1, _SIDE, _SIDE), weights.ravel())
    return average(canvas, wide, wide, WHITE.louder(level))[0, half:-PATCH, half:-PATCH]


def _finer(frame: Floats) -> Floats:
    """With a margin, and with every pixel's own value at a multiple of `_FINE`."""
    wide = np.pad(frame, _MARGIN, "reflect")
    size, shrinking = (wide.shape[1] * _FINE, wide.shape[0] * _FINE), np.eye(2, 3) / _FINE
    flags = cv2.INTER_LANCZOS4 | cv2.WARP_INVERSE_MAP
    return np.asarray(cv2.warpAffine(wide, shrinking, size, None, flags, cv2.BORDER_REFLECT))


@kernel
def _average_turned(
    noisy: Floats,
    guide: Floats,
    neighbours: Offsets,
    turns: Waves,
    h: float,
    out: Floats,
    weights: Floats,
    work: Floats,
) -> None:
    width = noisy.shape[1] // _FINE - 2 * _MARGIN
    for row, column in np.ndindex(weights.shape):
        patch, y, x = out[row, column], row * _STEP, column * _STEP
        _sample(guide, y, x, 1 + 0j, work[0])
        whole, most = 0.0, _LEAST_OWN
        for link in range(neighbours.shape[2]):
            down, across = divmod(neighbours[row, column, link], width)
            _sample(guide, down, across, turns[row, column, link], work[1])
            distance = 0.0
            for i, j in np.ndindex(_SIDE, _SIDE):
                distance += (work[0, i, j] - work[1, i, j]) ** 2
            weight = np.exp(-min(distance / (_SIDE * h) ** 2, 60.0))
            _sample(noisy, down, across, turns[row, column, link], work[1])
            for i, j in np.ndindex(_SIDE, _SIDE):
                patch[i, j] += weight * work[1, i, j]
            whole, most = whole + weight, max(most, weight)
        _sample(noisy, y, x, 1 + 0j, work[1])
        for i, j in np.ndindex(_SIDE, _SIDE):
            patch[i, j] = (patch[i, j] + most * work[1, i, j]) / (whole + most)
        weights[row, column] = (whole + most) / most


@inline
def _sample(fine: Floats, y: int, x: int, turn: complex, out: Floats) -> None:
    for i, j in np.ndindex(_SIDE, _SIDE):
        place = (complex(x + _MARGIN, y + _MARGIN) + turn * complex(j - _SIDE // 2, i - _SIDE // 2)) * _FINE
        out[i, j] = fine[np.uintp(place.imag + 0.5), np.uintp(place.real + 0.5)]


PLAIN = Solver(plain_means, (1, 16), (1000, 700), (1e5, 5e4))
INVARIANT = Solver(invariant_means, (0, 32), (1100, 80), (3e4, 3e4))
