"""Deblurring with BM3D frames: IDD-BM3D and PIDD-BM3D, Danielyan's Algorithms 3 and 4."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from clearstack.tasks.filters.lowrank import low_rank
from clearstack.tasks.filters.shrinkage import threshold
from clearstack.tasks.filters.small_patches import threshold_small
from clearstack.tasks.inverse.equilibrium import equilibrium, shrinking
from clearstack.tasks.inverse.observation import Observation
from clearstack.tasks.inverse.problem import Problem, Solver
from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.patches.distances import SMALL_PATCH
from clearstack.tasks.patches.matching import ON_NOISE, ON_PILOT, Search, in_plane

_COUPLING = 0.25  # xi times the mean count
_THRESHOLD = partial(threshold, level=2.9)
_WIENER = partial(low_rank, variance=1.1, rank=48, floor=0.03)


class _Round(NamedTuple):
    """The iterations on one grouping."""

    search: Search
    level: float  # of the threshold, in units of tau
    tolerance: float  # likewise


class _Schedule(NamedTuple):
    rough: Search
    smooth: Search
    rounds: tuple[_Round, ...]
    stiffness: float  # gamma times tau squared
    # Small patches keep edges, and large ones textures. Their errors differ, so a mix beats both.
    share_of_wiener: float


_FINE = in_plane(8, 2, (8, 5), dither=0.3)._replace(side=SMALL_PATCH)
_PICTURE = _Schedule(
    in_plane(16, 4, (5, 3)),
    in_plane(32, 4, (5, 3)),
    (_Round(_FINE, 1.25, 0.02), _Round(_FINE._replace(step=1, home=(6, 3)), 1, 0.006)),
    stiffness=1.45,
    share_of_wiener=0.5,
)
_CHROMA = _PICTURE._replace(
    smooth=in_plane(32, 6, (5, 3)), rounds=(_Round(_FINE._replace(step=3, home=(5, 3)), 1, 0.01),)
)
_FRAMES = _Schedule(
    ON_NOISE._replace(size=16, depth=1, stride=1, head_start=0.0),
    ON_PILOT._replace(head_start=0.0, tolerance=np.inf),
    (_Round(Search(8, 1, 3, 1, 5, per_frame=1, head_start=0.03, dither=0.2, side=SMALL_PATCH), 1, 0.01),),
    stiffness=1.25,
    share_of_wiener=0.9,
)


def deblur(problem: Problem) -> Floats:
    """Deblur (t, y, x). The threshold follows the contrast and a little the noise, and gamma both."""
    observation = Observation(problem)
    schedule = _FRAMES if len(problem.frames) > 1 else _PICTURE if problem.guide is None else _CHROMA
    tau = 12.5 * problem.grey**0.85 * problem.level**0.15
    gamma = schedule.stiffness / tau**2
    estimate = observation.spread()
    group = partial(observation.group, problem.motion(estimate))

    def filtered(estimate: Floats, looseness: float, search: Search, rule: Callable[..., Floats]) -> Floats:
        """A fit that lets much noise through, and a filter that knows its spectrum."""
        noisy = observation.fit(estimate, gamma / looseness, steps=3)
        return rule(noisy, estimate, group(estimate, search, tau), observation.grain(gamma / looseness))

    estimate = filtered(estimate, 5, schedule.rough, _THRESHOLD)
    estimate = filtered(estimate, 15, schedule.rough, _THRESHOLD)
    estimate = filtered(estimate, 15, schedule.smooth, _WIENER)
    counts = _Counts(observation, problem.mean_count, 0.65 * gamma, estimate) if problem.mean_count else None
    fit = counts or partial(observation.fit, gamma=gamma)
    for search, level, tolerance in schedule.rounds:
        shrink = shrinking(
            threshold_small, group(estimate, search, tau), observation.white.louder(tau * level)
        )
        estimate = equilibrium(fit, shrink, estimate, tolerance * tau)
    if counts:
        return observation.cropped(estimate).clip(0)
    change = filtered(estimate, 7, schedule.smooth, _WIENER) - estimate
    return observation.cropped(estimate + np.float32(schedule.share_of_wiener) * change)


class _Counts:
    """The fit of Algorithm 4, in which the likeliest blurred picture near the last stands for the counts."""

    def __init__(self, observation: Observation, mean: float, gamma: float, estimate: Floats) -> None:
        self._observation, self._counts, self._last = observation, observation.values.clip(0), estimate
        self._gamma, self._slack = gamma, np.float32(mean / _COUPLING)  # 1 / xi

    def __call__(self, estimate: Floats) -> Floats:
        half = (self._observation.blurred(self._last) - self._slack) / 2
        self._observation.values = half + np.sqrt(half * half + self._slack * self._counts)
        self._last = self._observation.fit(estimate.clip(0), self._gamma)
        return self._last


IDD = Solver(deblur, (4, 24), (130, 75), (8e4, 2e5))
