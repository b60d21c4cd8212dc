"""All that can be told of the noise from a few samples: impulses first, then the curve, then the spectrum."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from clearstack.tasks.colour import decorrelate
from clearstack.tasks.completion.holes import fill
from clearstack.tasks.completion.median import adaptive_median
from clearstack.tasks.distances import PATCH
from clearstack.tasks.grain import AREA, grain_of
from clearstack.tasks.jit import Flags, Floats
from clearstack.tasks.noise.curve import measure_curve, measured_band
from clearstack.tasks.noise.impulses import measure_impulses, suspects
from clearstack.tasks.noise.lasting import Lasting, measure_lasting
from clearstack.tasks.noise.levels import measure_unevenness
from clearstack.tasks.noise.model import FLAT, ChannelNoise, Impulses, Spectrum, as_spectrum
from clearstack.tasks.noise.patches import BAND, Patches, collect, telling, unpadded
from clearstack.tasks.noise.photos import chroma_variances, luma_variances
from clearstack.tasks.noise.slices import measure_correlation
from clearstack.tasks.noise.spectrum import coarse_share, measure_spectrum, of_flattest
from clearstack.tasks.noise.stabilization import stabilizer
from clearstack.tasks.noise.turning import measure_turning

_FEW_IMPULSES = 0.01
_RAREST_IN_A_SCAN = (0.003, 0.02)  # of all impulses, and of random ones; fewer may be vessels or calcium
_PILE = 2.5
_LASTS = 1.2  # the least growth with the lag that counts
_MOST_OVER_MEDIAN = 1.5
_TIED = 2.5  # the luma's variance against the chroma's, which are equal where the channels are independent
_FEWEST_IN_A_PHOTO = 200

Doubles = NDArray[np.float64]
Repair = Literal["auto", "none", "impulses"]


class Measured(NamedTuple):
    channels: list[ChannelNoise]
    opponents: list[Spectrum]  # for RGB: the variances in the decorrelated channels, once stabilized


def estimate(
    samples: Sequence[Sequence[Floats]],
    *,
    rgb: bool = False,
    scan: bool = False,
    even: bool = False,
    repair: Repair = "auto",
) -> Measured:
    """A sample holds the same frames (t, y, x) of several planes of one size. NaN is missing.

    They are one frame, or that and those `lasting.LAGS` away from it; in a `scan`, up to three slices.
    """
    channels = list(zip(*samples, strict=True))
    impulses = [_find_impulses(channel, scan, repair) for channel in channels]
    usable = [list(map(_usable, planes, impulses)) for planes in samples]
    guessed = [[frames for frames, _ in planes] for planes in usable]
    valid = [[flags for _, flags in planes] for planes in usable]
    if min(channels[0][0].shape[1:]) < PATCH:
        return Measured([ChannelNoise(_from_neighbours(own)) for own in zip(*guessed, strict=True)], [])
    patches = collect(guessed, valid)
    noises = [
        _measure(own.take(telling(own)), _clipping(channel))
        for own, channel in zip(patches, channels, strict=True)
    ]
    if scan:
        measured = Measured(list(map(_of_scan, noises, channels)), [])
    elif patches[0].paired:
        measured = _of_video(noises, patches, guessed, valid, rgb=rgb)
    else:
        measured = _of_photo(patches) or Measured(noises, []) if rgb else Measured(noises, [])
    noises = [replace(noise, impulses=found) for noise, found in zip(measured.channels, impulses, strict=True)]
    if measured.opponents:
        return Measured(noises, measured.opponents)
    if not even:
        noises = [_with_unevenness(noise, own) for noise, own in zip(noises, zip(*guessed, strict=True), strict=True)]
    return Measured(noises, _opponents(patches, noises) if rgb and all(n.sigma for n in noises) else [])


def given(sigma: float, samples: Sequence[Floats], *, scan: bool = False, repair: Repair = "auto") -> ChannelNoise:
    """White noise of a known level, with the impulses and the clipping that one channel's samples show."""
    low, high = (None, None) if scan else (at if np.isfinite(at) else None for at in _clipping(samples))
    impulses = _find_impulses(samples, scan, repair)
    return ChannelNoise(sigma, impulses=impulses, clipped_below=low, clipped_above=high)


def _of_scan(noise: ChannelNoise, samples: Sequence[Floats]) -> ChannelNoise:
    """Values must stay as measured, so clipping is not undone. Differences of slices miss what they share."""
    correlation = measure_correlation(samples)
    noise = noise.louder((1 - correlation) ** -0.5)
    noise = replace(noise, clipped_below=None, clipped_above=None, correlation=correlation)
    if not noise.sigma:
        return noise
    turning = measure_turning(samples, grain_of(noise.spectrum, correlation).louder(noise.sigma))
    return replace(noise, turning=turning, coarse=coarse_share(noise.spectrum))


def _of_video(
    noises: list[ChannelNoise],
    near: list[Patches],
    guessed: Sequence[Sequence[Floats]],
    valid: Sequence[Sequence[Flags]],
    *,
    rgb: bool,
) -> Measured:
    """`noises` are what neighbouring frames show, which is all of it unless the noise lasts."""
    lags = range(2, min(len(planes[0]) for planes in guessed))
    extent = float(np.ptp(near[0].values))
    if noises[0].sigma and noises[0].spectrum == FLAT:  # a glance is enough to clear most white noise
        some = [[planes[:1] for planes in part[::3]] for part in (guessed, valid)]
        found = measure_lasting([collect(*some, later)[0] for later in range(1, min(lags.stop, 3))], extent)
        if not found or not (found.smoothed or found.growth > _LASTS):
            return Measured(noises, [])
    pairs = list(zip(near, *(collect(guessed, valid, later) for later in lags), strict=True))
    lasting = [measure_lasting(own, extent) for own in pairs]
    if rgb and lasting[1] and lasting[1].smoothed and lasting[1].belief:
        mixed = [measure_lasting(own, extent) for own in zip(*map(_decorrelated, zip(*pairs, strict=True)), strict=True)]
        variances = [own.variances if own else np.zeros(AREA) for own in mixed]
        if mixed[0] and _are_tied(variances):
            tied = _tied(variances)
            seen = replace(noises[1], sigma=float(np.sqrt(np.mean([noise.sigma**2 for noise in noises]))))
            noise = _with_lasting(seen, mixed[0]._replace(variances=np.mean(variances, 0), smoothed=True, belief=lasting[1].belief))
            return tied._replace(channels=[noise] * 3)
    return Measured(list(map(_with_lasting, noises, lasting)), [])


def _with_lasting(noise: ChannelNoise, found: Lasting | None) -> ChannelNoise:
    """Between what neighbouring frames show and what all lags do, as far as the latter is believed."""
    if not found:
        return noise
    if found.belief < 1 and noise.sigma:  # then neighbouring frames are suspect too
        noise = noise.louder(min((_MOST_OVER_MEDIAN * found.median) ** 0.5 / noise.sigma, 1))
    if not found.belief:
        return noise if noise.sigma else ChannelNoise(0.0)
    growth, whole = found.growth**found.belief, _of_variances(found.variances)
    if not found.smoothed and noise.sigma:
        gain = min(growth**0.5, max(whole.sigma / noise.sigma, 1))
        return replace(noise.louder(gain), lasting=1 - gain**-2) if growth > _LASTS else noise
    sigma = found.belief * whole.sigma + (1 - found.belief) * noise.sigma
    return replace(whole, sigma=sigma, lasting=max(1 - 1 / growth, 0.01))


def _are_tied(opponents: Sequence[Doubles]) -> bool:
    luma, *chroma = (own[BAND >= 3].mean() for own in opponents)
    return bool(luma > _TIED * np.mean(chroma))


def _of_photo(rgb: Sequence[Patches]) -> Measured | None:
    """If a camera has tied the noise of the three channels together."""
    kept = unpadded(rgb[1]) & np.all([own.valid.all((1, 2, 3)) for own in rgb], axis=0)
    if kept.sum() < _FEWEST_IN_A_PHOTO:
        return None
    luma, *chroma = (own.take(kept).powers()[0] for own in _decorrelated(rgb))
    if not _are_tied([of_flattest(powers, 0.3) for powers in (luma, *chroma)]):
        return None
    variances = luma_variances(luma)
    opponents = [variances, *(chroma_variances(powers, variances) for powers in chroma)]
    measured = _tied(opponents)
    coarse = coarse_share(np.sum(opponents, 0))
    return measured._replace(channels=[replace(noise, coarse=coarse) for noise in measured.channels])


def _tied(opponents: Sequence[Doubles]) -> Measured:
    """One level for red, green and blue. Stabilizing each by its own would leak the picture into the chroma."""
    noise = _of_variances(np.mean(opponents, 0))
    return Measured([noise] * 3, [as_spectrum(own / noise.sigma**2) for own in opponents if noise.sigma])


def _of_variances(variances: Doubles) -> ChannelNoise:
    mean = float(variances.mean())
    return ChannelNoise(mean**0.5, spectrum=as_spectrum(variances / mean)) if mean else ChannelNoise(0.0)


def _decorrelated(rgb: Sequence[Patches]) -> list[Patches]:
    valid = np.all([own.valid for own in rgb], axis=0)
    planes = decorrelate([own.values.reshape(1, -1, PATCH) for own in rgb])
    return [Patches(plane.reshape(valid.shape), valid) for plane in planes]


def _with_unevenness(noise: ChannelNoise, samples: Sequence[Floats]) -> ChannelNoise:
    """Not where the noise lasts: there two frames differ most where the picture moves."""
    if not noise.sigma or noise.lasting or noise.impulses.share >= _FEW_IMPULSES:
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
    spectra = []
    for opponent in _decorrelated([_stabilized(own.take(kept), n) for own, n in zip(patches, noises, strict=True)]):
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
