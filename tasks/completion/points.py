"""Stars and particles among impulses: the samples whose neighbours show the glow of a point.

Two accounts of the eight neighbours are weighed. Either they are background, or they lie on a blurred point
with the sample at its peak. In both, any neighbour may be an impulse itself. Frames are stabilized.
"""

import math
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from clearstack.tasks.kernels.jit import Flags, Floats, Indices
from clearstack.tasks.noise.glow import CORNERS, RING, SIDES, values_around
from clearstack.tasks.noise.model import Impulses

_NEIGHBOURS = SIDES + CORNERS
_LOWEST = 4  # deviations of the background; a lower peak shows no glow
_SLACK = 0.25  # the relative error of a profile, since real lenses are not Gaussian
_POINTS = 1e-3  # the share of all pixels that is expected to be points
_LEAST_ODDS = 5
_STRAYS = 0.02  # the share of neighbours that fit neither account for other reasons, such as texture
# The lift and the deviation of an impulse's neighbours, and how often they are so.
_BACKGROUNDS = ((0, 1, 1), (1, 1.5, 0.03), (2, 2.5, 0.003))
_NEARLY_FULL = 0.8  # of its peak: where a profile is this high, a saturated point may saturate too
_BOX = 21  # pixels: the side of the square whose texture counts
_TEXTURE = 1.3  # a median hides some of it
_BATCH = 128  # peaks that are fitted at once, to bound the memory


class _Candidates(NamedTuple):
    """Samples that stand out. Heights and lifts are in deviations of the background, towards the peak."""

    ys: Indices
    xs: Indices
    heights: Floats
    saturated: Flags
    strays: Floats  # the density of a neighbour that fits nothing
    lifts: Floats  # (candidate, neighbour), as are the next two
    extreme: Flags  # may be salt or pepper
    level: Flags  # saturated like the candidate

    def take(self, chosen: Indices) -> "_Candidates":
        columns: list[Any] = [column[chosen] for column in self]
        return _Candidates(*columns)


def glowing_points(frame: Floats, median: Floats, missing: Flags, impulses: Impulses) -> Flags:
    """The peaks of the points in a frame, and those of their neighbours that lie on their slopes."""
    outlying = (np.abs(frame - median) > _LOWEST - 1) & ~missing
    if not impulses.random:  # then nothing else is doubted
        outlying &= (frame == impulses.low) | (frame == impulses.high)
    # At the border a mirror would show each neighbour twice, and two impulses would pass for a glow.
    ys, xs = (indices + 1 for indices in np.nonzero(outlying[1:-1, 1:-1]))
    candidates = _candidates(frame, median, ys, xs, impulses)
    hopeful = np.flatnonzero(_lifted(candidates))
    needed = math.log(max(impulses.share / _POINTS, _LEAST_ODDS))
    found = np.zeros(frame.shape, bool)
    for start in range(0, len(hopeful), _BATCH):
        some = candidates.take(hopeful[start : start + _BATCH])
        evidence, on_slope = _weigh(some, max(impulses.salt, impulses.pepper, _STRAYS))
        real = evidence > needed
        _mark(found, some.ys[real], some.xs[real], on_slope[real])
    return found


def _texture(median: Floats) -> Floats:
    """The local deviation of the picture, from a median that has lost its impulses and its sharp points."""
    import cv2

    values = median.astype(np.float64)
    mean, square = (cv2.blur(power, (_BOX, _BOX)) for power in (values, np.square(values)))
    return np.asarray(np.sqrt((square - np.square(mean)).clip(0)), np.float32)


def _candidates(frame: Floats, median: Floats, ys: Indices, xs: Indices, impulses: Impulses) -> _Candidates:
    extreme = (frame == impulses.low) | (frame == impulses.high)
    # A ring full of pepper would make every sound neighbour look lit.
    ring = np.sort(values_around(np.where(extreme, median, frame), ys, xs, RING))
    background = (ring[:, 7] + ring[:, 8]) / 2
    # Impulses and other stars spoil one half of the ring more than the other.
    deviations = (np.minimum(background - ring[:, 3], ring[:, 12] - background) / np.float32(0.65)).clip(1)
    # An impulse that lands on a bump of texture has a glow too, so there it takes a brighter one.
    deviations = np.maximum(deviations, np.float32(_TEXTURE) * _texture(median)[ys, xs])
    values, neighbours = frame[ys, xs], values_around(frame, ys, xs, _NEIGHBOURS)
    saturated = extreme[ys, xs]
    return _Candidates(
        ys,
        xs,
        np.abs(values - background) / deviations,
        saturated,
        (impulses.random + _STRAYS) * deviations / (impulses.high - impulses.low),
        (neighbours - background[:, None]) * (np.sign(values - background) / deviations)[:, None],
        (neighbours == impulses.low) | (neighbours == impulses.high),
        (neighbours == values[:, None]) & saturated[:, None],
    )


def _lifted(candidates: _Candidates) -> Flags:
    """A quick first test, which most impulses fail: the glow shows both across and down."""
    heights, lifts = candidates.heights, candidates.lifts * (~candidates.extreme | candidates.level)
    across, down = lifts[:, 0] + lifts[:, 1], lifts[:, 2] + lifts[:, 3]
    unsaturated = np.sum(lifts * ~candidates.extreme, axis=1)
    return np.asarray((heights > _LOWEST) & (np.minimum(across, down) > 0.08 * heights) & (unsaturated > 5))


def _weigh(some: _Candidates, extreme_share: float) -> tuple[Floats, Flags]:
    """The log likelihood ratio of a point to an impulse, and the neighbours that fit the best profile."""
    profiles, overexposed = _profiles()
    expected, strays = some.heights[:, None, None] * profiles, some.strays[:, None]
    on_point = _normal(some.lifts[:, None] - expected, 1 + np.square(np.float32(_SLACK) * expected))
    clipped = some.level[:, None] & (profiles > _NEARLY_FULL)
    # Salt and pepper favour neither account, except where the point would saturate, as it does half the time.
    each = np.where(
        some.extreme[:, None], clipped * np.float32(0.5 / extreme_share) + 1, on_point + strays[:, None]
    )
    as_point = np.where(overexposed & ~some.saturated[:, None], -np.inf, np.log(each).sum(2))
    best = as_point.max(1)
    evidence = best + np.log(np.exp(as_point - best[:, None]).mean(1)) - _as_impulse(some)
    fitted = np.arange(len(best)), as_point.argmax(1)
    return evidence, np.where(some.extreme, clipped[fitted], on_point[fitted] > strays)


def _as_impulse(some: _Candidates) -> Floats:
    """The log likelihood of the neighbours as background, which may be raised or rougher than its ring."""
    raised, rough, odds = np.array(_BACKGROUNDS, np.float32).T
    each = (
        _normal(some.lifts[:, None] - raised[:, None], np.square(rough)[:, None]) + some.strays[:, None, None]
    )
    return np.asarray(np.log(np.prod(np.where(some.extreme[:, None], 1, each), 2, np.float64) @ odds))


def _normal(errors: Floats, variances: Floats) -> Floats:
    exponents = (np.square(errors) / (2 * variances)).clip(max=50)  # denormal results would be slow
    return np.asarray(np.exp(-exponents) / np.sqrt(2 * math.pi * variances))


@cache
def _profiles() -> tuple[Floats, Flags]:
    """(profile, neighbour): Gaussian points of several widths and places in their pixel, some saturated.

    Each is 1 at its peak and 0 at the median of its ring. The flags tell the saturated ones.
    """
    steps = np.array([(0, 0), *_NEIGHBOURS, *RING])
    fine, coarse = (-0.4, -0.2, 0, 0.2, 0.4), (-0.35, 0, 0.35)
    shapes = [*product((0.52, 0.7, 1.1), (1,), fine, fine), *product((0.55, 0.9), (2, 6), coarse, coarse)]
    profiles = []
    for width, overexposure, y, x in shapes:
        light = np.exp(-np.square(steps - (y, x)).sum(1) / (2 * width**2))
        light = np.minimum(overexposure * light / light[0], 1)
        background = np.median(light[-len(RING) :])
        profiles.append((light[1 : -len(RING)] - background) / (1 - background))
    return np.array(profiles, np.float32), np.array([shape[1] > 1 for shape in shapes])


def _mark(found: Flags, ys: Indices, xs: Indices, on_slope: Flags) -> None:
    found[ys, xs] = True
    for (down, across), fits in zip(_NEIGHBOURS, on_slope.T, strict=True):
        found[ys[fits] + down, xs[fits] + across] = True
