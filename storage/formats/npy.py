"""NumPy's .npy files, read in place."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from clearstack.storage.formats.arrays.mapped import MappedArray
from clearstack.storage.formats.arrays.tails import unwritten_tail
from clearstack.storage.formats.assembly.rasters import Raster
from clearstack.storage.formats.assembly.skeletons import skeleton_in_parts
from clearstack.storage.formats.assembly.sparse import SparseFile
from clearstack.storage.model.axes import array_layout
from clearstack.storage.model.choices import Destination, Opening
from clearstack.storage.model.clip import STAMP, Clip, stacked
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Layout
from clearstack.storage.model.writers import Writer


def open_npy(asked: Opening) -> Clip:
    path, kind = asked.path, asked.kind
    try:
        header = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError) as error:
        raise FileError(
            f"{path} is truncated, or is not a .npy array of numbers ({error}): save it again"
        ) from error
    layout = array_layout(header.shape, header.dtype, kind)
    array = MappedArray(path.resolve(), header.shape, header.strides, header.dtype, header.offset)
    return stacked(array.stack(layout), warnings=_doubts(path, header))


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
    notes = ["a .npy does not keep the spacing"] * bool(clip.layout.spacing)
    return Writer(_write, notes, in_parts=partial(skeleton_in_parts, _lay_out))


def stored_axes(layout: Layout) -> str:
    """The input's order of the axes is kept where frames can be written in turn."""
    axes = layout.axes
    if not layout.slices:
        return axes if axes[0] == "t" or layout.length == 1 else "t" + axes.replace("t", "")
    usual = "tzyxc" if axes.endswith("yxc") else "tczyx"
    return axes if axes.endswith("yx") else "".join(axis for axis in usual if axis in axes)


def _write(clip: Clip, path: Path) -> None:
    """A video's length is known only at its end. NumPy's header has room for the first axis to grow."""
    with path.open("wb") as file:
        raster, length = _write_header(clip.layout, file), 0
        for length, frame in enumerate(clip.frames(), 1):
            for offset, content in raster.pieces([(length - 1, frame)]):
                file.seek(offset)
                file.write(content)
        _lay_out(replace(clip, layout=replace(clip.layout, length=length)), file)


def _lay_out(clip: Clip, file: BinaryIO | SparseFile) -> Raster:
    raster = _write_header(clip.layout, file)
    file.truncate(file.seek(raster.stop))
    file.write(clip.stamp.encode())  # readers stop at the end of the array
    return raster


def _write_header(layout: Layout, file: BinaryIO | SparseFile) -> Raster:
    axes, dtype = stored_axes(layout), np.dtype(layout.dtype)
    header = {"descr": dtype.str, "fortran_order": False, "shape": layout.shape(axes)}
    file.seek(0)
    np.lib.format.write_array_header_1_0(file, header)
    return Raster(file.tell(), layout, axes, dtype)
