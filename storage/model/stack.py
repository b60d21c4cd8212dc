"""Reading and writing any box of a clip, whatever arrays hold it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from clearstack.storage.model.layout import Array, Box, Layout, Planes, shrunk

Reader = Callable[[Box], Planes]


class Source(Protocol):
    """What a tile is read from."""

    @property
    def read_overhead(self) -> int: ...

    def read(self, box: Box) -> Planes: ...


@dataclass(frozen=True)
class Stack:
    """Arrays that hold a clip, of which any box can be read or written as (t, y, x) planes.

    There is one array with all channels at full resolution, or one for each channel. They are anything that
    slices like NumPy's. A box starts on a whole chroma sample, and lies in one volume.
    """

    layout: Layout
    arrays: Sequence[Any]
    axes: str = "tyx"
    read_overhead: int = 0  # the bytes that a read may hold besides its result

    def read(self, box: Box) -> Planes:
        layout = self.layout
        if len(self.arrays) > 1:
            return [array[shrunk(box, layout.steps(c))] for c, array in enumerate(self.arrays)]
        planes = to_planes(np.asanyarray(self.arrays[0][self.index(box)]), self.axes)
        steps = map(layout.steps, range(layout.channels))
        return [plane[:, ::down, ::across] for plane, (down, across) in zip(planes, steps, strict=True)]

    def write(self, box: Box, planes: Planes) -> None:
        if len(self.arrays) > 1:
            for channel, (array, plane) in enumerate(zip(self.arrays, planes, strict=True)):
                array[shrunk(box, self.layout.steps(channel))] = plane
        else:
            self.arrays[0][self.index(box)] = from_planes(full_size(planes, self.layout), self.axes)

    def index(self, box: Box) -> tuple[slice, ...]:
        slices = dict(zip("tyx", box, strict=True))
        if "z" in self.axes:
            volume, z = divmod(box[0].start, self.layout.slices)
            slices |= {"t": slice(volume, volume + 1), "z": slice(z, z + box[0].stop - box[0].start)}
        return tuple(slices.get(axis, slice(None)) for axis in self.axes)


def as_frames(axes: str) -> str:
    """The axes for a box within one volume, whose slices are its frames."""
    return axes.replace("t", "_").replace("z", "t") if "z" in axes else axes


def to_planes(array: Array, axes: str) -> Planes:
    axes = as_frames(axes)
    order = sorted(range(len(axes)), key=lambda position: "_ctyx".index(axes[position]))
    sides = dict(zip(axes, array.shape, strict=True))
    return list(array.transpose(order).reshape([sides.get(axis, 1) for axis in "ctyx"]))


def from_planes(planes: Planes, axes: str) -> Array:
    sides = dict(zip("ctyx", (len(planes), *planes[0].shape), strict=True))
    array = np.empty([sides.get(axis, 1) for axis in as_frames(axes)], planes[0].dtype)
    for view, plane in zip(to_planes(array, axes), planes, strict=True):
        view[...] = plane
    return array


def full_size(planes: Planes, layout: Layout) -> Planes:
    """Repeat subsampled chroma, which `Stack.read` undoes exactly."""
    if layout.subsampling == (1, 1):
        return planes
    _, height, width = planes[0].shape
    steps = map(layout.steps, range(layout.channels))
    return [
        plane.repeat(down, 1).repeat(across, 2)[:, :height, :width]
        for plane, (down, across) in zip(planes, steps, strict=True)
    ]
