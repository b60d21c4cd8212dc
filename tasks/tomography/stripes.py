"""Stripes in a sinogram, which become rings: columns with an offset, and columns that cannot be trusted.

Whatever lies on a circle round the axis, such as the wall of a tube, draws a stripe too. It draws one on each
side of the axis, though, and a flaw of the detector does not.
"""

import cv2
import numpy as np
from scipy import ndimage

from clearstack.tasks.kernels.jit import Doubles, Flags, Floats
from clearstack.tasks.pixels.holes import bridge

_SMOOTH = 4.0  # columns: the deviation of the Gaussian whose residue shows the stripes
_WIDEST = 31  # columns: twice the widest stripe
_BAND = 8  # projections that are averaged before any median, which then has less noise to sort
_ROUNDS = 3
_SPELLS = 6  # of a scan, in each of which a stripe may have another strength
_LINGERING = 12  # columns from the axis, within which a point hardly moves during a spell
_THINNEST = 0.02  # of the sample's line integrals: less is air
_STRONG = 4  # deviations of the usual stripe
_WOBBLE = 3  # columns by which a round thing may miss the axis
_UNLIKE = 2.5  # times: how much more or less than its neighbours a column must change to be broken


def destriped(sinogram: Floats, centre: float | None) -> tuple[Floats, Flags]:
    """The sinogram (angle, column), in the order of its angles, without stripes; and its broken columns.

    Without the `centre`, round things on the axis are taken for stripes.
    """
    if min(sinogram.shape) < 2 * _BAND:
        return sinogram, np.zeros(sinogram.shape[1], bool)
    bands = _bands(sinogram)
    offsets, doubt = _offsets(bands)
    broken = _broken(sinogram, bands - offsets.astype(np.float32), centre)
    if broken.any():
        offsets, doubt = _offsets(bridge(bands, np.broadcast_to(broken, bands.shape)))
    steady = _of_the_detector(offsets, doubt, centre).astype(np.float32)
    drifts = _drifts(bands - offsets.astype(np.float32), centre)
    steady += _in_air(bands - steady)
    mended = sinogram - cv2.resize(steady + drifts, sinogram.shape[::-1])
    return bridge(mended, np.broadcast_to(broken, mended.shape)), broken


def _in_air(bands: Floats) -> Floats:
    """Stripes of any width, in the columns that see only air for a good part of the scan."""
    floor = ndimage.gaussian_filter1d(np.quantile(cv2.blur(bands, (1, 9)), 0.15, axis=0), 1.5)
    air = np.abs(floor) < _THINNEST * np.quantile(bands, 0.9)
    weights = ndimage.gaussian_filter1d(ndimage.minimum_filter1d(air, 11) * 1.0, 2)
    level = ndimage.gaussian_filter1d(floor * weights, _WIDEST) / (ndimage.gaussian_filter1d(weights, _WIDEST) + 1e-9)
    return np.asarray((floor - level) * weights, np.float32)


def _bands(sinogram: Floats) -> Floats:
    size = min(_BAND, max(len(sinogram) // 96, 1))
    count = len(sinogram) // size
    return np.asarray(sinogram[: count * size].reshape(count, size, -1).mean(1))


def _fine(bands: Floats) -> Floats:
    """What a smooth curve along each projection leaves. Slopes and even bends leave nothing."""
    reach = min(int(6 * _SMOOTH), bands.shape[1] - 1)
    rest = np.pad(bands, [(0, 0), (reach, reach)], "symmetric")
    for _ in range(2):
        rest = rest - cv2.GaussianBlur(rest, (0, 1), _SMOOTH)
    return rest[:, reach:-reach]


def _offsets(bands: Floats) -> tuple[Doubles, Doubles]:
    """Each column's, mostly from the angles at which the sample is smooth there; and how rough that is."""
    offsets = np.zeros(bands.shape[1])
    for _ in range(_ROUNDS):
        fine = _fine(bands - offsets.astype(np.float32))
        changing = fine - np.median(fine, 0)
        offsets += np.average(fine, 0, _calm(changing))
        # A strong stripe leaves a shallow trough around itself, which the median takes out again.
        offsets -= ndimage.gaussian_filter1d(ndimage.median_filter(offsets, _WIDEST), 2)
    roughness = np.quantile(cv2.blur(cv2.blur(changing, (3, 5)) ** 2, (9, 1)), 0.25, axis=0)
    return offsets, np.sqrt(roughness.clip(0), dtype=np.float64)


def _calm(changing: Floats) -> Doubles:
    """Weights that favour the places where the sample has no fine detail."""
    unrest = cv2.blur(changing**2, (9, 3)).astype(np.float64)
    return np.asarray(1 / (unrest + np.quantile(unrest, 0.25, axis=0) + 1e-14) ** 2)


def _drifts(bands: Floats, centre: float | None) -> Floats:
    """How narrow stripes wax and wane, as (spell, column). Near the axis, a grain would linger as long."""
    fine = _fine(bands)
    spells = np.array_split(fine - cv2.medianBlur(fine, 5), _SPELLS)
    drifts = np.stack([np.median(spell, 0) for spell in spells])
    scatter = np.stack(
        [np.mean((spell - drift) ** 2, 0) for spell, drift in zip(spells, drifts, strict=True)]
    )
    if centre is not None:
        drifts *= np.abs(np.arange(bands.shape[1]) - centre) > _LINGERING
    return np.asarray(drifts**3 / (drifts**2 + ndimage.uniform_filter1d(scatter, 5).clip(1e-14)))


def _mirrored(profile: Doubles, centre: float) -> Doubles:
    columns = np.arange(len(profile))
    return np.asarray(np.interp(2 * centre - columns, columns, profile, left=0, right=0))


def _twinned(strength: Doubles, centre: float | None) -> Doubles:
    """The strength that a column's surroundings share with their mirror image, clear of the axis itself."""
    if centre is None:
        return np.zeros_like(strength)
    clear = np.abs(np.arange(len(strength)) - centre) > _WOBBLE - 1
    near = ndimage.maximum_filter1d(strength * clear, 2 * _WOBBLE + 1)
    return np.asarray(np.minimum(near, _mirrored(near, centre)))


def _of_the_detector(offsets: Doubles, doubt: Doubles, centre: float | None) -> Doubles:
    """The offsets without what the sample may have drawn: an edge that lingers, or a round thing."""
    wide = ndimage.median_filter(offsets, 5)
    narrow = offsets - wide
    usual = 1.48 * ndimage.median_filter(np.abs(offsets), 8 * _WIDEST + 1) + 1e-12
    plain = np.maximum(usual, np.abs(wide) - 5 * doubt)
    trust = plain**2 / (plain**2 + doubt**2)
    shared = _twinned(ndimage.median_filter(np.abs(offsets), 3), centre)
    own = ndimage.maximum_filter1d(np.abs(wide), 2 * _WOBBLE + 1)
    near_round = ndimage.maximum_filter1d((shared > _STRONG * usual) & (shared > 0.3 * own), 15)
    spared = ndimage.gaussian_filter1d(near_round * 1.0, 2)
    lone = np.abs(narrow) > 3 * _twinned(np.abs(narrow), centre)
    unexplained = np.where(lone, narrow, narrow * (np.abs(narrow) < 3 * usual))
    return np.asarray((1 - spared) * (narrow + trust * wide) + spared * unexplained)


def _broken(sinogram: Floats, bands: Floats, centre: float | None) -> Flags:
    """Columns that are stuck, that flicker, or that stray from their neighbours at many angles."""
    change = np.abs(np.diff(sinogram, axis=0)).mean(0, dtype=np.float64)
    sides = (ndimage.median_filter(change, _WIDEST // 2, origin=end * (_WIDEST // 4)) for end in (-1, 1))
    broken = change * _UNLIKE < np.minimum(*sides)
    for measure in change, _straying(bands):
        excess = measure / np.maximum(
            ndimage.median_filter(measure, _WIDEST // 2), measure.mean() / 2 + 1e-12
        )
        broken |= (excess > _UNLIKE) & (_twinned(excess - 1, centre) < 0.4 * (excess - 1))
    return np.asarray(broken)


def _straying(bands: Floats) -> Doubles:
    """How far each column stands alone for a while. An edge of the sample bends on one side only."""
    bends = cv2.blur(np.diff(bands, 2), (1, len(bands) // 16 | 1))
    own, sign = np.abs(bends[:, 1:-1]), -2 * np.sign(bends[:, 1:-1])
    alone = np.minimum(own, np.minimum(sign * bends[:, :-2], sign * bends[:, 2:])).clip(0)
    floor = np.mean(bends[:, 1:-1] ** 2, 0, dtype=np.float64)
    return np.pad(
        np.sqrt(np.mean(alone**2, 0, dtype=np.float64) + 0.1 * ndimage.uniform_filter1d(floor, 9).clip(0)),
        2,
        "edge",
    )
