"""All that can be told of the noise from a few samples: impulses first, then the curve, then the spectrum."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from clearstack.tasks.estimation.curve import measure_curve, measured_band
from clearstack.tasks.estimation.impulses import measure_impulses, suspects
from clearstack.tasks.estimation.photons import measure_skew, sparse_counts
from clearstack.tasks.estimation.photos import measure_photo
from clearstack.tasks.estimation.slices import measure_correlation
from clearstack.tasks.estimation.video import over_time
from clearstack.tasks.kernels.jit import Flags, Floats
from clearstack.tasks.noise.levels import measure_unevenness
from clearstack.tasks.noise.model import FLAT, ChannelNoise, Impulses, Measured, Spectrum, as_spectrum
from clearstack.tasks.noise.sampling import Patches, collect, decorrelated, telling
from clearstack.tasks.noise.spectrum import coarse_share, measure_spectrum, without_texture
from clearstack.tasks.noise.stabilization import stabilizer
from clearstack.tasks.noise.streaks import measure_turning
from clearstack.tasks.patches.distances import PATCH
from clearstack.tasks.patches.grain import grain_of
from clearstack.tasks.pixels.holes import fill
from clearstack.tasks.pixels.median import adaptive_median

_FEW_IMPULSES = 0.01
_RAREST_IN_A_SCAN = (0.003, 0.02)  # of all impulses, and of random ones; fewer may be vessels or calcium
_PILE = 2.5

Repair = Literal["auto", "none", "impulses"]


def estimate(
    samples: Sequence[Sequence[Floats]],
    *,
    rgb: bool = False,
    scan: bool = False,
    even: bool = False,
    repair: Repair = "auto",
    plain: bool = False,
) -> Measured:
    """Measure the noise of channels that are filtered together, in the units of the samples.

    A sample has floats (t, y, x) for each channel, with NaN for what is missing. Its frames are one, or that
    and those `lasting.LAGS` away; in a `scan`, up to three slices. With `even`, the noise has one level
    everywhere. With `plain`, only the flattest patches of one or two frames are believed.
    """
    channels = list(zip(*samples, strict=True))
    impulses = [_find_impulses(channel, scan, repair) for channel in channels]
    usable = [list(map(_usable, planes, impulses)) for planes in samples]
    guessed = [[frames for frames, _ in planes] for planes in usable]
    valid = [[flags for _, flags in planes] for planes in usable]
    if min(channels[0][0].shape[1:]) < PATCH:
        return Measured([ChannelNoise(_from_neighbours(own)) for own in zip(*guessed, strict=True)], [])
    patches = collect(guessed, valid)
    noises = list(map(_of_channel, patches, channels, impulses))
    if all(noise.sparse for noise in noises):
        return Measured(noises, [])
    if scan:
        noises = list(map(_of_scan, noises, channels))
    elif not (plain or patches[0].paired):
        if (rgb or len(noises) == 1) and (photo := _of_photo(noises, patches, channels[0])):
            return photo.with_impulses(impulses)
        if rgb and max(noises, key=lambda noise: noise.sigma).spectrum == FLAT:
            noises = list(map(without_texture, noises))  # beside white noise, a coarse one is the picture
    if not even:
        noises = list(map(_with_unevenness, noises, zip(*guessed, strict=True)))
    measured = Measured(noises, _opponents(patches, noises) if rgb and all(n.sigma for n in noises) else [])
    if patches[0].paired and not (scan or plain):
        measured = over_time(measured, patches, guessed, valid, rgb=rgb)
    return measured.with_impulses(impulses)


def given(
    sigma: float, samples: Sequence[Floats], *, scan: bool = False, repair: Repair = "auto"
) -> ChannelNoise:
    """White noise of a known level, with the impulses and the clipping that one channel's samples show."""
    low, high = (None, None) if scan else (at if np.isfinite(at) else None for at in _clipping(samples))
    impulses = _find_impulses(samples, scan, repair)
    return ChannelNoise(sigma, impulses=impulses, clipped_below=low, clipped_above=high)


def _of_channel(patches: Patches, samples: Sequence[Floats], impulses: Impulses) -> ChannelNoise:
    if counts := sparse_counts(patches):
        return replace(counts, impulses=impulses)
    told = patches.take(telling(patches))
    noise = _measure(told, _clipping(samples))
    if skew := measure_skew(told, noise):  # then what piles up at zero had no photon, and was not cut off
        noise = replace(noise, skew=skew, clipped_below=None)
    return replace(noise, impulses=impulses)


def _of_photo(
    noises: list[ChannelNoise], patches: list[Patches], samples: Sequence[Floats]
) -> Measured | None:
    """The noise of one picture from a camera, or of a scanner's slice. None if it seems neither."""
    if len(noises) == 3:
        return measure_photo(patches)
    if (noise := _with_turning(noises[0], samples)).turning:
        return Measured([noise], [])
    # A scanner's smooth kernel leaves a spectrum like a camera's, but far more values than a JPEG's.
    values = patches[0].values
    like_a_jpeg = values.min() >= 0 and values.max() <= 255 and (values == np.rint(values)).all()
    photo = measure_photo(patches) if like_a_jpeg and noise.spectrum != FLAT and not noise.skew else None
    return photo if photo and photo.channels[0].coarse else None


def _of_scan(noise: ChannelNoise, samples: Sequence[Floats]) -> ChannelNoise:
    """Values must stay as measured, so clipping is not undone. Differences of slices miss what they share."""
    correlation = measure_correlation(samples)
    noise = noise.louder((1 - correlation) ** -0.5)
    noise = replace(noise, clipped_below=None, clipped_above=None, correlation=correlation)
    return replace(_with_turning(noise, samples), coarse=coarse_share(noise.spectrum))


def _with_turning(noise: ChannelNoise, samples: Sequence[Floats]) -> ChannelNoise:
    if not noise.sigma or noise.impulses.share or noise.skew:
        return noise
    grain = grain_of(noise.spectrum, noise.correlation).louder(noise.sigma)
    return replace(noise, turning=measure_turning(samples, grain))


def _with_unevenness(noise: ChannelNoise, samples: Sequence[Floats]) -> ChannelNoise:
    if not noise.sigma or noise.impulses.share >= _FEW_IMPULSES:
        return noise
    stable = [stabilizer(noise).apply(frames[:2].copy()) for frames in samples]
    return replace(noise, unevenness=measure_unevenness(stable, grain_of(noise.spectrum, noise.correlation)))


def _find_impulses(samples: Sequence[Floats], scan: bool, repair: Repair) -> Impulses:
    if repair == "none":
        return Impulses()
    filled = [fill(frames[:2].copy(), ~np.isfinite(frames[:2])) for frames in samples[::2]]
    found = measure_impulses(filled, insist=repair == "impulses")
    if repair == "impulses" or not scan:
        return found
    if found.random < _RAREST_IN_A_SCAN[1]:
        found = replace(found, random=0.0)
    return Impulses() if found.share < _RAREST_IN_A_SCAN[0] else found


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
    spectrum = measure_spectrum(patches.stabilized(noise)) if noise.sigma else None
    if spectrum is None:
        return noise
    whole = float(np.sqrt(spectrum.mean() / spectrum[band].mean()))
    return replace(noise.louder(whole), spectrum=as_spectrum(spectrum / spectrum.mean()))


def _opponents(patches: Sequence[Patches], noises: Sequence[ChannelNoise]) -> list[Spectrum]:
    """Demosaicing and codecs tie the noise of the channels together, and colour each opponent apart."""
    kept = np.all([telling(own) for own in patches], axis=0)
    valid = np.all([own.valid[kept] for own in patches], axis=0)
    if not kept.any() or valid.mean() < 0.8:
        return []
    spectra = []
    for opponent in decorrelated(
        [own.take(kept).stabilized(n) for own, n in zip(patches, noises, strict=True)]
    ):
        noise = _measure(opponent, (-np.inf, np.inf))
        spectra.append(as_spectrum(noise.sigma**2 * np.array(noise.spectrum)))
    return spectra


def _from_neighbours(samples: Sequence[Floats]) -> float:
    """For frames smaller than a patch: differences along every axis that has any."""
    details = []
    for sample in samples:
        frames = sample[:2]
        for axis in np.flatnonzero(np.array(frames.shape) > 1):
            frames = np.diff(frames, axis=axis) * np.float32(0.5**0.5)
        details.append(frames.ravel() if frames.size > 1 else np.zeros(1, np.float32))
    return float(np.median(np.abs(np.concatenate(details))) / 0.6745)
