"""What the pixels of a clip are, and how an array holds them."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
Planes = list[Array]  # one (t, y, x) array for each channel, at that channel's own resolution
Box = tuple[slice, slice, slice]  # t, y, x at full resolution, with explicit ends

KINDS = ("video", "image")
_AXIS_NAMES = {
    "t": ("t", "time", "frame", "frames"),
    "c": ("c", "channel", "channels", "band", "rgb", "colour", "color"),
    "z": ("z", "slice", "depth"),
    "y": ("y", "row", "rows", "height"),
    "x": ("x", "col", "column", "columns", "width"),
}


@dataclass(frozen=True)
class Layout:
    length: int
    height: int
    width: int
    channels: int
    dtype: str
    colour: Literal["grey", "rgb", "yuv", "other"]
    axes: str  # their order in an array: t, c, y, x, and _ for any other of length 1
    alpha: bool = False  # the last channel is opacity
    bits: int | None = None  # if fewer than the dtype's
    subsampling: tuple[int, int] = (1, 1)  # of the two chroma channels, down and across
    interlaced: bool = False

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
        sides = {"t": self.length, "c": self.channels, "y": self.height, "x": self.width, "_": 1}
        return tuple(sides[axis] for axis in axes)


def volume(box: Box) -> int:
    return math.prod(side.stop - side.start for side in box)


def shrunk(box: Box, steps: tuple[int, int]) -> Box:
    """The samples of a subsampled channel that lie under `box`."""
    (t, y, x), (down, across) = box, steps
    return t, slice(y.start // down, -(-y.stop // down)), slice(x.start // across, -(-x.stop // across))


def relative(box: Box, outer: Box) -> Box:
    """Where `box` is in an array that holds `outer`."""
    t, y, x = (slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, outer, strict=True))
    return t, y, x


def array_layout(
    shape: Sequence[int],
    dtype: DTypeLike,
    kind: str | None = None,
    channel_axis: int | None = None,
    names: Sequence[Hashable] | None = None,
) -> Layout:
    """Read an array's axes from their names where all are known, and else from their lengths."""
    if kind not in (None, *KINDS):
        raise ValueError(f"kind {kind!r} is not supported: use one of {', '.join(KINDS)}")
    if np.dtype(dtype).kind not in "uifb":
        raise ValueError(f"the values are {np.dtype(dtype)}: convert them to integers or floats")
    if 0 in shape:
        raise ValueError(f"the shape {tuple(shape)} holds no pixels: give at least one frame")
    if channel_axis is not None and not -len(shape) <= channel_axis < len(shape):
        raise ValueError(f"channel_axis {channel_axis} is not an axis of the shape {tuple(shape)}")
    axes = _named_axes(shape, names or (), kind, channel_axis) or _guessed_axes(shape, kind, channel_axis)
    sides = dict(zip(axes, shape, strict=True))
    if kind == "image" and sides.get("t", 1) > 1:
        raise ValueError(f"this holds {sides['t']} frames, not one image: leave out the kind")
    channels = sides.get("c", 1)
    colour: Any = {1: "grey", 3: "rgb"}.get(channels, "other")
    return Layout(sides.get("t", 1), sides["y"], sides["x"], channels, np.dtype(dtype).name, colour, axes)


def _named_axes(
    shape: Sequence[int], names: Sequence[Hashable], kind: str | None, channel_axis: int | None
) -> str:
    letters = [
        next((k for k, known in _AXIS_NAMES.items() if str(name).lower() in known), "?") for name in names
    ]
    if letters and channel_axis is not None:
        letters[channel_axis] = "c"
    axes = "".join(
        "_" if axis in "z?" and side == 1 else axis for axis, side in zip(letters, shape, strict=False)
    )
    if "z" in axes and (kind != "video" or "t" in axes):
        raise ValueError("this is a volume, with a z axis: only video and images are supported")
    axes = axes.replace("z", "t")
    for missing in "tc":  # one strange name among known ones can only be the axis that is left
        if axes.count("?") == 1 and missing not in axes and (missing == "c" or kind != "image"):
            axes = axes.replace("?", missing)
    known = axes.replace("_", "")
    return axes if "?" not in known and {"y", "x"} <= set(known) and len(set(known)) == len(known) else ""


def _guessed_axes(shape: Sequence[int], kind: str | None, channel_axis: int | None) -> str:
    rank = len(shape)
    if channel_axis is None and (rank == 4 or (rank == 3 and kind != "video")):
        if shape[-1] <= 4 and (kind or rank == 4 or shape[-1] >= 3):
            channel_axis = -1
        elif shape[-3] <= 4 and (kind or rank == 4):
            channel_axis = -3
    rest = rank - (channel_axis is not None)
    if rest not in {None: (2, 3), "video": (3,), "image": (2,)}[kind]:
        wanted = "a video or an image" if kind is None else f"of kind {kind}"
        raise ValueError(
            f"the shape {tuple(shape)} is not {wanted}: "
            "a video is (t, y, x) and an image (y, x), with at most one more axis, for channels"
        )
    axes = list("tyx"[-rest:])
    if channel_axis is not None:
        axes.insert(channel_axis % rank, "c")
    return "".join(axes)
