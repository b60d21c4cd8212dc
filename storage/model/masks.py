"""Masks: which samples of a clip are missing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from clearstack.storage.model.clip import Clip
from clearstack.storage.model.layout import UNIT, Array, Box, Layout, Planes
from clearstack.storage.model.stack import Stack


@dataclass(frozen=True)
class Masked:
    """A stack that reads as masked arrays. The mask has one frame or volume for all, or one for each."""

    stack: Stack
    mask: Stack
    threshold: float = 0  # above it, a value of the mask means missing

    def __post_init__(self) -> None:
        check_mask(self.stack.layout, self.mask.layout)

    @property
    def read_overhead(self) -> int:
        return self.stack.read_overhead + self.mask.read_overhead

    def read(self, box: Box) -> Planes:
        layout, own = self.stack.layout, self.mask.layout
        frames = slice(box[0].start % own.length, (box[0].stop - 1) % own.length + 1)
        marks = self.mask.read((frames, *box[1:]))
        missing = _marked(marks, own, self.threshold)
        planes = self.stack.read(box)
        for channel, plane in enumerate(planes):
            flags = missing
            for axis, step in enumerate(layout.steps(channel), 1):
                if step > 1:
                    flags = np.logical_or.reduceat(flags, range(0, flags.shape[axis], step), axis)
            planes[channel] = np.ma.masked_array(plane, np.broadcast_to(flags, plane.shape))
        return planes


def _marked(planes: Sequence[Array], layout: Layout, threshold: float) -> Array:
    """Where any colour of a mask is over the threshold, unless the mask is transparent there."""
    colours = planes[: layout.bright_channels]
    found = np.any([plane > threshold if threshold else plane != 0 for plane in colours], axis=0)
    return np.asarray(found & (planes[-1] > 0) if layout.alpha else found)


def mask_threshold(mask: Clip) -> float:
    """A lossy codec leaves no true zeros, so such a mask counts from half its brightness."""
    bits = mask.layout.bits or 8 * np.dtype(mask.layout.dtype).itemsize
    half = 0.5 if bits == UNIT else float(2 ** (bits - 1))
    return half if mask.lossy else 0


def check_mask(data: Layout, mask: Layout) -> None:
    if (mask.height, mask.width) != (data.height, data.width):
        raise ValueError(
            f"the mask is {mask.width}x{mask.height}, and the data {data.width}x{data.height}: "
            "give one of the same size"
        )
    if mask.length not in (1, data.length, data.slices) or (
        mask.volumes > 1 and mask.slices not in (0, data.slices)
    ):
        raise ValueError(
            f"the mask has {mask.length} frames, and the data {data.length}: "
            "give one for all, or one for each"
        )
