"""The iteration on BM3D frames, and its plainest use: denoising.

After Danielyan, "Block-based Collaborative 3-D Transform Domain Modeling in Inverse Imaging". For a fixed
grouping, the transform of the groups is a frame's analysis, and their weighted aggregation its synthesis.
The threshold filters do both a group at a time, so the coefficients are never stored. A method seeks the
equilibrium of two players: one fits the observation, and the other makes the coefficients sparse.
"""

from collections.abc import Callable

import numpy as np

from clearstack.tasks.filters.shrinkage import threshold
from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.patches.grain import Grain
from clearstack.tasks.patches.matching import Groups

Step = Callable[[Floats], Floats]
MOST_ITERATIONS = 60  # a hard threshold is not proved to converge
_TRUST, _LEVEL = 0.37, 1.15  # 1 / (1 + gamma), and tau in deviations of the noise


def equilibrium(fit: Step, shrink: Step, estimate: Floats, tolerance: float, momentum: float = 0.5) -> Floats:
    """Alternate until the estimate moves by less than `tolerance`, in the root mean square."""
    ahead = estimate
    for _ in range(MOST_ITERATIONS):
        last, estimate = estimate, shrink(fit(ahead))
        move = estimate - last
        if np.vdot(move, move) < tolerance**2 * move.size:
            break
        ahead = estimate + np.float32(momentum) * move
    return estimate


def shrinking(rule: Callable[..., Floats], groups: Groups, grain: Grain, level: float = 1.0) -> Step:
    """Analysis, a threshold, and synthesis."""
    return lambda noisy: rule(noisy, noisy, groups, grain, level=level)


def gne(noisy: Floats, pilot: Floats, groups: Groups, grain: Grain) -> Floats:
    """Denoise (t, y, x) by Algorithm 2. It has the signature of a group filter."""

    def fit(estimate: Floats) -> Floats:
        return estimate + np.float32(_TRUST) * (noisy - estimate)

    return equilibrium(fit, shrinking(threshold, groups, grain, _LEVEL), pilot, 0.01 * grain.level)
