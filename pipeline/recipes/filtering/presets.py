"""The presets and the published methods: the passes of each, and what they need."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from clearstack.recipes.filtering.chains import Chain, Pass
from clearstack.storage.model.layout import Layout
from clearstack.tasks.completion.refill import refill
from clearstack.tasks.completion.rows import complete_rows
from clearstack.tasks.filters.light import keep_flashes
from clearstack.tasks.filters.lowrank import low_rank
from clearstack.tasks.filters.shrinkage import threshold, wiener
from clearstack.tasks.filters.spots import keep_spots
from clearstack.tasks.inverse.equilibrium import gne
from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.noise.model import Impulses
from clearstack.tasks.patches.matching import ON_NOISE, ON_PILOT, Search, in_plane
from clearstack.tasks.sparse.scobep import scobep_matcher

_PICTURE_HALO, _VOLUME_HALO = (0, 32, 32), (4, 8, 8)
_THICK = 1.9  # slices this many pixels apart are too unlike to share a patch


class Chains(NamedTuple):
    """A preset or a published method: its chain of passes for each kind of clip, and what they need."""

    video: Chain
    picture: Chain
    volume: Chain
    thick: Chain  # for a volume of thick slices
    halo: tuple[int, int, int]  # for video: the least that keeps tiles within 0.05 dB of the whole
    rate: float  # samples of video a second on one core of a recent CPU, for estimates of time
    volume_rate: float
    # Runs first, where there are impulses or holes. With no chain to follow, it always runs.
    complete: Callable[[Floats, Impulses, tuple[int, int, int]], Floats] = refill
    lasting: Chain = ()  # for video whose noise lasts, if that takes other passes

    def chain(self, layout: Layout, frames: int, *, lasting: bool = False) -> Chain:
        if frames == 1:
            return self.picture
        if not layout.slices:
            return self.lasting if lasting and self.lasting else self.video
        z, y, x = layout.spacing or (1, 1, 1)
        return self.thick if z > _THICK * min(y, x) else self.volume

    def halo_for(self, layout: Layout) -> tuple[int, int, int]:
        return _PICTURE_HALO if layout.length == 1 else _VOLUME_HALO if layout.slices else self.halo


_QUICK = ON_NOISE._replace(radius=4, per_frame=1)
_FIRST = Pass(ON_NOISE, partial(threshold, level=2.8))
_HAAR = partial(threshold, level=2.7, haar=True)
_LOW_RANK = partial(low_rank, variance=1.2, rank=40, floor=0.07)
_FULL_RANK = partial(low_rank, variance=1.3, rank=128, floor=0.01)

# The best preset alternates patches of two frames, which see through noise, and of one, which match more.
_BROAD = ON_PILOT._replace(per_frame=6, head_start=0.01, least=32, home=(3, 2), away=(3, 2), dither=0.07)
_DEEP = _BROAD._replace(size=64, depth=2, stride=2, radius=12, tolerance=0.05)
_WIDE = _BROAD._replace(size=48, radius=10, tolerance=0.03, home=(5, 3))
_TURN = Pass(_DEEP, _FULL_RANK), Pass(_WIDE, _FULL_RANK)
_LAST_TURN = Pass(_DEEP._replace(size=96, step=6, stride=1, radius=18, least=40), _FULL_RANK)

# Noise that lasts is renewed only some frames away, so these passes look further.
_FAR = (
    Pass(ON_NOISE._replace(size=16, radius=8, head_start=0.15), partial(threshold, level=3.0)),
    Pass(ON_PILOT._replace(size=24, radius=12, per_frame=1, skip=2), partial(_LOW_RANK, variance=1.6)),
)
_FAR_TURNS = [Pass(step.search, partial(_FULL_RANK, variance=2.2)) for step in (*_TURN, _LAST_TURN)]

# In a volume a patch is two slices deep, and a group may need more frequencies than in video.
_CUBES = Search(size=8, depth=2, step=8, stride=1, radius=4, per_frame=2, head_start=0.15)
_CUBES_ON_PILOT = Search(
    64, 2, step=8, stride=2, radius=8, per_frame=4, head_start=0.02, tolerance=0.1, least=32
)
_CUBE_RANK = partial(low_rank, variance=1.1, rank=80, floor=0.06)
_MANY_CUBES = _DEEP._replace(size=128, step=7, per_frame=8, least=64)
# Thick slices are patched one at a time, and searched more widely in the plane than across it.
_FLATS = Search(size=16, depth=1, step=6, stride=1, radius=2, per_frame=4, head_start=0.15, home=(3, 2))
_FLATS_ON_PILOT = Search(
    48, 1, 7, 1, radius=3, per_frame=8, head_start=0.02, tolerance=0.1, least=32, home=(3, 2)
)
_MANY_FLATS = _WIDE._replace(size=96, step=4, radius=4, per_frame=12, tolerance=0.05, least=48, dither=0.1)
_SPOTS, _FLAT_SPOTS = (Pass(None, partial(keep_spots, depth=depth)) for depth in (1.1, 0.45))
_FLAT_RANK = partial(low_rank, variance=1.0, rank=64, floor=0.03)


_FLASHES = Pass(None, keep_flashes)
_QUICK_WIENER = Pass(None, partial(wiener, variance=0.7))
PRESETS = {
    "fast": Chains(
        video=(
            Pass(_QUICK, partial(threshold, level=3.3)),
            Pass(None, partial(wiener, variance=0.65)),
            _FLASHES,
        ),
        picture=(
            Pass(in_plane(8, 5, (3, 2)), _HAAR),
            Pass(in_plane(16, 5, (5, 3)), partial(wiener, variance=0.8)),
        ),
        volume=(Pass(_CUBES._replace(stride=2), _HAAR), _QUICK_WIENER, _SPOTS),
        thick=(Pass(_FLATS._replace(size=8, per_frame=2), _HAAR), _QUICK_WIENER, _FLAT_SPOTS),
        halo=(4, 16, 16),
        rate=1.1e7,
        volume_rate=7e6,
    ),
    "balanced": Chains(
        video=(
            _FIRST._replace(search=_QUICK),
            Pass(ON_PILOT._replace(per_frame=2, skip=2), _LOW_RANK),
            _FLASHES,
        ),
        picture=(
            Pass(in_plane(16, 4, (5, 3), 2.6), _HAAR),
            Pass(
                in_plane(64, 4, (5, 3), 0.1, 32, 0.1), partial(low_rank, variance=0.75, rank=48, floor=0.03)
            ),
        ),
        volume=(Pass(_CUBES, _HAAR), _SPOTS, Pass(_CUBES_ON_PILOT._replace(size=48), _CUBE_RANK), _SPOTS),
        thick=(Pass(_FLATS, _HAAR), _FLAT_SPOTS, Pass(_FLATS_ON_PILOT, _FLAT_RANK), _FLAT_SPOTS),
        lasting=(*_FAR, _FLASHES),
        halo=(8, 16, 16),
        rate=4e6,
        volume_rate=1.4e6,
    ),
    "best": Chains(
        video=(
            _FIRST,
            Pass(ON_PILOT, partial(_LOW_RANK, variance=1.6)),
            *_TURN,
            *_TURN,
            _LAST_TURN,
            _FLASHES,
        ),
        lasting=(*_FAR, *_FAR_TURNS, _FLASHES),
        picture=(
            Pass(in_plane(32, 3, (8, 5), 2.3, 16), _HAAR),
            Pass(in_plane(128, 3, (8, 5), 0.03, 40, 0.1), partial(_FULL_RANK, variance=0.75)),
        ),
        volume=(
            Pass(_CUBES._replace(size=16, step=4, per_frame=3), _HAAR),
            _SPOTS,
            Pass(_CUBES_ON_PILOT._replace(dither=0.1), partial(_CUBE_RANK, rank=96, floor=0.02)),
            _SPOTS,
            Pass(_MANY_CUBES, partial(_FULL_RANK, variance=1.4)),
            _SPOTS,
        ),
        thick=(
            Pass(_FLATS._replace(step=3, home=(5, 3)), _HAAR),
            _FLAT_SPOTS,
            Pass(_MANY_FLATS, partial(_FLAT_RANK, floor=0.01)),
            _FLAT_SPOTS,
        ),
        halo=(12, 24, 24),
        rate=2e5,
        volume_rate=2e5,
    ),
}

# The noise that an average leaves is weak, and needs less.
AFTER_AVERAGING: dict[str, Chain] = {
    "balanced": (
        Pass(in_plane(8, 5, (3, 2)), partial(threshold, level=2.7)),
        Pass(in_plane(40, 6, (5, 3)), partial(low_rank, variance=0.75, rank=48, floor=0.05)),
    )
}

_DENSE = ON_NOISE._replace(size=16, depth=1, step=4, stride=1, radius=6, home=(3, 2))
_WIENER = partial(wiener, variance=0.8)
BM3D = Chains(
    (Pass(_DENSE, _HAAR), Pass(ON_PILOT._replace(step=4, home=(3, 2)), _WIENER)),
    (Pass(in_plane(16, 3, (8, 5), 2.6), _HAAR), Pass(in_plane(32, 3, (8, 5), 0.3), _WIENER)),
    (
        Pass(_CUBES._replace(size=16, step=4), _HAAR),
        Pass(_CUBES_ON_PILOT._replace(size=32, step=4), _WIENER),
    ),
    (Pass(_FLATS._replace(step=4), _HAAR), Pass(_FLATS_ON_PILOT._replace(size=32, step=4), _WIENER)),
    halo=(8, 16, 16),
    rate=1e6,
    volume_rate=1e6,
)


# BM3D's first step gives the groups that the iteration keeps.
_BM3D_CHAINS = BM3D.video, BM3D.picture, BM3D.volume, BM3D.thick
_VIDEO, _PICTURE, _VOLUME, _SLICES = ((first, Pass(second.search, gne)) for first, second in _BM3D_CHAINS)
GNE = Chains(_VIDEO, _PICTURE, _VOLUME, _SLICES, BM3D.halo, rate=2e5, volume_rate=2e5)
COMPLETION = Chains((), (), (), (), halo=(8, 16, 16), rate=3e5, volume_rate=3e5, complete=complete_rows)
COMPLETION_BY_SCOBEP = COMPLETION._replace(
    rate=8e4, volume_rate=8e4, complete=partial(complete_rows, matcher=scobep_matcher)
)
