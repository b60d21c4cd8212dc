"""SCoBeP: matches by sparse coding, weighed by belief propagation.

After Barzigar, "Image and Video Enhancement Using Sparse Coding, Belief Propagation and Matrix Completion",
section 2.3.1. The dictionary of a patch holds those of another frame, in a window that follows the motion.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from clearstack.tasks.kernels.jit import Floats, Offsets, inline, kernel, routine, scratch
from clearstack.tasks.kernels.vector import LANES, fma, load, splat, sqrt, store, total
from clearstack.tasks.patches.distances import PATCH, clamp
from clearstack.tasks.patches.matching import PULL
from clearstack.tasks.registration.motion import Motion, estimate_motion, follow
from clearstack.tasks.sparse.propagation import propagated
from clearstack.tasks.sparse.pursuit import Support, blank_support, subspace_pursuit

CANDIDATES = 4
_WINDOW = 7
_KEPT = 3


class Candidates(NamedTuple):
    """(frame, row, column, candidate)."""

    moves: Offsets  # with a last axis for (dy, dx)
    beliefs: Floats


class _Workspace(NamedTuple):
    signal: Floats
    atoms: Floats
    scores: Floats
    support: Support


def candidates(
    reference: Floats,
    frames: Floats,
    motion: Motion,
    t: int,
    others: range,
    ys: Offsets,
    xs: Offsets,
    side: int,
    ridge: float = 0.04,
) -> Candidates:
    """In other frames, for the patches of a `reference` at the time `t` whose corners are on a grid.

    Neighbouring patches are so alike that, with no `ridge`, their coefficients would cancel.
    """
    shape = len(others), len(ys), len(xs), CANDIDATES
    found = Candidates(np.empty((*shape, 2), np.int32), np.empty(shape, np.float32))
    work = _Workspace(
        scratch(side**2), scratch(_WINDOW**2, side**2), scratch(_WINDOW**2), blank_support(side**2)
    )
    _pursue(reference, frames, motion, t, others.start, ys, xs, side, ridge, found, work)
    return found._replace(beliefs=np.stack(list(map(propagated, *found))))


def scobep_matcher(guide: Floats) -> Callable[[int, range, Offsets, Offsets], Offsets]:
    """For completion: the three likeliest patches of each frame."""
    motion, (_, height, width) = estimate_motion(guide), guide.shape

    def search(t: int, others: range, ys: Offsets, xs: Offsets) -> Offsets:
        moves, beliefs = candidates(guide[t], guide, motion, t, others, ys, xs, PATCH, ridge=0.5)
        starts = (np.array(others)[:, None, None] * height + ys[:, None]) * width + xs
        corners = starts[..., None] + moves[..., 0] * width + moves[..., 1]
        chosen = np.take_along_axis(corners, beliefs.argsort(3)[..., -_KEPT:], 3).transpose(1, 2, 0, 3)
        return np.ascontiguousarray(chosen.reshape(len(ys), len(xs), -1), np.int32)

    return search


@kernel
def _pursue(
    reference: Floats,
    frames: Floats,
    motion: Motion,
    t: int,
    earliest: int,
    ys: Offsets,
    xs: Offsets,
    side: int,
    ridge: float,
    found: Candidates,
    work: _Workspace,
) -> None:
    width, latest = frames.shape[2], earliest + len(found.beliefs) - 1
    for row in range(len(ys)):
        for column in range(len(xs)):
            y, x = ys[row], xs[column]
            _feature(reference, y * width + x, width, side, work.signal)
            for backward in range(2):
                track_y, track_x = float(y), float(x)
                for frame in range(t - backward, earliest - 1 if backward else latest + 1, 1 - 2 * backward):
                    if frame != t:
                        track_y, track_x = follow(
                            motion, frame - 1 + 2 * backward, backward, track_y, track_x
                        )
                    top, left = _code(frames, frame, round(track_y), round(track_x), side, ridge, work)
                    moves, beliefs = (
                        found.moves[frame - earliest, row, column],
                        found.beliefs[frame - earliest, row, column],
                    )
                    for n in range(CANDIDATES):
                        atom = work.support.chosen[n]
                        moves[n, 0], moves[n, 1] = top + atom // _WINDOW - y, left + atom % _WINDOW - x
                        beliefs[n] = max(work.support.coefficients[n], 1e-4)
                    if frame != t:
                        track_y += PULL * (y + moves[beliefs.argmax(), 0] - track_y)
                        track_x += PULL * (x + moves[beliefs.argmax(), 1] - track_x)


@inline
def _code(
    frames: Floats, t: int, y: int, x: int, side: int, ridge: float, work: _Workspace
) -> tuple[int, int]:
    """Code the signal in the patches of a window around (y, x), whose first corner is returned."""
    _, height, width = frames.shape
    top = clamp(y - _WINDOW // 2, 0, height - side - _WINDOW + 1)
    left = clamp(x - _WINDOW // 2, 0, width - side - _WINDOW + 1)
    for atom in range(_WINDOW**2):
        corner = (t * height + top + atom // _WINDOW) * width + left + atom % _WINDOW
        _feature(frames, corner, width, side, work.atoms[atom])
    subspace_pursuit(work.atoms, work.signal, CANDIDATES, ridge, work.support, work.scores)
    return top, left


@routine
def _feature(pixels: Floats, corner: int, width: int, side: int, out: Floats) -> None:
    """A patch with a mean of 0 and a norm of 1, so that a change of light does not matter."""
    sums, squares = splat(0), splat(1e-12)
    for row in range(side):
        for at in range(0, side, LANES):
            values = load(pixels, corner + row * width + at)
            store(out, row * side + at, values)
            sums = sums + values
    mean = total(sums) * splat(1 / len(out))
    for at in range(0, len(out), LANES):
        squares = fma(load(out, at) - mean, load(out, at) - mean, squares)
    scale = splat(1) / sqrt(total(squares))
    for at in range(0, len(out), LANES):
        store(out, at, (load(out, at) - mean) * scale)
