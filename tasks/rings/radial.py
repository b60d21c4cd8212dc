"""Filters along the radius, which is the last axis of a profile."""

from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from clearstack.tasks.kernels.jit import Floats


def filtered(values: Floats, taps: Floats, border: int = cv2.BORDER_REPLICATE) -> Floats:
    rows = values.reshape(-1, values.shape[-1])
    return np.asarray(
        cv2.sepFilter2D(rows, -1, taps, np.ones(1), borderType=border).reshape(values.shape), values.dtype
    )


def running_mean(values: Floats, length: float) -> Floats:
    """It sums directly, since a running sum would leave small squares negative."""
    odd = int(length) | 1
    return filtered(values, np.full(odd, 1 / odd), cv2.BORDER_REFLECT_101)


def coarser(values: NDArray[Any], factor: int) -> Floats:
    return np.asarray(sum(values[..., n::factor] for n in range(factor)) / factor)


def finer(values: Floats, factor: int) -> Floats:
    rows = cv2.resize(
        values.reshape(-1, values.shape[-1]), None, fx=factor, fy=1, interpolation=cv2.INTER_CUBIC
    )
    return np.asarray(rows.reshape(*values.shape[:-1], -1), values.dtype)
