"""Blur and decimation as an operator.

Pictures are not periodic, and the Fourier transform is. So it works on a grid with a margin around them.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from clearstack.tasks.kernels.jit import Floats, Waves
from clearstack.tasks.patches.distances import PATCH
from clearstack.tasks.patches.matching import SMALLEST_FRAME


class Blur:
    """Convolves with a `psf` (z, y, x), centred at half its shape, and keeps one pixel in `factor` each way.

    It maps blocks of `shape` to blocks of `coarse`. A block is one frame, unless the PSF has depth.
    """

    def __init__(self, psf: Floats, factor: int, observed: Sequence[int]) -> None:
        self.factor, factors = factor, (1, factor, factor)
        depth = len(psf)
        sides = observed[0] if depth > 1 else 1, *observed[1:]
        margins = (
            depth - 1,
            *(-(-(side + PATCH) // factor) for side in psf.shape[1:]),
        )  # patches need room too
        self.coarse = tuple(
            fft.next_fast_len(max(side + margin, least), real=True)
            for side, margin, least in zip(sides, margins, (1, SMALLEST_FRAME, SMALLEST_FRAME), strict=True)
        )
        self.shape = tuple(side * step for side, step in zip(self.coarse, factors, strict=True))
        before = depth // 2, *(-(-(side // 2) // factor) for side in psf.shape[1:])
        self.padding = [(b, c - side - b) for b, c, side in zip(before, self.coarse, sides, strict=True)]
        self._axes = (0, 1, 2) if depth > 1 else (1, 2)
        spread = np.zeros(self.shape, np.float32)
        spread[tuple(map(slice, psf.shape))] = psf
        centre = [-(side // 2) - (step - 1) // 2 for side, step in zip(psf.shape, factors, strict=True)]
        self.transfer = self.transform(np.roll(spread, centre, (0, 1, 2)))
        echo = self.invert(self.transfer * self.transfer.conj())[:, ::factor, ::factor]
        self.power: Floats = np.maximum(self.transform(echo).real, 0)  # of A A', which is a convolution

    def transform(self, block: Floats) -> Waves:
        return np.asarray(fft.rfftn(block, axes=self._axes))

    def invert(self, waves: Waves) -> Floats:
        shape = self.shape if waves.shape[1] == self.shape[1] else self.coarse
        return np.asarray(
            fft.irfftn(waves, [shape[axis] for axis in self._axes], self._axes, overwrite_x=True)
        )

    def filtered(self, block: Floats, response: Floats | Waves) -> Floats:
        return self.invert(self.transform(block) * response)

    def forward(self, block: Floats) -> Floats:
        return self.filtered(block, self.transfer)[:, :: self.factor, :: self.factor]

    def adjoint(self, coarse: Floats) -> Floats:
        block = np.zeros(self.shape, np.float32)
        block[:, :: self.factor, :: self.factor] = coarse
        return self.filtered(block, self.transfer.conj())
