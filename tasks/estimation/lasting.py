"""Noise that lasts from frame to frame, as a codec's skipped blocks and a camera's own denoiser make it.

Neighbouring frames then differ far less than either does from the truth, and the difference grows with
the lag until the noise has been renewed. So does the mismatch of a moving picture, but hardly in the
flattest patches. Those give the growth, and most patches give the difference at a lag of one frame.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from clearstack.tasks.kernels.jit import Doubles, Floats
from clearstack.tasks.noise.sampling import BAND, Patches, powers_of, unpadded
from clearstack.tasks.patches.grain import AREA

LAGS = (1, 4, 8)
_FOR_LEVEL, _FOR_GROWTH = 0.7, 0.15  # the flattest shares of the patches
_MATCHED = 0.85  # the share of those that differ least; the rest are taken for mismatches
_TRIMMED = 1.08  # what leaving them out costs in noise alone
_FEWEST = 40
_SMOOTHED = 0.55  # the power in the finest bands, against that in the middle ones
_STILL_DETAIL, _STILL_TAIL = 1.3, 1.8
# Three signs of a moving picture. Between each two values, the belief that the change is noise fades out.
_DRIFTING = (1.5, 2.0)  # the growth from 4 frames to 8, by when noise has levelled off
_TEXTURED = (2.2, 2.8)  # the power in the flattest patches, against what their noise explains
_PATCHY = (20.0, 40.0)  # the change at the 90th percentile of the patches, against the median
# The bands that give the growth. The picture changes least in fine ones, but a codec leaves those empty.
_FINE, _KEPT_BY_CODECS = range(6, 12), range(2, 7)
_FAINT = 3e-7  # of the squared range, 0.02 in 8 bits: a change of less is rounding, and tells of no growth
_STEEPEST = 1.5  # noise levels off, so from 4 frames to 8 its growth rises to this power at most


class Lasting(NamedTuple):
    variances: Doubles  # (64,): of the whole noise, in each frequency
    growth: float  # of the squared difference, from the next frame to the farthest
    smoothed: bool  # whether fine frequencies are weak, as a codec or a camera leaves them
    belief: float  # from 1 down to 0, where the change behaves like a moving picture's
    quiet: Doubles  # (64,): what the flattest patches show from one frame to the next
    median: float  # the variance that a flat patch shows from one frame to the next


def measure_lasting(pairs: Sequence[Patches], extent: float) -> Lasting | None:
    """Measure lasting noise from the pairs at each lag, whose values span `extent`. None if too few."""
    usable = [own.take(unpadded(own) & own.valid.all((1, 2, 3))) for own in pairs]
    if not extent or len(usable) < 2 or min(len(own.values) for own in usable) < _FEWEST:
        return None
    ordered, faint = [_flattest_first(own.values) for own in usable], _FAINT * extent**2
    changes = _changes(_first(ordered[0], _FOR_LEVEL))
    variances = _TRIMMED * _typical(changes)
    smoothed = bool(variances[BAND >= 10].mean() < _SMOOTHED * _levels(variances, _KEPT_BY_CODECS).mean())
    bands, flattest = _KEPT_BY_CODECS if smoothed else _FINE, [_first(own, _FOR_GROWTH) for own in ordered]
    spectra = [_typical(_changes(own)) for own in flattest]
    near, *far = (_levels(spectrum, bands) + faint for spectrum in spectra)
    growths = [max(_ratio(one, near), 1.0) for one in far]
    growth = min(growths[-1], growths[0] ** _STEEPEST)
    # In noise alone, the mean of a pair keeps all that lasts and half of the rest.
    texture = _ratio(_levels(_typical(powers_of(flattest[0].mean(1))), bands) + faint, near * (growth - 0.5))
    later = _changes(_first(ordered[1], _FOR_LEVEL))[:, np.isin(BAND, bands)].mean(1)
    middle, high = np.percentile(later, [50, 90]) + faint
    signs = (growths[-1] / growths[0], _DRIFTING), (texture, _TEXTURED), (high / middle, _PATCHY)
    belief = min(np.interp(sign, limits, (1, 0)) for sign, limits in signs)
    variances *= growth
    # Flicker changes the mean of a patch, which so has no say.
    if whole := _change_if_still(_changes(ordered[-1])[:, 1:]):
        variances, belief = variances * max(whole / (variances[1:].mean() + faint), 1), 1.0
    return Lasting(variances, growth, smoothed, float(belief), spectra[0], float(np.median(changes.mean(1))))


def _change_if_still(changes: Floats) -> float:
    """The mean of all, or 0 if any is due to motion, which favours detail and leaves gross mismatches.

    In a still scene a codec skips most blocks, and the few that it renews show the noise's true size.
    """
    whole, typical = changes.mean(), _typical(changes).mean()
    flat = _typical(_first(changes, _FOR_LEVEL)).mean()
    return float(whole) if typical < _STILL_DETAIL * flat and whole < _STILL_TAIL * typical else 0.0


def _first(ordered: Floats, share: float) -> Floats:
    return ordered[: max(int(share * len(ordered)), _FEWEST)]


def _levels(variances: Doubles, bands: range) -> Doubles:
    return np.array([variances[band == BAND].mean() for band in bands])


def _ratio(levels: Doubles, others: Doubles) -> float:
    return float(np.exp(np.mean(np.log(levels / others))))


def _flattest_first(pairs: Floats) -> Floats:
    return pairs[np.argsort(pairs.sum(1).var((1, 2)), kind="stable")]


def _changes(pairs: Floats) -> Floats:
    """(patch, frequency): the power of the difference, without what a shift by part of a pixel explains."""
    count = len(pairs)
    rest, leverage = (pairs[:, 0] - pairs[:, 1]).reshape(count, -1), np.zeros((count, len(BAND)), np.float32)
    directions: list[Floats] = []
    for slope in np.gradient(pairs.mean(1), axis=(1, 2)):
        direction = (slope - slope.mean((1, 2), keepdims=True)).reshape(count, -1)
        for other in directions:
            direction -= other * np.sum(direction * other, 1, keepdims=True)
        direction /= np.linalg.norm(direction, axis=1, keepdims=True) + 1e-6
        directions.append(direction)
        rest -= direction * np.sum(rest * direction, 1, keepdims=True)
        leverage += powers_of(direction)
    return np.asarray(powers_of(rest) / (2 * (1 - leverage).clip(0.1)))


def _typical(changes: Floats) -> Doubles:
    matched = np.argsort(changes[:, 1 - AREA :].sum(1), kind="stable")[: round(_MATCHED * len(changes))]
    return np.asarray(changes[matched].mean(0, dtype=np.float64))
