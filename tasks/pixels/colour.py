"""Decorrelating red, green and blue. The transform is orthonormal, so white noise keeps its level."""

from collections.abc import Sequence

import numpy as np

from clearstack.tasks.kernels.jit import Floats

OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


def decorrelate(rgb: Sequence[Floats]) -> list[Floats]:
    """Luma, red against blue, and green against both."""
    return _mix(OPPONENT.tolist(), rgb)


def recombine(opponents: Sequence[Floats]) -> list[Floats]:
    return _mix(OPPONENT.T.tolist(), opponents)


def _mix(matrix: list[list[float]], planes: Sequence[Floats]) -> list[Floats]:
    mixed = [np.empty_like(planes[0]) for _ in matrix]
    for t, (red, green, blue) in enumerate(zip(*planes, strict=True)):  # a frame at a time stays in cache
        for out, (a, b, c) in zip(mixed, matrix, strict=True):
            out[t] = (a * red + c * blue) + b * green
    return mixed
