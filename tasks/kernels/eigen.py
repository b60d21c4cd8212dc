"""Many small symmetric eigenproblems: Jacobi's rotations, on eight matrices at a time."""

import numpy as np

from clearstack.tasks.kernels.jit import Floats, inline, kernel
from clearstack.tasks.kernels.vector import LANES, Vector, fma, load, splat, sqrt, store, where_less

_SWEEPS = 4  # up to an order of 10, they leave errors of about 1e-4 of the norm


def symmetric_eigen(matrices: Floats) -> tuple[Floats, Floats]:
    """As NumPy's `eigh` for (n, order, order), but not sorted."""
    count, order, _ = matrices.shape
    padded = np.pad(matrices, [(0, -count % LANES), (0, 0), (0, 0)])
    work = np.ascontiguousarray(padded.reshape(-1, LANES, order, order).transpose(0, 2, 3, 1))
    rows = np.zeros_like(work)
    rows[:, range(order), range(order)] = 1
    _diagonalize(work, rows)
    values = work.diagonal(0, 1, 2).reshape(-1, order)
    return values[:count], rows.transpose(0, 3, 2, 1).reshape(-1, order, order)[:count]


@inline
def _turn(array: Floats, a: int, b: int, cosine: Vector, sine: Vector) -> None:
    x, y = load(array, a), load(array, b)
    store(array, a, x * cosine - y * sine)
    store(array, b, fma(x, sine, y * cosine))


@kernel
def _diagonalize(matrices: Floats, vectors: Floats) -> None:
    order, zero, one = matrices.shape[1], splat(0), splat(1)
    line = order * LANES
    for start in range(0, matrices.size, order * line):
        for _ in range(_SWEEPS):
            for p in range(order):
                for q in range(p + 1, order):
                    a, b = start + p * line, start + q * line
                    off = load(matrices, a + q * LANES)
                    off = where_less(off * off, splat(1e-16), zero, off)  # or it would end as a slow denormal
                    gap = (load(matrices, b + q * LANES) - load(matrices, a + p * LANES)) * splat(0.5)
                    root = sqrt(fma(gap, gap, fma(off, off, splat(1e-30))))
                    tangent = off / where_less(gap, zero, gap - root, gap + root)
                    cosine = one / sqrt(fma(tangent, tangent, one))
                    sine = tangent * cosine
                    for at in range(0, line, LANES):
                        _turn(matrices, a + at, b + at, cosine, sine)
                        _turn(vectors, a + at, b + at, cosine, sine)
                    for row in range(start, start + order * line, line):
                        _turn(matrices, row + p * LANES, row + q * LANES, cosine, sine)
                    store(matrices, a + q * LANES, zero)
                    store(matrices, b + p * LANES, zero)
