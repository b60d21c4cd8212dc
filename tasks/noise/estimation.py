"""All that can be told of the noise from a few samples: impulses first, then the curve, then the spectrum."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from clearstack.tasks.colour import decorrelate
from clearstack.tasks.completion.holes import fill
from clearstack.tasks.completion.median import adaptive_median
from clearstack.tasks.distances import PATCH
from clearstack.tasks.grain import grain_of
from clearstack.tasks.jit import Flags, Floats
from clearstack.tasks.noise.curve import measure_curve, measured_band
from clearstack.tasks.noise.impulses import measure_impulses, suspects
from clearstack.tasks.noise.levels import measure_unevenness
from clearstack.tasks.noise.model import ChannelNoise, Impulses, Spectrum, as_spectrum
from clearstack.tasks.noise.patches import Patches, collect, telling
from clearstack.tasks.noise.slices import measure_correlation
from clearstack.tasks.noise.spectrum import measure_spectrum
from clearstack.tasks.noise.stabilization import stabilizer

_FEW_IMPULSES = 0.01
_RAREST_IN_A_SCAN = (0.003, 0.02)  # of all impulses, and of random ones; fewer may be vessels or calcium
_PILE = 2.5


class Measured(NamedTuple):
    channels: list[ChannelNoise]
    opponents: list[Spectrum]  # for RGB: the variances in the decorrelated channels, once stabilized


def estimate(
    samples: Sequence[Sequence[Floats]], *, rgb: bool = False, scan: bool = False, even: bool = False
) -> Measured:
    """A sample holds, for each of several planes of one size, a frame or two of one shot. NaN is missing.

    In a `scan` they are up to three slices.
    """
    correlations = [measure_correlation(channel) if scan else 0.0 for channel in zip(*samples, strict=True)]
    samples = [[frames[:2] for frames in planes] for planes in samples]
    channels = list(zip(*samples, strict=True))
    impulses = [_find_impulses(channel, scan) for channel in channels]
    usable = [
        [_usable(frames, found) for frames, found in zip(planes, impulses, strict=True)] for planes in samples
    ]
    guessed = [[frames for frames, _ in planes] for planes in usable]
    valid = [[flags for _, flags in planes] for planes in usable]
    if min(channels[0][0].shape[1:]) < PATCH:
        return Measured(
            [ChannelNoise(_from_neighbours(channel)) for channel in zip(*guessed, strict=True)], []
        )
    patches = collect(guessed, valid)
    noises = [
        replace(_measure(own.take(telling(own)), _clipping(channel)), impulses=found)
        for own, channel, found in zip(patches, channels, impulses, strict=True)
    ]
    noises = list(map(_of_scan, noises, correlations)) if scan else noises
    for c, noise in enumerate(noises):
        if noise.sigma and noise.impulses.share < _FEW_IMPULSES and not even:
            stable = [stabilizer(noise).apply(planes[c].copy()) for planes in guessed]
            noises[c] = replace(
                noise, unevenness=measure_unevenness(stable, grain_of(noise.spectrum, noise.correlation))
            )
    return Measured(noises, _opponents(patches, noises) if rgb and all(n.sigma for n in noises) else [])


def given(sigma: float, samples: Sequence[Floats], *, scan: bool = False) -> ChannelNoise:
    """White noise of a known level, with the impulses and the clipping that one channel's samples show."""
    low, high = (None, None) if scan else (at if np.isfinite(at) else None for at in _clipping(samples))
    return ChannelNoise(sigma, impulses=_find_impulses(samples, scan), clipped_below=low, clipped_above=high)


def _of_scan(noise: ChannelNoise, correlation: float) -> ChannelNoise:
    """Values must stay as measured, so clipping is not undone. Differences of slices miss what they share."""
    noise = noise.louder((1 - correlation) ** -0.5)
    return replace(noise, clipped_below=None, clipped_above=None, correlation=correlation)


def _find_impulses(samples: Sequence[Floats], scan: bool) -> Impulses:
    found = measure_impulses([fill(frames[:2].copy(), ~np.isfinite(frames[:2])) for frames in samples[::2]])
    if scan and found.random < _RAREST_IN_A_SCAN[1]:
        found = replace(found, random=0.0)
    return Impulses() if scan and found.share < _RAREST_IN_A_SCAN[0] else found


def _usable(frames: Floats, impulses: Impulses) -> tuple[Floats, Flags]:
    """The frames with a guess for each sample that is not valid, and which are."""
    invalid = ~np.isfinite(frames)
    frames = fill(frames.copy(), invalid)
    if impulses.share:
        median = adaptive_median(frames, everywhere=True)
        doubted = suspects(frames, median, impulses)
        frames, invalid = np.where(doubted, median, frames), invalid | doubted
    return frames, ~invalid


def _clipping(samples: Sequence[Floats]) -> tuple[float, float]:
    """The least and the greatest value, where samples pile up on them."""
    values = np.concatenate([frames[0][np.isfinite(frames[0])] for frames in samples])
    if not len(values):
        return -np.inf, np.inf
    levels, counts = np.unique(values, return_counts=True)
    # Low counts end at zero too, but there they are hardly more common than at one.
    low, high = (
        counts[end] > max(10 + 2e-4 * len(values), _PILE * counts[beside % len(counts)])
        for end, beside in ((0, 1), (-1, -2))
    )
    return float(levels[0]) if low else -np.inf, float(levels[-1]) if high else np.inf


def _measure(patches: Patches, bounds: tuple[float, float]) -> ChannelNoise:
    if not len(patches.values):
        return ChannelNoise(0.0)
    band = measured_band(patches)
    noise = measure_curve(patches, band, bounds)
    spectrum = measure_spectrum(_stabilized(patches, noise)) if noise.sigma else None
    if spectrum is None:
        return noise
    whole = float(np.sqrt(spectrum.mean() / spectrum[band].mean()))
    return replace(noise.louder(whole), spectrum=as_spectrum(spectrum / spectrum.mean()))


def _stabilized(patches: Patches, noise: ChannelNoise) -> Patches:
    return Patches(stabilizer(noise).apply(patches.values.copy()), patches.valid)


def _opponents(patches: Sequence[Patches], noises: Sequence[ChannelNoise]) -> list[Spectrum]:
    """Demosaicing and codecs tie the noise of the channels together, and colour each opponent apart."""
    kept = np.all([telling(own) for own in patches], axis=0)
    valid = np.all([own.valid[kept] for own in patches], axis=0)
    if not kept.any() or valid.mean() < 0.8:
        return []
    planes = [
        _stabilized(own.take(kept), noise).values.reshape(1, -1, PATCH)
        for own, noise in zip(patches, noises, strict=True)
    ]
    spectra = []
    for plane in decorrelate(planes):
        opponent = Patches(plane.reshape(valid.shape), valid)
        noise = _measure(opponent, (-np.inf, np.inf))
        spectra.append(as_spectrum(noise.sigma**2 * np.array(noise.spectrum)))
    return spectra


def _from_neighbours(samples: Sequence[Floats]) -> float:
    """For frames smaller than a patch: differences along every axis that has any."""
    details = []
    for frames in samples:
        for axis in np.flatnonzero(np.array(frames.shape) > 1):
            frames = np.diff(frames, axis=axis) * np.float32(0.5**0.5)
        details.append(frames.ravel() if frames.size > 1 else np.zeros(1, np.float32))
    return float(np.median(np.abs(np.concatenate(details))) / 0.6745)
