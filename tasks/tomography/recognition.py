"""Telling counts from line integrals, without flats: air is bright in the one, and 0 in the other."""

from typing import Literal

import numpy as np
from scipy import ndimage

from clearstack.tasks.kernels.jit import Doubles, Floats
from clearstack.tasks.tomography.noise import some_rows

Reading = Literal["counts", "counts without air", "integrals", "doubtful"]
_MOST_TRANSMITTED = 1.3  # of a beam that was divided by its flat
_MOST_ABSORBED = 30  # no ray is measured that has a greater line integral, in natural units
_STRIP = 32  # an edge is this part of the columns


def recognize(sinograms: Floats, unit: float = 1.0) -> Reading:
    """From a few sinograms (slice, angle, column), in this `unit`, by the one in which most changes."""
    values = max(map(some_rows, sinograms), key=lambda one: float(one.std(0).sum())).astype(np.float64)
    values *= unit
    low, top = np.quantile(values, [0.01, 0.99])
    if low < -0.05 * top or top <= 0 or min(values.shape) < 8:
        return "integrals"
    physical, bright_outside = _MOST_TRANSMITTED < top < _MOST_ABSORBED, _is_bright_outside(values, top)
    if _logarithm_keeps_its_sum(values, top) or (bright_outside and not physical):
        return "counts"
    if physical or np.quantile(values[:, [0, -1]], 0.1, axis=0).min() < 0.05 * top:
        return "doubtful" if bright_outside else "integrals"
    return "counts without air" if top >= _MOST_ABSORBED and _is_from_a_detector(values) else "doubtful"


def _is_from_a_detector(values: Doubles) -> bool:
    """Whether its columns differ in their gains, or it has whole numbers that are no higher in the middle."""
    profile, quarter = values.mean(0), values.shape[1] // 4
    pattern, noise = (np.median(np.abs(np.diff(one, 2))) for one in (profile, values))
    whole = np.abs(values - values.round()).mean() < 0.02
    bowl = profile[quarter:-quarter].mean() <= profile.mean()
    return bool(pattern > max(0.004 * profile.mean(), 3 * noise / len(values) ** 0.5) or (whole and bowl))


def _logarithm_keeps_its_sum(values: Doubles, top: float) -> bool:
    """Each projection sees all of the slice, so all line integrals of one have the same sum."""

    def unsteadiness(one: Doubles) -> float:
        changes = one - one.mean(0)
        return float(changes.sum(1).std() / (np.abs(changes).sum(1).mean() + 1e-300))

    plain = unsteadiness(values)
    moves = values.std(0).mean() > 1e-3 * top and plain > 2 / values.shape[1] ** 0.5  # more than noise does
    return bool(moves) and 3 * unsteadiness(np.log(values.clip(1e-4 * top))) < plain


def _is_bright_outside(values: Doubles, top: float) -> bool:
    """Whether an edge is steady, level and brighter than the middle, within the shadow of any slits."""
    strip = max(values.shape[1] // _STRIP, 2)
    lit = np.flatnonzero(ndimage.median_filter(values.max(0), 3) > 0.1 * top)
    shadowed = lit[0] > 0 and lit[-1] < values.shape[1] - 1
    if len(lit) < max(0.7 * values.shape[1], 5 * strip):
        return False
    inside = values[:, lit[0] + strip // 2 : lit[-1] - strip // 2] if shadowed else values
    middle = inside[:, inside.shape[1] // 4 : -inside.shape[1] // 4].mean()

    def is_air(inward: Doubles) -> bool:
        outer, inner = inward[:, :strip].mean(1), inward[:, strip : 2 * strip].mean()
        level = outer.mean()
        steady, flat = outer.std() < 0.08 * level, 0.95 * level < inner < 1.1 * level
        return bool(steady and flat and level > max(0.6 * top, 1.01 * middle))

    left, right = is_air(inside), is_air(inside[:, ::-1])
    if shadowed:
        return left and right
    return (left or right) and bool(inside[:, [0, -1]].mean(0).min() > 0.01 * top)
