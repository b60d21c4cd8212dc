"""Super-resolution by SCoBeP: Barzigar's Algorithm 1.

The pixels of all frames are put where their candidates say, which gives the blurred frame on the fine grid.
The final deblurring is by total variation.
"""

from functools import partial

import numpy as np

from clearstack.tasks.graphs.variation import minimize
from clearstack.tasks.graphs.weights import lattice
from clearstack.tasks.inverse.observation import Observation
from clearstack.tasks.inverse.problem import Problem, Solver
from clearstack.tasks.kernels.jit import Floats, Offsets, kernel, scratch
from clearstack.tasks.pixels.resizing import interpolated, smoothed
from clearstack.tasks.sparse.scobep import Candidates, candidates

RADIUS = 7  # frames each way
_SIDE, _STEP = 16, 4
_ROUNDS = 2
_SMOOTH = 0.5  # coarse pixels, or the search would match the aliasing
_PRIOR = 0.5  # the weight of the last estimate, against that of one sure candidate
_H = 6.0  # of 255
_TAPER = 3.0  # the deviation of a patch's taper, in pixels
_FADE = {False: 3.5, True: 6.0}  # frames, without and with the nonlocal weights


def upscale(problem: Problem, *, nonlocal_weights: bool) -> Floats:
    """SCoBeP-SR trusts the beliefs alone, and SCoBeP-NLM also asks how alike the patches are."""
    factor, (length, height, width) = problem.factor, problem.frames.shape
    margin = -(-_SIDE // factor)
    coarse = np.pad(problem.frames, [(0, 0), (margin, margin), (margin, margin)], "symmetric")
    fine = interpolated(problem._replace(frames=coarse).filled(), factor)
    if factor % 2 == 0:  # the centre of a coarse pixel is between two fine ones
        fine = (fine + np.roll(fine, -1, 1)) / 2
        fine = (fine + np.roll(fine, -1, 2)) / 2
    guide = smoothed(fine, _SMOOTH * factor)
    motion = problem.motion(guide)
    ys, xs = (np.arange(0, side - _SIDE + 1, _STEP, dtype=np.int32) for side in fine.shape[1:])
    h = np.hypot(_H * problem.grey, 0.5 * problem.level) if nonlocal_weights else np.inf
    taper = np.exp(-0.5 * ((np.arange(_SIDE) - (_SIDE - 1) / 2) / _TAPER) ** 2, dtype=np.float32)
    core = np.s_[:, margin * factor : -margin * factor, margin * factor : -margin * factor]
    out = np.empty((length, height * factor, width * factor), np.float32)
    for t in range(length):
        others, blurred = range(max(t - RADIUS, 0), min(t + RADIUS + 1, length)), fine[t : t + 1]
        fading = np.exp(-0.5 * ((np.array(others, np.float32) - t) / _FADE[nonlocal_weights]) ** 2)
        for _ in range(_ROUNDS):
            reference = smoothed(blurred, _SMOOTH * factor)[0]
            found = candidates(reference, guide, motion, t, others, ys, xs, _SIDE)
            found.beliefs[...] *= fading[:, None, None, None]
            sums = scratch(2, *reference.shape)
            span = slice(others.start, others.stop)
            _fuse(coarse[span], guide[span], reference, found, ys, xs, h, taper, sums)
            blurred = (sums[:1] + _PRIOR * blurred) / (sums[1:] + _PRIOR)
        out[t] = _deblurred(problem._replace(frames=blurred[core], factor=1, deviations=None, guide=None))[0]
    return out


def _deblurred(problem: Problem) -> Floats:
    observation, level = Observation(problem), float(np.hypot(problem.level, 2 * problem.grey))
    start = observation.spread()
    weight = level**2 / (4.3 * problem.grey)
    graph, tolerance = lattice(start.shape), 0.02 * level
    return observation.cropped(
        minimize(observation.fit, graph, start, weight, squared=False, gamma=0.2, tolerance=tolerance)
    )


@kernel
def _fuse(
    coarse: Floats,
    guide: Floats,
    reference: Floats,
    found: Candidates,
    ys: Offsets,
    xs: Offsets,
    h: float,
    taper: Floats,
    sums: Floats,
) -> None:
    """Add the coarse pixels under each candidate to `sums[0]`, and their weights to `sums[1]`."""
    factor = guide.shape[1] // coarse.shape[1]
    centre = (factor - 1) // 2
    for t, row, column, n in np.ndindex(found.beliefs.shape):
        y, x, weight = ys[row], xs[column], found.beliefs[t, row, column, n]
        top, left = y + found.moves[t, row, column, n, 0], x + found.moves[t, row, column, n, 1]
        if weight < 0.01:
            continue
        if h < np.inf:
            misfit = 0.0
            for i in range(1, _SIDE, 2):
                for j in range(1, _SIDE, 2):
                    misfit += (reference[y + i, x + j] - guide[t, top + i, left + j]) ** 2
            weight *= np.exp(-min(misfit / (_SIDE / 2 * h) ** 2, 20.0))
        for i in range((centre - top) % factor, _SIDE, factor):
            for j in range((centre - left) % factor, _SIDE, factor):
                value = coarse[t, (top + i) // factor, (left + j) // factor]
                share = weight * taper[i] * taper[j]
                if not np.isnan(value):
                    sums[0, y + i, x + j] += share * value
                    sums[1, y + i, x + j] += share


_PLAIN, _WEIGHTED = partial(upscale, nonlocal_weights=False), partial(upscale, nonlocal_weights=True)
SCOBEP_SR = Solver(_PLAIN, (RADIUS, 10), (230, 40), (1e5, 2.5e4), deep=False, prefilters=True)
SCOBEP_NLM = SCOBEP_SR._replace(solve=_WEIGHTED)
