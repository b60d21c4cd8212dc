"""Between the data's own values and the float32 that kernels work in."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from clearstack.tasks.jit import Floats


class Scale(NamedTuple):
    """value = offset + unit * float. It keeps wide types within float32's precision and range."""

    offset: float = 0.0
    unit: float = 1.0

    def apply(self, values: NDArray[Any]) -> Floats:
        if self == (0, 1):
            return values.astype(np.float32, order="C")
        out = np.empty(values.shape, np.float32)
        for t, frame in enumerate(values):  # a frame at a time keeps the float64 copy small
            out[t] = np.subtract(frame, self.offset, dtype=np.float64) / self.unit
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
    if arrays[0].dtype.kind != "f" and arrays[0].itemsize <= 2:
        return Scale()
    ends = np.array([(array.min(), array.max()) for array in arrays], np.float64)
    if not np.isfinite(ends).all():
        raise ValueError("the data holds NaN or infinite values: replace them first")
    return Scale(float(ends.min()), float(ends.max() - ends.min()) / 256 or 1.0)
