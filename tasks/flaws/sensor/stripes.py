"""Stripes: an offset of each column or row of the sensor, and lines that are dead.

The offsets are the least-squares answer to two kinds of evidence. Neighbouring columns of a picture are
alike in most rows. And where the picture moves, two columns see the same thing in turn. The second tells
a stripe from a pole or an edge. Without it, a step that has no step back beside it is left to the picture.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from clearstack.tasks.flaws.pairs import FORWARD, Pair, deviation, difference
from clearstack.tasks.kernels.jit import Doubles, Flags, Floats, Indices, Offsets, kernel
from clearstack.tasks.noise.blanks import constant_areas

_BLOCKS, _SHORTEST = 8, 4  # runs of rows that vote, and the rows of one
_ROWS = 256  # that are looked at
_FARTHEST = 24  # columns of motion
_AGREED = 0.35  # the least correlation of the fine steps in the upper and the lower half
_STILL, _MOVED = 1.5, 15  # factors on the variances, since the errors of nearby rows and frames are alike
_OUTLIER = 4  # deviations
_ROUNDS = 4
_ABSENT = 0.15  # the share of the frames that may lack a lone stripe
_WIDEST = 3  # dead lines side by side
_FLAT, _SHARP = 0.5, 0.85  # of the range of values around it: in a dead line, and beside it


class Stripes(NamedTuple):
    """Of the rows, or of the columns."""

    offsets: Floats
    dead: Flags

    @staticmethod
    def none(count: int) -> "Stripes":
        return Stripes(np.zeros(count, np.float32), np.zeros(count, bool))


def find_stripes(frames: Callable[[], Iterator[Floats]], faintest: float, *, moving: bool) -> list[Stripes]:
    """Of the rows, and of the columns, in a few frames (y, x). NaNs, bars and saturated areas have no say."""

    def live() -> Iterator[Floats]:
        for frame in frames():
            constant = constant_areas(frame[None])
            yield frame if constant is None else np.where(constant[0], np.float32(np.nan), frame)

    found, glances = [], [(_glance(one.T), _glance(one)) for one in live()]
    for axis, axes in enumerate(((1, 0), (0, 1))):
        votes, lows, highs = map(np.array, zip(*(both[axis] for both in glances), strict=True))
        columns = _Columns(_central(votes, 0), _central(votes, 1), _dead(lows, highs))
        offsets = columns.solve() if columns.largest > faintest else np.zeros(len(columns.dead), np.float32)
        if moving and offsets.any():
            columns.follow(pairwise(np.ascontiguousarray(one.transpose(axes)) for one in live()), offsets)
            offsets = columns.solve()
        found.append(Stripes(offsets, columns.dead))
    return found


def _glance(frame: Floats) -> tuple[Floats, Floats, Floats]:
    """The step from each column to the next in each block of rows, and the ends of each column's values."""
    count = np.clip(len(frame), _BLOCKS * _SHORTEST, _ROWS) // _BLOCKS * _BLOCKS
    rows = frame[np.linspace(0, len(frame) - 1, count).astype(int)]
    # The ends leave out a few rows, which may be dead themselves.
    ordered, known = np.sort(rows, axis=0), np.isfinite(rows).sum(0)
    lows, highs = np.take_along_axis(ordered, np.stack([known // 16, known - 1 - known // 16]), 0)
    steps = _central(np.diff(rows).reshape(_BLOCKS, -1, rows.shape[1] - 1), 1)
    return steps, np.where(2 * known > count, lows, np.nan), highs


class _Evidence(NamedTuple):
    """The offset of each column in `rights` exceeds that in `lefts` by about a step."""

    lefts: Indices
    rights: Indices
    steps: Doubles
    variances: Doubles


class _Columns:
    """What is known of the columns, which the motion can add to."""

    def __init__(self, votes: Floats, by_frame: Floats, dead: Flags) -> None:
        """The steps from each column to the next: in each block of rows, and in each frame."""
        self.dead, self._count = dead, len(dead)
        votes[:, dead[:-1] | dead[1:]] = np.nan
        steps, known = _central(votes, 0).astype(np.float64), np.isfinite(votes).sum(0)
        spread = np.nan_to_num(_central(np.abs(votes - steps), 0)) * 1.5
        usual = np.median(spread[known > 1]) if (known > 1).any() else 0
        variances = (np.square(spread) + usual**2) / known.clip(1) + 1e-12
        (lefts,) = np.nonzero(known > _BLOCKS // 2)
        self._still = _Evidence(lefts, lefts + 1, steps[lefts], _STILL * variances[lefts])
        self._moved: list[_Evidence] = []
        self._level = _level(votes)
        self._lone = _lone_columns(votes, by_frame, self._level)

    @property
    def largest(self) -> float:
        """About the largest offset."""
        return max(2 * self._level, float(np.abs(self._lone).max()))

    def follow(self, pairs: Iterable[tuple[Floats, Floats]], offsets: Floats) -> None:
        """Add what the motion between these frames tells, given the `offsets` so far."""
        sums = np.zeros((2, 2 * _FARTHEST + 1, self._count))
        for earlier, later in pairs:
            # The stripes would hold the search at rest.
            pair = Pair.of(np.nan_to_num(earlier - offsets), np.nan_to_num(later - offsets))
            light, noise = difference(pair.frames[0], pair.other(FORWARD))
            pair.frames[1] += light
            shifts = np.rint(pair.vectors(FORWARD)).astype(np.int32)
            pair.frames[np.isnan([earlier, later]) | self.dead] = np.nan
            _compare(pair.frames, shifts, pair.cell, max(noise, 1e-6), sums)
        moves, lefts = np.nonzero(sums[0])
        rights, (weights, totals) = lefts + moves - _FARTHEST, sums[:, moves, lefts]
        steps = totals / weights + offsets[rights] - offsets[lefts]
        self._moved = [_Evidence(lefts, rights, steps, _MOVED / weights)]

    def solve(self) -> Floats:
        """Evidence that the others contradict loses its weight, round by round."""
        from scipy.linalg import solveh_banded

        lefts, rights, steps, variances = map(np.concatenate, zip(self._still, *self._moved, strict=True))
        priors = self._level**2 + np.square(self._lone) + 1e-12
        firsts, gaps = np.minimum(lefts, rights), np.abs(rights - lefts)
        misfits = steps - (self._lone[rights] - self._lone[lefts])
        doubts = variances + 2 * self._level**2
        for _ in range(_ROUNDS if self._moved else 1):
            weights = 1 / (variances + np.square(misfits) * (np.square(misfits / _OUTLIER) / doubts) ** 5)
            bands, pulls = np.zeros((gaps.max(initial=1) + 1, self._count)), np.zeros(self._count)
            bands[0] = 1 / priors
            np.add.at(bands, (gaps, firsts), -weights)
            for ends, way in ((lefts, -1), (rights, 1)):
                np.add.at(bands[0], ends, weights)
                np.add.at(pulls, ends, way * weights * steps)
            offsets = solveh_banded(bands, pulls, lower=True)
            misfits, doubts = steps - (offsets[rights] - offsets[lefts]), variances + self._level**2 / 2
        return np.asarray(offsets, np.float32)


def _central(values: Floats, axis: int) -> Floats:
    """The mean of the middle half of those that are not NaN. A median would be tied to whole numbers."""
    ordered = np.moveaxis(np.sort(values, axis), axis, -1)
    counts, ranks = np.isfinite(ordered).sum(-1, keepdims=True), np.arange(ordered.shape[-1])
    middle = (ranks >= counts // 4) & (ranks < counts - counts // 4)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.where(middle, ordered, 0).sum(-1) / middle.sum(-1, np.float32))


def _level(votes: Floats) -> float:
    """The deviation of the offsets. Unlike the picture's, their steps are the same at top and bottom."""
    upper, lower = (np.diff(_central(half, 0)) for half in np.split(votes, 2))
    known = np.isfinite(upper + lower)
    if known.sum() < 16:
        return 0.0
    both, apart = (deviation(one[known]) ** 2 for one in (upper + lower, upper - lower))
    agreed = (both - apart) / max(both + apart, 1e-30)
    # A second difference has 6 times the variance of the offsets, and the sum of two has 4 times that.
    return float(((both - apart) / 4 / 6) ** 0.5) if agreed > _AGREED + 3 / known.sum() ** 0.5 else 0.0


def _lone_columns(votes: Floats, by_frame: Floats, level: float) -> Doubles:
    """The offsets of one or two columns that stand out in nearly all rows and frames.

    A lens would blur a wire, and a camera that shakes would move it.
    """
    votes, by_frame = (np.pad(steps, ((0, 0), (2, 3))) for steps in (votes, by_frame))
    steps, count = np.nan_to_num(_central(votes, 0)), votes.shape[1] - 4
    lone, usual = np.zeros(count + 1), deviation(np.diff(steps)) / 2
    for width in (2, 1):
        before, up, down, after = (steps[at : at + count] for at in (0, 1, 1 + width, 2 + width))
        heights = (up - down) / 2
        in_blocks, in_frames = (
            np.abs((one[:, 1 : 1 + count] - one[:, 1 + width :][:, :count]) / 2 - heights)
            for one in (votes, by_frame)
        )
        even = (in_blocks < 0.4 * np.abs(heights)).sum(0) >= _BLOCKS - 2
        even &= (in_frames > 0.6 * np.abs(heights)).mean(0) < _ABSENT
        glow = np.maximum(np.abs(before - after), np.abs(up + down - before - after)) / 2
        sharp = glow < np.minimum(0.1 * np.abs(heights) + 2 * usual, 0.2 * np.abs(heights)) + 3 * level
        (found,) = np.nonzero(even & sharp & (np.abs(heights) > 6 * usual))
        lone[found] = lone[found + width - 1] = heights[found]
    return lone[:count]


def _dead(lows: Floats, highs: Floats) -> Flags:
    """The few columns that show next to nothing of the picture beside them. A bar at the border is none."""
    ranges, extents = _central(highs - lows, 0), np.fmax.reduce(highs) - np.fmin.reduce(lows)
    padded = np.pad(np.nan_to_num(ranges), _WIDEST, "edge")
    around = np.median(sliding_window_view(padded, 2 * _WIDEST + 1), axis=1)
    dead, ends = np.zeros(len(ranges), bool), np.diff(extents < _FLAT * around, prepend=False, append=False)
    for start, stop in np.flatnonzero(ends).reshape(-1, 2):
        if stop - start <= _WIDEST and start and stop < len(dead):
            # A lens would spread a pole over its neighbours.
            sharp = stop - start < _WIDEST and (ranges[[start - 1, stop]] > _SHARP * around[start]).all()
            dead[start:stop] = sharp or not extents[start:stop].any()
    return dead


@kernel
def _compare(frames: Floats, shifts: Offsets, cell: int, noise: float, sums: Doubles) -> None:
    """Sum the weights and the steps for each shift and column. Detail may be misaligned, and weighs less."""
    _, height, width = frames.shape
    for y in range(1, height - 1, 1 + height // (2 * _ROWS)):
        for x in range(1, width - 1):
            shift = shifts[min(y // cell, len(shifts) - 1), min(x // cell, shifts.shape[1] - 1)]
            down, across = shift[0], shift[1]
            if 0 < abs(across) <= _FARTHEST and 0 <= y + down < height and 0 <= x + across < width:
                step = frames[1, y + down, x + across] - frames[0, y, x]
                slope = abs(frames[0, y, x + 1] - frames[0, y, x - 1])
                slope += abs(frames[0, y + 1, x] - frames[0, y - 1, x])
                if not np.isnan(step + slope):
                    weight = 1 / (noise**2 + (slope / 4) ** 2 + (step / 3) ** 2)
                    sums[0, across + _FARTHEST, x] += weight
                    sums[1, across + _FARTHEST, x] += weight * step
