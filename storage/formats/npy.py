"""NumPy's .npy files, read in place."""

import math
import mmap
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from clearstack.storage.formats.arrays.tails import unwritten_tail
from clearstack.storage.model.axes import array_layout
from clearstack.storage.model.choices import Destination, Opening
from clearstack.storage.model.clip import STAMP, Clip, stacked
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Array
from clearstack.storage.model.stack import Stack, from_planes
from clearstack.storage.model.writers import Writer

_MAPPED_BYTES = 8 << 20


@dataclass(frozen=True)
class NpyArray:
    """Maps the file for each read and lets go as it copies, since mapped pages count as memory."""

    path: Path
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype[np.generic]
    offset: int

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


def open_npy(asked: Opening) -> Clip:
    path, kind = asked.path, asked.kind
    try:
        header = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError) as error:
        raise FileError(
            f"{path} is truncated, or is not a .npy array of numbers ({error}): save it again"
        ) from error
    layout = array_layout(header.shape, header.dtype, kind)
    array = NpyArray(path.resolve(), header.shape, header.strides, header.dtype, header.offset)
    return stacked(Stack(layout, [array], layout.axes, 2 * _MAPPED_BYTES), warnings=_doubts(path, header))


def _doubts(path: Path, mapped: Any) -> list[str]:
    """Warnings on where the array ends. The record of a run follows an array that was written whole."""
    end = mapped.offset + mapped.nbytes
    with path.open("rb") as file:
        file.seek(end)
        if file.read(len(STAMP)) == STAMP.encode():
            return []
    if (extra := path.stat().st_size - end) >= mapped.nbytes // len(mapped):
        return [
            f"{path} has {extra:,} bytes after the array {mapped.shape} of its header, which are not read"
        ]
    return unwritten_tail(path, mapped if mapped.flags.c_contiguous else mapped.T)


def npy_writer(clip: Clip, to: Destination) -> Writer:
    return Writer(_write, ["a .npy does not keep the spacing"] * bool(clip.layout.spacing))


def _write(clip: Clip, path: Path) -> None:
    (_write_volume if clip.layout.slices else _write_frames)(clip, path)
    with path.open("a") as file:  # readers stop at the end of the array
        file.write(clip.stamp)


def _write_frames(clip: Clip, path: Path) -> None:
    """Frames are appended, and the header is written again once their number is known."""
    axes = clip.layout.axes
    axes = axes if axes[0] == "t" or clip.layout.length == 1 else "t" + axes.replace("t", "")
    dtype = np.dtype(clip.layout.dtype)

    def header(length: int) -> dict[str, object]:
        shape = replace(clip.layout, length=length).shape(axes)
        return {"descr": dtype.str, "fortran_order": False, "shape": shape}

    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header(1))  # NumPy leaves room for the first axis to grow
        start = file.tell()
        for frame in clip.frames():
            file.write(
                from_planes([plane[None] for plane in frame.planes], axes).astype(dtype, copy=False).data
            )
        frame_bytes = dtype.itemsize * math.prod(replace(clip.layout, length=1).shape(axes))
        length = (file.tell() - start) // frame_bytes
        file.seek(0)
        np.lib.format.write_array_header_1_0(file, header(length))


def _write_volume(clip: Clip, path: Path) -> None:
    """Its length is known, so channels can keep their place before the slices."""
    layout = clip.layout
    mixed = layout.axes.endswith("yxc")
    usual = "".join(axis for axis in ("tzyxc" if mixed else "tczyx") if axis in layout.axes)
    axes = layout.axes if layout.axes.endswith("yx") else usual
    outer = axes[: axes.index("y")]
    with path.open("wb") as file:
        header = {"descr": np.dtype(layout.dtype).str, "fortran_order": False, "shape": layout.shape(axes)}
        np.lib.format.write_array_header_1_0(file, header)
        start = file.tell()
        for number, frame in enumerate(clip.frames()):
            for c, plane in enumerate([np.dstack(frame.planes)] if mixed else frame.planes):
                place = dict(zip("tzc", (*divmod(number, layout.slices), c), strict=True))
                position = np.ravel_multi_index([place.get(axis, 0) for axis in outer], layout.shape(outer))
                file.seek(start + int(position) * plane.nbytes)
                file.write(plane.astype(layout.dtype, copy=False).tobytes())
