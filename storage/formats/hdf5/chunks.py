"""The chunks of a dataset as bytes of its file, so that they can be written without the HDF5 library."""

import math
from collections.abc import Iterator
from itertools import groupby, product
from typing import Any, NamedTuple

import numpy as np
from numcodecs import Fletcher32

from clearstack.storage.formats.assembly.skeletons import Numbered, Piece
from clearstack.storage.model.clip import Frame
from clearstack.storage.model.layout import Array, Layout
from clearstack.storage.model.stack import to_planes

_SIDES = {"z": 8, "y": 256, "x": 256}
_CHECKSUM = 4


def chunk_shape(layout: Layout, axes: str) -> tuple[int, ...]:
    return tuple(min(side, _SIDES.get(axis, 1)) for axis, side in zip(axes, layout.shape(axes), strict=True))


class Chunks(NamedTuple):
    """Each is stored whole, also at an edge, and ends in its checksum."""

    layout: Layout
    offsets: Array  # by the chunk's index along each axis

    @classmethod
    def of(cls, dataset: Any, layout: Layout) -> "Chunks":
        """The dataset's chunks must have been allocated."""
        found: list[Any] = []
        dataset.id.chunk_iter(found.append)
        indices = np.array([chunk.chunk_offset for chunk in found]) // dataset.chunks
        offsets = np.empty(indices.max(axis=0) + 1, np.int64)
        offsets[tuple(indices.T)] = [chunk.byte_offset for chunk in found]
        return cls(layout, offsets)

    def runs(self) -> list[range]:
        size = math.prod(chunk_shape(self.layout, "zyx")) * np.dtype(self.layout.dtype).itemsize + _CHECKSUM
        return [range(offset, offset + size) for offset in self.offsets.ravel().tolist()]

    def pieces(self, frames: Numbered) -> Iterator[Piece]:
        """The frames must fill their chunks, which no other part may write then."""
        slices, (depth,) = self.layout.slices or 1, chunk_shape(self.layout, "z")
        for (t, z), layer in groupby(frames, lambda pair: (pair[0] // slices, pair[0] % slices // depth)):
            held = [frame for _, frame in layer]
            if len(held) != min(depth, slices - z * depth):
                raise ValueError(f"a part of an HDF5 dataset must hold whole chunks of {depth} slices")
            yield from self._layer(held, t, z)

    def _layer(self, frames: list[Frame], t: int, z: int) -> Iterator[Piece]:
        layout, (height, width) = self.layout, chunk_shape(self.layout, "yx")
        corners = range(layout.channels), range(0, layout.height, height), range(0, layout.width, width)
        for c, top, left in product(*corners):
            chunk = np.zeros(chunk_shape(layout, layout.axes), layout.dtype)
            for view, frame in zip(to_planes(chunk, layout.axes)[0], frames, strict=False):
                values = frame.planes[c][top : top + height, left : left + width]
                view[: values.shape[0], : values.shape[1]] = values
            index = {"t": t, "z": z, "c": c, "y": top // height, "x": left // width}
            offset = self.offsets[tuple(index.get(axis, 0) for axis in layout.axes)]
            yield int(offset), memoryview(Fletcher32().encode(chunk))
