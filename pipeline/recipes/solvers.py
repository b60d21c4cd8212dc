"""The methods that solve a `Problem`: those of deblur and upscale, and some of denoise."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from clearstack.tasks.graphs import means, restoration
from clearstack.tasks.inverse import cawf, idd, superresolution
from clearstack.tasks.inverse.problem import Problem
from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.sparse import deblurring, fusion


class Solver(NamedTuple):
    solve: Callable[[Problem], Floats]
    halo: tuple[int, int]  # frames, and pixels of the input beyond the PSF's reach
    bytes_per_sample: tuple[float, float]  # of the result at the peak: of a picture, and of video
    rates: tuple[float, float]  # samples of the result a second on one core, likewise
    deep: bool = True  # whether it takes a PSF of three dimensions
    prefilters: bool = False  # whether strong noise is better removed beforehand
    predict_error: Callable[[Problem], Floats] | None = None


def _nonlocal(squared: bool) -> Solver:
    return Solver(partial(restoration.deblur, squared=squared), (1, 24), (560, 560), (6e4, 5e4))


def _scobep(nonlocal_weights: bool) -> Solver:
    solve = partial(fusion.upscale, nonlocal_weights=nonlocal_weights)
    return Solver(solve, (fusion.RADIUS, 10), (230, 40), (1e5, 2.5e4), deep=False, prefilters=True)


_CAWF = Solver(cawf.restore, (2, 16), (130, 35), (1.5e5, 1e5), deep=False, predict_error=cawf.predicted_error)
SOLVERS = {
    ("denoise", "cawf"): _CAWF,
    ("denoise", "nlm"): Solver(means.plain_means, (1, 16), (1000, 700), (1e5, 5e4)),
    ("denoise", "nlm-invariant"): Solver(means.invariant_means, (0, 32), (1100, 80), (3e4, 3e4)),
    ("deblur", "idd"): Solver(idd.deblur, (4, 24), (130, 75), (8e4, 2e5)),
    ("deblur", "cawf"): _CAWF,
    ("deblur", "sparse"): Solver(deblurring.deblur, (0, 8), (700, 60), (2e4, 2e4), deep=False),
    ("deblur", "nltv"): _nonlocal(squared=False),
    ("deblur", "nlh1"): _nonlocal(squared=True),
    ("upscale", "bm3d"): Solver(superresolution.upscale, (8, 10), (45, 40), (4e5, 5e5), prefilters=True),
    ("upscale", "scobep-sr"): _scobep(nonlocal_weights=False),
    ("upscale", "scobep-nlm"): _scobep(nonlocal_weights=True),
    ("upscale", "nlm-invariant"): Solver(restoration.upscale, (0, 12), (1500, 90), (3e4, 3e4), deep=False),
}
