"""What is known of one channel's noise. Values are in the units of the data that it was measured on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Spectrum = tuple[tuple[float, ...], ...]
FLAT: Spectrum = ((1.0,) * 8,) * 8


@dataclass(frozen=True)
class Impulses:
    """The shares of the pixels that were replaced by `low`, by `high`, and by any value between."""

    pepper: float = 0.0
    salt: float = 0.0
    random: float = 0.0
    low: float = 0.0
    high: float = 0.0

    @property
    def share(self) -> float:
        return self.pepper + self.salt + self.random


@dataclass(frozen=True)
class ChannelNoise:
    """The noise of one channel in one shot: its level against intensity, its spectrum, and its faults."""

    sigma: float  # the standard deviation at a typical intensity
    intensities: tuple[float, ...] = ()  # the knots of the curve, rising; none if the level is even
    sigmas: tuple[float, ...] = ()
    spectrum: Spectrum = FLAT  # the variance in each frequency of an 8x8 DCT, with a mean of 1
    impulses: Impulses = Impulses()
    clipped_below: float | None = None  # where the noise is cut off, if it is
    clipped_above: float | None = None
    unevenness: float = 0.0  # the relative spread of the level over the picture, at one intensity
    correlation: float = 0.0  # between neighbouring slices of a volume
    lasting: float = 0.0  # the share of the variance that the next frame repeats, along the motion
    pulse: float = 0.0  # the relative spread of the level from frame to frame
    turning: float = 0.0  # the spread over the picture of log(level across / level down)
    coarse: float = 0.0  # the share of the variance in the means of 8x8 blocks, if that needs a coarse scale
    skew: float = 0.0  # the third standardized moment, where light comes in few photons

    def sigma_at(self, intensity: ArrayLike) -> NDArray[np.float64]:
        """The variance is linear between the knots, and level beyond them."""
        knots, sigmas = self.intensities or (0.0,), self.sigmas or (self.sigma,)
        return np.asarray(np.sqrt(np.interp(np.asarray(intensity, np.float64), knots, np.square(sigmas))))

    def louder(self, factor: float) -> "ChannelNoise":
        return replace(self, sigma=self.sigma * factor, sigmas=tuple(sigma * factor for sigma in self.sigmas))

    def mapped(self, gain: float, offset: float) -> "ChannelNoise":
        """The noise of gain * data + offset."""

        def moved(value: float | None) -> float | None:
            return None if value is None else gain * value + offset

        impulses = self.impulses
        if impulses.share:
            impulses = replace(impulses, low=gain * impulses.low + offset, high=gain * impulses.high + offset)
        return replace(
            self.louder(gain),
            intensities=tuple(gain * value + offset for value in self.intensities),
            impulses=impulses,
            clipped_below=moved(self.clipped_below),
            clipped_above=moved(self.clipped_above),
        )

    @property
    def sparse(self) -> bool:
        """Whether a typical pixel gets one photon or less, so that dark areas are constant by chance."""
        return self.skew >= 1

    @property
    def bounds(self) -> tuple[float, float]:
        below, above = self.clipped_below, self.clipped_above
        return -math.inf if below is None else below, math.inf if above is None else above


class Measured(NamedTuple):
    """The noise of channels that are filtered together."""

    channels: list[ChannelNoise]
    opponents: list[Spectrum]  # for RGB: the variances in the decorrelated channels, once stabilized

    def with_impulses(self, impulses: Sequence[Impulses]) -> "Measured":
        pairs = zip(self.channels, impulses, strict=True)
        return self._replace(channels=[replace(noise, impulses=found) for noise, found in pairs])


def noise_of(variances: ArrayLike) -> ChannelNoise:
    """Even noise with these 8x8 variances."""
    mean = float(np.mean(np.asarray(variances)))
    if not mean:
        return ChannelNoise(0.0)
    return ChannelNoise(mean**0.5, spectrum=as_spectrum(np.divide(variances, mean)))


def as_spectrum(variances: ArrayLike) -> Spectrum:
    return tuple(map(tuple, np.reshape(variances, (8, 8)).tolist()))
