"""Denoising the channels of one shot: stabilize, complete, filter, and return to the data's values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from clearstack.recipes.filtering.chains import Place, cropped, padded
from clearstack.recipes.filtering.presets import Chains
from clearstack.recipes.filtering.scales import run_scales
from clearstack.settings.depth import Depth
from clearstack.storage.model.layout import Array, Layout, Planes
from clearstack.tasks.completion.refill import refine
from clearstack.tasks.completion.stuck import can_stick, stuck_pixels
from clearstack.tasks.kernels.jit import Flags, Floats
from clearstack.tasks.noise.blanks import constant_areas, grow, repeats
from clearstack.tasks.noise.component import ComponentNoise, emphasis
from clearstack.tasks.noise.model import ChannelNoise, Impulses, Spectrum
from clearstack.tasks.noise.stabilization import declip, stabilizer, unbiased_inverse
from clearstack.tasks.pixels.colour import decorrelate, recombine
from clearstack.tasks.pixels.holes import level_off
from clearstack.tasks.pixels.scaling import Scale, finite_range, fit_scale

_FAINTEST = 1e-4  # noise under this, on a scale of 256 or more, is lost in float32
_UNLIKE = 4  # channels whose levels differ by this factor are not mixed
_STEP = 3  # deviations; padding this far from the scan beside it would bleed in
_NEAR = 5  # deviations, within which clipping moves a mean
_NOMINAL = 2e-3  # of the range: the noise that completion assumes where there is none


@dataclass(frozen=True)
class ShotFilter:
    """Denoises a set of channels of one shot, from the data's values to those of the result."""

    layout: Layout
    chains: Chains
    strength: float
    depth: Depth | None = None  # of the result; by default that of the planes
    chroma_strength: float | None = None  # by default as the strength
    repairs: bool = True  # of stuck pixels; impulses are repaired where the model has any
    factors: Floats | None = None  # a map of the level, if it is known

    def __call__(
        self, planes: Planes, noises: Sequence[ChannelNoise], opponents: Sequence[Spectrum], place: Place
    ) -> Planes:
        """Returns the core of each plane (t, y, x), denoised. A repeated frame is filtered once."""
        new = ~repeats(planes)
        if new.all():
            return self._denoise(planes, noises, opponents, place)
        sources = np.cumsum(new)[place.core[0]] - 1
        place = place._replace(core=(slice(sources[0], sources[-1] + 1), *place.core[1:]))
        place = place._replace(guessed=[flags[new] for flags in place.guessed])
        cores = self._denoise([plane[new] for plane in planes], noises, opponents, place)
        return [core[sources - sources[0]] for core in cores]

    def _denoise(
        self, planes: Planes, noises: Sequence[ChannelNoise], opponents: Sequence[Spectrum], place: Place
    ) -> Planes:
        layout, scale = self.layout, fit_scale(planes)
        channels = [
            _Stabilized(plane, noise, scale, layout, place.shrunk(layout.steps(c)))
            for c, (plane, noise) in enumerate(zip(planes, noises, strict=True))
        ]
        chain = self.chains.chain(layout, len(planes[0]), lasting=noises[0].lasting > 0)
        components = [
            channel.stabilized(self.chains, guessed, alone=not chain, repairs=self.repairs)
            for channel, guessed in zip_longest(channels, place.guessed)
        ]
        rgb = layout.colour == "rgb"
        mixed = rgb and bool(chain) and all(channel.noisy for channel in channels) and _mixable(noises)
        chroma = self.chroma_strength if mixed or not rgb else None
        strengths = [self.strength, *[self.strength if chroma is None else chroma] * (len(planes) - 1)]
        if mixed := mixed and any(strengths):
            components = decorrelate(components)
        spectra = opponents if mixed and opponents else [noise.spectrum for noise in noises]
        unevenness, known = max(noise.unevenness for noise in noises), list[ComponentNoise | None]()
        for c, (channel, spectrum) in enumerate(zip(channels, spectra, strict=True)):
            model = replace(noises[c], unevenness=unevenness)
            strength = strengths[c] * emphasis(model, chroma=c > 0 and (mixed or not rgb))
            filtered = chain and channel.noisy and strength and np.any(spectrum)
            noise = ComponentNoise(model, spectrum, strength, channel.outside, channel.curve, self.factors)
            known.append(noise if filtered else None)
        if any(known):
            run_scales(chain, components, known, place, layout)
        cores = [
            component[channel.place.core] for channel, component in zip(channels, components, strict=True)
        ]
        del components
        cores = recombine(cores) if mixed else cores
        depth = self.depth or Depth(planes[0].dtype.name, layout.bits)
        return [
            channel.restored(core, depth, denoised=not chain or mixed or noise is not None)
            for channel, core, noise in zip(channels, cores, known, strict=True)
        ]


def _mixable(rgb: Sequence[ChannelNoise]) -> bool:
    """Scaled to the same noise, a channel that has next to none would swamp the others with its picture."""
    sigmas = [noise.sigma for noise in rgb]
    return max(sigmas) < _UNLIKE * min(sigmas) and not any(noise.sparse for noise in rgb)


class _Stabilized:
    """One plane, transformed so that its noise has a variance of 1, and the way back to the data's values."""

    def __init__(self, plane: Array, noise: ChannelNoise, scale: Scale, layout: Layout, place: Place) -> None:
        self.place, self._plane, self._scale, self._layout = place, plane, scale, layout
        self.outside: Flags | None = None
        low, high = ((end - scale.offset) / scale.unit for end in finite_range(plane))
        noise = noise.mapped(1 / scale.unit, -scale.offset / scale.unit)
        self._empty = low > high
        self.noisy = noise.sigma > _FAINTEST and not self._empty
        if not self.noisy:
            noise = ChannelNoise(_NOMINAL * (high - low) if high > low else 1.0, impulses=noise.impulses)
        self.curve: ChannelNoise | None = None
        measurement = noise.sparse or (layout.colour != "rgb" and (layout.slices or noise.skew))
        if noise.intensities and measurement:
            # Where the level strays from the curve, stabilizing would move the mean. So would skew.
            self.curve, noise = noise.mapped(1 / noise.sigma, 0), replace(noise, intensities=(), sigmas=())
        self._noise = _within(noise, low, high)
        self._untouched: Array = np.zeros((), bool)
        self._repaired: Array = np.zeros((), bool)

    def stabilized(self, chains: Chains, guessed: Flags | None, *, alone: bool, repairs: bool) -> Floats:
        """The plane as floats, with holes and impulses repaired. If `alone`, completion always runs."""
        frames, core, table = self._scale.apply(self._plane), self.place.core, stabilizer(self._noise)
        if self._empty:
            return np.zeros_like(frames)
        if (constant := self._constant(frames)) is not None:
            self._untouched = constant[core].copy()
            if constant[core].all() and not np.isnan(frames.min()):
                self._empty, self.noisy = True, False
                return frames
            if self._layout.slices or self._layout.padding is not None:
                self.outside = constant
                level_off(frames, constant, _STEP * self._noise.sigma)
        del constant
        sensor = repairs and self.noisy and not self._layout.slices and can_stick(self._noise)
        if sensor and (stuck := stuck_pixels(frames, self._noise)).any():
            frames[:, stuck] = np.nan
        impulses = self._noise.impulses
        low, high = table.at(impulses.low, impulses.high)
        table.apply(frames)
        if alone or impulses.share or np.isnan(frames.min()):
            before = frames[core].copy()
            stabilized = replace(impulses, low=low, high=high)
            frames = cropped(chains.complete(padded(frames), stabilized, self.place.origin), frames.shape)
            self._repaired = ~(np.abs(frames[core] - before) < 1)
        if guessed is not None and guessed.any() and not alone:
            frames = cropped(refine(padded(frames), padded(guessed), self.place.origin), frames.shape)
            self._repaired = self._repaired | guessed[core]
        return frames

    def _constant(self, frames: Floats) -> Flags | None:
        found = None if self._noise.sparse else constant_areas(frames)
        if found is not None and self._noise.lasting:  # a codec flattens blocks too, but not for good
            found &= (frames == frames[0]).all(0)
        if found is not None and self._layout.slices:
            grow(frames, found)
        padding = self._layout.padding is not None and np.ma.getdata(self._plane) == self._layout.padding
        if np.any(padding):
            return np.asarray(padding if found is None else padding | found)
        return found

    def restored(self, core: Floats, depth: Depth, *, denoised: bool) -> Array:
        """Whatever had no noise and needed no repair keeps its very value."""
        original = depth.converted(self._plane[self.place.core])
        if self._empty or not (denoised or self._repaired.any()):
            return original
        core = _declipped(unbiased_inverse(self._noise).apply(np.ascontiguousarray(core)), self._noise)
        result = depth.rounded(core, self._scale)
        np.copyto(result, original, where=self._untouched if denoised else self._untouched | ~self._repaired)
        return result


def _declipped(core: Floats, noise: ChannelNoise) -> Floats:
    """Each bound moves only the values near it. Far off, its table's rounding would outgrow the noise."""
    if (low := noise.clipped_below) is not None:
        near = core < low + _NEAR * noise.sigma_at(low)
        core[near] = declip(core[near], replace(noise, clipped_above=None))
    if (high := noise.clipped_above) is not None:
        near = core > high - _NEAR * noise.sigma_at(high)
        core[near] = declip(core[near], replace(noise, clipped_below=None))
    return core


def _within(noise: ChannelNoise, low: float, high: float) -> ChannelNoise:
    """Fit a noise model to a window whose values run from `low` to `high`.

    A clipping level that these values exceed is dropped. The values of impulses were measured on another
    scale, so they are set to the very floats that the samples have.
    """
    slack = 1e-4 * noise.sigma
    below, above = noise.bounds
    impulses: Impulses = noise.impulses
    if impulses.share:
        impulses = replace(
            impulses,
            low=low if abs(impulses.low - low) < slack else impulses.low,
            high=high if abs(impulses.high - high) < slack else impulses.high,
        )
    return replace(
        noise,
        impulses=impulses,
        clipped_below=noise.clipped_below if low >= below - slack else None,
        clipped_above=noise.clipped_above if high <= above + slack else None,
    )
