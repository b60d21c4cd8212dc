"""The methods that solve a `Problem`: those of deblur and upscale, and some of denoise."""

from collections.abc import Callable
from typing import NamedTuple

from clearstack.tasks.inverse import cawf, idd, superresolution
from clearstack.tasks.inverse.problem import Problem
from clearstack.tasks.jit import Floats


class Solver(NamedTuple):
    solve: Callable[[Problem], Floats]
    halo: tuple[int, int]  # frames, and pixels of the input beyond the PSF's reach
    bytes_per_sample: tuple[float, float]  # of the result at the peak: of a picture, and of video
    rates: tuple[float, float]  # samples of the result a second on one core, likewise
    deep: bool = True  # whether it takes a PSF of three dimensions
    prefilters: bool = False  # whether strong noise is better removed beforehand
    predict_error: Callable[[Problem], Floats] | None = None


_CAWF = Solver(cawf.restore, (2, 16), (130, 35), (1.5e5, 1e5), deep=False, predict_error=cawf.predicted_error)
SOLVERS = {
    ("denoise", "cawf"): _CAWF,
    ("deblur", "idd"): Solver(idd.deblur, (4, 24), (130, 75), (8e4, 2e5)),
    ("deblur", "cawf"): _CAWF,
    ("upscale", "bm3d"): Solver(superresolution.upscale, (8, 10), (45, 40), (4e5, 5e5), prefilters=True),
}
