"""Between a picture and its spectrum along lines through the origin: a nonuniform FFT, and its adjoint.

The spectrum is read off an oversampled grid under a compact bump. A real picture needs only half of it.
"""

import math

import numpy as np
from scipy import fft

from clearstack.tasks.kernels.jit import Doubles, Flags, Floats, Waves, inline, kernel
from clearstack.tasks.kernels.vector import (
    LANES,
    broadcast,
    exchange,
    first,
    fma,
    load,
    ramp,
    splat,
    store,
    where_less,
)

_OVERSAMPLING = 1.5
_TAPS, _PHASES = 6, 2048
_SHARPNESS = 0.97 * np.pi * _TAPS * (1 - 0.5 / _OVERSAMPLING)
_RING = 64  # samples of each line at a time, so that the next line finds their cells in the cache
_LEAP = 9
_MARGIN = LANES - _TAPS // 2  # columns on each side of the half grid: a row of taps is read as two vectors


def _bump(offsets: Doubles) -> Doubles:
    """The exponential of a semicircle."""
    inside = 1 - (2 * offsets / _TAPS) ** 2
    return np.asarray(np.exp(_SHARPNESS * (np.sqrt(inside.clip(0)) - 1)) * (inside >= 0))


# For each fraction of a cell. Each tap stands twice, for a real and an imaginary part.
_WEIGHTS = _bump(np.arange(LANES) - _TAPS // 2 + 1 - np.arange(_PHASES + 1)[:, None] / _PHASES)
_PAIRED = (_WEIGHTS * (np.arange(LANES) < _TAPS)).repeat(2, 1).astype(np.float32)


def disc_of(side: int) -> Flags:
    squares = (np.arange(side) - side // 2) ** 2
    return np.asarray(squares <= (side / 2) ** 2 - squares[:, None])


class Gridding:
    """For square pictures, with the origin at the pixel `side // 2`. Only the disc around it is seen.

    `steps` is (line, 2): from one sample of a line to the next, down and across, in cycles a pixel.
    """

    def __init__(self, side: int, steps: Doubles, samples: int) -> None:
        self._half = fft.next_fast_len(max(math.ceil(side * _OVERSAMPLING / 2), 2 * _MARGIN + 1), real=True)
        self._size = 2 * self._half
        self._steps, self._samples = steps * self._size, samples
        places, fine = np.arange(side) - side // 2, np.linspace(-_TAPS / 2, _TAPS / 2, 16 * _TAPS + 1)
        droop = np.cos(2 * np.pi * np.outer(places, fine) / self._size) @ _bump(fine) / 16
        self._gains: Floats = np.outer(*[(1 / droop).astype(np.float32)] * 2) * disc_of(side)
        self._before, self._after = side // 2, side - side // 2

    def spectra(self, picture: Floats) -> Waves:
        """Returns (line, sample)."""
        before, after, half = self._before, self._after, self._half
        rows, weighed = np.zeros((len(picture), self._size), np.float32), picture * self._gains
        rows[:, :after], rows[:, self._size - before :] = weighed[:, before:], weighed[:, :before]
        across, grid = fft.rfft(rows), self._grid()
        for place, part in (np.s_[:after], across[before:]), (np.s_[self._size - before :], across[:before]):
            grid[place, _MARGIN:-_MARGIN] = part
            grid[place, :_MARGIN] = part[:, _MARGIN:0:-1].conj()
            grid[place, -_MARGIN:] = part[:, half - 1 : half - 1 - _MARGIN : -1].conj()
        waves = np.empty((len(self._steps), self._samples), np.complex64)
        grid = fft.fft(grid, axis=0, overwrite_x=True)
        _gather(grid.view(np.float32), self._steps, _PAIRED, waves)
        return waves

    def picture(self, waves: Waves) -> Floats:
        """The adjoint of `spectra`."""
        before, after, half, grid = self._before, self._after, self._half, self._grid()
        _scatter(grid.view(np.float32), self._steps, _PAIRED, waves)
        grid = fft.ifft(grid, axis=0, norm="forward", overwrite_x=True)
        picture = np.empty_like(self._gains)
        for place, part in (np.s_[before:], grid[:after]), (np.s_[:before], grid[self._size - before :]):
            across = part[:, _MARGIN:-_MARGIN]
            across[:, _MARGIN:0:-1] += part[:, :_MARGIN].conj()
            across[:, half - 1 : half - 1 - _MARGIN : -1] += part[:, -_MARGIN:].conj()
            across[:, ::half] *= 2  # the inverse counts every other column twice, for its mirror image
            rows = fft.irfft(across, norm="forward")
            picture[place, before:], picture[place, :before] = rows[:, :after], rows[:, self._size - before :]
        picture *= self._gains
        picture *= np.float32(0.5)
        return picture

    def _grid(self) -> Waves:
        return np.zeros((self._size, self._half + 1 + 2 * _MARGIN), np.complex64)


@inline
def _wrapped(row: int, size: int) -> int:
    return row - size * (row >= size)


@inline
def _locate(steps: Doubles, line: int, sample: int, size: int) -> tuple[int, int, int, int, float]:
    """A sample's first row and float, its taps down and across, and -1 if its mirror image stands for it."""
    y, x = sample * steps[line, 0], sample * steps[line, 1]
    x += size if x < -size / 2 else -size if x > size / 2 else 0
    sign = -1.0 if x < 0 else 1.0
    y, x = y * sign + 2 * size, x * sign
    row, column = int(y), int(x)
    down, across = int((y - row) * _PHASES + 0.5), int((x - column) * _PHASES + 0.5)
    top = _wrapped(row - _TAPS // 2 + 1 - size, size)
    return top, 2 * (column + _MARGIN - _TAPS // 2 + 1), 2 * LANES * down, 2 * LANES * across, sign


@kernel
def _gather(grid: Floats, steps: Doubles, taps: Floats, waves: Waves) -> None:
    (size, stride), samples = grid.shape, waves.shape[1]
    for ring in range(0, samples, _RING):
        for line in range(len(steps)):
            for sample in range(ring, min(ring + _RING, samples)):
                top, left, down, across, sign = _locate(steps, line, sample, size)
                near, far = splat(0), splat(0)
                for i in range(_TAPS):
                    at, tap = _wrapped(top + i, size) * stride + left, broadcast(taps, down + 2 * i)
                    near, far = fma(load(grid, at), tap, near), fma(load(grid, at + LANES), tap, far)
                sums = fma(near, load(taps, across), far * load(taps, across + LANES))
                sums = sums + exchange(sums, 4)
                sums = sums + exchange(sums, 2)
                waves[line, sample] = complex(first(sums), sign * first(exchange(sums, 1)))


@kernel
def _scatter(grid: Floats, steps: Doubles, taps: Floats, waves: Waves) -> None:
    (size, stride), samples = grid.shape, waves.shape[1]
    for ring in range(0, samples, _RING):
        for line in range(len(steps)):
            for turn in range(_RING):
                # A load would have to wait for the store of the sample next to it, so they go by leaps.
                sample = ring + turn * _LEAP % _RING
                if sample >= samples:
                    continue
                top, left, down, across, sign = _locate(steps, line, sample, size)
                wave = waves[line, sample]
                pairs = where_less(ramp(), exchange(ramp(), 1), splat(wave.real), splat(sign * wave.imag))
                near, far = pairs * load(taps, across), pairs * load(taps, across + LANES)
                for i in range(_TAPS):
                    at, tap = _wrapped(top + i, size) * stride + left, broadcast(taps, down + 2 * i)
                    store(grid, at, fma(near, tap, load(grid, at)))
                    store(grid, at + LANES, fma(far, tap, load(grid, at + LANES)))
