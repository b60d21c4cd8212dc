"""SCoBeP: matches by sparse coding, weighed by belief propagation.

After Barzigar, "Image and Video Enhancement Using Sparse Coding, Belief Propagation and Matrix Completion",
section 2.3.1. The dictionary of a patch holds those of another frame, in a square that follows the motion.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from clearstack.tasks.kernels.jit import Floats, Offsets, inline, kernel, routine, scratch
from clearstack.tasks.kernels.vector import LANES, fma, load, splat, sqrt, store, total
from clearstack.tasks.patches.distances import PATCH, clamp
from clearstack.tasks.patches.tracks import Motion, tracker
from clearstack.tasks.registration.motion import estimate_motion
from clearstack.tasks.sparse.propagation import propagated
from clearstack.tasks.sparse.pursuit import Support, blank_support, subspace_pursuit

CANDIDATES = 4
_SQUARE = 7  # places each way, whose patches are the dictionary
_KEPT = 3


class Candidates(NamedTuple):
    """The matches of a grid of patches, and the belief in each, as (frame, row, column, candidate)."""

    moves: Offsets  # with a last axis for (dy, dx)
    beliefs: Floats


class _Workspace(NamedTuple):
    frames: Floats
    side: int
    ridge: float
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
    """Find matches in the frames `others`, for the patches of a `reference` at time `t` on a grid.

    Neighbouring patches are so alike that, with no `ridge`, their coefficients would cancel.
    """
    shape = len(others), len(ys), len(xs), CANDIDATES
    found = Candidates(np.empty((*shape, 2), np.int32), np.empty(shape, np.float32))
    buffers = scratch(side**2), scratch(_SQUARE**2, side**2), scratch(_SQUARE**2), blank_support(side**2)
    _pursue(reference, motion, t, others.start, ys, xs, found, _Workspace(frames, side, ridge, *buffers))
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
    motion: Motion,
    t: int,
    earliest: int,
    ys: Offsets,
    xs: Offsets,
    found: Candidates,
    work: _Workspace,
) -> None:
    width, latest = reference.shape[1], earliest + len(found.beliefs) - 1
    for row, column in np.ndindex(len(ys), len(xs)):
        y, x = ys[row], xs[column]
        _feature(reference, y * width + x, width, work.side, work.signal)
        context = work, found.moves[:, row, column], found.beliefs[:, row, column], earliest, y, x
        _code_track(context, motion, t, y, x, earliest, latest)


@inline
def _code_frame(
    context: tuple[_Workspace, Offsets, Floats, int, int, int], t: int, home: bool, y: int, x: int, count: int
) -> tuple[int, int, int]:
    """Code the signal in the patches around (y, x) of frame `t`, and note those that it uses."""
    work, moves, beliefs, earliest, own_y, own_x = context
    (_, height, width), side, at = work.frames.shape, work.side, t - earliest
    top = clamp(y - _SQUARE // 2, 0, height - side - _SQUARE + 1)
    left = clamp(x - _SQUARE // 2, 0, width - side - _SQUARE + 1)
    for atom in range(_SQUARE**2):
        corner = (t * height + top + atom // _SQUARE) * width + left + atom % _SQUARE
        _feature(work.frames, corner, width, side, work.atoms[atom])
    subspace_pursuit(work.atoms, work.signal, CANDIDATES, work.ridge, work.support, work.scores)
    for n in range(CANDIDATES):
        down, across = divmod(work.support.chosen[n], _SQUARE)
        moves[at, n, 0], moves[at, n, 1] = top + down - own_y, left + across - own_x
        beliefs[at, n] = max(work.support.coefficients[n], 1e-4)
    best = moves[at, beliefs[at].argmax()]
    return count + CANDIDATES, own_y + best[0], own_x + best[1]


_code_track = tracker(_code_frame)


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
