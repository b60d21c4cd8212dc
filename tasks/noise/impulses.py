"""The share of impulses, from the pixels that are like none of their neighbours in space or time.

Not every impulse is that lone. The same test on a made-up one at each pixel tells how many are.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from clearstack.tasks.jit import Flags, Floats
from clearstack.tasks.noise.model import Impulses
from clearstack.tasks.registration.motion import aligned, estimate_motion

_BLOCK = 16
_APART = 3.0  # a margin is this many local standard deviations
_LEAST_APART = 0.1  # and at least this share of the picture's range
_QUANTA = 4  # and this many steps between its values, since low counts tie too often to show their spread
# At so many margins from every neighbour, real detail and the tails of real noise stay under such a share.
_TESTS = ((2.5, 1e-4), (2.0, 4e-4), (1.4, 5e-3), (1.0, 3e-2))
_RAREST_IN_A_PICTURE = 4e-3  # with no second frame, nothing vouches for a glint
_NARROW = 100  # steps: true impulses would span more, and a codec's specks in flat chroma do not
_FEWEST = 6
_MOST = 0.8


class _Surroundings(NamedTuple):
    values: Floats
    neighbours: list[Floats]
    margin: Floats

    def margins_apart(self, values: Any) -> Floats:
        nearest = np.full(self.values.shape, np.inf, np.float32)
        for neighbour in self.neighbours:
            np.fmin(nearest, np.abs(neighbour - values), out=nearest)
        return (nearest / self.margin).ravel()


def measure_impulses(samples: Sequence[Floats]) -> Impulses:
    """A sample is a frame, or two in a row."""
    low, high = min(float(frames.min()) for frames in samples), max(float(frames.max()) for frames in samples)
    if low == high or min(samples[0].shape[1:]) < _BLOCK:
        return Impulses()
    some = np.concatenate([frames[0, ::3, ::3].ravel() for frames in samples])
    some = some[(some > low) & (some < high)]
    extent = float(np.ptp(np.percentile(some, [1, 99]))) if len(some) else high - low
    extent = extent or high - low
    levels = np.unique(some)
    quantum = float(np.diff(levels).min()) if len(levels) > 2 else 0
    least = max(_LEAST_APART * extent, _QUANTA * quantum)
    places = [_surroundings(frames, low, high, least) for frames in samples]
    values = np.concatenate([place.values.ravel() for place in places])
    apart = np.concatenate([place.margins_apart(place.values) for place in places])
    uniform = np.random.default_rng(0).uniform

    def share(kind: Flags, made_up: Callable[[tuple[int, ...]], Any]) -> float:
        """By the strictest test that enough impulses would pass."""
        if np.sum(apart[kind] > 1) < _FEWEST:
            return 0.0
        probes = np.concatenate([p.margins_apart(np.float32(made_up(p.values.shape))) for p in places])
        for margins, rarest in _TESTS:
            found, chances = int(np.sum(apart[kind] > margins)), int(np.sum(probes > margins))
            if chances > 0.05 * len(probes) or (chances and margins == 1):
                return found / chances if found >= max(_FEWEST, rarest * chances) else 0.0
        return 0.0

    pepper, salt = share(values == low, lambda _: low), share(values == high, lambda _: high)
    if len(samples[0]) > 1:  # twice the same impulse passes as a stuck pixel, which a made-up one cannot
        pepper, salt = pepper / (1 + pepper), salt / (1 + salt)
    random = share((values > low) & (values < high), lambda shape: uniform(low, high, shape))
    if (len(samples[0]) == 1 or high - low < _NARROW * quantum) and random < _RAREST_IN_A_PICTURE:
        random = 0.0
    if not (total := pepper + salt + random):
        return Impulses()
    cap = min(1, _MOST / total)
    return Impulses(cap * pepper, cap * salt, cap * random, low, high)


def suspects(frames: Floats, median: Floats, impulses: Impulses) -> Flags:
    """Every pixel that may well be an impulse, and so says nothing of the other noise."""
    inside = (frames > impulses.low) & (frames < impulses.high)
    found = ~inside & np.where(frames > impulses.low, impulses.salt > 0, impulses.pepper > 0)
    if impulses.random:
        deviations = np.stack(list(map(local_deviation, frames, inside)))
        found |= np.abs(frames - median) > _APART * deviations
    return found


def around(frame: Floats) -> Iterator[Floats]:
    """The eight neighbours of each pixel. Beyond the border they are NaN, which is like nothing."""
    wide = np.pad(frame, 1, constant_values=np.nan)
    height, width = frame.shape
    return (wide[y : y + height, x : x + width] for y in range(3) for x in range(3) if (y, x) != (1, 1))


def local_deviation(frame: Floats, usable: Flags) -> Floats:
    """Of the finest detail, in blocks. The lower quartile of the steps holds while most are spoilt."""
    height, width = frame.shape
    steps = np.full((2, -(-height // _BLOCK) * _BLOCK, -(-width // _BLOCK) * _BLOCK), np.inf, np.float32)
    steps[0, 1:height, :width] = np.where(usable[1:] & usable[:-1], np.abs(np.diff(frame, axis=0)), np.inf)
    steps[1, :height, 1:width] = np.where(usable[:, 1:] & usable[:, :-1], np.abs(np.diff(frame)), np.inf)
    blocks = steps.reshape(2, -1, _BLOCK, steps.shape[2] // _BLOCK, _BLOCK).transpose(1, 3, 0, 2, 4)
    ordered = np.sort(blocks.reshape(*blocks.shape[:2], -1))
    quartile = np.take_along_axis(ordered, np.isfinite(ordered).sum(2, keepdims=True) // 4, 2)[..., 0]
    deviation: Floats = np.where(np.isfinite(quartile), quartile, 0) / np.float32(0.45)
    return deviation.repeat(_BLOCK, 0).repeat(_BLOCK, 1)[:height, :width]


def _surroundings(frames: Floats, low: float, high: float, least: float) -> _Surroundings:
    frame = frames[0]
    neighbours = list(around(frame))
    if len(frames) > 1:
        # The very same value in the same place is a stuck pixel, which vouches for nothing, or a caption.
        same = frames[1] == frame
        stuck = same & (np.nansum(list(around(same.astype(np.float32))), axis=0) < 7)
        pair = np.stack([frame, np.where(stuck, np.float32(np.nan), frames[1])])
        later = aligned(pair, estimate_motion(frames), 0, 0)
        neighbours += [later, *around(later)]
    margin = np.maximum(_APART * local_deviation(frame, (frame > low) & (frame < high)), np.float32(least))
    inner = np.s_[2:-2, 2:-2]
    return _Surroundings(frame[inner], [neighbour[inner] for neighbour in neighbours], margin[inner])
