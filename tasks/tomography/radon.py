"""The Radon transform and its exact adjoint, by the Fourier slice theorem.

A projection is a line through the slice's spectrum. That takes n^2 log n steps, where tracing rays takes n^3.
"""

import numpy as np
from scipy import fft

from clearstack.tasks.kernels.jit import Doubles, Floats
from clearstack.tasks.tomography.gridding import Gridding

_BAND = 0.75  # cycles a pixel: beyond a half, what the detector's columns alias


class Radon:
    """From a slice (y, x) to a sinogram (angle, column), with as many columns as the slice has.

    The axis is at the pixel `side // 2`, and at the column `centre`. Only the disc around it is seen.
    The slice is linear between its pixels.
    At 0 the rays run down the slice, and the angles, in radians, turn counter-clockwise.
    """

    def __init__(self, side: int, angles: Doubles, centre: float) -> None:
        self.side, self.angles, self.centre = side, angles, centre
        self._length = fft.next_fast_len(side + int(abs(centre - side // 2)) + 8, real=True)
        directions = np.stack([-np.sin(angles), np.cos(angles)], 1)
        frequencies = np.arange(int(_BAND * self._length)) / self._length
        self._gridding = Gridding(side, directions / self._length, len(frequencies))
        down, across = (np.sinc(np.outer(one, frequencies).astype(np.float32)) for one in directions.T)
        shift = np.exp(-2j * np.pi * frequencies * centre).astype(np.complex64)
        shift[1:] *= 2  # for the negative frequencies
        self._response = (down * across) ** 2 * shift

    def forward(self, picture: Floats) -> Floats:
        waves = self._gridding.spectra(picture)
        waves *= self._response
        return np.asarray(fft.ifft(waves, self._length).real[:, : self.side])

    def adjoint(self, sinogram: Floats) -> Floats:
        waves = fft.fft(sinogram, self._length, norm="forward")[:, : self._response.shape[1]]
        return self._gridding.picture(waves * self._response.conj())
