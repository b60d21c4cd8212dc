"""The presets and the published methods: the passes of each, and what they need."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from clearstack.chains import Chain, Pass
from clearstack.tasks.completion.refill import refill
from clearstack.tasks.completion.rows import complete_rows
from clearstack.tasks.filters.lowrank import low_rank
from clearstack.tasks.filters.shrinkage import threshold, wiener
from clearstack.tasks.jit import Floats
from clearstack.tasks.matching import Search
from clearstack.tasks.noise.model import Impulses


class Method(NamedTuple):
    video: Chain
    picture: Chain
    halo: tuple[int, int, int]  # for video: the least that keeps tiles within 0.05 dB of the whole
    rate: float  # samples of video a second on one core of a recent CPU, for estimates of time
    # Runs first, where there are impulses or holes. With no chain to follow, it always runs.
    complete: Callable[[Floats, Impulses, tuple[int, int, int]], Floats] = refill


PICTURE_HALO = (0, 32, 32)

_ON_NOISE = Search(size=8, depth=2, step=8, stride=2, radius=5, per_frame=2, head_start=0.25)
_ON_PILOT = Search(
    size=32, depth=1, step=8, stride=1, radius=8, per_frame=3, head_start=0.04, tolerance=0.25, least=16
)
_FIRST = Pass(_ON_NOISE, partial(threshold, level=2.8))

# The best preset alternates patches of two frames, which see through noise, and of one, which match more.
_DEEP = Search(
    64,
    2,
    step=8,
    stride=2,
    radius=12,
    per_frame=6,
    head_start=0.01,
    tolerance=0.05,
    least=32,
    home=(3, 2),
    away=(3, 2),
)
_WIDE = Search(
    48,
    1,
    step=8,
    stride=1,
    radius=10,
    per_frame=6,
    head_start=0.01,
    tolerance=0.03,
    least=32,
    home=(5, 3),
    away=(3, 2),
)
_FULL_RANK = partial(low_rank, variance=1.3, rank=128, floor=0.01)
_TURN = Pass(_DEEP, _FULL_RANK), Pass(_WIDE, _FULL_RANK)


def _still(size: int, step: int, windows: tuple[int, int], tolerance: float = 1e9, least: int = 8) -> Search:
    return Search(
        size,
        1,
        step,
        1,
        radius=0,
        per_frame=size // 2,
        head_start=0,
        tolerance=tolerance,
        least=least,
        home=windows,
    )


PRESETS = {
    "fast": Method(
        (Pass(_ON_NOISE, partial(threshold, level=3.3)), Pass(None, partial(wiener, variance=0.65))),
        (
            Pass(_still(8, 5, (3, 2)), partial(threshold, level=2.8)),
            Pass(_still(16, 5, (5, 3)), partial(wiener, variance=0.8)),
        ),
        halo=(4, 16, 16),
        rate=8e6,
    ),
    "balanced": Method(
        (_FIRST, Pass(_ON_PILOT, partial(low_rank, variance=1.2, rank=40, floor=0.07))),
        (
            Pass(_still(16, 4, (5, 3)), partial(threshold, level=2.7)),
            Pass(_still(48, 4, (7, 4), 0.25, 24), partial(low_rank, variance=1.0, rank=48, floor=0.03)),
        ),
        halo=(8, 16, 16),
        rate=3e6,
    ),
    "best": Method(
        (
            _FIRST,
            Pass(_ON_PILOT, partial(low_rank, variance=1.6, rank=40, floor=0.07)),
            *_TURN,
            *_TURN,
            Pass(_DEEP._replace(size=96, step=6, stride=1, radius=14, least=40), _FULL_RANK),
        ),
        (
            Pass(_still(16, 3, (8, 5), 4.0), partial(threshold, level=2.7)),
            Pass(_still(64, 3, (8, 5), 0.25, 32), _FULL_RANK),
        ),
        halo=(12, 24, 24),
        rate=2e5,
    ),
}

_BM3D_VIDEO = Search(size=8, depth=1, step=4, stride=1, radius=6, per_frame=2, head_start=0.25, home=(3, 2))
METHODS = {
    "bm3d": Method(
        (
            Pass(_BM3D_VIDEO._replace(size=16), partial(threshold, level=2.7)),
            Pass(
                _BM3D_VIDEO._replace(size=32, per_frame=3, head_start=0.04, tolerance=0.25),
                partial(wiener, variance=1.0),
            ),
        ),
        (
            Pass(_still(16, 3, (8, 5), 4.0), partial(threshold, level=2.7)),
            Pass(_still(32, 3, (8, 5), 0.64), partial(wiener, variance=1.0)),
        ),
        halo=(6, 16, 16),
        rate=1e6,
    ),
    "completion": Method((), (), halo=(8, 16, 16), rate=3e5, complete=complete_rows),
}
