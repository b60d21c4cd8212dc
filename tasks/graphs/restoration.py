"""Deblurring and upscaling on a nonlocal graph, whose weights come from a first, linear estimate."""

from functools import partial

import numpy as np

from clearstack.tasks.graphs.canonical import invariant_links
from clearstack.tasks.graphs.variation import minimize
from clearstack.tasks.graphs.weights import alike, lattice, weighed
from clearstack.tasks.inverse.observation import Observation
from clearstack.tasks.inverse.problem import Problem, Solver
from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.pixels.resizing import interpolated

_EDGE = 30  # of 255: the step that a picture is expected to have


def deblur(problem: Problem, *, squared: bool) -> Floats:
    """Sections 4.2.2.1 and 4.3.3. The weights' h is the noise that Tikhonov's estimate lets through."""
    observation, edge = Observation(problem), _EDGE * problem.grey
    gamma = 1 / edge**2
    estimate = observation.fit(observation.spread(), gamma, steps=4)
    h = (1.2 if squared else 0.9) * observation.grain(gamma).level
    graph = alike(estimate, problem.motion(estimate), 20, 7, 7, h)
    graph = graph.joined(lattice(estimate.shape, 0.01 if squared else 0.05))
    weight = 0.45 * gamma if squared else 0.6 / edge
    pace, tolerance = 6 * gamma, 0.03 * problem.grey
    return observation.cropped(
        minimize(observation.fit, graph, estimate, weight, squared=squared, gamma=pace, tolerance=tolerance)
    )


def upscale(problem: Problem) -> Floats:
    """Section 4.3.2: NL/H1 on invariant weights, frame by frame."""
    alone = problem._replace(deviations=None, guide=None)
    return np.concatenate([_upscale(alone._replace(frames=frame[None])) for frame in problem.frames])


def _upscale(problem: Problem) -> Floats:
    observation = Observation(problem)
    estimate = interpolated(observation.values, problem.factor)
    neighbours, distances, _ = invariant_links(estimate[0], 20, problem.factor / 2)
    graph = weighed(
        neighbours.reshape(estimate.size, -1), distances.reshape(estimate.size, -1), 12 * problem.grey
    )
    graph = graph.joined(lattice(estimate.shape, 0.1))
    weight = (0.003 / problem.level**2 + 1 / (_EDGE * problem.grey) ** 2) / problem.factor**2
    pace, tolerance = 3 * weight, 0.03 * problem.grey
    return observation.cropped(
        minimize(observation.fit, graph, estimate, weight, squared=True, gamma=pace, tolerance=tolerance)
    )


NLTV = Solver(partial(deblur, squared=False), (1, 24), (560, 560), (6e4, 5e4))
NLH1 = NLTV._replace(solve=partial(deblur, squared=True))
INVARIANT = Solver(upscale, (0, 12), (1500, 90), (3e4, 3e4), deep=False)
