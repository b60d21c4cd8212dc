"""The variance-stabilizing transform of a noise curve, and its unbiased inverse.

The transform is the integral of 1 / sigma, after which the noise has a variance of 1 at any intensity.
A filter then estimates the mean of the transformed noisy value, so the inverse is that of this mean as
a function of the true value, and not that of the transform. It also undoes what clipping does to a mean.
"""

import math
from typing import NamedTuple

import numpy as np

from clearstack.tasks.kernels.jit import Doubles, Floats, kernel
from clearstack.tasks.noise.model import FLAT, ChannelNoise

_ENTRIES = 2048
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(41)
_REACH = 5  # standard deviations, beyond which a bound has no effect


class Table(NamedTuple):
    """A rising function: linear between evenly spaced values, and straight on beyond them."""

    start: float
    step: float
    values: Floats

    def apply(self, plane: Floats) -> Floats:
        """Map the values of a contiguous array, in place."""
        if len(self.values) == 2 and self.start == self.values[0] == 0:
            plane *= np.float32(self.values[1] / self.step)
        else:
            _look_up(plane.reshape(-1), np.float32(self.start), np.float32(1 / self.step), self.values)
        return plane

    def at(self, *values: float) -> list[float]:
        return list(map(float, self.apply(np.array(values, np.float32))))


def stabilizer(noise: ChannelNoise) -> Table:
    """The function from the data's values to values whose noise has a variance of 1."""
    if not noise.intensities:
        return Table(0.0, noise.sigma, np.array([0, 1], np.float32))
    grid, step = np.linspace(noise.intensities[0], noise.intensities[-1], _ENTRIES, retstep=True)
    variances = np.square(noise.sigma_at(grid))
    # Anscombe's 3/8, which keeps the slope finite where a count falls to zero.
    gain = (variances[-1] - variances[0]) / (grid[-1] - grid[0])
    slopes = (variances + 3 / 8 * gain**2) ** -0.5
    values = np.concatenate([[0], np.cumsum(slopes[1:] + slopes[:-1]) * step / 2])
    return Table(float(grid[0]), float(step), values.astype(np.float32))


def unbiased_inverse(noise: ChannelNoise) -> Table:
    """The function from a denoised, stabilized value back to the data's values."""
    if not noise.intensities:
        return Table(0.0, 1.0, np.array([0, noise.sigma], np.float32))
    margin = _REACH * noise.sigma_at([noise.intensities[0], noise.intensities[-1]])
    truths = np.linspace(noise.intensities[0] - margin[0], noise.intensities[-1] + margin[1], _ENTRIES)
    draws = (truths[:, None] + noise.sigma_at(truths)[:, None] * _NODES).astype(np.float32)
    return _inverted(truths, stabilizer(noise).apply(draws) @ _WEIGHTS / _WEIGHTS.sum())


def declip(plane: Floats, noise: ChannelNoise) -> Floats:
    """From the mean of clipped noisy values to the true one, in place. It stays within the bounds.

    Coloured noise has been through a camera or a codec, and was no Gaussian when it was clipped.
    """
    low, high = noise.bounds if noise.spectrum == FLAT else (-math.inf, math.inf)
    for bound, side in ((low, 1), (high, -1)):
        if math.isfinite(bound):
            sigma = float(noise.sigma_at(bound))
            depths = np.linspace(-1, _REACH, 241)
            means = [
                z * (1 + math.erf(z / 2**0.5)) / 2 + math.exp(-z * z / 2) / math.tau**0.5 for z in depths
            ]
            table = _inverted(*(bound + side * sigma * np.array(one)[::side] for one in (depths, means)))
            # Far from the bound, the rounding of the table's slope would outgrow the noise.
            near = side * (plane - bound) < _REACH * sigma
            plane[near] = table.apply(plane[near])
    return plane if (low, high) == (-math.inf, math.inf) else plane.clip(low, high, out=plane)


def _inverted(causes: Doubles, effects: Doubles) -> Table:
    effects = np.maximum.accumulate(effects)
    grid, step = np.linspace(effects[0], effects[-1], len(effects), retstep=True)
    return Table(float(grid[0]), float(step), np.interp(grid, effects, causes).astype(np.float32))


@kernel
def _look_up(plane: Floats, start: np.float32, density: np.float32, values: Floats) -> None:
    last = np.float32(len(values) - 2)
    for at in range(len(plane)):
        place = (plane[at] - start) * density
        entry = np.uint32(min(place, last) if place > 0 else np.float32(0))
        plane[at] = values[entry] + (place - np.float32(entry)) * (values[entry + 1] - values[entry])
