"""A slice from its projections, with nonlocal weights from their back-projection: Lou's section 4.2.2.2."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import cv2
import numpy as np

from clearstack.tasks.graphs.variation import minimize
from clearstack.tasks.graphs.weights import alike, lattice
from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.patches.tracks import no_motion
from clearstack.tasks.tomography.extension import Extended, completed, faded_out, overhangs
from clearstack.tasks.tomography.orbit import Orbit
from clearstack.tasks.tomography.projections import Projections, back_projected
from clearstack.tasks.tomography.radon import Radon

_FAINTEST = 0.003  # of the span: no projector is more faithful than this
_STREAKS = 0.5  # of the span, over the number of angles, where they are too few
_MARGIN = 12  # pixels around a slice, for what its projections hold of things outside it
_COARSENESS = 4  # the pixels that make one, outside the slice


class Rays(NamedTuple):
    """One slice's line integrals (angle, column), and their noise."""

    values: Floats
    sigma: float  # of a ray of the weight 1
    weights: Floats | None = None  # one over each ray's variance, where they differ


class Scanner:
    """The transforms of an orbit, which the slices of a tile share."""

    def __init__(self, orbit: Orbit) -> None:
        self.orbit, self.side = orbit, orbit.side
        offset = orbit.centre - round(orbit.centre)
        self.radon = cache(lambda side: Radon(side, orbit.angles, side // 2 + offset))


class Reconstructor(NamedTuple):
    """A method that makes a slice (y, x) from its rays, and what it needs."""

    solve: Callable[[Scanner, Rays], Floats]
    bytes_per_pixel: float
    bytes_per_ray: float
    rate: float  # pixels a second on one core
    weighs: bool = True  # whether it has a use for the noise of the rays


def filtered(scanner: Scanner, rays: Rays) -> Floats:
    return back_projected(scanner.radon(scanner.side), faded_out(completed(rays.values, scanner.orbit)))


def regularized(scanner: Scanner, rays: Rays, *, squared: bool) -> Floats:
    """NL/TV, or NL/H1 if `squared`."""
    whole = completed(rays.values, scanner.orbit)
    sinogram, side = faded_out(whole), scanner.side
    margin = _MARGIN * any(overhangs(sinogram.around(side).values))
    radon, inside = scanner.radon(side + 2 * margin), np.s_[margin : margin + side]
    estimate, values = back_projected(radon, sinogram)[None], sinogram.around(radon.side).values
    if not (span := float(np.ptp(np.quantile(estimate, [0.001, 0.999])))):
        return estimate[0, inside, inside]
    if margin:
        values = values - _from_outside(radon, sinogram)
    count = len(values)
    gain = 0.63 / count**0.5  # of white noise through the back-projection
    copies = float(np.mean(whole.votes**2))  # a ray that stands for its opposite too brings its noise twice
    flaws = rays.sigma * gain * copies**0.5, _FAINTEST * span, _STREAKS * span * max(1 / count - 1 / side, 0)
    level = float(np.linalg.norm(flaws))
    graph = alike(estimate, no_motion(1), 10, 5, 5, 1.6 * level).joined(lattice(estimate.shape, 0.02))
    weights, heaviest = _weights(rays, scanner.orbit, radon.side)
    weight = (5 * level / span if squared else 0.38 * level) / gain**2 / heaviest
    pace, tolerance = 1.6 / gain**2 / heaviest, 0.004 * level
    fit = Projections(radon, values, weights).fit
    estimate = minimize(fit, graph, estimate, weight, squared=squared, gamma=pace, tolerance=tolerance)
    return np.asarray(estimate[0, inside, inside] * scanner.radon(side).disc)


def _weights(rays: Rays, orbit: Orbit, side: int) -> tuple[Floats | float, float]:
    """Those of the `side` columns around the axis, over the greatest; and that."""
    if rays.weights is None:
        return 1.0, 1.0
    whole = completed(rays.weights, orbit)
    first = round(whole.centre) - side // 2
    weights = whole.values.take(np.arange(first, first + side), 1, mode="clip").clip(rays.weights.min())
    return weights / weights.max(), float(weights.max())


def _from_outside(radon: Radon, sinogram: Extended) -> Floats:
    """What lies outside the disc adds to each ray. A solver would have to put that inside, as fringes."""
    reach = int(max(sinogram.centre, len(sinogram.votes) - sinogram.centre, radon.side / 2))
    wide = Radon(2 * reach + 2, radon.angles, radon.centre - radon.side // 2 + reach + 1)
    inside = slice(first := wide.side // 2 - radon.side // 2, first + radon.side)
    outside = cv2.GaussianBlur(
        back_projected(wide, sinogram), (0, 0), BLUR * max(wide.side / len(radon.angles), 1)
    )
    outside[inside, inside][radon.disc] = 0
    return wide.forward(outside)[:, inside]


BLUR = 0.7

NLTV = Reconstructor(partial(regularized, squared=False), 330, 130, 8e4)
NLH1 = Reconstructor(partial(regularized, squared=True), 330, 130, 1e5)
FBP = Reconstructor(filtered, 30, 100, 1e7, weighs=False)
