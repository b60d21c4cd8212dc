"""Scanners store small integers, with a slope and an intercept. Clearstack works on the real values."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from clearstack.storage.model.layout import Array

# The attributes of the CF conventions that are stored values.
_LEVELS = ("_FillValue", "missing_value", "valid_min", "valid_max", "valid_range")


class Packing(NamedTuple):
    """real = slope * stored + intercept."""

    slope: float = 1.0
    intercept: float = 0.0

    @property
    def whole(self) -> bool:
        return self.slope.is_integer() and self.intercept.is_integer()

    def unpack(self, stored: Array, dtype: DTypeLike) -> Array:
        values = stored if self == (1, 0) else stored * np.float64(self.slope) + self.intercept
        return values.astype(dtype, copy=False)

    def pack(self, real: Array, dtype: DTypeLike, bits: int | None = None) -> Array:
        """Turn real values into stored ones, rounded and clipped to what `bits` of the dtype can hold."""
        kind = np.dtype(dtype)
        values = real if self == (1, 0) else (real - np.float64(self.intercept)) / self.slope
        if kind.kind == "f" or (values.dtype.name == kind.name and bits in (None, 8 * kind.itemsize)):
            return values.astype(kind, copy=False)
        whole = np.array(values, np.float64)
        np.rint(whole, out=whole).clip(*stored_range(kind, bits), out=whole)
        return whole.astype(kind)


def rescaled_attributes(attributes: Mapping[str, Any], gain: float, dtype: str) -> dict[str, Any]:
    """An array's attributes, changed for values that are `gain` times as large and of this `dtype`."""
    result = dict(attributes)
    if gain != 1 and ("scale_factor" in result or "add_offset" in result):
        result["scale_factor"] = result.get("scale_factor", 1) / gain
    for name in _LEVELS:
        if name in result and (level := np.asarray(result[name])).dtype.kind in "uif":
            result[name] = Packing().pack(level * gain, dtype).tolist()
    return result


def stored_range(dtype: DTypeLike, bits: int | None = None) -> tuple[int, int]:
    span = 1 << (bits or 8 * np.dtype(dtype).itemsize)
    return (-span // 2, span // 2 - 1) if np.dtype(dtype).kind == "i" else (0, span - 1)


def integer_type(low: float, high: float) -> str:
    """The type that holds whole numbers in this range: CT's usual one if it can."""
    names = "int16", "uint16", "int32"
    return next((n for n in names if np.iinfo(n).min <= low and high <= np.iinfo(n).max), "float64")
