"""Small dense linear algebra on vectors. Sizes are multiples of 8, and rows are packed."""

from clearstack.tasks.kernels.jit import Floats, inline, routine
from clearstack.tasks.kernels.vector import (
    LANES,
    Block,
    Vector,
    broadcast,
    fma,
    load,
    ramp,
    splat,
    store,
    store_block,
    transpose,
    where_less,
)


@inline
def product_block(
    a: Floats, a_at: int, a_stride: int, b: Floats, b_at: int, b_stride: int, rows: int
) -> Block:
    """An 8x8 block of A'B, from eight columns of each, summed over `rows` rows."""
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(0)
    for _ in range(rows):
        right = load(b, b_at)
        s0, s1 = fma(broadcast(a, a_at), right, s0), fma(broadcast(a, a_at + 1), right, s1)
        s2, s3 = fma(broadcast(a, a_at + 2), right, s2), fma(broadcast(a, a_at + 3), right, s3)
        s4, s5 = fma(broadcast(a, a_at + 4), right, s4), fma(broadcast(a, a_at + 5), right, s5)
        s6, s7 = fma(broadcast(a, a_at + 6), right, s6), fma(broadcast(a, a_at + 7), right, s7)
        a_at, b_at = a_at + a_stride, b_at + b_stride
    return s0, s1, s2, s3, s4, s5, s6, s7


@routine
def gram(a: Floats, rows: int, order: int, out: Floats) -> None:
    """A'A for A of `rows` by `order`."""
    for i in range(0, order, LANES):
        for j in range(0, i + 1, LANES):
            block = product_block(a, i, order, a, j, order, rows)
            store_block(out, i * order + j, order, block)
            if j < i:
                store_block(out, j * order + i, order, transpose(block))


@routine
def invert(matrix: Floats, order: int, used: int) -> None:
    """Invert the leading `used` rows and columns of a positive definite matrix in place: Gauss-Jordan."""
    for k in range(used):
        scale = splat(1 / matrix[k * order + k])
        matrix[k * order + k] = 1
        own = k & -LANES
        # Column k holds the multipliers, so the vector with it goes last, and is cleared as it is used.
        for j in range(0, order, LANES):
            if j != own:
                _eliminate(matrix, order, used, k, j, scale, splat(1))
        away = ramp() - splat(k - own)
        _eliminate(
            matrix, order, used, k, own, scale, where_less(away * away, splat(0.5), splat(0), splat(1))
        )


@inline
def _eliminate(matrix: Floats, order: int, used: int, k: int, j: int, scale: Vector, kept: Vector) -> None:
    pivot = load(matrix, k * order + j) * scale
    negated = splat(0) - pivot
    for row in range(0, used * order, order):
        store(matrix, row + j, fma(broadcast(matrix, row + k), negated, load(matrix, row + j) * kept))
    store(matrix, k * order + j, pivot)
