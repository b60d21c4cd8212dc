"""Whether lone pixels are impulses, or else points of light or the tail of skewed noise.

Impulses pay no heed to the picture. So those that were found must look like made-up ones that pass
the same test: they have no more glow, and their heights are spread alike.
"""

import math
from typing import NamedTuple

import numpy as np

from clearstack.tasks.kernels.jit import Flags, Floats
from clearstack.tasks.noise.glow import FAINTEST_GLOW, Peaks

FEWEST = 6  # lone pixels; fewer prove nothing
_FEWEST_UNPAIRED = 20  # salt with no pepper, or pepper with no salt
_FEWEST_ON_A_SIDE = 4
_FEWEST_RANDOM, _FEWEST_ONE_SIDED = 16, 60  # it takes more to show how heights are spread
_LEAST_UNLIT = 0.6  # of the expected share of pixels with no glow at all
_LEAST_SIDE = 0.2  # of the expected share of dark pixels, and of bright ones
_MOST_IN_GAP = 0.4  # lone pixels that stop short of an extreme, for each one on it
_MISFIT, _MISFIT_ONE_SIDED = 0.2, 0.04  # between two distributions of heights, beyond chance


class Lone(NamedTuple):
    """The pixels of one kind that are like no neighbour, and a sample of the made-up ones that are."""

    found: Peaks
    made_up: Peaks
    chances: float  # how many would be found if every pixel were an impulse

    def bare(self) -> "Lone":
        """Without those that glow. Made-up ones drop out by the same rule, which keeps the share fair."""
        found, made_up = (_take(peaks, peaks.glows < FAINTEST_GLOW) for peaks in (self.found, self.made_up))
        return Lone(found, made_up, self.chances * len(made_up.values) / max(len(self.made_up.values), 1))

    @property
    def number(self) -> int:
        return len(self.found.values)

    @property
    def share(self) -> float:
        """Of impulses among all pixels. Pixels that glow count only as far as chance explains them."""
        bare = self.bare()
        if not bare.chances:
            return 0.0
        return min(self.number / self.chances, (bare.number + 2 * math.sqrt(bare.number)) / bare.chances)


def are_extreme_impulses(
    pile: Lone, between: Lone, random_share: float, span: float, *, paired: bool
) -> bool:
    """Salt or pepper has a gap before it. A tail of noise that was clipped leads up to its pile.

    `between` are the lone pixels on neither extreme, of which a `random_share` of impulses explains some.
    A pile is `paired` if the other extreme has one too, a `span` away.
    """
    pile, between = pile.bare(), between.bare()
    if pile.number < (1 if paired else _FEWEST_UNPAIRED) or not _unlit(pile):
        return False
    extreme = pile.found.values[0]

    def rivals(peaks: Peaks) -> int:
        # Low counts have gaps too. Their many lone pixels of other values give them away.
        if not paired:
            return len(peaks.values)
        # Where most pixels are spoilt, a sound one can be lone, on a background of the other extreme.
        on_picture = np.abs(extreme - peaks.values) + np.abs(peaks.heights) < 0.999 * span
        return int(np.count_nonzero(_over_halfway(peaks, extreme) & on_picture))

    explained = random_share * between.chances * rivals(between.made_up) / max(len(between.made_up.values), 1)
    return rivals(between.found) - 1.5 * explained < _MOST_IN_GAP * pile.number


def are_random_impulses(lone: Lone, on_extremes: int) -> bool:
    """They are dark as well as bright, and as often far from the picture as near it.

    `on_extremes` is the number of lone pixels without a glow that hold the least or the greatest value.
    """
    lone = lone.bare()
    if lone.number < _FEWEST_RANDOM or not _unlit(lone):
        return False
    found, made_up = lone.found, lone.made_up
    if _piled(found):
        return True
    sides = [(np.sum(s * found.heights > 0), lone.number * np.mean(s * made_up.heights > 0)) for s in (-1, 1)]
    if any(expected >= FEWEST and count < _LEAST_SIDE * expected for count, expected in sides):
        return False
    chance = 1.2 / math.sqrt(lone.number)
    if min(count for count, _ in sides) >= _FEWEST_ON_A_SIDE:
        # Noise that was not clipped can reach further than the impulses do.
        least, greatest = np.quantile(found.values, [0.01, 0.99])
        reached = (made_up.values >= least) & (made_up.values <= greatest)
        return _surpluses(found.heights, made_up.heights[reached])[0] < _MISFIT + 0.6 * chance
    # A night sky has no room for dark impulses. Then the heights must fit closely, and must not end in a
    # pile, as a slowly falling tail does where it is clipped.
    return (
        lone.number >= _FEWEST_ONE_SIDED
        and on_extremes < FEWEST / 2 + 0.03 * lone.number
        and max(_surpluses(found.heights, made_up.heights)) < _MISFIT_ONE_SIDED + chance
    )


def _over_halfway(peaks: Peaks, value: float) -> Flags:
    """The pixels that come more than halfway from their background to a value, but stop short of it."""
    rest = value - peaks.values
    return np.asarray((rest * peaks.heights > 0) & (np.abs(rest) < np.abs(peaks.heights)))


def _piled(found: Peaks) -> bool:
    """Whether many hold one value with a gap before it: salt or pepper that unclipped noise reaches past."""
    levels, counts = np.unique(found.values, return_counts=True)
    value, count = levels[counts.argmax()], counts.max()
    beyond = (found.values - value) * found.heights > 0
    others = np.count_nonzero(_over_halfway(found, value) | beyond)
    return bool(count >= max(_FEWEST_UNPAIRED, len(found.values) / 3) and others < 0.1 * count)


def _unlit(bare: Lone) -> bool:
    """Noise hides the glow of some faint points, but seldom so well that it turns negative."""
    if not bare.chances:
        return False
    middle = np.median(bare.made_up.glows)
    expected = bare.number * np.mean(bare.made_up.glows <= middle)
    return bool(np.sum(bare.found.glows <= middle) >= _LEAST_UNLIT * expected - math.sqrt(expected) / 2)


def _surpluses(found: Floats, made_up: Floats) -> tuple[float, float]:
    """The shares by which small heights, and large ones, are too common (Kolmogorov-Smirnov)."""
    if not len(made_up):
        return 1.0, 1.0
    sizes = np.sort(np.abs(found)), np.sort(np.abs(made_up))
    first, second = (np.searchsorted(own, np.concatenate(sizes), "right") / len(own) for own in sizes)
    return float(np.max(first - second)), float(np.max(second - first))


def _take(peaks: Peaks, chosen: Flags) -> Peaks:
    return Peaks(*(column[chosen] for column in peaks))
