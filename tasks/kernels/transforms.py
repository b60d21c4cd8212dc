"""Orthonormal transforms on vectors: the DCT-II of 8 and of 4 points, Walsh-Hadamard and Haar."""

import math

import numpy as np

from clearstack.tasks.kernels.jit import Floats, inline
from clearstack.tasks.kernels.vector import (
    LANES,
    Block,
    Vector,
    exchange,
    fma,
    load,
    ramp,
    splat,
    store,
    where_less,
)

_C1, _C2, _C3, _C4, _C5, _C6, _C7 = (math.cos(k * math.pi / 16) / 2 for k in range(1, 8))
Quad = tuple[Vector, Vector, Vector, Vector]


def _unit_rows(rows: Floats) -> Floats:
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True), np.float32)


# As matrices, with a basis function in each row.
DCT = _unit_rows(np.cos(np.pi * np.outer(np.arange(8), np.arange(8) + 0.5) / 8))
HAAR = _unit_rows(
    np.vstack([np.ones(8), *(np.kron(np.eye(n), np.repeat([1, -1], 4 // n)) for n in (1, 2, 4))])
)


@inline
def _odd_half(a: Vector, b: Vector, c: Vector, d: Vector) -> Quad:
    """The 4x4 matrix of the odd frequencies. It is symmetric, so it serves both directions."""
    return (
        fma(a, splat(_C1), fma(b, splat(_C3), fma(c, splat(_C5), d * splat(_C7)))),
        fma(a, splat(_C3), fma(b, splat(-_C7), fma(c, splat(-_C1), d * splat(-_C5)))),
        fma(a, splat(_C5), fma(b, splat(-_C1), fma(c, splat(_C7), d * splat(_C3)))),
        fma(a, splat(_C7), fma(b, splat(-_C5), fma(c, splat(_C3), d * splat(-_C1)))),
    )


@inline
def _reflect(a: Vector, b: Vector) -> tuple[Vector, Vector]:
    return fma(a, splat(_C2), b * splat(_C6)), fma(a, splat(_C6), b * splat(-_C2))


@inline
def dct(x: Block) -> Block:
    """Eight DCTs at once, one in each lane."""
    s0, s1, s2, s3 = x[0] + x[7], x[1] + x[6], x[2] + x[5], x[3] + x[4]
    f1, f3, f5, f7 = _odd_half(x[0] - x[7], x[1] - x[6], x[2] - x[5], x[3] - x[4])
    f2, f6 = _reflect(s0 - s3, s1 - s2)
    outer, inner = s0 + s3, s1 + s2
    return (outer + inner) * splat(_C4), f1, f2, f3, (outer - inner) * splat(_C4), f5, f6, f7


@inline
def inverse_dct(f: Block) -> Block:
    outer, inner = (f[0] + f[4]) * splat(_C4), (f[0] - f[4]) * splat(_C4)
    a, b = _reflect(f[2], f[6])
    s0, s1, s2, s3 = outer + a, inner + b, inner - b, outer - a
    d0, d1, d2, d3 = _odd_half(f[1], f[3], f[5], f[7])
    return s0 + d0, s1 + d1, s2 + d2, s3 + d3, s3 - d3, s2 - d2, s1 - d1, s0 - d0


@inline
def hadamard(x: Block) -> Block:
    """Walsh-Hadamard across eight vectors. Twice, it multiplies by 8."""
    for _ in range(3):
        a, b, c, d = x[0] + x[1], x[2] + x[3], x[4] + x[5], x[6] + x[7]
        x = (a, b, c, d, x[0] - x[1], x[2] - x[3], x[4] - x[5], x[6] - x[7])
    return x


@inline
def _haar_stage(x: Vector, distance: int) -> Vector:
    """Sums and differences of the lanes that are multiples of `distance`. It is its own inverse."""
    lane, root = ramp(), splat(0.5**0.5)
    own, other = where_less(lane, exchange(lane, distance), root, splat(0) - root), root
    for bit in range(distance // 2):
        idle = exchange(lane, 1 + bit)
        own, other = where_less(idle, lane, splat(1), own), where_less(idle, lane, splat(0), other)
    return fma(x, own, exchange(x, distance) * other)


@inline
def haar_lanes(x: Vector) -> Vector:
    return _haar_stage(_haar_stage(_haar_stage(x, 1), 2), 4)


@inline
def inverse_haar_lanes(x: Vector) -> Vector:
    return _haar_stage(_haar_stage(_haar_stage(x, 4), 2), 1)


@inline
def small_dct(a: Vector, b: Vector, c: Vector, d: Vector) -> Quad:
    outer, inner = a + d, b + c
    f1, f3 = _reflect((a - d) * splat(2**0.5), (b - c) * splat(2**0.5))
    return (outer + inner) * splat(0.5), f1, (outer - inner) * splat(0.5), f3


@inline
def inverse_small_dct(f0: Vector, f1: Vector, f2: Vector, f3: Vector) -> Quad:
    outer, inner = (f0 + f2) * splat(0.5), (f0 - f2) * splat(0.5)
    far, near = _reflect(f1 * splat(2**0.5), f3 * splat(2**0.5))
    return outer + far, inner + near, inner - near, outer - far


@inline
def hadamard_runs(values: Floats, run: int, span: int, end: int) -> None:
    """Walsh-Hadamard, in place, across the runs of `run` elements in every `span` up to `end`."""
    scale = splat(0.5**0.5)
    while run < span:
        for start in range(0, end, 2 * run):
            for at in range(start, start + run, LANES):
                a, b = load(values, at), load(values, at + run)
                store(values, at, (a + b) * scale)
                store(values, at + run, (a - b) * scale)
        run *= 2
