"""One slice's sinogram: its noise, its filtered back-projection, and moving an estimate towards it."""

import numpy as np
from scipy import fft

from clearstack.tasks.kernels.jit import Doubles, Floats
from clearstack.tasks.tomography.radon import Radon

_WIDEST_SHARE = 3  # times the usual step: a wider gap between angles is a wedge that was not scanned


def noise_level(sinogram: Floats) -> float:
    """From the median of the finest wavelet coefficients, where they are not blank."""
    finest = np.abs(np.diff(np.diff(sinogram, 2, axis=0), 2, axis=1)) / 6
    finest = finest[finest > 0]
    return float(np.median(finest) / 0.6745) if finest.size else 0.0


def steadier_along(sinograms: Floats, axis: int) -> bool:
    """Whether the angles clearly run along the `axis` 0 or 2, and not 1.

    Each projection of a slice sees all of it, so all have one sum.
    """
    sums = sinograms.sum(2, dtype=np.float64)
    own = sums.std(1).mean()
    other = (sinograms.sum(1, dtype=np.float64).std(1) if axis else sums.std(0)).mean()
    return bool(sinograms.shape[axis] > 2 and own > 0.2 * np.abs(sums).mean() and other < 0.1 * own)


class Projections:
    """The sinogram (angle, column) of one slice, with the transform that made it."""

    def __init__(self, radon: Radon, values: Floats) -> None:
        self.radon, self.values = radon, values
        self._length = fft.next_fast_len(2 * radon.side, real=True)
        self._dual, self._back = np.zeros_like(values), np.zeros((1, radon.side, radon.side), np.float32)
        self._power = _power(radon, np.fft.rfftfreq(self._length))

    def _filtered(self, sinogram: Floats, response: Doubles) -> Floats:
        waves = fft.rfft(sinogram, self._length) * response.astype(np.float32)
        return np.asarray(fft.irfft(waves, self._length)[:, : self.radon.side])

    def back_projected(self) -> Floats:
        """The filtered back-projection (1, y, x), with the ramp of Ramachandran and Lakshminarayanan."""
        lags = np.abs(np.fft.fftfreq(self._length, 1 / self._length).round())
        ramp = np.fft.rfft(np.where(lags == 0, 0.25, -(lags % 2) / (np.pi * lags.clip(1)) ** 2)).real
        filtered = self._filtered(self.values, ramp) * _shares(self.radon.angles)[:, None]
        return self.radon.adjoint(filtered)[None]

    def fit(self, estimate: Floats, gamma: float) -> Floats:
        """One more step to the y of least |values - R y|^2 + gamma |y - estimate|^2."""
        misfit = self.values - self.radon.forward((estimate + self._back)[0]) - np.float32(gamma) * self._dual
        self._dual += self._filtered(misfit, 1 / (self._power + gamma))
        self._back = self.radon.adjoint(self._dual)[None]
        return estimate + self._back


def _shares(angles: Doubles) -> Floats:
    """The part of a half turn that each projection stands for. Those from one direction share theirs."""
    directions, which, counts = np.unique(
        angles.round(9) % np.pi // 1e-6, return_inverse=True, return_counts=True
    )
    gaps = np.diff(directions * 1e-6, append=directions[0] * 1e-6 + np.pi)
    gaps = np.where(gaps > _WIDEST_SHARE * np.quantile(gaps, 0.95), np.median(gaps), gaps)
    return np.asarray(((gaps + np.roll(gaps, 1)) / 2 / counts)[which], np.float32)


def _power(radon: Radon, frequencies: Floats) -> Doubles:
    """A bound on R R' at each frequency: the longest ray, times the most projections that look alike."""
    directions = np.sort(radon.angles % np.pi)
    around = np.concatenate([directions, directions + np.pi])
    widths = np.minimum(1.3 / (frequencies * radon.side + 1e-9), np.pi)
    crowds = [
        np.max(np.searchsorted(around, directions + width) - np.arange(len(directions))) for width in widths
    ]
    return 1.5 * radon.side * np.array(crowds, np.float64)
