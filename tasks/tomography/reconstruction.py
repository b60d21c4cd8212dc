"""A slice from its projections, with nonlocal weights from their back-projection: Lou's section 4.2.2.2."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from clearstack.tasks.graphs.variation import minimize
from clearstack.tasks.graphs.weights import alike, lattice
from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.patches.tracks import no_motion
from clearstack.tasks.tomography.projections import Projections

_FAINTEST = 0.003  # of the span: no projector is more faithful than this
_STREAKS = 0.5  # of the span, over the number of angles, where they are too few


class Reconstructor(NamedTuple):
    """A method that makes a slice (1, y, x) from its projections and their sigma, and what it needs."""

    solve: Callable[[Projections, float], Floats]
    bytes_per_pixel: float
    rate: float  # pixels a second on one core


def filtered(projections: Projections, sigma: float) -> Floats:
    return projections.back_projected()


def regularized(projections: Projections, sigma: float, *, squared: bool) -> Floats:
    """NL/TV, or NL/H1 if `squared`. `sigma` is that of the projections."""
    estimate, (count, side) = projections.back_projected(), projections.values.shape
    if not (span := float(np.ptp(np.quantile(estimate, [0.001, 0.999])))):
        return estimate
    gain = 0.63 / count**0.5  # of white noise through the back-projection
    flaws = sigma * gain, _FAINTEST * span, _STREAKS * span * max(1 / count - 1 / side, 0)
    level = float(np.linalg.norm(flaws))
    graph = alike(estimate, no_motion(1), 10, 5, 5, 1.6 * level).joined(lattice(estimate.shape, 0.02))
    weight = (5 * level / span if squared else 0.38 * level) / gain**2
    pace, tolerance = 1.6 / gain**2, 0.004 * level
    estimate = minimize(
        projections.fit, graph, estimate, weight, squared=squared, gamma=pace, tolerance=tolerance
    )
    return np.asarray(estimate * projections.radon.disc)


NLTV = Reconstructor(partial(regularized, squared=False), 330, 8e4)
NLH1 = Reconstructor(partial(regularized, squared=True), 330, 1e5)
FBP = Reconstructor(filtered, 55, 1e7)
