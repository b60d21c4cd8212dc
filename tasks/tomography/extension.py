"""A sinogram beyond the detector's edges: from the opposite rays of a full turn, and else by fading out.

Where a projection is cut off, the ramp filter would see a step, and paint a bright rim.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.tomography.orbit import Orbit, is_full_turn, nearest_column, opposites

_BLEND = 32  # columns, over which the rays that were seen twice give way to those that were seen once
_EDGE = 20  # the slope at an edge is taken over this part of the columns


class Extended(NamedTuple):
    """A sinogram (angle, column) that goes on with zeros on both sides."""

    values: Floats
    centre: float
    votes: Floats  # of each column in a back-projection: 2 with no opposite ray, and 0 if it is only a copy

    def around(self, side: int) -> "Extended":
        """The `side` columns that have the axis in their middle."""
        first = nearest_column(self.centre) - side // 2
        start, stop = max(first, 0), min(first + side, len(self.votes))
        values = np.zeros((len(self.values), side), np.float32)
        values[:, start - first : stop - first] = self.values[:, start:stop]
        return Extended(values, self.centre - first, self.votes.take(range(first, first + side), mode="clip"))


def completed(sinogram: Floats, orbit: Orbit) -> Extended:
    """In a full turn, give the short side of the axis the columns of the long side, from half a turn on."""
    centre, last = orbit.centre, orbit.columns - 1
    missing = math.floor(abs(last - 2 * centre))
    if missing < 2 or not is_full_turn(orbit.angles):
        return Extended(sinogram, centre, np.ones(orbit.columns, np.float32))
    if centre > last / 2:
        values, centre, votes = completed(sinogram[:, ::-1], orbit._replace(centre=last - centre))
        return Extended(values[:, ::-1], len(votes) - 1 - centre, votes[::-1])
    blend = min(_BLEND, 2 * centre) or 1e-3
    places = np.arange(-missing, orbit.columns)
    own, other = (_rising(edge / blend) for edge in (places + 0.5, 2 * centre - places + 0.5))
    taken = places[own < 1]
    mirrored = _at_columns(opposites(sinogram, orbit.angles), 2 * centre - taken)
    values = np.pad(sinogram, [(0, 0), (missing, 0)])
    values[:, own < 1] += (1 - own[own < 1]) * (mirrored - values[:, own < 1])
    return Extended(values, centre + missing, 2 * own / (own + other))


def _rising(places: Floats) -> Floats:
    return np.asarray(np.sin(np.pi / 2 * places.clip(0, 1)) ** 2, np.float32)


def _at_columns(sinogram: Floats, places: Floats) -> Floats:
    """By cubic convolution. The places are a whole number apart."""
    whole, t = np.floor(places).astype(int), float(places[0] % 1)
    taps = np.array([-t * (1 - t) ** 2, 2 - 5 * t**2 + 3 * t**3, t + 4 * t**2 - 3 * t**3, t**3 - t**2]) / 2
    shifted = ndimage.correlate1d(sinogram, taps, mode="nearest", origin=-1)
    return np.asarray(shifted.take(whole, 1, mode="clip"))


def faded_out(sinogram: Extended) -> Extended:
    """Continue each edge that the sample crosses, for about as far as the sample goes on."""
    values = sinogram.values
    lengths = overhangs(values)
    if not any(lengths):
        return sinogram
    left, right = (
        edge[:, None] * np.cos(np.pi / 2 * np.arange(1, length + 1, dtype=np.float32) / (length + 1))
        for edge, length in zip((values[:, 0], values[:, -1]), lengths, strict=True)
    )
    values = np.hstack([left[:, ::-1], values, right])
    return Extended(values, sinogram.centre + lengths[0], np.pad(sinogram.votes, lengths, "edge"))


def overhangs(sinogram: Floats) -> tuple[int, int]:
    """The columns by which the sample sticks out on the left and on the right: at most half as many again."""
    return _overhang(sinogram), _overhang(sinogram[:, ::-1])


def _overhang(sinogram: Floats) -> int:
    """Near the rim of a round sample, the square of a line integral falls along a straight line to 0."""
    count, columns = sinogram.shape
    inward = max(columns // _EDGE, 1)
    edge, inside = sinogram[:, 0].astype(np.float64), sinogram[:, inward].astype(np.float64)
    if abs(edge.mean()) <= 4 * edge.std() / math.sqrt(count):
        return 0
    noise = np.mean(np.diff(edge) ** 2) / 2
    height, rise = np.mean(edge**2) - noise, np.mean(inside**2 - edge**2) / inward
    return columns // 2 if height >= rise * (columns // 2) else max(int(height / rise), 0) if rise > 0 else 0
