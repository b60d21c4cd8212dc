"""The least of a data term plus a graph's total variation (NL/TV) or its squared gradient (NL/H1).

The solver is the primal-dual one of Chambolle and Pock. The data term enters only by its proximal step,
which inverts the blur or the projection at once, so it takes tens of iterations and not hundreds.
"""

from collections.abc import Callable

import numpy as np

from clearstack.tasks.graphs.weights import Graph
from clearstack.tasks.kernels.jit import Floats, kernel

Fit = Callable[[Floats, float], Floats]  # the y of least |values - A y|^2 + gamma |y - estimate|^2
MOST_ITERATIONS = 150


def minimize(
    fit: Fit, graph: Graph, estimate: Floats, weight: float, *, squared: bool, gamma: float, tolerance: float
) -> Floats:
    """|values - A y|^2 / 2 + weight * sum of |gradient|, or of its square / 2.

    `gamma` sets only the pace. It stops once y moves by less than `tolerance`, in the root mean square.
    """
    graph = Graph(graph.neighbours, np.sqrt(graph.weights))
    steps, flows = np.empty(estimate.size, np.float32), np.zeros_like(graph.weights)
    _safe_steps(graph, gamma, np.zeros_like(steps), steps)
    ahead = estimate
    for _ in range(MOST_ITERATIONS):
        pull = np.zeros(estimate.shape, np.float32)
        _ascend(graph, ahead.ravel(), steps, weight, squared, flows, pull.ravel())
        last, estimate = estimate, fit(estimate + pull * np.float32(1 / gamma), gamma)
        move = estimate - last
        if np.vdot(move, move) < tolerance**2 * move.size:
            break
        ahead = estimate + move
    return estimate


@kernel
def _safe_steps(roots: Graph, gamma: float, degrees: Floats, steps: Floats) -> None:
    """A pixel that many others resemble slows only its own links."""
    count, links = roots.weights.shape
    for pixel in range(count):
        for link in range(links):
            degrees[pixel] += roots.weights[pixel, link] ** 2
            degrees[roots.neighbours[pixel, link]] += roots.weights[pixel, link] ** 2
    for pixel in range(count):
        most = degrees[pixel]
        for link in range(links):
            most = max(most, degrees[roots.neighbours[pixel, link]])
        steps[pixel] = gamma / (2 * most)


@kernel
def _ascend(
    roots: Graph, pixels: Floats, steps: Floats, weight: float, squared: bool, flows: Floats, pull: Floats
) -> None:
    """Move the dual `flows` along the gradient and back into their bounds. Their divergence is the `pull`."""
    count, links = flows.shape
    for pixel in range(count):
        own, step, norm = pixels[pixel], steps[pixel], np.float32(1e-30)
        for link in range(links):
            rise = pixels[np.uint32(roots.neighbours[pixel, link])] - own
            flows[pixel, link] += step * roots.weights[pixel, link] * rise
            norm += flows[pixel, link] ** 2
        scale = np.float32(weight / (weight + step) if squared else min(1.0, weight / np.sqrt(norm)))
        outflow = np.float32(0)
        for link in range(links):
            flows[pixel, link] *= scale
            flow = flows[pixel, link] * roots.weights[pixel, link]
            pull[np.uint32(roots.neighbours[pixel, link])] -= flow
            outflow += flow
        pull[pixel] += outflow
