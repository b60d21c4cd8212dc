"""The level of the noise against intensity.

After Lou, "Local, Non-local and Global Methods in Image Reconstruction", 5.2.4: patches are binned by
their mean, and each bin takes a robust level from its flattest ones. No shape is assumed for the curve.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from clearstack.tasks.kernels.jit import Doubles, Floats
from clearstack.tasks.noise.model import ChannelNoise
from clearstack.tasks.noise.sampling import BAND, Patches

_BINS = 24
_PATCHES_IN_A_BIN = 60
_FLATTEST, _FEWEST = 0.25, 10
_CLEAR_OF_CLIPPING = 2.0  # standard deviations
_EVEN = 0.09  # a variance that strays less than this share from its mean is taken as even
_KNOTS = 17


class _Bins(NamedTuple):
    means: Doubles
    variances: Doubles
    errors: Doubles  # the relative uncertainty of each variance
    counts: Doubles


def measured_band(patches: Patches) -> NDArray[np.bool_]:
    """The frequencies that give the level: where the picture leaks least, and there is noise to measure."""
    if patches.paired:
        return np.asarray((BAND > 1) & (BAND < 10))
    powers, middle, fine = patches.powers()[0], (BAND >= 4) & (BAND < 7), BAND >= 7
    levels = [np.percentile(powers[:, band].mean(1), 10) for band in (middle, fine)]
    return np.asarray(fine if levels[1] > 0.4 * levels[0] else middle)


def measure_curve(patches: Patches, band: NDArray[np.bool_], bounds: tuple[float, float]) -> ChannelNoise:
    """Measure sigma against intensity in a band of frequencies, as before clipping at the `bounds`."""
    bins = _binned(patches, band)
    if not bins.variances.any():
        return ChannelNoise(0.0)
    bins = bins._replace(variances=np.maximum(bins.variances, 1e-4 * bins.variances.max()))
    room = np.minimum(bins.means - bounds[0], bounds[1] - bins.means)
    clear = room > _CLEAR_OF_CLIPPING * np.sqrt(bins.variances)
    if not clear.any():
        return ChannelNoise(float(np.sqrt(np.average(bins.variances, weights=bins.counts))))
    trusted = _Bins(*(column[clear] for column in bins))

    knots = _knots(patches.values.mean((1, 2, 3)), bins, bounds)
    variances = _smoothed(trusted, knots)
    if not clear.all():  # clipping only ever lowers what is measured
        near = np.interp(knots, bins.means, ~clear) > 0.5
        measured = np.interp(knots, bins.means, bins.variances, left=0, right=0)
        variances = np.where(near, np.maximum(variances, measured), variances)
    populated = np.interp(bins.means, knots, variances)
    typical = float(np.exp(np.average(np.log(populated), weights=bins.counts)))
    if np.sqrt(np.average(np.log(populated / typical) ** 2, weights=bins.counts / bins.errors)) < _EVEN:
        level = np.exp(np.average(np.log(trusted.variances), weights=trusted.errors**-2))
        noise = ChannelNoise(float(np.sqrt(level)))
    else:
        noise = ChannelNoise(typical**0.5, tuple(knots.tolist()), tuple(np.sqrt(variances).tolist()))
    # A count that falls to zero also ends at a bound, but its noise fades out before it.
    nearest = np.sqrt(trusted.variances[[0, -1]])
    below, above = (
        bound if np.isfinite(bound) and noise.sigma_at(bound) > 0.55 * sigma else None
        for bound, sigma in zip(bounds, nearest, strict=True)
    )
    return ChannelNoise(
        noise.sigma, noise.intensities, noise.sigmas, clipped_below=below, clipped_above=above
    )


def _binned(patches: Patches, band: NDArray[np.bool_]) -> _Bins:
    picture, noise = patches.powers()
    means = patches.values.mean((1, 2, 3))
    textures = picture[:, (BAND > 0) & (patches.paired | ~band)].mean(1)
    levels, leaks = noise[:, band].mean(1), picture[:, band if patches.paired else (BAND > 2) & ~band].mean(1)
    order, rows = np.argsort(means, kind="stable"), []
    for start, stop in pairwise(_edges(means[order])):
        members = order[start:stop]
        flattest = members[np.argsort(textures[members], kind="stable")]
        flattest = flattest[: max(int(_FLATTEST * len(members)), _FEWEST)]
        variance, spread = _robust_mean(levels[flattest])
        # Where even the flattest patches hold more than noise, some of the picture is measured with it.
        excess = max(float(np.median(leaks[flattest])) / max(variance, 1e-30) - 1, 0)
        error = np.hypot(max(spread, 0.2) / len(flattest) ** 0.5 + 0.02, 0.25 * min(excess, 20))
        rows.append((means[flattest].mean(), variance, error, len(members)))
    return _Bins(*np.array(rows, np.float64).T)


def _edges(ordered: Floats) -> list[int]:
    """Halfway between bins of equal counts and bins of equal widths, so that a thin tail has some too."""
    count = len(ordered)
    places = np.arange(count) / count + (ordered - ordered[0]) / max(float(ordered[-1] - ordered[0]), 1e-30)
    edges = [0]
    for edge in np.searchsorted(places, np.linspace(0, 2, _BINS + 1)[1:-1]).tolist():
        if min(edge - edges[-1], count - edge) >= _PATCHES_IN_A_BIN:
            edges.append(edge)
    return [*edges, count]


def _robust_mean(levels: Floats) -> tuple[float, float]:
    """The mean of all but the mismatched patches, and their relative spread."""
    low, middle = np.percentile(levels, [16, 50])
    if not middle:
        return 0.0, 0.0
    kept = levels[levels <= middle * (middle / max(low, 0.5 * middle)) ** 2.5]
    return float(kept.mean()), float(kept.std() / kept.mean())


def _knots(means: Floats, bins: _Bins, bounds: tuple[float, float]) -> Doubles:
    """Closer together where the patches are, and a little beyond them, as single pixels are."""
    inner = np.interp(np.linspace(0, 1, _KNOTS - 2), np.linspace(0, 1, len(bins.means)), bins.means)
    low, high = float(means.min()), float(means.max())
    margins = np.maximum(0.1 * (high - low), 2 * np.sqrt(bins.variances[[0, -1]]))
    return np.unique(np.clip([low - margins[0], *inner, high + margins[1]], *bounds))


def _smoothed(bins: _Bins, knots: Doubles) -> Doubles:
    """A local straight line through the variances, which is exact for Poisson-Gaussian noise.

    It spans as many bins as it needs to be sure, and is fitted again without those that lie far above it.
    """
    weights = bins.errors**-2
    for _ in range(2):
        excess = np.log(bins.variances / _local_lines(bins, weights, bins.means)).clip(0)
        weights = 1 / (bins.errors**2 + 4 * excess**2)
    return _local_lines(bins, weights, knots)


def _local_lines(bins: _Bins, weights: Doubles, places: Doubles) -> Doubles:
    ranks, fits = np.arange(len(weights)), []
    for place in places:
        away = np.abs(ranks - np.interp(place, bins.means, ranks))
        for width in (1.5, 2, 3, 5, 8):
            near = weights * np.exp(-0.5 * (away / width) ** 2)
            if near.sum() > 1500:
                break
        near = near / bins.variances**2
        centre, level = np.average(bins.means, weights=near), np.average(bins.variances, weights=near)
        offsets = bins.means - centre
        # The slope is held back until it stands clear of its own uncertainty.
        moment, trend = np.sum(near * offsets**2), np.sum(near * offsets * bins.variances)
        slope = trend / moment * max(1 - moment / trend**2, 0) if moment > 0 and trend else 0.0
        fits.append(level + slope * (place - centre))
    return np.array(fits).clip(0.05 * bins.variances.min(), 4 * bins.variances.max())
