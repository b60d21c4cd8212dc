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
    if low < -0.05 * top or top <= 0 or values.shape[1] < 8:
        return "integrals"
    physical, bright_outside = _MOST_TRANSMITTED < top < _MOST_ABSORBED, _is_bright_outside(values, top)
    if bright_outside and (not physical or _logarithm_keeps_its_sum(values, top)):
        return "counts"
    if top >= _MOST_ABSORBED and _logarithm_keeps_its_sum(values, top):
        return "counts"
    if physical or np.quantile(values[:, [0, -1]], 0.1, axis=0).min() < 0.05 * top:
        return "doubtful" if bright_outside else "integrals"
    profile, quarter = values.mean(0), values.shape[1] // 4
    bowl = profile[quarter:-quarter].mean() <= profile.mean()
    return (
        "counts without air" if _has_gains(values, top) or (bowl and _are_whole(values, top)) else "doubtful"
    )


def _are_whole(values: Doubles, top: float) -> bool:
    return bool(top >= _MOST_ABSORBED and np.abs(values - values.round()).mean() < 0.02)


def _has_gains(values: Doubles, top: float) -> bool:
    """Whether large values differ from column to column at all angles, as a detector's pixels do."""
    pattern, noise = (np.median(np.abs(np.diff(one, 2))) for one in (values.mean(0), values))
    return bool(
        top >= _MOST_ABSORBED and pattern > max(0.004 * values.mean(), 3 * noise / len(values) ** 0.5)
    )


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
    # Only raw counts have a beam that fades towards its edges, and with time.
    raw = _are_whole(values, top) or _has_gains(values, top)
    drift, dimmest = (0.08, 0.6) if raw else (0.02, 0.9)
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
        steady, flat = outer.std() < drift * level, 0.95 * level < inner < 1.1 * level
        # Air has its pixels' gains, the beam's drift and noise, but nothing that moves.
        moving = (air := inward[:, : strip + 1]) / air.mean(0).clip(1e-3 * top)
        moving -= moving.mean(1, keepdims=True)
        noise = np.median(np.abs(np.diff(moving, axis=0))) / 2**0.5
        empty = np.median(np.abs(moving)) <= 1.5 * noise + 1e-4
        return bool(steady and flat and empty and level > max(dimmest * top, 1.01 * middle))

    left, right = is_air(inside), is_air(inside[:, ::-1])
    if shadowed:
        return left and right
    return (left or right) and bool(inside[:, [0, -1]].mean(0).min() > 0.01 * top)
