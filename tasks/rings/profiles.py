"""The radial profile of a slice: what its pixels have in common at each radius.

It is the least-squares fit to the steps between neighbouring pixels, so nothing is resampled. Each small
block counts by how well it fits, which silences edges, plates and texture.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.linalg import solveh_banded

from clearstack.tasks.kernels.jit import Flags, Floats, Offsets, kernel
from clearstack.tasks.rings.circles import BINS, Circles
from clearstack.tasks.rings.radial import coarser, running_mean

_SIDE = 4  # of a block
_ENOUGH, _ENOUGH_AT_FIRST = 1100, 300  # pixels, for each pixel of the radius
# Of sectors: two bits for the octant within a half turn, and one that alternates eight times in each.
_SETS = 8
_SPLITS = np.array([[int(n) for n in split] for split in ("11110000", "11000011", "11001100", "10101010")])
_LOPSIDED = 0.05  # a side of a split needs this share of the weight
_SILENT = 0.01  # of the weight on both sides
_STIFFNESS = 0.1  # holds together the bins that few pixels fall into
_ROUGH, _FAINTEST = 0.02, 0.003  # of the span: the misfit that is forgiven at first, and at the least


class Profile(NamedTuple):
    """Of one slice, for each arc and bin."""

    values: Floats
    errors: Floats  # (sample, arc, bin): as large and as smooth as the true errors
    unknown: Flags  # (arc, pixel): where too little of the circle was seen to tell a ring from an edge
    noise: float  # the deviation of a pixel in the quieter blocks


def common_profile(profiles: Sequence[Profile]) -> Profile:
    """What several slices share. Its errors include how much they differ."""
    values, errors, unknown, noise = (np.mean(part, 0) for part in zip(*profiles, strict=True))
    signs = np.random.default_rng(0).permuted(
        np.tile(np.arange(len(profiles)) % 2 * 2 - 1, (len(errors), 1)), axis=1
    )
    spread = np.tensordot(signs, [profile.values - values for profile in profiles], 1) / len(profiles)
    return Profile(values, errors + spread, unknown > 0.5, float(noise))


class Profiler:
    """Measures slices of one shape around one centre. NaNs and areas of the value `blank` have no say."""

    def __init__(self, circles: Circles, shape: tuple[int, ...], blank: float, span: float) -> None:
        self.inner, outer = circles.radii_within(shape)
        self._blank, self._span = np.float32(blank), span
        # The tally of steps: their length in bins, their set, their arc and their first bin.
        self._shape = int(max(circles.pixel) * BINS) + 2, _SETS, circles.arcs, (outer - self.inner) * BINS
        top, left = (_SIDE * n.ravel() for n in np.indices([side // _SIDE for side in shape], np.int32))
        # Long circles need only some of their blocks.
        bands = (np.hypot(*circles.offsets(top, left)) / _SIDE).astype(int)
        ranks = np.random.default_rng(0).random(len(bands)) * np.bincount(bands)[bands] * _SIDE
        chosen = ranks < _ENOUGH
        self._pairs = self._pairs_of(top[chosen], left[chosen], circles, shape)
        cells = self._pairs[..., 2].ravel()
        counts = np.bincount(cells, minlength=math.prod(self._shape)).reshape(self._shape).sum((0, 1))
        self._counts = coarser(counts, BINS) + 1e-3
        self._first_pairs = self._pairs[ranks[chosen] < _ENOUGH_AT_FIRST]

    def measure(self, frame: Floats) -> Profile:
        # Rings spoil the fit of their own blocks, until a first estimate accounts for them.
        values, forgiven = np.zeros(self._shape[2:]), (_ROUGH * self._span) ** 2
        for pairs in (self._first_pairs, self._pairs):
            weights, sums, misfits = self._tally(frame, pairs, values, forgiven)
            (values,) = _integrated(weights.sum(1), sums.sum(1)[:, None])
            some = misfits[::7][misfits[::7] > 0]
            quiet = np.partition(some, len(some) // 4)[len(some) // 4] if len(some) else 0
            forgiven = max(1.3 * float(quiet), (_FAINTEST * self._span) ** 2)
        errors, unknown = _errors(weights, sums - weights * self._steps_of(values))
        unknown = (coarser(unknown, BINS) > 0) | self._missed_edges(frame, values, weights)
        return Profile(values, errors, unknown, math.sqrt(forgiven / 2))

    def _missed_edges(self, frame: Floats, values: Floats, weights: Floats) -> Flags:
        """A strong, sharp edge that runs all round silences all its blocks, so that the profile lacks it."""
        heard = coarser(weights.sum((0, 1)), BINS) / self._counts
        edges = heard < _SILENT * ndimage.grey_closing(heard, (1, 21))
        if edges.any():
            weights, sums, _ = self._tally(frame, self._first_pairs, values, (9 * self._span) ** 2)
            (plain,) = _integrated(weights.sum(1), sums.sum(1)[:, None])
            whole, missed = (
                ndimage.morphological_gradient(coarser(x, BINS), (1, 9)) for x in (plain, plain - values)
            )
            edges &= missed > np.maximum(whole / 2, _ROUGH * self._span)
        return np.asarray(ndimage.maximum_filter1d(edges, 7))

    def _pairs_of(self, top: Offsets, left: Offsets, circles: Circles, shape: tuple[int, ...]) -> Offsets:
        """For each block and pair of neighbours: the inner pixel, the outer one, and their tally's cell."""
        (height, width), (first, sweep) = shape, circles.angles_within(shape)
        inside = np.arange(_SIDE + 1, dtype=np.int32)
        rows = (top[:, None, None] + inside[:, None]).clip(0, height - 1)
        columns = (left[:, None, None] + inside).clip(0, width - 1)
        pixels, (down, across) = rows * width + columns, circles.offsets(rows, columns)
        bins = np.rint((np.sqrt(down * down + across * across) - self.inner) * BINS).astype(np.int32).clip(0)
        down, across, own = down[:, :-1], across[..., :-1], np.s_[:, :-1, :-1]
        sectors = np.floor((np.arctan2(down, across) - first) % math.tau * (64 / sweep)).astype(np.int32)
        sets = sectors >> 2 & 6 | sectors & 1
        cells = (sets * circles.arcs + circles.arc_at(down, across)) * self._shape[3]
        pairs = np.empty((len(top), 2, _SIDE, _SIDE, 3), np.int32)
        for axis, beside in enumerate((np.s_[:, 1:, :-1], np.s_[:, :-1, 1:])):
            lengths = bins[beside] - bins[own]
            pairs[:, axis, ..., 0] = np.where(lengths < 0, pixels[beside], pixels[own])
            pairs[:, axis, ..., 1] = np.where(lengths < 0, pixels[own], pixels[beside])
            pairs[:, axis, ..., 2] = (
                np.abs(lengths) * math.prod(self._shape[1:]) + cells + np.minimum(bins[own], bins[beside])
            )
        return pairs.reshape(len(pairs), -1, 3)

    def _tally(
        self, frame: Floats, pairs: Offsets, values: Floats, forgiven: float
    ) -> tuple[Floats, Floats, Floats]:
        """The sums of the weights and of the weighted steps, and how badly each block fits these values."""
        expected = np.broadcast_to(self._steps_of(values), self._shape).ravel()
        totals, misfits = np.zeros((2, *self._shape), np.float32), np.empty(len(pairs), np.float32)
        steps = np.empty(pairs.shape[1], np.float32)
        weights, sums = totals
        _add_steps(
            frame.ravel(),
            pairs,
            expected,
            self._blank,
            forgiven,
            steps,
            weights.ravel(),
            sums.ravel(),
            misfits,
        )
        return weights, sums, misfits

    def _steps_of(self, values: Floats) -> Floats:
        """How far a profile rises from each bin, for each length of a step."""
        steps = np.zeros((self._shape[0], 1, *values.shape), np.float32)
        for length in range(1, len(steps)):
            steps[length, ..., :-length] = values[:, length:] - values[:, :-length]
        return steps


@kernel
def _add_steps(
    frame: Floats,
    pairs: Offsets,
    expected: Floats,
    blank: np.float32,
    forgiven: float,
    steps: Floats,
    weights: Floats,
    sums: Floats,
    misfits: Floats,
) -> None:
    """Unsigned indices spare the checks for negative ones."""
    for block in range(len(pairs)):
        misfit, count = np.float32(0), 0
        for n in range(len(steps)):
            inner, outer = frame[np.uint32(pairs[block, n, 0])], frame[np.uint32(pairs[block, n, 1])]
            step = np.float32(np.nan) if inner == blank and outer == blank else outer - inner
            steps[n] = step
            if not np.isnan(step):
                left = step - expected[np.uint32(pairs[block, n, 2])]
                misfit += left * left
                count += 1
        misfits[block] = misfit / max(count, 1)
        # Quiet blocks all weigh the same, so that the noise of one step cancels in the next.
        weight = np.float32(count / len(steps) * (forgiven / max(misfits[block], forgiven)) ** 2)
        for n in range(len(steps) if count else 0):
            if not np.isnan(steps[n]):
                cell = np.uint32(pairs[block, n, 2])
                weights[cell] += weight
                sums[cell] += weight * steps[n]


def _errors(weights: Floats, misfits: Floats) -> tuple[Floats, Flags]:
    """The two sides of a split have the same rings, so what they disagree on is error."""
    least = 1e-6 * weights.mean() + 1e-20
    seen = running_mean(weights[1:].sum(0), 2 * BINS) + least
    shares = np.tensordot(_SPLITS, seen / seen.sum(0), 1)[:, None]
    fair = np.abs(shares - 0.5) < 0.5 - _LOPSIDED
    deviations = np.sqrt(np.where(fair, shares * (1 - shares) * fair.mean(0), np.inf))
    signs = ((_SPLITS[..., None, None] - shares) / deviations).astype(np.float32)
    errors = _integrated(weights.sum(1), np.einsum("psab,lsab->lpab", signs, misfits))
    return errors, ~fair.any((0, 1)) | (seen.sum(0) < 20 * least)


def _integrated(weights: Floats, sums: Floats) -> Floats:
    """The best profiles, from weights (length, arc, bin) and sums (length, profile, arc, bin)."""
    bands, pulls = -weights.astype(np.float64), np.zeros(sums.shape[1:])
    usual, near = float(weights.mean()) + 1e-20, running_mean(weights[1:].sum(0), BINS)
    near = ndimage.minimum_filter1d(near, BINS + 1)  # or quiet neighbours would flatten a strong ring
    bands[0] = 0
    bands[1, :, :-1] -= (_STIFFNESS * near + 1e-6 * usual)[:, :-1]
    for length in range(1, len(bands)):
        bands[0] -= bands[length]
        bands[0, :, length:] -= bands[length, :, :-length]
        pulls -= sums[length]
        pulls[..., length:] += sums[length, ..., :-length]
    bands[0, :, 0] += usual  # steps leave the level open
    flat = bands.reshape(len(bands), -1), pulls.reshape(len(pulls), -1).T
    return np.asarray(solveh_banded(*flat, lower=True, check_finite=False).T.reshape(pulls.shape))
