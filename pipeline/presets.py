"""The presets and the published methods: the passes of each, and what they need."""

from collections.abc import Callable
from functools import partial
from math import inf
from typing import NamedTuple

from clearstack.chains import Chain, Pass
from clearstack.tasks.completion.refill import refill
from clearstack.tasks.completion.rows import complete_rows
from clearstack.tasks.filters.lowrank import low_rank
from clearstack.tasks.filters.shrinkage import threshold, wiener
from clearstack.tasks.jit import Floats
from clearstack.tasks.matching import ON_NOISE, ON_PILOT, Search
from clearstack.tasks.noise.model import Impulses


class Method(NamedTuple):
    video: Chain
    picture: Chain
    halo: tuple[int, int, int]  # for video: the least that keeps tiles within 0.05 dB of the whole
    rate: float  # samples of video a second on one core of a recent CPU, for estimates of time
    # Runs first, where there are impulses or holes. With no chain to follow, it always runs.
    complete: Callable[[Floats, Impulses, tuple[int, int, int]], Floats] = refill


PICTURE_HALO = (0, 32, 32)

_FIRST = Pass(ON_NOISE, partial(threshold, level=2.8))
_HAAR = partial(threshold, level=2.7, haar=True)
_LOW_RANK = partial(low_rank, variance=1.2, rank=40, floor=0.07)
_FULL_RANK = partial(low_rank, variance=1.3, rank=128, floor=0.01)

# The best preset alternates patches of two frames, which see through noise, and of one, which match more.
_BROAD = ON_PILOT._replace(per_frame=6, head_start=0.01, least=32, home=(3, 2), away=(3, 2), dither=0.07)
_DEEP = _BROAD._replace(size=64, depth=2, stride=2, radius=12, tolerance=0.05)
_WIDE = _BROAD._replace(size=48, radius=10, tolerance=0.03, home=(5, 3))
_TURN = Pass(_DEEP, _FULL_RANK), Pass(_WIDE, _FULL_RANK)


def _still(
    size: int, step: int, home: tuple[int, int], tolerance: float = inf, least: int = 8, dither: float = 0.0
) -> Search:
    return Search(size, 1, step, 1, 0, size // 2, 0.0, tolerance, least, home, dither=dither)


PRESETS = {
    "fast": Method(
        (Pass(ON_NOISE, partial(threshold, level=3.3)), Pass(None, partial(wiener, variance=0.65))),
        (Pass(_still(8, 5, (3, 2)), _HAAR), Pass(_still(16, 5, (5, 3)), partial(wiener, variance=0.8))),
        halo=(4, 16, 16),
        rate=8e6,
    ),
    "balanced": Method(
        (_FIRST, Pass(ON_PILOT, _LOW_RANK)),
        (
            Pass(_still(16, 4, (5, 3), 2.6), _HAAR),
            Pass(_still(64, 4, (5, 3), 0.1, 32, 0.1), partial(low_rank, variance=0.75, rank=48, floor=0.03)),
        ),
        halo=(8, 16, 16),
        rate=3e6,
    ),
    "best": Method(
        (
            _FIRST,
            Pass(ON_PILOT, partial(_LOW_RANK, variance=1.6)),
            *_TURN,
            *_TURN,
            Pass(_DEEP._replace(size=96, step=6, stride=1, radius=14, least=40), _FULL_RANK),
        ),
        (
            Pass(_still(32, 3, (8, 5), 2.3, 16), _HAAR),
            Pass(_still(128, 3, (8, 5), 0.03, 40, 0.1), partial(_FULL_RANK, variance=0.75)),
        ),
        halo=(12, 24, 24),
        rate=2e5,
    ),
}

_DENSE = ON_NOISE._replace(size=16, depth=1, step=4, stride=1, radius=6, home=(3, 2))
_WIENER = partial(wiener, variance=0.8)
METHODS = {
    "bm3d": Method(
        (Pass(_DENSE, _HAAR), Pass(ON_PILOT._replace(step=4, home=(3, 2)), _WIENER)),
        (Pass(_still(16, 3, (8, 5), 2.6), _HAAR), Pass(_still(32, 3, (8, 5), 0.3), _WIENER)),
        halo=(8, 16, 16),
        rate=1e6,
    ),
    "completion": Method((), (), halo=(8, 16, 16), rate=3e5, complete=complete_rows),
}
