"""The presets: chains of passes, each of which groups patches and filters the groups."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from clearstack.tasks.filters.lowrank import low_rank
from clearstack.tasks.filters.shrinkage import threshold, wiener
from clearstack.tasks.jit import Floats
from clearstack.tasks.matching import Groups, Search


class Pass(NamedTuple):
    search: Search | None  # on the estimate so far; None keeps the groups of the pass before
    filter: Callable[[Floats, Floats, Groups], Floats]  # from the noisy plane, that estimate and the groups


class Preset(NamedTuple):
    passes: tuple[Pass, ...]
    halo: tuple[int, int, int]  # the least that keeps tiles within 0.05 dB of the whole
    rate: float  # samples a second on one core of a recent CPU, for estimates of time


_ON_NOISE = Search(size=8, depth=2, step=8, stride=2, radius=5, per_frame=2, head_start=0.25)
_ON_PILOT = Search(
    size=32, depth=1, step=8, stride=1, radius=8, per_frame=3, head_start=0.04, tolerance=0.25, least=16
)

PRESETS = {
    "fast": Preset(
        (Pass(_ON_NOISE, partial(threshold, level=3.3)), Pass(None, partial(wiener, variance=0.65))),
        halo=(4, 16, 16),
        rate=8e6,
    ),
    "balanced": Preset(
        (
            Pass(_ON_NOISE, partial(threshold, level=2.8)),
            Pass(_ON_PILOT, partial(low_rank, variance=1.2, rank=40, floor=0.07)),
        ),
        halo=(8, 16, 16),
        rate=3e6,
    ),
}
