"""The share of impulses, from the pixels that are like none of their neighbours in space or time.

Not every impulse is that lone. The same test on a made-up one at each pixel tells how many are.
Nor is every lone pixel an impulse: `evidence` tells them from stars and skewed noise.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from clearstack.tasks.estimation.evidence import FEWEST, Lone, are_extreme_impulses, are_random_impulses
from clearstack.tasks.kernels.jit import Flags, Floats
from clearstack.tasks.noise.glow import FAINTEST_GLOW, Peaks, measure_peaks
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
_MOST = 0.8
_PLENTY = 200  # lone pixels
_LEAST_INSISTED = 1e-4
_MOST_MADE_UP = 8000  # whose glow is measured
_BORDER = 2
_INNER = np.s_[_BORDER:-_BORDER, _BORDER:-_BORDER]


class _Surroundings(NamedTuple):
    frame: Floats
    neighbours: list[Floats]  # like the margin, without the frame's border
    margin: Floats

    @property
    def values(self) -> Floats:
        return self.frame[_INNER]

    def margins_apart(self, values: Floats) -> Floats:
        nearest = np.full(self.margin.shape, np.inf, np.float32)
        values, distances = np.ascontiguousarray(values), np.empty_like(nearest)
        for neighbour in self.neighbours:
            np.subtract(neighbour, values, out=distances)
            np.fmin(nearest, np.abs(distances, out=distances), out=nearest)
        return nearest / self.margin


class _Trial(NamedTuple):
    """For each sample: real or made-up values, and how many margins each is from its neighbours."""

    places: list[_Surroundings]
    values: list[Floats]
    apart: list[Floats]

    @classmethod
    def of(cls, places: list[_Surroundings], values: list[Floats]) -> "_Trial":
        return cls(places, values, [p.margins_apart(own) for p, own in zip(places, values, strict=True)])

    def only(self, kind: Callable[[Floats], Flags]) -> "_Trial":
        return self._replace(apart=[a * kind(own) for a, own in zip(self.apart, self.values, strict=True)])

    def passing(self, margins: float) -> int:
        return sum(int(np.count_nonzero(apart > margins)) for apart in self.apart)

    def peaks(self, margins: float, every: int = 1) -> Peaks:
        found = []
        for place, values, apart in zip(*self, strict=True):
            ys, xs = (indices[::every] for indices in np.nonzero(apart > margins))
            found.append(measure_peaks(place.frame, ys + _BORDER, xs + _BORDER, values[ys, xs]))
        return Peaks(*map(np.concatenate, zip(*found, strict=True)))


class _Search:
    """For lone pixels of one kind: those that hold an `extreme` value, or with None, those between."""

    def __init__(self, places: list[_Surroundings], low: float, high: float) -> None:
        self._places, self._low, self._high = places, low, high
        self._pixels = _Trial.of(places, [place.values for place in places])
        self._made_up_trials: dict[float | None, _Trial] = {}

    def margins(self, extreme: float | None, *, insist: bool) -> float | None:
        """Of the strictest test that enough impulses would pass, if enough pixels do."""
        pixels, fewest = self._of_kind(extreme), 1 if insist else FEWEST
        if pixels.passing(1) < fewest:
            return None
        size = sum(place.margin.size for place in self._places)
        for margins, rarest in _TESTS:
            chances = self._made_up(extreme).passing(margins)
            if chances > 0.05 * size or (chances and margins == 1):
                needed = fewest if insist else max(fewest, rarest * chances)
                return margins if pixels.passing(margins) >= needed else None
        return None

    def lone(self, extreme: float | None, margins: float) -> Lone:
        made_up = self._made_up(extreme)
        chances = made_up.passing(margins)
        sample = made_up.peaks(margins, every=1 + chances // _MOST_MADE_UP)
        return Lone(self._of_kind(extreme).peaks(margins), sample, chances)

    def bare_on_extremes(self, margins: float) -> int:
        glows = (self._of_kind(extreme).peaks(margins).glows for extreme in (self._low, self._high))
        return sum(int(np.count_nonzero(own < FAINTEST_GLOW)) for own in glows)

    def _of_kind(self, extreme: float | None) -> _Trial:
        if extreme is None:
            return self._pixels.only(lambda values: (values > self._low) & (values < self._high))
        return self._pixels.only(lambda values: values == extreme)

    def _made_up(self, extreme: float | None) -> _Trial:
        if extreme not in self._made_up_trials:
            uniform = np.random.default_rng(0).uniform
            low, high = (self._low, self._high) if extreme is None else (extreme, extreme)
            values = [uniform(low, high, place.margin.shape).astype(np.float32) for place in self._places]
            self._made_up_trials[extreme] = _Trial.of(self._places, values)
        return self._made_up_trials[extreme]


def measure_impulses(samples: Sequence[Floats], *, insist: bool = False) -> Impulses:
    """Measure the shares of impulses in samples (t, y, x) of one frame or two. It takes strong evidence.

    With `insist`, every lone pixel without a glow counts, however rare or one-sided, and a small share of
    random impulses is always assumed, since the samples can miss a rare speck.
    """
    low, high = min(float(frames.min()) for frames in samples), max(float(frames.max()) for frames in samples)
    if low == high or min(samples[0].shape[1:]) < _BLOCK:
        return Impulses()
    extent, quantum = _extent_and_quantum(samples, low, high)
    if insist and high - low < 2 * _QUANTA * quantum:  # or nothing in a picture of so few values is lone
        quantum = 0
    least = max(_LEAST_APART * extent, _QUANTA * quantum)
    search = _Search([_surroundings(frames, low, high, least) for frames in samples], low, high)
    single = len(samples[0]) == 1
    rarest = _RAREST_IN_A_PICTURE if single or high - low < _NARROW * quantum else 0.0
    random = _random_share(search, rarest, insist=insist)
    pepper, salt = _extreme_shares(search, (low, high), random, insist=insist)
    if not single:  # twice the same impulse passes as a stuck pixel, which a made-up one cannot
        pepper, salt = pepper / (1 + pepper), salt / (1 + salt)
    if not (total := pepper + salt + random):
        return Impulses()
    cap = min(1, _MOST / total)
    return Impulses(cap * pepper, cap * salt, cap * random, low, high)


def _random_share(search: _Search, rarest: float, *, insist: bool) -> float:
    if (margins := search.margins(None, insist=insist)) is None:
        return _LEAST_INSISTED if insist else 0.0
    lone = search.lone(None, margins)
    if insist:
        return max(lone.share, _LEAST_INSISTED)
    # In loud noise few impulses pass the strict test, so a laxer one may be needed to show what they are.
    proven = lone.share >= rarest and any(
        are_random_impulses(search.lone(None, laxer), search.bare_on_extremes(laxer))
        for laxer, _ in _TESTS
        if laxer == margins or (laxer < margins and lone.number < _PLENTY)
    )
    return lone.share if proven else 0.0


def _extreme_shares(
    search: _Search, extremes: tuple[float, float], random: float, *, insist: bool
) -> list[float]:
    """The shares of pepper and of salt. If both pass the test, each makes the other likelier."""
    tests = {extreme: search.margins(extreme, insist=insist) for extreme in extremes}
    piles = {extreme: search.lone(extreme, margins) for extreme, margins in tests.items() if margins}
    if not insist:
        between = {extreme: search.lone(None, margins) for extreme, margins in tests.items() if margins}
        span = extremes[1] - extremes[0]
        if len(piles) < 2 or not all(
            are_extreme_impulses(pile, between[extreme], random, span, paired=True)
            for extreme, pile in piles.items()
        ):
            piles = {
                extreme: pile
                for extreme, pile in piles.items()
                if are_extreme_impulses(pile, between[extreme], random, span, paired=False)
            }
    return [piles[extreme].share if extreme in piles else 0.0 for extreme in extremes]


def _extent_and_quantum(samples: Sequence[Floats], low: float, high: float) -> tuple[float, float]:
    """The range of the picture without its extremes, and the least step between its values."""
    some = np.concatenate([frames[0, ::3, ::3].ravel() for frames in samples])
    inside = some[(some > low) & (some < high)]
    if not len(inside):  # two values only, as when single photons are counted
        return high - low, high - low
    extent = float(np.ptp(np.percentile(inside, [1, 99]))) or high - low
    levels = np.unique(inside)
    if len(levels) > 2:
        return extent, float(np.diff(levels).min())
    # In sparse counts or flat chroma the extremes are steps too. On a clean, flat picture they are strewn.
    if all(_strewn(samples, extreme) for extreme in (low, high)) and np.mean(some == low) < 0.5:
        return extent, 0.0
    return extent, float(np.diff([low, *levels, high]).min())


def _strewn(samples: Sequence[Floats], value: float) -> bool:
    """Whether the pixels of a value lie side by side hardly more often than chance has it."""
    held = np.concatenate([(frames[0] == value).ravel() for frames in samples])
    pairs = np.count_nonzero(held[1:] & held[:-1])
    return bool(pairs < (1.5 * held.mean() + 0.05) * np.count_nonzero(held))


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
    # Bars are added after the damage, so made-up impulses in them would overrate the chances.
    margin[_bars(frame)] = margin[:, _bars(frame.T)] = np.inf
    return _Surroundings(frame, [neighbour[_INNER] for neighbour in neighbours], margin[_INNER])


def _bars(frame: Floats) -> Flags:
    """The rows of one value at the top and at the bottom."""
    flat = np.ptp(frame, axis=1) == 0
    return np.asarray(np.logical_and.accumulate(flat) | np.logical_and.accumulate(flat[::-1])[::-1])
