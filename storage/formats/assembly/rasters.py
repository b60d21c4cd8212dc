"""Pixels that lie in a file as one array in C order."""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from clearstack.storage.formats.assembly.skeletons import Numbered, Piece
from clearstack.storage.model.layout import Layout
from clearstack.storage.model.packing import Packing
from clearstack.storage.model.stack import from_planes


class Raster(NamedTuple):
    """The axes t and z come before y and x, unless there is only one frame."""

    start: int
    layout: Layout
    axes: str
    stored: np.dtype[Any]
    packing: Packing = Packing()

    @property
    def stop(self) -> int:
        return self.start + self._bytes_along(self.axes)

    def runs(self) -> list[range]:
        return [range(self.start, self.stop)]

    def pieces(self, frames: Numbered) -> Iterator[Piece]:
        """A frame is one piece, or one for each channel if those lie apart."""
        inner = re.sub("^[^yx]*[tz]", "", self.axes)
        outer = self.axes.removesuffix(inner)
        strides = {axis: self._bytes_along(self.axes[n + 1 :]) for n, axis in enumerate(outer)}
        for number, frame in frames:
            planes = [plane[None] for plane in frame.planes]
            for channel, group in enumerate([[plane] for plane in planes] if "c" in outer else [planes]):
                place = zip("tzc", (*divmod(number, self.layout.slices or 1), channel), strict=True)
                offset = self.start + sum(index * strides.get(axis, 0) for axis, index in place)
                values = self.packing.pack(from_planes(group, inner), self.stored)
                yield offset, values.ravel().view("u1").data

    def _bytes_along(self, axes: str) -> int:
        return math.prod(self.layout.shape(axes)) * self.stored.itemsize
