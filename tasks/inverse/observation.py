"""The step that every iteration shares: moving an estimate towards what was observed.

The estimate fills the blur's whole grid, and nothing was observed of its margin, or of missing samples.
There the residual is free, and is moved to where it exerts no pull. So no border rings.
"""

import numpy as np

from clearstack.tasks.inverse.blur import Blur
from clearstack.tasks.inverse.problem import Problem
from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.kernels.transforms import DCT
from clearstack.tasks.noise.levels import block_means
from clearstack.tasks.patches.distances import PATCH
from clearstack.tasks.patches.grain import WHITE, Grain, grain_of
from clearstack.tasks.patches.matching import Groups, Search, match
from clearstack.tasks.patches.tracks import Motion

_QUIETEST = 0.8  # of the typical level: a threshold also does the deblurring, so it must not vanish


class Observation:
    """The observed frames on the blur's grid, and the fit of an estimate to them."""

    def __init__(self, problem: Problem) -> None:
        self.blur = blur = Blur(problem.psf, problem.factor, problem.frames.shape)
        self.unknown = np.pad(np.isnan(problem.frames), blur.padding, constant_values=True)
        self.values = np.pad(problem.filled(), blur.padding, "edge")
        self.noise = _interpolated(np.array(problem.spectrum), blur.coarse)
        self.white = WHITE
        if problem.deviations is not None:
            padding = [(blur.padding[0][0] // 2, 0), *blur.padding[1:]]
            factors = block_means(np.pad(problem.deviations, padding, "edge").repeat(2, 0))
            self.white = WHITE._replace(factors=factors.clip(_QUIETEST))
        scales = 1, blur.factor, blur.factor
        self._padding = [(a * scale, b * scale) for (a, b), scale in zip(blur.padding, scales, strict=True)]
        self._origin = tuple(
            o * s - a for o, s, (a, _) in zip(problem.origin, scales, self._padding, strict=True)
        )
        self._guide = None if problem.guide is None else np.pad(problem.guide, self._padding, "edge")
        # Where each pixel was observed on its own, no other residual could pull at it.
        self._coupled = bool(np.ptp(blur.power) > 1e-3 * blur.power.max())
        self._slack = np.zeros_like(self.values)
        self._blocks = [slice(t, t + blur.shape[0]) for t in range(0, len(self.values), blur.shape[0])]

    def cropped(self, estimate: Floats) -> Floats:
        sides = zip(self._padding, estimate.shape, strict=True)
        return estimate[tuple(slice(before, side - after) for (before, after), side in sides)]

    def blurred(self, estimate: Floats) -> Floats:
        return np.concatenate([self.blur.forward(estimate[block]) for block in self._blocks])

    def spread(self) -> Floats:
        """Each value put back under the PSF: a first estimate, in which little noise is left."""
        return np.concatenate([self.blur.adjoint(self.values[block]) for block in self._blocks])

    def fit(self, estimate: Floats, gamma: float, steps: int = 1) -> Floats:
        """The y of least |values - A y|^2 + gamma |y - estimate|^2, where the noise's spectrum is the metric.

        The free residuals take so many `steps` of conjugate gradients, from where the last fit left them.
        """
        blur, out = self.blur, np.empty_like(estimate)
        stiffness = blur.power + np.float32(gamma) * self.noise
        compliance = 1 / stiffness
        for block in self._blocks:
            unknown, slack = self.unknown[block], self._slack[block]
            residual = np.where(unknown, slack, self.values[block] - blur.forward(estimate[block]))
            pull, direction, last = blur.filtered(residual, compliance), np.zeros_like(slack), np.inf
            for _ in range(steps * self._coupled):
                guess = blur.filtered(pull * unknown, stiffness) * unknown
                if (size := float(np.vdot(pull, guess))) < 1e-6:
                    break
                direction, last = guess + size / last * direction, size
                answer = blur.filtered(direction, compliance)
                step = size / float(np.vdot(direction, answer))
                slack -= step * direction
                pull -= step * answer
            out[block] = estimate[block] + blur.adjoint(pull)
        return out

    def group(self, motion: Motion, estimate: Floats, search: Search, level: float, turn: int = 0) -> Groups:
        """Match groups in the estimate, or in the luma if there is one. Each `turn` has other references."""
        (t, y, x), guide = self._origin, estimate if self._guide is None else self._guide
        return match(guide, motion, search, WHITE.louder(level), origin=(t + turn, y, x))

    def grain(self, gamma: float) -> Grain:
        """The noise that a fit lets through."""
        power = self.blur.power
        passed = np.mean(power * self.noise / (power + gamma * self.noise) ** 2, axis=0)
        _, height, width = self.blur.coarse
        down, across = np.abs(np.fft.fft(DCT, height)) ** 2, np.abs(np.fft.rfft(DCT, width)) ** 2
        across[:, 1:] *= 2
        return grain_of(down @ passed @ across.T / (height * width))._replace(factors=self.white.factors)


def _interpolated(variances: Floats, shape: tuple[int, ...]) -> Floats:
    """From a patch's DCT to the Fourier transform of a frame.

    Where a codec left less noise than the mean it left no picture either, so that earns no more trust.
    """
    down, across = (
        np.array([np.interp(np.abs(frequencies) * 2 * PATCH, range(PATCH), unit) for unit in np.eye(PATCH)])
        for frequencies in (np.fft.fftfreq(shape[1]), np.fft.rfftfreq(shape[2]))
    )
    return np.asarray(down.T @ np.maximum(variances, variances.mean()) @ across, np.float32)
