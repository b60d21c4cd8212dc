"""One component of one shot, as every solver takes it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.noise.model import FLAT, Spectrum
from clearstack.tasks.patches.tracks import Motion, no_motion
from clearstack.tasks.pixels.holes import fill
from clearstack.tasks.registration.motion import estimate_motion

NO_BLUR = np.ones((1, 1, 1), np.float32)


class Problem(NamedTuple):
    """What a solver is given: frames = decimated(psf * truth) + noise, whose variance is about 1."""

    frames: Floats  # (t, y, x), with NaN for what is missing
    span: float  # from dark to bright, over the whole picture: with the PSF, it sets a solver's parameters
    psf: Floats = NO_BLUR  # (z, y, x), in the pixels of the truth
    factor: int = 1
    spectrum: Spectrum = FLAT
    deviations: Floats | None = None  # of the noise in every other frame, where its level is uneven
    mean_count: float = 0.0  # in these units, if the frames are counts of photons
    moving: bool = False  # whether the frames are of a video
    origin: tuple[int, int, int] = (0, 0, 0)  # of the frames, in their clip
    guide: Floats | None = None  # the restored luma, in which a chroma component finds its matches
    atoms: Floats | None = None  # (atom, y, x), for a method that has a dictionary
    other_psfs: tuple[Floats, ...] = ()  # if the blur may as well be one of these

    @property
    def grey(self) -> float:
        """One level of 255, which is the papers' unit."""
        return self.span / 255

    @property
    def level(self) -> float:
        """The deviation of the noise. That of one opponent colour may be far from 1."""
        return float(np.sqrt(np.mean(self.spectrum)))

    def filled(self) -> Floats:
        return fill(self.frames.copy())

    def motion(self, estimate: Floats) -> Motion:
        return estimate_motion(estimate) if self.moving else no_motion(len(estimate))


class Solver(NamedTuple):
    """A method that solves a `Problem`, and what it needs. It returns (t, y, x), `factor` times as fine."""

    solve: Callable[[Problem], Floats]
    halo: tuple[int, int]  # frames, and pixels of the input beyond the PSF's reach
    bytes_per_sample: tuple[float, float]  # of the result at the peak: of a picture, and of video
    rates: tuple[float, float]  # samples of the result a second on one core, likewise
    deep: bool = True  # whether it takes a PSF of three dimensions
    prefilters: bool = False  # whether strong noise is better removed beforehand
    predict_error: Callable[[Problem], Floats] | None = None
