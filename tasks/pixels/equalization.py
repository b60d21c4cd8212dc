"""Midway equalization (Lou, 5.2.3): pictures take the histogram whose inverse is the mean of theirs.

A histogram is held as that inverse, its quantiles, and a change of tones as two such lists.
"""

from typing import NamedTuple

import numpy as np

from clearstack.tasks.kernels.jit import Floats

SHARES = np.concatenate([[0.01], np.linspace(0.05, 0.95, 13), [0.99]])
RADIUS = 10  # frames each way, whose histograms a frame of video is evened out with
_CLOSEST = 0.02  # of the range; between knots nearer than this, a slope would be chance


class Tones(NamedTuple):
    """A change of brightness that takes the quantiles `before` to those `after`."""

    before: Floats
    after: Floats

    def apply(self, picture: Floats) -> Floats:
        """Linear between the knots. Beyond them it goes on at the slope of the whole."""
        before, after = self.before, self.after
        span = before[-1] - before[0]
        if not span > 0:
            return np.asarray(picture + np.nan_to_num(after[0] - before[0]), np.float32)
        kept = np.concatenate([[True], np.diff(before) > _CLOSEST * span])
        gain = (after[-1] - after[0]) / span
        return np.asarray(
            gain * picture + np.interp(picture, before[kept], (after - gain * before)[kept]), np.float32
        )


def quantiles(values: Floats) -> Floats:
    known = np.sort(values[np.isfinite(values)], None)
    if not len(known):
        return np.full(len(SHARES), np.nan)
    return np.asarray(known[(SHARES * len(known)).astype(int)], np.float64)


def sliding_midway(histograms: Floats) -> Floats:
    """Average each frame's quantiles (frame, share) with its neighbours'. A fade is followed to its ends."""
    times, result = np.arange(len(histograms)), histograms.copy()
    known = np.isfinite(histograms).all(1)
    for t in times[known]:
        near = known & (np.abs(times - t) <= RADIUS)
        away = (times[near] - t) / RADIUS
        weights, terms = np.cos(0.45 * np.pi * away), np.stack([np.ones_like(away), away])
        normal = terms * weights @ terms.T + np.diag([0, 0.3])  # a few frames do not show a trend
        result[t] = np.linalg.solve(normal, terms * weights @ histograms[near])[0]
    return np.maximum.accumulate(result, axis=1)


def standardized(frames: Floats) -> Floats:
    """Give all frames (t, y, x) one mean and one contrast, so that a flicker is not taken for a cut."""
    centred = frames - frames.mean((1, 2), keepdims=True)
    return np.asarray(centred / (centred.std((1, 2), keepdims=True) + 1e-12), np.float32)


def tones_between(shot: Floats, reference: Floats) -> Tones:
    """From one registered picture to the other, by the histograms of the places where they show one thing."""
    both = np.isfinite(shot) & np.isfinite(reference)
    own, other = shot[both], reference[both]
    tones = Tones(quantiles(own), quantiles(other))
    for _ in range(2 * both.any()):
        misfits = np.abs(tones.apply(own) - other)
        alike = misfits <= 5 * np.median(misfits)
        tones = Tones(quantiles(own[alike]), quantiles(other[alike]))
    return tones


def to_midway(to_reference: list[Tones]) -> list[Tones]:
    """The tones of all shots, led to their midway histogram in place of the reference's."""
    knots = np.mean([tones.after for tones in to_reference], axis=0)
    midway = Tones(
        knots, np.mean([Tones(after, before).apply(knots) for before, after in to_reference], axis=0)
    )
    return [Tones(before, midway.apply(after)) for before, after in to_reference]
