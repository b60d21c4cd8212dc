"""One slice's sinogram: its filtered back-projection, and moving an estimate towards it."""

import numpy as np
from scipy import fft

from clearstack.tasks.kernels.jit import Doubles, Floats
from clearstack.tasks.tomography.extension import Extended
from clearstack.tasks.tomography.orbit import nearest_column, shares
from clearstack.tasks.tomography.radon import Radon


def steadier_along(sinograms: Floats, axis: int) -> bool:
    """Whether the angles clearly run along the `axis` 0 or 2, and not 1.

    Each projection of a slice sees all of it, so all have one sum.
    """
    sums = sinograms.sum(2, dtype=np.float64)
    own = sums.std(1).mean()
    other = (sinograms.sum(1, dtype=np.float64).std(1) if axis else sums.std(0)).mean()
    return bool(sinograms.shape[axis] > 2 and own > 0.2 * np.abs(sums).mean() and other < 0.1 * own)


def ramp_filtered(sinogram: Floats, reach: int | None = None) -> Floats:
    """By the ramp of Ramachandran and Lakshminarayanan. It is exact for columns up to `reach` apart."""
    length = fft.next_fast_len(max(2 * (reach or sinogram.shape[1]), sinogram.shape[1]), real=True)
    lags = np.abs(np.fft.fftfreq(length, 1 / length).round())
    ramp = np.fft.rfft(np.where(lags == 0, 0.25, -(lags % 2) / (np.pi * lags.clip(1)) ** 2)).real
    return _filtered(sinogram, length, ramp)


def _filtered(sinogram: Floats, length: int, response: Doubles) -> Floats:
    waves = fft.rfft(sinogram, length)
    waves *= response.astype(np.float32)
    return np.asarray(fft.irfft(waves, length)[:, : sinogram.shape[1]])


def back_projected(radon: Radon, sinogram: Extended) -> Floats:
    """The filtered back-projection (y, x). Columns beyond the disc still count in the filter."""
    axis = nearest_column(sinogram.centre)
    reach = max(axis, len(sinogram.votes) - axis, radon.side // 2 + 1)
    wide = sinogram.around(2 * reach)
    values, _, votes = wide._replace(values=ramp_filtered(wide.values, reach + radon.side // 2 + 1)).around(
        radon.side
    )
    values *= votes
    values *= shares(radon.angles)[:, None]
    return radon.adjoint(values)


class Projections:
    """The sinogram (angle, column) of one slice, with the transform that made it, and each ray's weight."""

    def __init__(self, radon: Radon, values: Floats, weights: Floats | float = 1.0) -> None:
        """The weights are at most 1."""
        self.radon, self.values, self._weights = radon, values, weights
        self._length = fft.next_fast_len(2 * radon.side, real=True)
        self._dual, self._back = np.zeros_like(values), np.zeros((1, radon.side, radon.side), np.float32)
        self._power = _power(radon, np.fft.rfftfreq(self._length))

    def fit(self, estimate: Floats, gamma: float) -> Floats:
        """One more step to the y of least weights |values - R y|^2 + gamma |y - estimate|^2."""
        misfit = self._weights * (self.values - self.radon.forward((estimate + self._back)[0]))
        self._dual += _filtered(
            misfit - np.float32(gamma) * self._dual, self._length, 1 / (self._power + gamma)
        )
        self._back = self.radon.adjoint(self._dual)[None]
        return estimate + self._back


def _power(radon: Radon, frequencies: Floats) -> Doubles:
    """A bound on R R' at each frequency: the longest ray, times the most projections that look alike."""
    directions = np.sort(radon.angles % np.pi)
    around = np.concatenate([directions, directions + np.pi])
    widths = np.minimum(1.3 / (frequencies * radon.side + 1e-9), np.pi)
    crowds = [
        np.max(np.searchsorted(around, directions + width) - np.arange(len(directions))) for width in widths
    ]
    return 1.5 * radon.side * np.array(crowds, np.float64)
