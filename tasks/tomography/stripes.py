"""Stripes in a sinogram, which become rings: columns with an offset, and columns that cannot be trusted.

Whatever lies on a circle round the axis, such as the wall of a tube, draws a stripe too. It draws one on each
side of the axis, though, and a flaw of the detector does not.
"""

import math
from itertools import pairwise
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from clearstack.tasks.kernels.jit import Flags, Floats
from clearstack.tasks.pixels.holes import bridge

_SMOOTH = 4.0  # columns: the deviation of the Gaussian whose residue shows the stripes
_WIDEST = 31  # columns: twice the widest stripe
_NARROW = 5  # columns: a median of so many is blind to a narrow stripe
_SMALLEST = 16  # angles and columns
_BANDS = 96  # at least
_ROUNDS = 3
_SPELLS = 6  # of a scan, in each of which a stripe may have another strength
_LINGERING = 12  # columns from the axis, within which a point hardly moves during a spell
_THINNEST = 0.02  # of the sample's line integrals: less is air
_FEWEST_IN_AIR = 10  # columns
_STRONG = 4  # deviations of the usual stripe
_WOBBLE = 3  # columns by which a round thing may miss the axis
_UNLIKE = 2.5  # times: how much more or less than its neighbours a column must change to be broken


def destriped(sinogram: Floats, centre: float | None) -> tuple[Floats, Flags]:
    """The sinogram (angle, column), in the order of its angles, without stripes; and its broken columns.

    Without the `centre`, round things on the axis are taken for stripes.
    """
    if min(sinogram.shape) < _SMALLEST:
        return sinogram, np.zeros(sinogram.shape[1], bool)
    bands = _bands(sinogram)
    bars = _bars(bands, centre)
    bands -= bars
    offsets, doubt = _offsets(bands)
    fibre = _fibre(offsets, centre)
    broken = _broken(sinogram, bands - offsets, centre) & ~fibre
    if broken.any():
        offsets, doubt = _offsets(bridge(bands, broken))
    usual = _usual(offsets, ndimage.minimum_filter1d(_air(bands)[1], 3))
    steady = _of_the_detector(offsets, usual, doubt, centre) * ~fibre
    # A stripe that waxes and wanes is there on average too.
    most = 2 * np.abs(steady - ndimage.median_filter(steady, _NARROW)) + usual
    stripes = bars + steady + _in_air(bands - steady) + _drifts(bands - offsets, centre).clip(-most, most)
    return bridge(sinogram - cv2.resize(stripes.astype(np.float32), sinogram.shape[::-1]), broken), broken


def _bands(sinogram: Floats) -> Floats:
    """Means of a few projections each, which have less noise, and are quicker to sort."""
    size = max(len(sinogram) // _BANDS, 1)
    count = len(sinogram) // size
    return np.asarray(sinogram[: count * size].reshape(count, size, -1).mean(1))


def _over_angles(values: NDArray[Any], share: float = 0.5) -> Floats:
    """A quantile of each column. NumPy sorts rows several times as fast as it finds a median."""
    ordered = values.T.astype(np.float32, order="C")
    ordered.sort()
    place = share * (len(values) - 1)
    return np.asarray(ordered[:, math.floor(place)] + ordered[:, math.ceil(place)]) / 2


def _bars(bands: Floats, centre: float | None) -> Floats:
    """Wide stripes with sharp sides: a step that is there at every angle, and soon after it the step back."""
    slopes = np.diff(bands, prepend=bands[:, :1])
    changes = slopes - cv2.medianBlur(slopes, _NARROW)
    steps = _over_angles(changes)
    sizes, scatter = np.abs(steps), _over_angles(np.abs(changes - steps))
    sharp = sizes > np.maximum(3 * scatter, 1.48 * _STRONG * ndimage.median_filter(sizes, 8 * _WIDEST + 1))
    sharp &= _twinned(sizes, centre and centre + 0.5) < 0.3 * sizes
    bars, free = np.zeros_like(steps), 0
    for start, stop in pairwise(np.flatnonzero(sharp).tolist()):
        if start >= free and stop - start < _WIDEST and 0.6 < -steps[stop] / steps[start] < 1.6:
            bars[start:stop], free = np.linspace(steps[start], -steps[stop], stop - start), stop + 1
    return bars


def _fine(bands: Floats) -> Floats:
    """What a smooth curve along each projection leaves. Slopes and even bends leave nothing."""
    rest = bands.astype(np.float32)
    for _ in range(2):
        rest -= cv2.GaussianBlur(rest, (0, 1), _SMOOTH, borderType=cv2.BORDER_REFLECT)
    return rest


def _offsets(bands: Floats) -> tuple[Floats, Floats]:
    """Each column's, mostly from the angles at which the sample is smooth there; and how rough it can be."""
    offsets = np.zeros(bands.shape[1], np.float32)
    for _ in range(_ROUNDS):
        fine = _fine(bands - offsets)
        changing = fine - _over_angles(fine)
        unrest = cv2.blur(changing**2, (9, 3)).astype(np.float64)
        offsets += np.average(fine, 0, 1 / (unrest + _over_angles(unrest, 0.25) + 1e-14) ** 2)
        # A strong stripe leaves a shallow trough around itself, which the median takes out again.
        offsets -= ndimage.gaussian_filter1d(ndimage.median_filter(offsets, _WIDEST), 2)
    roughness = _over_angles(cv2.blur(cv2.blur(changing, (3, 5)) ** 2, (9, 1)), 0.75)
    slope = np.abs(
        ndimage.gaussian_filter1d(ndimage.median_filter(_over_angles(bands), _WIDEST), _SMOOTH, order=1)
    )
    return offsets, np.sqrt(roughness.clip(0) + (slope / 2) ** 2)


def _usual(offsets: Floats, air: Flags) -> Floats:
    """The stripes' deviation around each column. Offsets that are much smoother, or much stronger than in the
    air, are the sample's: the layers of a battery, for one.
    """
    bends = np.diff(offsets, 2, prepend=offsets[1], append=offsets[-2]) / 6**0.5
    whole, finest = (1.48 * ndimage.median_filter(np.abs(one), 8 * _WIDEST + 1) for one in (offsets, bends))
    in_air = 1.48 * np.median(np.abs(bends[air])) if air.sum() >= _FEWEST_IN_AIR else np.inf
    return np.asarray(np.minimum(whole, 3 * np.minimum(finest, in_air)) + 1e-9)


def _of_the_detector(offsets: Floats, usual: Floats, doubt: Floats, centre: float | None) -> Floats:
    """The offsets without what the sample may have drawn: an edge that lingers, or a round thing."""
    wide = ndimage.median_filter(offsets, _NARROW)
    narrow, height = offsets - wide, ndimage.maximum_filter1d(np.abs(wide), 9)
    # A wide offset is believed as far as it is usual, or stands clear of the sample's own detail.
    believed = np.maximum(usual, height - 2 * ndimage.maximum_filter1d(doubt, 9))
    trust = believed**2 / (believed**2 + doubt**2 + 0.3 * (height - 2 * believed).clip(0) ** 2)
    twinned = _twinned(ndimage.median_filter(np.abs(offsets), 3), centre)
    by_round_things = ndimage.maximum_filter1d(twinned > np.maximum(_STRONG * usual, 0.3 * height), 15)
    spared = ndimage.gaussian_filter1d(by_round_things.astype(np.float32), 2)
    no_wall = (np.abs(narrow) > 3 * _twinned(np.abs(narrow), centre)) | (np.abs(narrow) < 3 * usual)
    return np.asarray((1 - spared) * (narrow + trust * wide) + spared * narrow * no_wall)


def _air(bands: Floats) -> tuple[Floats, Flags]:
    """Each column's level where least is in the way, and whether that is only air."""
    floor = ndimage.gaussian_filter1d(_over_angles(cv2.blur(bands, (1, 9)), 0.15), 1.5)
    return floor, np.abs(floor) < _THINNEST * np.quantile(_over_angles(bands), 0.9)


def _in_air(bands: Floats) -> Floats:
    """Stripes of any width, in the columns that see only air for a good part of the scan."""
    floor, air = _air(bands)
    weights = ndimage.gaussian_filter1d(ndimage.minimum_filter1d(air, 11).astype(np.float32), 2)
    total, count = (ndimage.gaussian_filter1d(one, _WIDEST) for one in (floor * weights, weights))
    return np.asarray((floor - total / (count + 1e-9)) * weights)


def _drifts(bands: Floats, centre: float | None) -> Floats:
    """How narrow stripes wax and wane, as (spell, column). Near the axis, a grain would linger as long."""
    fine = _fine(bands)
    spells = np.array_split(fine - cv2.medianBlur(fine, _NARROW), _SPELLS)
    drifts = np.stack([_over_angles(spell) for spell in spells])
    scatter = ndimage.uniform_filter1d([spell.var(0) for spell in spells], _NARROW).clip(1e-14)
    if centre is not None:
        drifts *= np.abs(np.arange(bands.shape[1]) - centre) > _LINGERING
    return np.asarray(drifts**3 / (drifts**2 + scatter))


def _twinned(strength: Floats, centre: float | None) -> Floats:
    """The strength that a column's surroundings share with their mirror image, clear of the axis itself."""
    if centre is None:
        return np.zeros_like(strength)
    columns = np.arange(len(strength))
    near = ndimage.maximum_filter1d(strength * (np.abs(columns - centre) > _WOBBLE - 1), 2 * _WOBBLE + 1)
    return np.asarray(np.minimum(near, np.interp(2 * centre - columns, columns, near, left=0, right=0)))


def _fibre(offsets: Floats, centre: float | None) -> Flags:
    """The columns of a dense thing on the axis, which is its own twin. It is wider than a narrow stripe."""
    near = np.abs(np.arange(len(offsets)) - (-np.inf if centre is None else centre)) <= _WOBBLE + 1
    wide = ndimage.median_filter(offsets, _NARROW)[near]
    return np.asarray(near & (wide.max(initial=0) > 2 * _STRONG * np.median(np.abs(offsets))))


def _broken(sinogram: Floats, bands: Floats, centre: float | None) -> Flags:
    """Columns that are stuck, that flicker, or that stray from their neighbours at many angles."""
    change, window = np.abs(np.diff(sinogram, axis=0)).mean(0), _WIDEST // 2
    left, right = (
        ndimage.median_filter(change, window, mode="constant", origin=end * (window // 2)) for end in (-1, 1)
    )
    broken = (change * _UNLIKE < np.minimum(left, right)) & (change < 0.7 * np.quantile(change, 0.1))
    photons = np.exp(sinogram.mean(0).clip(0, 10) / 2)  # a dense thing on the axis is noisy too
    for measure in change / photons, _straying(bands):
        excess = measure / np.maximum(ndimage.median_filter(measure, window), measure.mean() / 2 + 1e-12) - 1
        broken |= (excess > _UNLIKE - 1) & (_twinned(excess, centre) < 0.4 * excess)
    return np.asarray(broken)


def _straying(bands: Floats) -> Floats:
    """How far each column stands alone for a while. An edge of the sample bends on one side only."""
    bends = np.asarray(cv2.blur(np.diff(bands, 2), (1, len(bands) // 16 | 1)), np.float32)
    own, against = np.abs(bends[:, 1:-1]), -2 * np.sign(bends[:, 1:-1])
    alone = np.minimum(own, np.minimum(against * bends[:, :-2], against * bends[:, 2:])).clip(0)
    detail = ndimage.uniform_filter1d(np.mean(own**2, 0), 9).clip(0)
    return np.pad(np.sqrt(np.mean(alone**2, 0) + 0.1 * detail), 2, "edge")
