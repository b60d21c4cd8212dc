"""Posing the channels of one shot to a solver, and returning its answers to the data's values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from clearstack.chains import Place
from clearstack.noise_model import NoiseModel
from clearstack.presets import PRESETS
from clearstack.settings import Settings
from clearstack.shots import ShotFilter
from clearstack.solvers import Solver
from clearstack.storage.layout import Array, Box, Layout, Planes, enlarged
from clearstack.survey import Brightness
from clearstack.tasks.colour import decorrelate, recombine
from clearstack.tasks.inverse.problem import Problem
from clearstack.tasks.inverse.psfs import regridded
from clearstack.tasks.jit import Flags, Floats
from clearstack.tasks.noise.blanks import constant_areas
from clearstack.tasks.noise.model import FLAT, ChannelNoise, Impulses, Spectrum, as_spectrum
from clearstack.tasks.noise.stabilization import stabilizer, unbiased_inverse
from clearstack.tasks.registration.motion import shrink
from clearstack.tasks.scaling import Scale, finite_range

_FAINTEST = 1 / 2000  # of the span: no PSF is known better than this
_ROUNDING = 12**-0.5
_STRONG = 3 / 255  # of the span: noise over this is removed before a solver that prefilters
_LEFT = 0.3  # of such noise
_COARSEST = 1.5  # times the median of a spectrum
_RAREST_IMPULSES = 0.03


@dataclass(frozen=True)
class ShotSolver:
    layout: Layout  # of the input
    solver: Solver
    settings: Settings
    psf: Array
    brightness: Sequence[Brightness]
    errors: bool = False  # to give the predicted error of the result, in place of it

    def __call__(self, planes: Planes, numbers: list[int], model: NoiseModel, place: Place) -> Planes:
        layout, factor = self.layout, self.settings.factor
        if len(planes[0]) == 1 and self.settings.verb != "denoise" and not self.settings.noise_model:
            model = _less_texture(model)
        noises = [self._believed(model.channels[c]) for c in numbers]
        span = max(self.brightness[c].span for c in numbers)
        planes, noises = self._prefiltered(planes, noises, model, place, span)
        channels = [
            _Channel(plane, noise, self.brightness[c], span, layout, self.settings)
            for plane, noise, c in zip(planes, noises, numbers, strict=True)
        ]
        components = [channel.posed() for channel in channels]
        spectra, spans = [noise.spectrum for noise in noises], [channel.span for channel in channels]
        # Counts must stay counts.
        if mixed := layout.colour == "rgb" and self.settings.noise != "poisson":
            components, spectra = decorrelate(components), list(model.opponents) or spectra
            spans = [float(np.linalg.norm(spans)) * share for share in (1, 0.5, 0.5)]
        solve: Callable[[Problem], Floats] = (self.errors and self.solver.predict_error) or self.solver.solve
        luma, cores = None, []
        for c, channel in enumerate(channels):
            (down, across), frames = layout.steps(c), components.pop(0)
            own = place.shrunk((down, across))
            answer = solve(
                Problem(
                    frames,
                    spans[c],
                    regridded(self.psf, (down * (1 + layout.interlaced), across), factor).astype(np.float32)
                    if self.settings.psf
                    else self.psf.astype(np.float32),
                    factor,
                    spectra[c],
                    channel.mean_count,
                    not layout.slices,
                    own.origin,
                    None
                    if luma is None
                    else _guide(luma, (down, across), frames.shape, factor) * (spans[c] / spans[0]),
                )
            )
            luma = answer if c == 0 and not self.errors else luma
            cores.append(np.ascontiguousarray(answer[enlarged(own.core, factor)]))
        if mixed:
            cores = [np.sqrt(np.mean(np.square(cores), axis=0))] * 3 if self.errors else recombine(cores)
        finish = _Channel.error if self.errors else _Channel.restored
        return [
            finish(channel, core, place.shrunk(layout.steps(c)).core)
            for c, (channel, core) in enumerate(zip(channels, cores, strict=True))
        ]

    def _believed(self, noise: ChannelNoise) -> ChannelNoise:
        """In a picture that is to be enlarged, a pixel unlike its neighbours is most often a detail."""
        if self.settings.factor > 1 and noise.impulses.random < _RAREST_IMPULSES:
            noise = replace(noise, impulses=replace(noise.impulses, random=0.0))
        return noise.louder(self.settings.strength)

    def _prefiltered(
        self, planes: Planes, noises: list[ChannelNoise], model: NoiseModel, place: Place, span: float
    ) -> tuple[Planes, list[ChannelNoise]]:
        """No solver knows impulses, so they are always repaired."""
        strong = self.solver.prefilters and noises[0].sigma > _STRONG * span
        if not strong and not any(noise.impulses.share for noise in noises):
            return planes, noises
        t, y, x = (slice(0, side) for side in planes[0].shape)
        denoise = ShotFilter(self.layout, PRESETS["balanced"], float(strong))
        planes = denoise(planes, noises, model.opponents, place._replace(core=(t, y, x)))
        return planes, [
            replace(noise.louder(_LEFT if strong else 1), impulses=Impulses()) for noise in noises
        ]


def _less_texture(model: NoiseModel) -> NoiseModel:
    """One picture cannot tell coarse noise from the texture that is to be restored, so little is believed."""

    def capped(spectrum: Spectrum) -> Array:
        return np.asarray(np.minimum(spectrum, _COARSEST * np.median(spectrum)))

    def channel(noise: ChannelNoise) -> ChannelNoise:
        share = max(float(capped(noise.spectrum).mean()), 1e-9)
        return replace(noise.louder(share**0.5), spectrum=as_spectrum(capped(noise.spectrum) / share))

    if all(noise.spectrum == FLAT for noise in model.channels):
        return model
    return replace(model, channels=tuple(map(channel, model.channels)), opponents=())


def _guide(luma: Floats, steps: tuple[int, int], shape: tuple[int, ...], factor: int) -> Floats:
    """Subsampled chroma may reach beyond the luma."""
    lacking = [
        side * step * factor - own for side, step, own in zip(shape[1:], steps, luma.shape[1:], strict=True)
    ]
    whole = np.pad(luma, [(0, 0), *((0, max(count, 0)) for count in lacking)], "edge")
    return shrink(whole, *steps)[:, : shape[1] * factor, : shape[2] * factor]


class _Channel:
    """One plane's way to noise of variance 1, and back."""

    def __init__(
        self,
        plane: Array,
        noise: ChannelNoise,
        brightness: Brightness,
        span: float,
        layout: Layout,
        settings: Settings,
    ) -> None:
        self._plane, self._layout, self._factor = plane, layout, settings.factor
        blurred, level = settings.verb != "denoise", brightness.mean
        self._idle = not blurred and not noise.sigma
        least = max(_FAINTEST * span, _ROUNDING * (plane.dtype.kind != "f")) or 1e-3 * abs(level) or 1.0
        self._scale, self.mean_count = Scale(brightness.low, max(noise.sigma, least)), 0.0
        if settings.noise == "poisson":
            gain, dark = _counting(noise, brightness, finite_range(plane)[0])
            self._scale = Scale(dark, max((gain * (level - dark)) ** 0.5, least))
            self.mean_count = max(level - dark, least) / self._scale.unit
        # Stabilizing is not linear, so a blur would not come through it.
        curved = not blurred and noise.sigma > least
        offset, unit = self._scale
        self._noise = noise.mapped(1 / unit, -offset / unit) if curved else ChannelNoise(1.0)
        self.span = max(span / unit, 1.0)
        self._outside: Flags | None = None

    def posed(self) -> Floats:
        """Padding, bars and burnt-out areas were not blurred with the picture, so they count as missing."""
        frames = self._scale.apply(self._plane)
        outside = constant_areas(frames)
        if self._layout.padding is not None:
            outside = (np.ma.getdata(self._plane) == self._layout.padding) | (
                False if outside is None else outside
            )
        stabilizer(self._noise).apply(frames)
        if outside is not None:
            frames[outside], self._outside = np.nan, outside
        return frames

    def restored(self, answer: Floats, core: Box) -> Array:
        original = np.ma.getdata(self._plane)[core]
        result = self._scale.undo(
            unbiased_inverse(self._noise).apply(answer), original.dtype, self._layout.bits
        )
        if self._idle:
            np.copyto(result, original, where=np.isfinite(self._scale.apply(self._plane[core])))
        elif self._outside is not None:
            np.copyto(result, self._repeated(original), where=self._repeated(self._outside[core]))
        return result

    def error(self, answer: Floats, core: Box) -> Array:
        deviations = (
            self._noise.sigma_at(np.nan_to_num(self._scale.apply(self._plane[core]))) * self._scale.unit
        )
        kept = False if self._outside is None else self._outside[core]
        return np.where(kept, 0, answer * deviations).astype(np.float32)

    def _repeated(self, values: Array) -> Array:
        return values.repeat(self._factor, 1).repeat(self._factor, 2)


def _counting(noise: ChannelNoise, brightness: Brightness, lowest: float) -> tuple[float, float]:
    """The value of one photon and that of none, from the line that the variance follows."""
    dark = min(0.0, lowest)
    if len(noise.intensities) > 1:
        slope, intercept = np.polyfit(
            noise.intensities,
            np.square(noise.sigmas),
            1,
            w=np.power(np.maximum(noise.sigmas, 0.1 * noise.sigma), -2.0),
        )
        dark = min(-intercept / slope, lowest) if slope > 0 else dark
    lit = brightness.mean - dark
    return (float(noise.sigma_at(brightness.mean)) ** 2 / lit if lit > 0 else 0.0), float(dark)
