"""The very pixels of a scratch, row by row."""

from typing import NamedTuple

import numpy as np

from clearstack.tasks.flaws.film.scratches.lines import BAND, Line
from clearstack.tasks.flaws.pairs import quantile
from clearstack.tasks.kernels.jit import Floats, Indices, Offsets, kernel

_PLAY = 4  # pixels to each side of the line, within which the scratch is looked for
_HALF = 6  # of its profile
_WIDEST = 6  # pixels between its steepest sides
_TURN = 2.5  # the price of a step aside, in rows
# The price of each place within that play, which keeps the trace off a pole nearby.
_AFIELD = 0.15 * (np.abs(np.arange(-_PLAY, _PLAY + 1, dtype=np.float32)) - 1).clip(0)
_STEEP, _EASED = 0.6, 0.15  # of the steepest step in its profile
_PRESENT, _BEYOND = 0.5, 0.75  # of its usual contrast: where it was seen, and elsewhere
_LEAST_ROOM = 0.3  # of that contrast
_SURE, _RIM = 7, 4  # standard errors: of a scratch, and of a column of its rim
_NONE = np.zeros((0, 3), np.int32)


class _Trace(NamedTuple):
    """For each row."""

    columns: Indices
    matches: Floats  # about 1 where a sharp scratch has its usual contrast


def outline(frame: Floats, line: Line) -> Offsets:
    """Runs of (row, first column, width). There are none if the frame lacks the scratch."""
    rows, seen = np.arange(len(frame)), slice(line.top, line.bottom)
    # The left side of a slanted line steps over in other rows if its width is even.
    trace = max((_trace(frame, line, even) for even in (0, 1)), key=lambda one: one.matches[seen].sum())
    usual, doubt = trace.matches[seen].mean(), trace.matches[seen].std() / len(rows[seen]) ** 0.5
    if not usual > _SURE * doubt:
        return _NONE
    expected = np.where((rows >= line.top) & (rows < line.bottom), _PRESENT, _BEYOND)
    strip = _strip(frame, line, rows, trace.columns, _HALF)
    room = _room(strip, seen, line.contrast)
    rows = rows[_extent(room * (trace.matches / usual - room * expected))]
    profile = _profile(strip[rows])
    if not (inside := _ridge(profile, _PRESENT * line.contrast, _RIM * doubt * line.contrast)):
        return _NONE
    starts = trace.columns[rows] - _HALF
    lefts, rights = ((starts + end).clip(0, frame.shape[1]) for end in (inside.start, inside.stop))
    return np.stack([rows, lefts, rights - lefts], 1, dtype=np.int32)


def _strip(frame: Floats, line: Line, rows: Indices, columns: Indices, reach: int) -> Floats:
    """The pixels beside these, with the line bright."""
    beside = (columns[:, None] + np.arange(-reach, reach + 1)).clip(0, frame.shape[1] - 1)
    return np.asarray(line.sign * frame[rows[:, None], beside])


def _trace(frame: Floats, line: Line, even: int) -> _Trace:
    """Where a rise and a fall fit best. Slopes are compared, since those of the picture are nearly white."""
    rows, count, traces = np.arange(len(frame)), 2 * _PLAY + 1, []
    centres = np.rint(line.columns(rows) + even / 2).astype(np.intp)
    slopes = np.diff(_strip(frame, line, rows, centres, _PLAY + _HALF)) / np.float32(2 * line.contrast or 1)
    for width in range(1 + even, _WIDEST + 1, 2):
        rise, path = _HALF - 1 - width // 2, np.zeros(len(rows), np.int32)
        matches = (slopes[:, rise:][:, :count] - slopes[:, rise + width :][:, :count]).clip(-0.5, 1.5)
        _follow(matches - _AFIELD, np.empty_like(matches), path)
        traces.append(_Trace(centres + path - _PLAY, matches[rows, path] - _AFIELD[path]))
    return max(traces, key=lambda one: one.matches[line.top : line.bottom].sum())


def _room(strip: Floats, seen: slice, contrast: float) -> Floats:
    """The share of its contrast that a scratch can have in each row. A white one is lost on a white wall."""
    brightest, beside = quantile(strip[seen, _HALF], 0.9), (strip[:, 0] + strip[:, -1]) / 2
    return np.asarray(((brightest - beside) / np.float32(contrast or 1)).clip(_LEAST_ROOM, 1))


def _profile(strip: Floats) -> Floats:
    """Across the line, from the steps that most rows have, unlike those of the picture."""
    steps = np.sort(np.diff(strip), axis=0)[len(strip) // 4 : len(strip) - len(strip) // 4].mean(0)
    return np.cumsum(np.insert(steps - steps.mean(), 0, 0))


def _ridge(profile: Floats, least: float, faintest: float) -> range:
    """The ridge in the middle of a profile, if it is that high. Each side ends where its fall has eased."""
    peak, feet = _HALF - 1 + int(np.argmax(profile[_HALF - 1 : _HALF + 2])), []
    for side in (profile[peak::-1], profile[peak:]):
        falls = np.append(-np.diff(side[:_HALF]), -np.inf)
        steepest = int(np.argmax(falls > _STEEP * falls.max())) if falls.max() > 0 else 0
        feet.append(steepest + 1 + int(np.argmax(falls[steepest + 1 :] < _EASED * falls.max())))
    start, stop = peak - feet[0] + 1, peak + feet[1]
    over = profile[start:stop] - max(profile[start - 1], profile[stop])
    inside = start + np.flatnonzero(over > min(faintest, over.max() / 4))
    return range(inside[0], inside[-1] + 1) if over.max() > least else range(0)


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
    x = int(np.argmax(sums[height - 1]))
    for y in range(height - 1, -1, -1):
        came = x
        for near in range(max(x - 1, 0), min(x + 2, count)):
            if sums[y, near] - _TURN > sums[y, came] - _TURN * (came != x):
                came = near
        path[y] = x = came
