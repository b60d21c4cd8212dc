"""Point spread functions: the named shapes, and moving one onto another grid. Each is (z, y, x)."""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np

from clearstack.tasks.kernels.jit import Doubles

_NEGLIGIBLE = 1e-7  # of the whole, which float32 would not hold
_FINE = 16  # samples along a pixel, for a shape that covers part of one


def gaussian(*deviations: float) -> Doubles:
    return _separable(lambda sigma: np.exp(-0.5 * (_offsets(4 * sigma) / max(sigma, 1e-3)) ** 2), deviations)


def box(*sides: float) -> Doubles:
    def line(side: float) -> Doubles:
        whole = side == int(side) and side > 0
        return np.ones(int(side)) if whole else (side / 2 + 0.5 - np.abs(_offsets(side / 2 - 0.5))).clip(0, 1)

    return _separable(line, sides)


def disk(radius: float) -> Doubles:
    places = _offsets(radius - 0.5)
    heights = (places[:, None] + (np.arange(_FINE) + 0.5) / _FINE - 0.5)[..., None]
    reach = np.sqrt(np.maximum(radius**2 - heights**2, 0))
    return np.asarray(
        (np.minimum(places + 0.5, reach) - np.maximum(places - 0.5, -reach)).clip(0).sum(1)[None]
    )


def motion(length: float, degrees: float = 0.0) -> Doubles:
    """A streak, turned counter-clockwise from the horizontal."""
    count = math.ceil(length * _FINE)
    path = (np.arange(count) + 0.5) / _FINE - count / _FINE / 2
    angle = math.radians(degrees)
    rows, columns = (
        (np.abs(_offsets(length / 2 * abs(share))[:, None] - path * share) < 0.5).astype(np.float64)
        for share in (-math.sin(angle), math.cos(angle))
    )
    return np.asarray(rows @ columns.T)[None]


def _offsets(reach: float) -> Doubles:
    return np.arange(-math.ceil(reach), math.ceil(reach) + 1.0)


def _separable(line: Callable[[float], Doubles], sizes: tuple[float, ...]) -> Doubles:
    """One size is for both axes of the picture, two are (y, x), and three (z, y, x)."""
    product = reduce(np.multiply.outer, map(line, sizes * (2 if len(sizes) == 1 else 1)))
    return np.asarray(product if len(sizes) == 3 else product[None])


def trimmed(psf: Doubles) -> Doubles:
    """Scale a PSF to a sum of 1, and cut off its empty border."""
    psf = psf / float(psf.sum())
    for _ in range(3):
        while len(psf) > 2 and np.abs(psf[[0, -1]]).sum() < _NEGLIGIBLE:
            psf = psf[1:-1]
        psf = psf.transpose(1, 2, 0)
    return psf


def reach(psf: Doubles) -> int:
    """The pixels each way from its centre that hold all but a trace of it."""
    rows, columns = (np.abs(np.arange(side) - side // 2) for side in psf.shape[1:])
    rings = np.bincount(np.maximum.outer(rows, columns).ravel(), np.abs(psf).sum(0).ravel())
    return int(np.searchsorted(rings.cumsum(), 0.997 * rings.sum()))


def regridded(psf: Doubles, steps: tuple[int, int], factor: int) -> Doubles:
    """Resample a PSF for samples that are `steps` pixels apart, centred on squares of `factor` of them."""
    for axis, step in enumerate(steps, 1):
        side = psf.shape[axis]
        if step > 1 or (factor > 1 and (side - factor) % 2):
            sources = (np.arange(side) - (side // 2 if factor == 1 else (side - 1) / 2)) / step
            count = 2 * math.ceil(side / step / 2) + 4 + factor % 2
            weights = _cubic(np.arange(count)[:, None] - (count - 1) / 2 - sources)
            psf = np.moveaxis(np.tensordot(weights, psf, (1, axis)), 0, axis)
    return trimmed(psf)


def _cubic(distances: Doubles) -> Doubles:
    """Keys' kernel, which does not widen what it moves."""
    d = np.abs(distances)
    return np.where(d < 1, (1.5 * d - 2.5) * d * d + 1, np.where(d < 2, ((2.5 - 0.5 * d) * d - 4) * d + 2, 0))
