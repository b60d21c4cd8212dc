"""Between the data's own values and the float32 that kernels work in."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from clearstack.tasks.kernels.jit import Floats


class Scale(NamedTuple):
    """Takes the data's values to floats that float32 holds well, and back: value = offset + unit * float."""

    offset: float = 0.0
    unit: float = 1.0

    def apply(self, values: NDArray[Any]) -> Floats:
        """Convert (t, y, x) to float32. What is masked or infinite becomes NaN, which stands for missing."""
        data = np.ma.getdata(values)
        if self == (0, 1):
            out = data.astype(np.float32, order="C")
        else:
            out = np.empty(values.shape, np.float32)
            for t, frame in enumerate(data):  # a frame at a time keeps the float64 copy small
                out[t] = np.subtract(frame, self.offset, dtype=np.float64) / self.unit
        for frame in out if data.dtype.kind == "f" else []:
            frame[np.isinf(frame)] = np.nan
        if np.ma.is_masked(values):
            out[np.ma.getmaskarray(values)] = np.nan
        return out

    def undo(self, floats: Floats, dtype: np.dtype[Any], bits: int | None = None) -> NDArray[Any]:
        """Integers are rounded, and clipped to their range or to `bits`. Floats are not clipped."""
        out = np.empty(floats.shape, dtype)
        for t, frame in enumerate(floats):
            values = frame if self == (0, 1) else frame.astype(np.float64) * self.unit + self.offset
            if dtype.kind == "f":
                out[t] = values
            else:
                most = 2**bits - 1 if bits else np.iinfo(dtype).max
                # The largest 64-bit integers round up to a float that is out of range.
                out[t] = np.rint(values).clip(np.iinfo(dtype).min, most - (most >> 52))
        return out


def fit_scale(arrays: Sequence[NDArray[Any]]) -> Scale:
    """The scale that takes these values to 0 to 256. Integers of up to 16 bits stay as they are."""
    if arrays[0].dtype.kind != "f" and arrays[0].itemsize <= 2:
        return Scale()
    ends = np.array([finite_range(array) for array in arrays], np.float64)
    low, high = float(ends[:, 0].min()), float(ends[:, 1].max())
    return Scale(low, (high - low) / 256 or 1.0) if low <= high else Scale()


def finite_range(array: NDArray[Any]) -> tuple[float, float]:
    """The least and the greatest finite value; infinity and its negative where there is none."""
    data = np.ma.getdata(array)
    if not np.ma.is_masked(array):
        low, high = float(data.min()), float(data.max())
        if math.isfinite(low) and math.isfinite(high):
            return low, high
    known = data[np.isfinite(data) & ~np.ma.getmaskarray(array)]
    return (float(known.min()), float(known.max())) if known.size else (math.inf, -math.inf)
