"""The very pixels of a scratch, row by row."""

import numpy as np

from clearstack.tasks.flaws.lines import BAND, Line
from clearstack.tasks.kernels.jit import Floats, Offsets, kernel

_PLAY = 4  # pixels to each side of the line, within which the scratch is looked for
_HALF = 6  # of its profile
_WIDEST = 6  # pixels between its steepest sides
_TURN = 2.5  # the price of a step aside, in rows
_STEEP, _EASED = 0.6, 0.25  # of the steepest step in its profile
_PRESENT, _BEYOND = 0.5, 0.75  # of its usual contrast: where it was seen, and elsewhere
_SURE = 7  # standard errors
_NONE = np.zeros((0, 3), np.int32)


def outline(frame: Floats, line: Line) -> Offsets:
    """Runs of (row, first column, width). There are none if the frame lacks the scratch."""
    height, width = frame.shape
    rows, reach = np.arange(height), _PLAY + _HALF
    centres, seen = np.rint(line.columns(rows)).astype(np.intp), slice(line.top, line.bottom)
    columns = (centres[:, None] + np.arange(-reach, reach + 1)).clip(0, width - 1)
    strip = line.sign * frame[rows[:, None], columns]
    shifts, contrasts = _best_path(np.diff(strip), seen, np.ptp(_profile(strip[seen])[_HALF - 2 : 2 - _HALF]))
    usual, doubt = contrasts[seen].mean(), contrasts[seen].std() / len(contrasts[seen]) ** 0.5
    if not usual > _SURE * doubt:
        return _NONE
    expected = np.where((rows >= line.top) & (rows < line.bottom), _PRESENT, _BEYOND)
    rows = rows[_extent(contrasts / usual - expected)]
    if not (inside := _ridge(_profile(strip[rows[:, None], shifts[rows, None] + np.arange(2 * _HALF + 1)]))):
        return _NONE
    lefts, rights = (
        (centres + shifts - reach + end)[rows].clip(0, width) for end in (inside.start, inside.stop)
    )
    return np.stack([rows, lefts, rights - lefts], 1, dtype=np.int32)


def _best_path(slopes: Floats, seen: slice, contrast: float) -> tuple[Offsets, Floats]:
    """For each row, the shift at which a rise and a fall fit best, and their mean size in units of `contrast`.

    Slopes are compared, since those of the picture are nearly white.
    """
    paths, sizes, count = np.zeros((_WIDEST, len(slopes)), np.int32), [], 2 * _PLAY + 1
    for width, path in enumerate(paths, 1):
        rise = _HALF - 1 - width // 2
        matches = (slopes[:, rise:][:, :count] - slopes[:, rise + width :][:, :count]) / np.float32(
            2 * contrast or 1
        )
        _follow(matches := matches.clip(-0.5, 1.5), np.empty_like(matches), path)
        sizes.append(matches[np.arange(len(path)), path])
    best = np.argmax([own[seen].sum() for own in sizes])
    return paths[best], sizes[best]


def _profile(strip: Floats) -> Floats:
    """Across the line, from the steps that most rows have, unlike those of the picture."""
    steps = np.sort(np.diff(strip), axis=0)[len(strip) // 4 : len(strip) - len(strip) // 4].mean(0)
    return np.cumsum(np.insert(steps - steps.mean(), 0, 0))


def _ridge(profile: Floats) -> range:
    """The ridge in the middle of a profile. Each side ends where its fall has eased."""
    peak, feet = _HALF - 1 + int(np.argmax(profile[_HALF - 1 : _HALF + 2])), []
    for side in (profile[peak::-1], profile[peak:]):
        falls = np.append(-np.diff(side[:_HALF]), -np.inf)
        steepest = int(np.argmax(falls > _STEEP * falls.max())) if falls.max() > 0 else 0
        feet.append(steepest + 1 + int(np.argmax(falls[steepest + 1 :] < _EASED * falls.max())))
    start, stop = peak - feet[0] + 1, peak + feet[1]
    over = profile[start:stop] - max(profile[start - 1], profile[stop])
    inside = start + np.flatnonzero(over > max(_EASED / 2 * over.max(), 0))
    return range(inside[0], inside[-1] + 1) if len(inside) else range(0)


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
