"""The very pixels of a scratch, row by row."""

import numpy as np

from clearstack.tasks.flaws.lines import BAND, Line
from clearstack.tasks.kernels.jit import Floats, Offsets, kernel

_PLAY = 4  # pixels to each side of the line, within which the scratch is looked for
_HALF = 6  # of its profile
_TURN = 3.0  # the price of a step aside, in rows
_STEEP, _EASED = 0.6, 0.25  # of the steepest step in its profile
_PRESENT, _BEYOND = 0.5, 0.75  # of its usual contrast: where it was seen, and elsewhere
_SURE = 7  # standard errors


def outline(frame: Floats, line: Line) -> Offsets:
    """Runs of (row, first column, width). There are none if the frame lacks the scratch."""
    height, width = frame.shape
    rows, reach = np.arange(height), _PLAY + _HALF
    centres = np.rint(line.columns(rows)).astype(np.intp)
    strip = (
        line.sign * frame[rows[:, None], (centres[:, None] + np.arange(-reach, reach + 1)).clip(0, width - 1)]
    )
    seen, shifts = slice(line.top, line.bottom), np.zeros(height, np.intp)
    profile = _profile(strip[seen, _HALF - _PLAY :][:, : 4 * _PLAY + 1])
    shifts += np.argmax(profile[_PLAY:-_PLAY]) - _PLAY
    slopes = np.lib.stride_tricks.sliding_window_view(np.diff(strip), 2 * _HALF, axis=1)
    template = np.diff(_shape(_profile(strip[seen, _PLAY + shifts[0] :][:, : 2 * _HALF + 1])))
    if not template.any():
        return np.zeros((0, 3), np.int32)
    # Slopes are compared, since those of the picture are nearly white. 1 is a row with the usual scratch.
    matches = np.ascontiguousarray((slopes @ (template / (template @ template))).clip(-0.5, 1.5))
    _follow(matches, np.empty_like(matches), shifts)
    present = matches[rows, shifts]
    if present[seen].mean() < max(_PRESENT, _SURE * present[seen].std() / len(present[seen]) ** 0.5):
        return np.zeros((0, 3), np.int32)
    rows = rows[_extent(present - np.where((rows >= line.top) & (rows < line.bottom), _PRESENT, _BEYOND))]
    inside = np.flatnonzero(
        _shape(_profile(strip[rows[:, None], shifts[rows, None] + np.arange(2 * _HALF + 1)]))
    )
    if not len(inside):
        return np.zeros((0, 3), np.int32)
    lefts = centres[rows] + shifts[rows] - reach + inside[0]
    lefts, rights = lefts.clip(0, width), (lefts + np.ptp(inside) + 1).clip(0, width)
    return np.stack([rows, lefts, rights - lefts], 1, dtype=np.int32)


def _profile(strip: Floats) -> Floats:
    """Across the line, from the medians of the steps, which the picture does not have in most rows."""
    steps = np.sort(np.diff(strip), axis=0)[len(strip) // 4 : len(strip) - len(strip) // 4].mean(0)
    return np.cumsum(np.insert(steps - steps.mean(), 0, 0))


def _shape(profile: Floats) -> Floats:
    """Only the ridge in the middle of a profile. Each side ends where its fall has eased."""
    peak, feet = _HALF - 1 + int(np.argmax(profile[_HALF - 1 : _HALF + 2])), []
    for side in (profile[peak::-1], profile[peak:]):
        falls = np.append(-np.diff(side[:_HALF]), -np.inf)
        steepest = int(np.argmax(falls > _STEEP * falls.max())) if falls.max() > 0 else 0
        feet.append(steepest + 1 + int(np.argmax(falls[steepest + 1 :] < _EASED * falls.max())))
    inside, shape = slice(peak - feet[0] + 1, peak + feet[1]), np.zeros_like(profile)
    shape[inside] = profile[inside] - max(profile[inside.start - 1], profile[inside.stop])
    return np.where(shape > _EASED / 2 * shape[peak], shape, 0) * (shape[peak] > 0)


def _extent(gains: Floats) -> slice:
    """The rows with the greatest sum. A scratch that ends next to the border goes on to it."""
    sums = np.cumsum(np.insert(gains, 0, 0))
    stop = int(np.argmax(sums - np.minimum.accumulate(sums)))
    start = int(np.argmin(sums[: stop + 1]))
    return slice(0 if start < BAND else start, len(gains) if stop > len(gains) - BAND else stop)


@kernel
def _follow(matches: Floats, sums: Floats, path: Offsets) -> None:
    """The path down `matches` with the greatest sum."""
    height, count = matches.shape
    for y in range(height):
        for x in range(count):
            best = 0.0
            if y:
                aside = max(sums[y - 1, max(x - 1, 0)], sums[y - 1, min(x + 1, count - 1)])
                best = max(sums[y - 1, x], aside - _TURN)
            sums[y, x] = matches[y, x] + best
    x = np.argmax(sums[height - 1])
    for y in range(height - 1, -1, -1):
        came = x
        for near in range(max(x - 1, 0), min(x + 2, count)):
            if sums[y, near] - _TURN > sums[y, came] - _TURN * (came != x):
                came = near
        path[y] = x = came
