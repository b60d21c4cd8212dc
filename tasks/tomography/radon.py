"""The Radon transform and its exact adjoint, by the Fourier slice theorem.

A projection is a line through the slice's spectrum, which is read off an oversampled FFT under a compact
bump. That takes n^2 log n steps, where tracing rays takes n^3.
"""

import numpy as np
from scipy import fft

from clearstack.tasks.kernels.jit import Doubles, Floats, Waves, kernel

_OVERSAMPLING = 1.5
_BAND = 0.75  # cycles a pixel: beyond a half, what the detector's columns alias
_TAPS, _PHASES = 6, 2048
_SHARPNESS = 0.97 * np.pi * _TAPS * (1 - 0.5 / _OVERSAMPLING)


def _bump(offsets: Doubles) -> Doubles:
    """The exponential of a semicircle."""
    return np.asarray(np.exp(_SHARPNESS * (np.sqrt(np.maximum(1 - (2 * offsets / _TAPS) ** 2, 0)) - 1)))


class Radon:
    """From a slice (y, x) to a sinogram (angle, column), with as many columns as the slice has.

    The axis is at the pixel `side // 2`, and at the column `centre`. Only the disc around it is seen.
    The slice is linear between its pixels.
    At 0 the rays run down the slice, and the angles, in radians, turn counter-clockwise.
    """

    def __init__(self, side: int, angles: Doubles, centre: float) -> None:
        self.side, self.angles = side, angles
        self._grid = fft.next_fast_len(max(int(side * _OVERSAMPLING), _TAPS))
        self._length = fft.next_fast_len(side + int(abs(centre - side // 2)) + 8, real=True)
        directions = np.stack([-np.sin(angles), np.cos(angles)], 1)
        frequencies = np.arange(int(_BAND * self._length)) / self._length
        footprints = np.prod(np.sinc(directions[..., None] * frequencies) ** 2, axis=1)
        self._response = (footprints * np.exp(-2j * np.pi * frequencies * centre)).astype(np.complex64)
        self._response[:, 1:] *= 2  # for the negative frequencies
        self._lines = directions * self._grid / self._length
        self._taps = _bump(np.arange(_TAPS) - _TAPS // 2 + 1 - np.arange(_PHASES + 1)[:, None] / _PHASES)
        self._taps = self._taps.astype(np.float32)
        places, fine = np.arange(side) - side // 2, np.linspace(-_TAPS / 2, _TAPS / 2, 16 * _TAPS + 1)
        droop = np.cos(2 * np.pi * np.outer(places, fine) / self._grid) @ _bump(fine) / 16
        self.disc = np.add.outer(places**2, places**2) <= (side / 2) ** 2
        self._gains = (self.disc / np.outer(droop, droop)).astype(np.float32)
        self._inside = np.ix_(places % self._grid, places % self._grid)

    def forward(self, picture: Floats) -> Floats:
        grid = np.zeros((self._grid, self._grid), np.float32)
        grid[self._inside] = picture * self._gains
        waves = np.empty_like(self._response)
        _pass(fft.fft2(grid), self._lines, self._taps, waves, False)
        return np.asarray(fft.ifft(waves * self._response, self._length).real[:, : self.side])

    def adjoint(self, sinogram: Floats) -> Floats:
        waves = fft.fft(sinogram, self._length, norm="forward")[:, : self._response.shape[1]]
        waves = waves * self._response.conj()
        grid = np.zeros((self._grid, self._grid), np.complex64)
        _pass(grid, self._lines, self._taps, waves, True)
        return np.asarray(fft.ifft2(grid, norm="forward", overwrite_x=True).real[self._inside] * self._gains)


@kernel
def _pass(grid: Waves, lines: Doubles, taps: Floats, waves: Waves, back: bool) -> None:
    """Read the `waves` along each line off the grid, or add them `back` to it."""
    size = len(grid)
    for line in range(len(lines)):
        for step in range(waves.shape[1]):
            y, x = step * lines[line, 0] + size, step * lines[line, 1] + size
            down, across = round((y - int(y)) * _PHASES), round((x - int(x)) * _PHASES)
            top, left = (int(y) - _TAPS // 2 + 1) % size, (int(x) - _TAPS // 2 + 1) % size
            given, real, imaginary = waves[line, step], np.float32(0), np.float32(0)
            for i in range(_TAPS):
                row = np.uintp(top + i - size * (top + i >= size))
                for j in range(_TAPS):
                    column = np.uintp(left + j - size * (left + j >= size))
                    tap = taps[down, i] * taps[across, j]
                    if back:
                        grid[row, column] += complex(given.real * tap, given.imag * tap)
                    else:
                        real += grid[row, column].real * tap
                        imaginary += grid[row, column].imag * tap
            if not back:
                waves[line, step] = complex(real, imaginary)
