"""Drawing rings from their radial profiles.

A flawed detector column is back-projected as the tangents of a circle. Over half a turn they envelop half of
it, and the first and the last run on as straight tails. The whole ring is the half-integral of the filtered
column: Abel's transform, for long radii. A pixel whose radius exceeds its place along the seam by `d` has met
only the tangents within `d` of that radius, so it has the same integral, cut off after `d`.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from clearstack.tasks.kernels.jit import Flags, Floats
from clearstack.tasks.rings.circles import BINS, Circles

_TAIL = 32 * BINS  # further inside, tails have faded
_RUN = 5  # equal pixels in a line are no chance


class Rings(NamedTuple):
    """Radial profiles around one centre: all that travels from a survey to its tiles."""

    circles: Circles
    inner: int  # the radius of the first bin
    profiles: NDArray[np.float16]  # (slice, arc, bin)
    unit: float  # of the profiles, which keeps them within the range of their type
    blank: float  # the value of what lies outside the reconstruction, or NaN

    def pictures(self, slices: slice, rows: slice, columns: slice) -> Iterator[Floats]:
        """The rings (y, x) of each slice within a box."""
        paint = Painter(self.circles, self.inner, rows, columns)
        return (paint(own.astype(np.float32) * self.unit) for own in self.profiles[slices])

    def outside(self, frame: Floats) -> Flags:
        """The pixels that have the blank value, and not by chance."""
        equal = frame == self.blank
        if not equal.any():
            return np.asarray(equal)
        lines = (np.ones(shape, np.uint8) for shape in ((1, _RUN), (_RUN, 1)))
        across, down = (cv2.morphologyEx(equal.view(np.uint8), cv2.MORPH_OPEN, line) for line in lines)
        return np.logical_or(across, down)


class Painter:
    """Draws within one box of the slices. The profiles' first bin has the radius `inner`."""

    def __init__(self, circles: Circles, inner: int, rows: slice, columns: slice) -> None:
        down, across = circles.offsets(*np.ogrid[rows, columns])
        radii = np.sqrt(down * down + across * across)
        bins = (radii - inner) * BINS
        self._bins = slice(max(int(bins.min()), 0), int(bins.max()) + 2)
        self._tails, depths = circles.tails, np.zeros_like(bins)
        if circles.seam is not None:
            depths = 1 - 2 * circles.arc_at(down, across).astype(np.float32)
            if circles.tails:
                inside = (
                    radii - np.abs(across * math.cos(circles.seam) + down * math.sin(circles.seam))
                ) * BINS
                inside = inside.clip(0, _TAIL - 0.25)
                # The number of terms whose sum is the integral this far.
                depths *= np.where(inside < 0.75, np.sqrt(inside / 0.75), inside + 0.25)
            depths += _TAIL if circles.tails else 1
        self._cells, self._fractions = cv2.convertMaps(bins - self._bins.start, depths, cv2.CV_16SC2)

    def __call__(self, profiles: Floats) -> Floats:
        """The picture (y, x) of one slice's profiles (arc, bin)."""
        table = profiles.mean(0, np.float32, keepdims=True)[:, self._bins]
        if len(profiles) > 1:
            odd = np.subtract(*profiles, dtype=np.float32) / 2
            half = self._growth(odd) if self._tails else odd[None, self._bins]
            table = np.concatenate([table - half[::-1], table, table + half])
        return np.asarray(
            cv2.remap(table, self._cells, self._fractions, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        )

    def _growth(self, ring: Floats) -> Floats:
        """The ring as (depth, bin), from the tangents that end it to where it is whole."""
        length = fft.next_fast_len(2 * len(ring), real=True)
        column = fft.irfft(fft.rfft(ring, length) * fft.rfft(_half_integral(len(ring), -1), length), length)
        earlier = sliding_window_view(np.pad(column[: len(ring)], (_TAIL - 1, 0)), len(ring))[
            ::-1, self._bins
        ]
        growth = earlier * _half_integral(_TAIL, 1)[:, None]
        for before, row in pairwise(growth):  # several times as fast as cumsum along this axis
            row += before
        fading = growth[_TAIL // 2 :]
        fading += (ring[self._bins] - fading) * np.linspace(0, 1, len(fading), dtype=np.float32)[:, None]
        return np.asarray(growth)


def _half_integral(length: int, sign: int) -> Floats:
    """Grünwald and Letnikov's weights; with a sign of -1, those of the half-derivative."""
    return np.cumprod(np.append(1, 1 - (1 - sign / 2) / np.arange(1, length))).astype(np.float32)
