"""An array that lies in a file as it would in memory, of which any box is read in place."""

import math
import mmap
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from clearstack.storage.model.layout import Array, Layout
from clearstack.storage.model.stack import Stack

_MAPPED_BYTES = 8 << 20


@dataclass(frozen=True)
class MappedArray:
    """Maps the file for each read and lets go as it copies, since mapped pages count as memory."""

    path: Path
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype[np.generic]
    offset: int

    @staticmethod
    def in_c_order(
        path: Path, shape: tuple[int, ...], dtype: np.dtype[np.generic], offset: int
    ) -> "MappedArray":
        strides = tuple(dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
        return MappedArray(path, shape, strides, dtype, offset)

    def stack(self, layout: Layout) -> Stack:
        return Stack(layout, [self], layout.axes, 2 * _MAPPED_BYTES)

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        with self.path.open("rb") as file:
            pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        view = np.ndarray(self.shape, self.dtype, pages, self.offset, self.strides)[index]
        out = np.empty_like(view, self.dtype.newbyteorder("="))
        _copy(view, out, pages)
        return out


def _copy(view: Array, out: Array, pages: mmap.mmap) -> None:
    spans = [(side - 1) * stride for side, stride in zip(view.shape, view.strides, strict=True)]
    if sum(spans) <= _MAPPED_BYTES:
        out[...] = view
        pages.madvise(mmap.MADV_DONTNEED)
        return
    axis = int(np.argmax(spans))
    for half, target in zip(np.array_split(view, 2, axis), np.array_split(out, 2, axis), strict=True):
        _copy(half, target, pages)
