"""What the pixels of a clip are, and how an array holds them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from clearstack.storage.model.choices import KINDS, Spacing

Array = NDArray[Any]
Planes = list[Array]  # one (t, y, x) array for each channel, at that channel's own resolution
Box = tuple[slice, slice, slice]  # t, y, x at full resolution, with explicit ends

CHANNEL_NAMES = {"rgb": ("R", "G", "B"), "yuv": ("Y", "Cb", "Cr")}
UNIT = 1  # the bits of floats whose white is 1


@dataclass(frozen=True)
class Layout:
    """The size and type of a clip's pixels. A volume's slices are its frames, one volume after another."""

    length: int
    height: int
    width: int
    channels: int
    dtype: str
    colour: Literal["grey", "rgb", "yuv", "other"]
    axes: str  # their order in an array: t, c, z, y, x, and _ for any other of length 1
    alpha: bool = False  # the last channel is opacity
    bits: int | None = None  # in use, if fewer than the dtype's; of floats, those whose scale they have
    subsampling: tuple[int, int] = (1, 1)  # of the two chroma channels, down and across
    interlaced: bool = False
    slices: int = 0  # in each volume; 0 in a video or an image
    spacing: Spacing | None = None
    padding: float | None = None  # the value that the file declares to lie outside the scan

    @property
    def kind(self) -> str:
        return "volume" if self.slices else "video" if "t" in self.axes else "image"

    @property
    def volumes(self) -> int:
        """The length of the axis t."""
        return self.length // (self.slices or 1)

    @property
    def frame_word(self) -> str:
        return "slice" if self.slices else "frame"

    @property
    def depth(self) -> int | None:
        """The bits of the full scale, from black to white. Signed values and most floats have none."""
        return self.bits or {"uint8": 8, "uint16": 16}.get(self.dtype)

    @property
    def colour_channels(self) -> int:
        """The number of channels, not counting opacity."""
        return self.channels - self.alpha

    @property
    def bright_channels(self) -> int:
        """The number of leading channels that carry the brightness: the luma, or else all colours."""
        return 1 if self.colour == "yuv" else self.colour_channels

    @property
    def channel_sets(self) -> list[list[int]]:
        """The channels that are filtered together, the luma first. Opacity is in no set."""
        mixed = self.colour in CHANNEL_NAMES
        return [[0, 1, 2]] if mixed else [[channel] for channel in range(self.colour_channels)]

    @property
    def fields(self) -> list[slice]:
        """The rows of each field: two for interlaced video, which are filtered apart, and else one."""
        split = self.interlaced and self.height >= 2 * self.subsampling[0]
        return [slice(0, None, 2), slice(1, None, 2)] if split else [slice(None)]

    @property
    def sides(self) -> tuple[int, int, int]:
        """The frames, rows and columns of the clip, or of one of its volumes."""
        return self.slices or self.length, self.height, self.width

    @property
    def box(self) -> Box:
        return slice(0, self.length), slice(0, self.height), slice(0, self.width)

    @property
    def samples_per_pixel(self) -> float:
        return sum(1 / (down * across) for down, across in map(self.steps, range(self.channels)))

    @property
    def bytes_per_pixel(self) -> float:
        return self.samples_per_pixel * np.dtype(self.dtype).itemsize

    @property
    def bytes_per_frame(self) -> int:
        return int(self.bytes_per_pixel * self.height * self.width)

    def steps(self, channel: int) -> tuple[int, int]:
        """The pixels, down and across, that one sample of a channel covers."""
        return self.subsampling if channel in (1, 2) else (1, 1)

    def require_numbers(self) -> None:
        if self.dtype == "bool":
            raise ValueError("the values are bool, which only a mask may be: convert them to numbers")

    def shape(self, axes: str) -> tuple[int, ...]:
        sides = {
            "t": self.volumes,
            "c": self.channels,
            "z": self.slices or 1,
            "y": self.height,
            "x": self.width,
        }
        return tuple(sides.get(axis, 1) for axis in axes)

    def coordinates(self) -> dict[str, Array]:
        """The places of the voxels along each axis that has a spacing."""
        steps = zip("zyx", self.spacing or (), strict=False)
        return {axis: step * np.arange(*self.shape(axis)) for axis, step in steps if axis in self.axes}

    def run_of(self, frame: int) -> range:
        """The frames that a filter may use together with this one: those of its volume, or else all."""
        size = self.slices or self.length
        return range(frame - frame % size, frame - frame % size + size)

    def spans(self, step: int, first: int = 0, stop: int | None = None) -> Iterator[slice]:
        """Cut the frames from `first` to `stop` into runs of up to `step`, each within one volume."""
        stop = self.length if stop is None else stop
        while first < stop:
            yield slice(first, first := min(first + step, self.run_of(first).stop, stop))

    def enlarged(self, factor: int) -> "Layout":
        spacing = self.spacing and (self.spacing[0], self.spacing[1] / factor, self.spacing[2] / factor)
        return replace(self, height=self.height * factor, width=self.width * factor, spacing=spacing)

    def as_map(self) -> "Layout":
        """The layout of a clip of this size with one float for each pixel."""
        axes, sides = self.axes.replace("c", ""), (self.length, self.height, self.width)
        return Layout(*sides, 1, "float32", "grey", axes, slices=self.slices, spacing=self.spacing)

    def as_kind(self, kind: str | None) -> "Layout":
        """The same pixels as a "video", "volume" or "image": frames become slices, or slices frames."""
        if kind not in (None, *KINDS):
            raise ValueError(f"kind {kind!r} is not supported: use one of {', '.join(KINDS)}")
        if kind in (None, self.kind) or self.length == 1:
            return self
        if kind == "image":
            raise ValueError(
                f"this holds {self.length} {self.frame_word}s, not one image: leave out the kind"
            )
        if kind == "volume":
            return replace(self, axes=self.axes.replace("t", "z"), slices=self.length)
        if self.volumes > 1:
            raise ValueError("this is a series of volumes, not a video: leave out the kind")
        return replace(self, axes=self.axes.replace("t", "_").replace("z", "t"), slices=0)


def pixels_in(box: Box) -> int:
    return math.prod(side.stop - side.start for side in box)


def shrunk(box: Box, steps: tuple[int, int]) -> Box:
    """The samples of a subsampled channel that lie under `box`."""
    (t, y, x), (down, across) = box, steps
    return t, slice(y.start // down, -(-y.stop // down)), slice(x.start // across, -(-x.stop // across))


def enlarged(box: Box, factor: int) -> Box:
    t, y, x = box
    return t, slice(y.start * factor, y.stop * factor), slice(x.start * factor, x.stop * factor)


def relative(box: Box, outer: Box) -> Box:
    """Where `box` is in an array that holds `outer`."""
    t, y, x = (slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, outer, strict=True))
    return t, y, x
