"""Guessing the centre of rings: each block of a slice votes along the lines that cross its ridges."""

import math
from collections.abc import Sequence

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.rings.circles import Circles

_SIDE = 32  # of a block
_DIRECTIONS = 48
_VOTERS = 48  # along the longer side of a slice
_PLACES = 64  # likewise


def likely_centres(details: Sequence[Floats], pixel: tuple[float, float], count: int) -> list[Circles]:
    """The places with most votes, up to a slice's size outside it."""
    height, width = details[0].shape
    side = min(_SIDE, height, width)
    stride = max(min(side // 2, max(height, width) // 16), max(height, width) // _VOTERS)
    angles = np.arange(_DIRECTIONS) * math.pi / _DIRECTIONS
    votes = np.sum([_ridges(detail, side, stride, angles, pixel) for detail in details], 0)
    step = max(height, width) / _PLACES
    voters = [np.arange(0, length - side + 1, stride) + (side - 1) / 2 for length in (height, width)]
    places = [np.arange(-length, 2 * length, step) for length in (height, width)]
    middle, spacing = Circles(height / 2, width / 2, pixel), max(step, stride / 2) * max(pixel)
    tally = np.zeros([len(own) for own in places], np.float32)
    for angle, own in zip(angles, np.moveaxis(votes, -1, 0), strict=True):
        voting, elected = (_lines(middle, y, x, angle) / spacing for y, x in (voters, places))
        lowest = voting.min() - 2
        lines = np.rint(voting - lowest).astype(int).ravel()
        sums, counts = (np.bincount(lines, weights, lines.max() + 3) for weights in (own.ravel(), None))
        # In units of chance, and without what the lines around have too: the grain of the object, or streaks.
        sums -= (
            counts * ndimage.gaussian_filter1d(sums, 5) / (ndimage.gaussian_filter1d(counts * 1.0, 5) + 1e-9)
        )
        scores = ndimage.gaussian_filter1d(sums / np.sqrt(counts + 2), 0.8)
        tally += np.interp(elected - lowest, np.arange(len(scores)), scores, 0, 0)
    peaks = np.argwhere(tally == cv2.dilate(tally, np.ones((5, 5), np.uint8)))
    best = peaks[np.argsort(-tally[tuple(peaks.T)], kind="stable")[:count]]
    return [Circles(float(places[0][y]), float(places[1][x]), pixel) for y, x in best]


def _lines(middle: Circles, rows: Floats, columns: Floats, angle: float) -> Floats:
    """For a grid, how far from the middle the line passes that goes through each point at this angle."""
    down, across = middle.offsets(rows[:, None], columns)
    return down * math.cos(angle) - across * math.sin(angle)


def _ridges(detail: Floats, side: int, stride: int, angles: Floats, pixel: tuple[float, float]) -> Floats:
    """How far the power at each angle stands out, as (row, column, angle) of the blocks."""
    window = np.hanning(side + 2)[1:-1].astype(np.float32) ** 0.5
    blocks = sliding_window_view(detail, (side, side))[::stride, ::stride] * np.outer(window, window)
    power = np.square(np.abs(fft.rfft2(blocks))).reshape(*blocks.shape[:2], -1)
    waves = (fft.rfftfreq(side) / pixel[1] + 1j * fft.fftfreq(side)[:, None] / pixel[0]).ravel() * side
    # Each frequency counts alike, so the width of the rings and the colour of the noise do not matter.
    shells = (np.rint(np.abs(waves))[:, None] == np.arange(2, side // 2)).astype(np.float32)
    usual = power @ (shells / np.maximum(shells.sum(0), 1)) @ shells.T
    excess = (power - usual) / (usual + 1e-20) * shells.any(1)
    near = np.maximum(1 - np.abs((waves[:, None] * np.exp(-1j * angles)).imag), 0).astype(np.float32)
    # A strong edge gets little more say than a faint ring.
    return np.asarray(np.tanh(excess @ (near / near.sum(0))))
