"""The circles around a scan's axis, on the pixels of a slice."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from clearstack.tasks.kernels.jit import Floats

BINS = 4  # of a radial profile, in each pixel: a ring may be thinner than one


class Circles(NamedTuple):
    """Radii are counted in the shorter side of a pixel, and angles in radians from the x axis towards y."""

    row: float
    column: float
    pixel: tuple[float, float] = (1.0, 1.0)  # its height and width
    seam: float | None = None  # the angle at which the half circles of a half-turn scan meet
    tails: bool = False  # whether those run on there, as back-projection leaves them

    @property
    def arcs(self) -> int:
        """Into how many parts a circle falls, each with rings of its own."""
        return 1 if self.seam is None else 2

    def offsets(self, rows: NDArray[np.generic], columns: NDArray[np.generic]) -> tuple[Floats, Floats]:
        down = (rows.astype(np.float32) - np.float32(self.row)) * np.float32(self.pixel[0])
        return down, (columns.astype(np.float32) - np.float32(self.column)) * np.float32(self.pixel[1])

    def arc_at(self, down: Floats, across: Floats) -> NDArray[np.int32]:
        if self.seam is None:
            return np.zeros((), np.int32)
        return (down * math.cos(self.seam) < across * math.sin(self.seam)).astype(np.int32)

    def radii_within(self, shape: tuple[int, ...]) -> tuple[int, int]:
        """Whole radii between which all pixels of a slice lie."""
        down, across = self._corners(shape)
        nearest = math.hypot(np.clip(0, down.min(), down.max()), np.clip(0, across.min(), across.max()))
        return int(nearest), int(np.hypot(down, across).max()) + 2

    def angles_within(self, shape: tuple[int, ...]) -> tuple[float, float]:
        """The first angle and the sweep that cover a slice: a full turn, unless the centre is outside."""
        down, across = self._corners(shape)
        if down.min() * down.max() <= 0 and across.min() * across.max() <= 0:
            return self.seam or 0.0, math.tau
        middle = complex(across.mean(), down.mean())
        angles = np.angle((across + 1j * down) / middle)
        return float(np.angle(middle) + angles.min()), float(np.ptp(angles))

    def _corners(self, shape: tuple[int, ...]) -> tuple[Floats, Floats]:
        return self.offsets(np.array([0, 0, 1, 1]) * (shape[0] - 1), np.array([0, 1, 0, 1]) * (shape[1] - 1))
