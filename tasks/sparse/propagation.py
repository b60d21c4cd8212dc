"""Loopy belief propagation (sum-product) on a grid of patches, whose neighbours should move alike."""

import numpy as np

from clearstack.tasks.kernels.jit import Floats, Offsets, inline, kernel

SWEEPS = 2
_SIDES = ((0, 1), (1, 0), (-1, 0), (0, -1))  # the opposite of each is 3 less its number
# By the squared difference of two moves. The floor lets them break at the edge of an object.
AFFINITIES = (np.exp(-np.arange(64) / (2 * 2.0**2)) + 0.02).astype(np.float32)


def propagated(moves: Offsets, priors: Floats) -> Floats:
    """The beliefs in `moves` (row, column, candidate, 2). Each patch's sum to 1."""
    messages = np.ones((*priors.shape[:2], len(_SIDES), priors.shape[2]), np.float32)
    _propagate(moves, priors, AFFINITIES, messages, np.empty(priors.shape[2], np.float32))
    beliefs = priors * messages.prod(2)
    return np.asarray(beliefs / beliefs.sum(2, keepdims=True))


@kernel
def _propagate(moves: Offsets, priors: Floats, affinities: Floats, messages: Floats, held: Floats) -> None:
    """There and back: in the order of reading, a message crosses the grid in one sweep."""
    rows, columns, count = priors.shape
    for sweep in range(2 * SWEEPS):
        for step in range(rows * columns):
            y, x = divmod(rows * columns - 1 - step if sweep % 2 else step, columns)
            for side in range(sweep % 2 * 2, sweep % 2 * 2 + 2):
                to_y, to_x = y + _SIDES[side][0], x + _SIDES[side][1]
                if 0 <= to_y < rows and 0 <= to_x < columns:
                    for n in range(count):
                        held[n] = priors[y, x, n]
                        for other in range(len(_SIDES)):
                            held[n] *= 1 if other == side else messages[y, x, other, n]
                    _send(moves[y, x], held, moves[to_y, to_x], affinities, messages[to_y, to_x, 3 - side])


@inline
def _send(own: Offsets, held: Floats, theirs: Offsets, affinities: Floats, out: Floats) -> None:
    whole = 0.0
    for m in range(len(out)):
        out[m] = 0
        for n in range(len(held)):
            apart = (own[n, 0] - theirs[m, 0]) ** 2 + (own[n, 1] - theirs[m, 1]) ** 2
            out[m] += held[n] * affinities[min(apart, len(affinities) - 1)]
        whole += out[m]
    for m in range(len(out)):
        out[m] /= whole
