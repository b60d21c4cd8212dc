"""A slice from its projections, with nonlocal weights from their back-projection: Lou's section 4.2.2.2."""

import math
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
from clearstack.tasks.tomography.gridding import disc_of
from clearstack.tasks.tomography.orbit import Orbit, nearest_column
from clearstack.tasks.tomography.projections import Projections, back_projected
from clearstack.tasks.tomography.radon import Radon

_FAINTEST = 0.003  # of the span: no projector is more faithful than this
_STREAKS = 0.5  # of the span, over the number of angles, where they are too few
_MARGIN = 12  # pixels around a slice, for what its projections hold of things outside it
_GUIDE_BLUR = 0.6  # pixels: patches of a sharper guide are matched by their noise
_VARIANCES = 1 / 4, 100  # the least and the most that count for a ray, where a typical one has 1
_SPECK_HEIGHTS = 0.2, 4  # deviations of the noise: a higher spot is real
_SPECK_PIXELS = 9  # and so is a larger one


class Rays(NamedTuple):
    """One slice's line integrals (angle, column), and their noise."""

    values: Floats
    sigma: float  # of a typical ray
    variances: Floats | None = None  # of each ray over that one's, where they differ


class Scanner:
    """The transforms of an orbit, which the slices of a tile share."""

    def __init__(self, orbit: Orbit) -> None:
        self.orbit, self.side = orbit, orbit.side
        offset = orbit.centre - nearest_column(orbit.centre)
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
    radon, inside = scanner.radon(side + 2 * margin), slice(margin, margin + side)
    estimate, values = back_projected(radon, sinogram), sinogram.around(radon.side).values
    if not (span := float(np.ptp(np.quantile(estimate, [0.001, 0.999])))):
        return estimate[inside, inside]
    if margin:
        values -= _from_outside(radon, sinogram)
    count = len(values)
    gain = 0.63 / count**0.5  # of white noise through the back-projection
    copies = float(np.mean(whole.votes**2))  # a ray that stands for its opposite too brings its noise twice
    noise = rays.sigma * gain * copies**0.5
    level = math.hypot(noise, _FAINTEST * span, _STREAKS * span * max(1 / count - 1 / side, 0))
    guide = np.asarray(cv2.GaussianBlur(estimate, (0, 0), _GUIDE_BLUR), np.float32)[None]
    graph = alike(guide, no_motion(1), 10, 5, 5, 1.2 * level).joined(lattice(guide.shape, 0.02))
    weights = _weights(rays, scanner.orbit, radon.side, (noise / level) ** 2)
    unit = 1 / gain**2 / float(weights.max())
    weight, tolerance = (5 * level / span if squared else 0.38 * level) * unit, 0.004 * level
    fit = Projections(radon, values, weights / weights.max()).fit
    (estimate,) = minimize(
        fit, graph, estimate[None], weight, squared=squared, gamma=1.6 * unit, tolerance=tolerance
    )
    return np.asarray(_without_specks(estimate, level)[inside, inside] * disc_of(side))


def _weights(rays: Rays, orbit: Orbit, side: int, photon_share: float) -> Floats:
    """For the `side` columns around the axis: one over each ray's deviation, of which photons cause a share.

    With one over the variance, the total variation would flatten the densest parts of a sample.
    """
    if rays.variances is None:
        return np.ones((), np.float32)
    whole = completed(rays.variances, orbit)
    first = nearest_column(whole.centre) - side // 2
    variances = whole.values.take(np.arange(first, first + side), 1, mode="clip").clip(*_VARIANCES)
    return np.asarray((photon_share * variances + (1 - photon_share)) ** -0.5)


def _without_specks(picture: Floats, level: float) -> Floats:
    """Peaks of the noise are linked to one another, and so outlast the rest, each a few pixels wide."""
    around = cv2.medianBlur(picture, 5)
    heights, (lowest, highest) = np.abs(picture - around), _SPECK_HEIGHTS
    _, spots, facts, _ = cv2.connectedComponentsWithStats((heights > lowest * level).view(np.uint8))
    specks = facts[:, cv2.CC_STAT_AREA] <= _SPECK_PIXELS
    specks[spots[heights > highest * level]] = specks[0] = False
    return np.where(specks[spots], around, picture)


def _from_outside(radon: Radon, sinogram: Extended) -> Floats:
    """What lies outside the disc adds to each ray. A solver would have to put that inside, as fringes."""
    reach = int(max(sinogram.centre, len(sinogram.votes) - sinogram.centre, radon.side / 2))
    wide = Radon(2 * reach + 2, radon.angles, radon.centre - radon.side // 2 + reach + 1)
    inside = slice(first := wide.side // 2 - radon.side // 2, first + radon.side)
    # No finer than the angles can tell, or its streaks would come back as noise.
    outside = cv2.GaussianBlur(back_projected(wide, sinogram), (0, 0), max(wide.side / len(radon.angles), 1))
    outside[inside, inside][disc_of(radon.side)] = 0
    return wide.forward(np.asarray(outside))[:, inside]


NLTV = Reconstructor(partial(regularized, squared=False), 330, 130, 8e4)
NLH1 = Reconstructor(partial(regularized, squared=True), 330, 130, 1e5)
FBP = Reconstructor(filtered, 30, 100, 1e7, weighs=False)
