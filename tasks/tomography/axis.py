"""Finding the axis of rotation: half a turn on, a projection is its own mirror image about it.

A full turn has such a pair for each angle. A half turn has one, where its end meets its start.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from clearstack.tasks.kernels.jit import Doubles, Floats
from clearstack.tasks.tomography.noise import some_rows
from clearstack.tasks.tomography.orbit import is_full_turn, opposites, unwound

_LEAST_OVERLAP = 6  # columns, in a full turn
_LEAST_SHARED = 0.25  # of the columns, in a half turn
_NARROW_SEAM, _WIDEST_SEAM = np.radians([4, 20])
_MOST_SEAMS = 32  # where a half turn goes on for a while
_BLUR = 1.5  # columns
_MOST_MOVED = 8  # columns, by the rim of the slice, among the projections that stand for one
_REPEATED = 0.7  # of the mismatch between neighbouring projections
_CLEAR = 3.5  # deviations of the match that noise alone would give


class Evidence(NamedTuple):
    """How well the projections match their opposites, up to 1, for an axis at each half column."""

    centre: float
    matches: Doubles
    is_clear: bool
    is_rough: bool = False  # whether so much of a half turn is missing that it may be a column or two off

    @property
    def mismatch(self) -> float:
        return 1 - _peak(self.matches)[1]


def find_axis(sinograms: Floats, angles: Doubles) -> Evidence:
    """From a few sinograms (slice, angle, column). With no clear evidence, the axis is in the middle."""
    columns = sinograms.shape[2]
    if is_full_turn(angles):
        found = _of_full_turn(sinograms, angles)
    else:
        order = np.argsort(unwound(angles), kind="stable")
        found = _of_half_turn(sinograms[:, order], unwound(angles)[order])
    return found._replace(centre=round(found.centre, 2) if found.is_clear else float(columns // 2))


def _of_full_turn(sinograms: Floats, angles: Doubles) -> Evidence:
    others = np.vstack([some_rows(opposites(one, angles)) for one in sinograms])
    return _best_mirror(np.vstack(list(map(some_rows, sinograms))), others, _LEAST_OVERLAP, _BLUR)


def _best_mirror(these: Floats, those: Floats, least: int, blur: float) -> Evidence:
    """Slopes are compared: they are deaf to the beam's drift, and a mirror turns their sign."""
    columns = these.shape[1]
    a, b = (ndimage.gaussian_filter1d(one.astype(np.float64), blur, order=1) for one in (these, those))
    length = fft.next_fast_len(2 * columns, real=True)
    products = -fft.irfft((fft.rfft(a, length) * fft.rfft(b, length)).sum(0), length)[: 2 * columns - 1]
    energy = (a**2 + b**2).sum(0) / 2
    shared, overlaps = (np.convolve(one, np.ones(columns)) for one in (energy, np.ones(columns)))
    matches = products / (shared + 0.002 * energy.sum() + 1e-300) * (overlaps >= min(least, columns))
    place, height = _peak(matches)
    independent = len(these) * overlaps[matches.argmax()] / (2.5 * blur)
    is_clear = height > 0.9 or (height > 0.1 and np.arctanh(height) * independent**0.5 > _CLEAR)
    return Evidence(place / 2, matches, bool(is_clear))


def _peak(curve: Doubles) -> tuple[float, float]:
    """Its place and its height, by a parabola through the highest three."""
    best = int(curve.argmax())
    before, top, after = np.pad(curve, 1, "reflect")[best : best + 3]
    shift = (before - after) / (2 * (before - 2 * top + after) or 1)
    return float(best + shift), float(top + (after - before) * shift / 4)


def _of_half_turn(sinograms: Floats, angles: Doubles) -> Evidence:
    """The angles rise from 0. Each end is carried on to the seam, or an eccentric sample would mislead."""
    columns, gap, step = sinograms.shape[2], np.pi - angles[-1], angles[-1] / (len(angles) - 1)
    if gap > max(_WIDEST_SEAM, 1.5 * step):
        return Evidence(0, np.zeros(2 * columns - 1), False)
    # Files often list angles that stop a step short of the end, where the stage did not.
    turn = angles[-1] if 0 < gap < 1.5 * step and has_both_ends(sinograms, mirrored=True) else np.pi
    spare = angles[-1] - turn
    seams = np.linspace(0, spare, min(int(spare / step) + 1, _MOST_SEAMS)) if spare > 0 else [spare / 2]
    these, those = (np.vstack([_at(sinograms, angles, seam + on) for seam in seams]) for on in (0, turn))
    return _best_mirror(these, those, int(_LEAST_SHARED * columns), 2 * _BLUR)._replace(
        is_rough=bool(gap > max(_NARROW_SEAM, 1.5 * step))
    )


def _at(sinograms: Floats, angles: Doubles, angle: float) -> Floats:
    """The projections (slice, column) at any angle, by a straight line through the nearest ones."""
    distances = np.abs(angles - angle)
    near = distances <= max(distances.min() + 2 * _MOST_MOVED / sinograms.shape[2], np.sort(distances)[1])
    offsets = angles[near] - angle
    taps = (
        np.linalg.pinv(np.stack([np.ones(len(offsets)), offsets], 1))[0]
        if np.ptp(offsets)
        else 1 / near.sum()
    )
    return np.asarray(np.einsum("a,sac->sc", np.broadcast_to(taps, offsets.shape), sinograms[:, near]))


def has_both_ends(sinograms: Floats, *, mirrored: bool) -> bool:
    """Whether the last projection repeats the first: it is clearly more like it than its neighbours are."""
    first, second, before, last = (sinograms[:, number] for number in (0, 1, -2, -1))

    def mismatch(these: Floats, those: Floats) -> float:
        """Wherever they fit best, since the axis is not yet known."""
        least = int(_LEAST_SHARED * sinograms.shape[2])
        return _best_mirror(these, those[:, ::-1], least, _BLUR).mismatch

    ends = mismatch(first, last[:, ::-1] if mirrored else last)
    return ends < _REPEATED * (mismatch(first, second) + mismatch(before, last)) / 2


def goes_full_circle(sinograms: Floats, angles: Doubles) -> bool | None:
    """Whether the projections bear out the angles of a full turn. None if too little moves to tell."""
    moving = sinograms - sinograms.mean(1, keepdims=True)  # what stands still is alike at any two angles
    these, following = (np.vstack(list(map(some_rows, one))) for one in (moving[:, :-1], moving[:, 1:, ::-1]))
    at_best = _best_mirror(these, following, _LEAST_OVERLAP, _BLUR).matches.max()
    return bool(_of_full_turn(moving, angles).matches.max() > 0.85 * at_best) if at_best > 0.2 else None
