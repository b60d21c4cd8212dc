"""What the axes of an array mean."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from clearstack.storage.model.layout import Layout

_AXIS_NAMES = {
    "t": ("t", "time", "frame", "frames", "shot", "shots"),
    "c": ("c", "channel", "channels", "band", "rgb", "colour", "color"),
    "z": ("z", "slice", "slices", "depth"),
    "y": ("y", "row", "rows", "height"),
    "x": ("x", "col", "column", "columns", "width"),
}


def array_layout(
    shape: Sequence[int],
    dtype: DTypeLike,
    kind: str | None = None,
    channel_axis: int | None = None,
    names: Sequence[Hashable] | None = None,
    stacks: str = "video",
) -> Layout:
    """Read the axes from their names where all are known, and else from their lengths.

    With nothing else to go by, a pile of pictures is of the kind `stacks`, or a volume if it has CT's dtype.
    """
    if np.dtype(dtype).kind not in "uifb":
        raise ValueError(f"the values are {np.dtype(dtype)}: convert them to integers or floats")
    if 0 in shape:
        raise ValueError(f"the shape {tuple(shape)} holds no pixels: give at least one frame")
    if channel_axis is not None and not -len(shape) <= channel_axis < len(shape):
        raise ValueError(f"channel_axis {channel_axis} is not an axis of the shape {tuple(shape)}")
    pile = "z" if (kind or stacks) == "volume" or (not kind and np.dtype(dtype).name == "int16") else "t"
    letters = axis_letters(names) if names and len(names) == len(shape) else ""
    axes = _named_axes(shape, letters, kind, channel_axis, pile)
    if not axes:
        guess = _guessed_axes(shape, kind, channel_axis, pile)
        axes = _named_axes(shape, _with_plane(letters, guess), kind, channel_axis, pile) or guess
    sides = dict(zip(axes, shape, strict=True))
    axes = axes.replace("z", "_") if sides.get("z") == 1 else axes
    channels, slices = sides.get("c", 1), sides["z"] if "z" in axes else 0
    # A scan's three channels are stains or energies, unless they are interleaved.
    coloured = channels == 3 and (not slices or axes.endswith("c"))
    colour: Any = "rgb" if coloured else "grey" if channels == 1 else "other"
    length = sides.get("t", 1) * (slices or 1)
    layout = Layout(
        length, sides["y"], sides["x"], channels, np.dtype(dtype).name, colour, axes, slices=slices
    )
    return layout.as_kind(kind)


def axis_letters(names: Sequence[Hashable]) -> str:
    """The letter of the axis that each name means, or ? for a strange one."""
    return "".join(
        next((k for k, known in _AXIS_NAMES.items() if str(name).lower() in known), "?") for name in names
    )


def _with_plane(letters: str, guess: str) -> str:
    """Name the last two strange axes y and x, if the guess would make t, c or z a side of the picture."""
    mistaken = any(named in "tcz" and axis in "yx" for named, axis in zip(letters, guess, strict=False))
    if not mistaken or letters.count("?") < 2:
        return ""
    before, between, after = letters.rsplit("?", 2)
    return f"{before}y{between}x{after}"


def _named_axes(
    shape: Sequence[int], named: str, kind: str | None, channel_axis: int | None, pile: str
) -> str:
    letters = list(named)
    if letters and channel_axis is not None:
        letters[channel_axis] = "c"
    axes = "".join(
        "_" if axis == "?" and side == 1 else axis for axis, side in zip(letters, shape, strict=False)
    )
    if axes.count("?") == 1:  # one strange name among known ones can only be an axis that is left
        piled = kind == "image" or "t" in axes or "z" in axes
        few = shape[axes.index("?")] <= 4 or kind in ("image", "video")
        left = pile if not piled else "c" if few and "c" not in axes else "t" if "z" in axes else "z"
        axes = axes.replace("?", left)
    known = axes.replace("_", "")
    return axes if "?" not in known and {"y", "x"} <= set(known) and len(set(known)) == len(known) else ""


def _guessed_axes(shape: Sequence[int], kind: str | None, channel_axis: int | None, pile: str) -> str:
    rank = len(shape)
    if channel_axis is None and (rank >= 4 or (rank == 3 and kind in (None, "image"))):
        if shape[-1] <= 4 and (kind or rank >= 4 or shape[-1] >= 3):
            channel_axis = -1
        elif rank == 5 or (shape[-3] <= 4 and (kind or rank == 4)):
            channel_axis = 1 if rank == 5 and not shape[2] <= 4 < shape[1] else -3
    rest = rank - (channel_axis is not None)
    if rest not in {"video": (3,), "volume": (3, 4), "image": (2,)}.get(kind or "", (2, 3, 4)):
        wanted = f"of kind {kind}" if kind else "a video, a volume or an image"
        raise ValueError(
            f"the shape {tuple(shape)} is not {wanted}: a video is (t, y, x), a volume (z, y, x) or "
            "(t, z, y, x), and an image (y, x), with at most one more axis, for channels"
        )
    axes = list({2: "yx", 3: pile + "yx", 4: "tzyx"}[rest])
    if channel_axis is not None:
        axes.insert(channel_axis % rank, "c")
    return "".join(axes)
