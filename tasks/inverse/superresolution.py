"""Super-resolution with BM3D frames: Danielyan's Algorithms 5 and 6.

A high threshold on the differences within a group fuses its patches, and a low one on their mean keeps its
detail. Both fall from one grouping to the next, which converges sooner than a steady level.
"""

from functools import partial

from clearstack.tasks.filters.shrinkage import threshold
from clearstack.tasks.inverse.equilibrium import equilibrium, shrinking
from clearstack.tasks.inverse.observation import Observation
from clearstack.tasks.inverse.problem import Problem, Solver
from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.patches.grain import WHITE
from clearstack.tasks.patches.matching import Search, in_plane
from clearstack.tasks.pixels.resizing import interpolated, smoothed

_LEVELS = (80, 60, 45, 34, 25, 18, 13)  # of 255, for the AC planes
_ACROSS_FRAMES = Search(16, 1, step=8, stride=1, radius=14, per_frame=1, head_start=0.0007), 0.12
_ALONE = in_plane(16, 4, (5, 3)), 0.5  # each with the share of that level for the DC plane


def upscale(problem: Problem) -> Floats:
    """Super-resolve (t, y, x) to `factor` times the rows and columns."""
    observation, factor = Observation(problem), problem.factor
    search, dc = _ALONE if len(problem.frames) == 1 else _ACROSS_FRAMES
    estimate = interpolated(observation.values, factor)
    guide = smoothed(estimate, 0.85 * factor)  # or the first search would match the aliasing
    motion = problem.motion(guide)
    for turn, level in enumerate(_LEVELS if problem.guide is None else _LEVELS[1::2]):
        tau = level * problem.grey
        groups = observation.group(motion, guide, search, tau, turn)
        fit = partial(observation.fit, gamma=(0.03 + (problem.level / tau) ** 2) / factor**2)
        shrink = shrinking(partial(threshold, dc=dc), groups, WHITE.louder(tau))
        guide = estimate = equilibrium(fit, shrink, estimate, 0.015 * tau, momentum=0.7)
    return observation.cropped(estimate)


BM3D = Solver(upscale, (8, 10), (45, 40), (4e5, 5e5), prefilters=True)
