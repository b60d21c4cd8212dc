"""Turning the channels of one shot into a solver's problems, and its answers into the data's values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from clearstack.recipes.filtering.chains import Place
from clearstack.recipes.filtering.presets import PRESETS
from clearstack.recipes.filtering.shot_filter import ShotFilter
from clearstack.settings.depth import UNROUNDED, Depth
from clearstack.settings.noise_model import NoiseModel
from clearstack.settings.psf import Psf
from clearstack.storage.model.layout import Array, Box, Layout, Planes, enlarged
from clearstack.survey.slabs import Brightness
from clearstack.tasks.inverse.problem import Problem, Solver
from clearstack.tasks.inverse.psfs import regridded
from clearstack.tasks.kernels.jit import Flags, Floats
from clearstack.tasks.noise.blanks import constant_areas
from clearstack.tasks.noise.model import ChannelNoise, Impulses
from clearstack.tasks.noise.stabilization import stabilizer, unbiased_inverse
from clearstack.tasks.pixels.colour import decorrelate, recombine
from clearstack.tasks.pixels.scaling import Scale, finite_range
from clearstack.tasks.pixels.shrinking import shrink

_FAINTEST = 1 / 2000  # of the span: no PSF is known better than this
_ROUNDING = 12**-0.5
_STRONG = 3 / 255  # of the span: noise over this is removed before a solver that prefilters
_LEFT = 0.3  # of such noise


class Degradation(NamedTuple):
    """What is known of how the input came from the truth. By default, only noise was added."""

    psfs: Sequence[Psf] = ()  # the blur; several, if it may be any of them
    factor: int = 1  # by which the rows and columns were decimated
    photons: bool = False  # whether the noise is Poisson's
    atoms: Array | None = None  # (atom, y, x): sharp patches like the truth's

    def psfs_for(self, layout: Layout, channel: int) -> list[Floats]:
        """The PSFs (z, y, x), in the result's samples of one field of a channel. By default a pixel's box."""
        factor, (down, across) = self.factor, layout.steps(channel)
        if not self.psfs:
            return [np.full((1, factor, factor), factor**-2.0, np.float32)]
        steps = down * len(layout.fields), across
        return [regridded(psf.values, steps, factor).astype(np.float32) for psf in self.psfs]


@dataclass(frozen=True)
class ShotSolver:
    """Restores a set of channels of one shot, by giving each to a solver as a `Problem`."""

    layout: Layout  # of the input
    solver: Solver
    degradation: Degradation
    strength: float
    brightness: Sequence[Brightness]
    depth: Depth
    errors: bool = False  # to give the predicted error of the result, in place of it

    def __call__(self, planes: Planes, numbers: list[int], model: NoiseModel, place: Place) -> Planes:
        layout, factor = self.layout, self.degradation.factor
        noises = [model.channels[c].louder(self.strength) for c in numbers]
        span = max(self.brightness[c].span for c in numbers)
        planes, noises = self._prefiltered(planes, noises, model, place, span)
        channels = [
            _Normalized(plane, noise, self.brightness[c], span, layout, self.degradation)
            for plane, noise, c in zip(planes, noises, numbers, strict=True)
        ]
        components, deviations = [channel.frames() for channel in channels], [c.deviations for c in channels]
        spectra, spans = [noise.spectrum for noise in noises], [channel.span for channel in channels]
        if mixed := layout.colour == "rgb" and not self.degradation.photons:  # counts must stay counts
            components, spectra = decorrelate(components), list(model.opponents) or spectra
            spans = [float(np.linalg.norm(spans)) * share for share in (1, 0.5, 0.5)]
            deviations = deviations[1:2] * 3
        solve = (self.errors and self.solver.predict_error) or self.solver.solve
        luma: Floats | None = None
        cores = []
        for c, channel in enumerate(channels):
            steps, frames = layout.steps(c), components.pop(0)
            own = place.shrunk(steps)
            guide = (
                None if luma is None else _guide(luma, steps, frames.shape, factor) * (spans[c] / spans[0])
            )
            psf, *other_psfs = self.degradation.psfs_for(layout, c)
            problem = Problem(
                frames,
                spans[c],
                psf,
                factor,
                spectra[c],
                deviations[c],
                channel.mean_count,
                moving=not layout.slices,
                origin=own.origin,
                guide=guide,
                atoms=self.degradation.atoms,
                other_psfs=tuple(other_psfs),
            )
            answer = solve(problem)
            luma = answer if c == 0 and not self.errors else luma
            cores.append(np.ascontiguousarray(answer[enlarged(own.core, factor)]))
        if mixed:
            cores = [np.sqrt(np.mean(np.square(cores), axis=0))] * 3 if self.errors else recombine(cores)
        finish = _Normalized.error if self.errors else _Normalized.restored
        return [
            finish(channel, core, place.shrunk(layout.steps(c)).core, self.depth)
            for c, (channel, core) in enumerate(zip(channels, cores, strict=True))
        ]

    def _prefiltered(
        self, planes: Planes, noises: list[ChannelNoise], model: NoiseModel, place: Place, span: float
    ) -> tuple[Planes, list[ChannelNoise]]:
        """No solver knows impulses, so they are always repaired."""
        strong = self.solver.prefilters and noises[0].sigma > _STRONG * span
        if not strong and not any(noise.impulses.share for noise in noises):
            return planes, noises
        t, y, x = (slice(0, side) for side in planes[0].shape)
        between = UNROUNDED if self.depth.chosen else None
        denoise = ShotFilter(self.layout, PRESETS["balanced"], float(strong), depth=between)
        planes = denoise(planes, noises, model.opponents, place._replace(core=(t, y, x)))
        left = _LEFT if strong else 1
        return planes, [replace(noise.louder(left), impulses=Impulses()) for noise in noises]


def _guide(luma: Floats, steps: tuple[int, int], shape: tuple[int, ...], factor: int) -> Floats:
    """Subsampled chroma may reach beyond the luma."""
    lacking = [
        side * step * factor - own for side, step, own in zip(shape[1:], steps, luma.shape[1:], strict=True)
    ]
    whole = np.pad(luma, [(0, 0), *((0, max(count, 0)) for count in lacking)], "edge")
    return shrink(whole, *steps)[:, : shape[1] * factor, : shape[2] * factor]


class _Normalized:
    """One plane, scaled so that its noise has a variance of 1, and the way back to the data's values."""

    def __init__(
        self,
        plane: Array,
        noise: ChannelNoise,
        brightness: Brightness,
        span: float,
        layout: Layout,
        degradation: Degradation,
    ) -> None:
        self._plane, self._layout, self._factor = plane, layout, degradation.factor
        blurred, level = bool(degradation.psfs) or degradation.factor > 1, brightness.mean
        self._idle = not blurred and not noise.sigma
        rounding = _ROUNDING * (np.dtype(layout.dtype).kind != "f")
        least = max(_FAINTEST * span, rounding) or 1e-3 * abs(level) or 1.0
        self._scale, self.mean_count = Scale(brightness.low, max(noise.sigma, least)), 0.0
        if degradation.photons:
            gain, dark = _counting(noise, brightness, finite_range(plane)[0])
            self._scale = Scale(dark, max((gain * (level - dark)) ** 0.5, least))
            self.mean_count = max(level - dark, least) / self._scale.unit
        offset, unit = self._scale
        curve = noise.mapped(1 / unit, -offset / unit) if noise.sigma > least else ChannelNoise(1.0)
        # Stabilizing is not linear, so a blur would not come through it. The solver is told the level.
        self._noise, self._curve = (ChannelNoise(1.0), curve) if blurred else (curve, ChannelNoise(1.0))
        self.deviations: Floats | None = None
        self.span = max(span / unit, 1.0)
        self._outside: Flags | None = None

    def frames(self) -> Floats:
        """The plane as floats (t, y, x). Padding and bars were not blurred, so they count as missing."""
        frames = self._scale.apply(self._plane)
        outside = constant_areas(frames)
        if self._layout.padding is not None:
            padding = np.ma.getdata(self._plane) == self._layout.padding
            outside = padding if outside is None else padding | outside
        stabilizer(self._noise).apply(frames)
        if self._curve.intensities:
            self.deviations = self._curve.sigma_at(np.nan_to_num(frames[::2])).astype(np.float32)
        if outside is not None:
            frames[outside], self._outside = np.nan, outside
        return frames

    def restored(self, answer: Floats, core: Box, depth: Depth) -> Array:
        original = depth.converted(self._plane[core])
        result = depth.rounded(unbiased_inverse(self._noise).apply(answer), self._scale)
        if self._idle:
            np.copyto(result, original, where=np.isfinite(self._scale.apply(self._plane[core])))
        elif self._outside is not None:
            np.copyto(result, self._repeated(original), where=self._repeated(self._outside[core]))
        return result

    def error(self, answer: Floats, core: Box, depth: Depth) -> Array:
        values = np.nan_to_num(self._scale.apply(self._plane[core]))
        deviations = self._noise.sigma_at(values) * self._scale.unit
        kept = False if self._outside is None else self._outside[core]
        return np.where(kept, 0, answer * deviations * depth.gain).astype(np.float32)

    def _repeated(self, values: Array) -> Array:
        return values.repeat(self._factor, 1).repeat(self._factor, 2)


def _counting(noise: ChannelNoise, brightness: Brightness, lowest: float) -> tuple[float, float]:
    """The value of one photon and that of none, from the line that the variance follows."""
    dark = min(0.0, lowest)
    if len(noise.intensities) > 1:
        weights = np.power(np.maximum(noise.sigmas, 0.1 * noise.sigma), -2.0)
        slope, intercept = np.polyfit(noise.intensities, np.square(noise.sigmas), 1, w=weights)
        dark = min(-intercept / slope, lowest) if slope > 0 else dark
    lit = brightness.mean - dark
    return (float(noise.sigma_at(brightness.mean)) ** 2 / lit if lit > 0 else 0.0), float(dark)
