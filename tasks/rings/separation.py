"""Telling rings from the object and the noise in a radial profile.

The profile is taken as a sum of shapes at every radius, each with a random height. Bumps of three widths are
the rings. Spikes, small bumps, steps and bends are the rest, with the variances that the profile's errors
show. The rings' variances follow their last estimate, so that they gather where rings are and vanish
elsewhere. In second differences every shape is short, so each estimate is one banded system.
"""

from typing import NamedTuple

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from scipy.linalg import solveh_banded

from clearstack.tasks.kernels.jit import Flags, Floats
from clearstack.tasks.rings.circles import BINS
from clearstack.tasks.rings.profiles import Profile
from clearstack.tasks.rings.radial import coarser, filtered, finer, running_mean
from clearstack.tasks.rings.solids import ripple_and_solids

_RATE = 2  # samples in a pixel, at which the system is solved
_WIDTHS = (0.2, 0.5, 1.7)  # pixels, of the bumps
_REACH = 10  # samples, of a shape to each side
_ROUNDS = 4
_SLOWEST = 40  # pixels, within which the object may always bend by as much as the rings are high
_CLEAR = 4  # deviations
_NARROW = 0.4  # of a ring's height, by which it stands above the mean around it


def _bump(pixels: float, reach: int = _REACH) -> Floats:
    """A Gaussian of unit energy, with room at its ends for its second difference."""
    bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (pixels * _RATE)) ** 2)
    bell = (bell - bell[1]).clip(0)
    return np.asarray(bell / np.linalg.norm(bell))


def _mean_over(pixels: float) -> Floats:
    taps = _bump(pixels, int(4 * pixels * _RATE) + 2)
    return np.asarray(taps / taps.sum())


def _bends(values: Floats) -> Floats:
    bends = np.zeros_like(values)
    bends[..., 1:-1] = np.diff(values, 2)
    return bends


_PLACES = np.arange(-_REACH, _REACH + 1)
_BUMPS = [_bump(width) for width in _WIDTHS]
_BENDS = _bends(np.array([*_BUMPS, _PLACES == 0, _bump(0.4), _PLACES >= 0, _PLACES.clip(0)]))
# Takes the variances around a sample to its covariance with each of the next: (lag, shape and place).
_COVARIANCES = np.stack(
    [
        (_BENDS * np.roll(_BENDS, -lag, 1) * (lag + _PLACES <= _REACH))[:, ::-1].ravel()
        for lag in range(len(_PLACES))
    ]
)
# For each shape of the rest: the blur that brings it out, the pixels that are averaged, and a weight.
# The weights are fitted. Bends weigh most, since the object is rounder than its sectors' disagreement tells.
_PROBES = [
    (_mean_over(0.1), 4, 0.4),
    (_mean_over(0.4), 4, 0.2),
    (_mean_over(1.05), 6, 0.7),
    (_mean_over(4), 12, 4),
]


class Parts(NamedTuple):
    """What a profile was found to hold."""

    rings: Floats  # (arc, bin)
    solid: Flags  # (arc, pixel): where the object is round or too little was seen, so that nothing may change
    clear: Flags  # (arc, pixel): where the rings are far beyond the errors


def separate(profile: Profile, span: float) -> Parts:
    ripple, solid = ripple_and_solids(coarser(profile.values, BINS), span, profile.noise)
    solid |= profile.unknown
    values, errors = (coarser(part, BINS // _RATE) for part in (profile.values, profile.errors))
    free, power = ~solid.repeat(_RATE, -1), np.square(ripple).repeat(_RATE, -1)
    usual = running_mean(power, 49 * _RATE)
    rest = _variances_of_the_rest(values, errors, usual, ~free, span)
    # Without this limit, wide bumps would join up and take the object's hills.
    most = (8 * running_mean(power, 9 * _RATE) + usual / 2) * free
    squares = np.stack([power / len(_WIDTHS)] * len(_WIDTHS))
    for _ in range(_ROUNDS):
        near = [
            running_mean(own, (4 * width + 1) * _RATE) for own, width in zip(squares, _WIDTHS, strict=True)
        ]
        variances = np.minimum(1.5 * np.stack(near) + 0.1 * running_mean(squares, 32 * _RATE), most)
        bumps = _likeliest_bumps(values, np.concatenate([variances, rest]))
        squares = np.square(bumps)
    rings = finer(bumps.sum(0), BINS // _RATE) + _finest(profile, values, errors)
    rings *= ~solid.repeat(BINS, -1)
    return Parts(rings, solid, _clear(rings, profile.errors, span))


def _variances_of_the_rest(
    values: Floats, errors: Floats, usual: Floats, solid: Flags, span: float
) -> Floats:
    """Of the spikes, small bumps, steps and bends, as (shape, arc, sample)."""
    variances = []
    for (blur, pixels, weight), bends in zip(_PROBES, _BENDS[len(_BUMPS) :], strict=True):
        power = running_mean(np.square(_bends(filtered(errors, blur))).mean(0), pixels * _RATE)
        variances.append(weight * power / np.square(np.convolve(blur, bends)).sum())
    spikes, _, steps, bends = variances
    spikes += (1e-4 * span) ** 2
    steps += solid * span**2
    # What is smooth and the same all round, such as cupping, is in no error.
    cupping = running_mean(np.square(_bends(filtered(values, _mean_over(8)))), 32 * _RATE)
    bends += cupping + usual * _RATE / (_SLOWEST * _RATE) ** 4 + solid * (span / 30) ** 2
    return np.stack(variances)


def _likeliest_bumps(values: Floats, variances: Floats) -> Floats:
    """The part of the values that the bumps of each width make."""
    taps, length = len(_PLACES), values.shape[-1]
    padded = np.zeros((*variances.shape[:2], length + 2 * _REACH))
    padded[..., _REACH:-_REACH] = variances
    around = np.swapaxes(sliding_window_view(padded, length, -1), 1, 2).reshape(_COVARIANCES.shape[1], -1)
    bands = (_COVARIANCES @ around).reshape(taps, -1, length)
    bands[..., -taps:] *= (np.arange(taps)[:, None] <= np.arange(taps)[::-1])[:, None]  # arcs do not meet
    bands[0][:, [0, -1]] *= 1e6  # the ends have no second difference
    pulls = solveh_banded(bands.reshape(taps, -1), _bends(values).ravel(), lower=True, check_finite=False)
    pulls = pulls.reshape(values.shape)
    heights = (
        own * filtered(pulls, bends, cv2.BORDER_CONSTANT)
        for own, bends in zip(variances, _BENDS, strict=True)
    )
    return np.stack(
        [filtered(own, bump, cv2.BORDER_CONSTANT) for bump, own in zip(_BUMPS, heights, strict=False)]
    )


def _finest(profile: Profile, values: Floats, errors: Floats) -> Floats:
    """What the samples are too coarse for, as far as it exceeds its errors."""
    detail, noise = (
        profile.values - finer(values, BINS // _RATE),
        profile.errors - finer(errors, BINS // _RATE),
    )
    ratio = running_mean(np.square(noise).mean(0), 16 * BINS) / (
        running_mean(np.square(detail), 3 * BINS) + 1e-30
    )
    return np.asarray(detail * (1 - 2 * ratio).clip(0))


def _clear(rings: Floats, errors: Floats, span: float) -> Flags:
    """Only what is narrow counts."""
    rings, errors = coarser(rings, BINS), coarser(errors, BINS)
    ring, error = (np.square(values - running_mean(values, 9)) for values in (rings, errors))
    narrow = ring > ndimage.maximum_filter1d(np.square(_NARROW * rings), 9)
    return np.asarray(narrow & (ring > _CLEAR**2 * running_mean(error.mean(0), 9) + (5e-4 * span) ** 2))
