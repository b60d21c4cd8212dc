"""The arrays of Clearstack's own zarr stores: their chunks, and creating and opening them."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import ZstdCodec

from clearstack.storage.model.clip import batch_length
from clearstack.storage.model.layout import Box, Layout, shrunk
from clearstack.storage.model.stack import Stack
from clearstack.storage.places.paths import remove
from clearstack.storage.store.chunks import Chunks

_CHUNK_SIDE = 256
_FEWEST_ROWS = 8
ENDLESS = 2**27  # frames: the length of a store whose true one only decoding will tell


def create_arrays(path: Path, layout: Layout, chunk: tuple[int, int, int], *, planar: bool) -> None:
    """Empty arrays, which `open_store` refuses until `seal_store` has described them.

    A planar store keeps each channel at its own resolution. The other kind has the one array `image`.
    """

    def describe(folder: Path, blank: dict[str, Any]) -> None:
        """From a store in memory: in place, zarr would refuse the chunks that are there, or delete them."""
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "zarr.json").write_text(blank["zarr.json"].to_bytes().decode())

    def add(name: str, axes: str, shape: tuple[int, ...], chunks: tuple[int, ...]) -> None:
        codec = ZstdCodec(level=-1 if planar else 1, checksum=True)  # scratch is worth no entropy coding
        options: dict[str, Any] = {"shape": shape, "chunks": chunks, "dimension_names": list(axes)}
        zarr.create_array(blank := dict[str, Any](), dtype=layout.dtype, compressors=codec, **options)
        describe(path / name, blank)

    zarr.create_group(root := dict[str, Any](), zarr_format=3)
    describe(path, root)
    if planar and not layout.slices:
        for channel in range(layout.channels):
            whole = shrunk(layout.box, layout.steps(channel))
            piece = shrunk(
                (slice(0, chunk[0]), slice(0, chunk[1]), slice(0, chunk[2])), layout.steps(channel)
            )
            add(f"plane{channel}", "tyx", tuple(s.stop for s in whole), tuple(s.stop for s in piece))
    else:
        axes, sides = image_axes(layout), dict(zip("zyx" if layout.slices else "tyx", chunk, strict=True))
        add("image", axes, layout.shape(axes), tuple(sides.get(axis, 1) for axis in axes))


def open_stack(path: Path, layout: Layout, *, writable: bool = False) -> Stack:
    planar = not (path / "image/zarr.json").is_file()
    names = [f"plane{channel}" for channel in range(layout.channels)] if planar else ["image"]
    arrays = [Chunks.own(path, name, writable=writable) for name in names]
    return Stack(layout, arrays, "tyx" if planar else image_axes(layout), read_overhead(arrays[0].reader))


def input_chunk(layout: Layout) -> tuple[int, int, int]:
    return batch_length(layout, 4), min(_CHUNK_SIDE, layout.height), min(_CHUNK_SIDE, layout.width)


def input_stack(path: Path, layout: Layout, *, by_rows: bool = False) -> Stack:
    """If it is read `by_rows`, a few of each frame at a time, its chunks are flat and wide."""
    frames, rows, columns = input_chunk(layout)
    chunk = (frames, _band(layout), layout.width) if by_rows else (frames, rows, columns)
    return _reopened(path, layout, chunk, planar=True)


def _band(layout: Layout) -> int:
    return min(max(_CHUNK_SIDE**2 // 4 // layout.width // _FEWEST_ROWS, 1) * _FEWEST_ROWS, layout.height)


def suits_rows(stack: Stack) -> bool:
    """Whether a few rows of every frame can be read without unpacking much more."""
    chunked = (array.reader.chunks for array in stack.arrays if isinstance(array, Chunks))
    return all(chunks[stack.axes.index("y")] <= 4 * _band(stack.layout) for chunks in chunked)


def result_stack(path: Path, layout: Layout, tile_shape: tuple[int, int, int], *, planar: bool) -> Stack:
    """No chunk lies in two tiles, so no two tasks write one."""
    return _reopened(path, layout, (batch_length(layout), *tile_shape[1:]), planar=planar)


def _reopened(path: Path, layout: Layout, chunk: tuple[int, int, int], *, planar: bool) -> Stack:
    """Open arrays with the chunks that an earlier run left. Their description is written anew."""
    create_arrays(path, layout, chunk, planar=planar)
    return open_stack(path, layout, writable=True)


def free(stack: Stack, frames: range) -> None:
    """Delete the chunks of these frames, which share none with other frames."""
    index = stack.index((slice(frames.start, frames.stop), *stack.layout.box[1:]))
    for array in stack.arrays:
        sides = zip(index[:-2], array.reader.shape, array.reader.chunks, strict=False)
        numbers = [sorted({n // step for n in range(side)[span]}) for span, side, step in sides]
        for key in itertools.product(*numbers):
            remove(array.path / array.reader.path / "/".join(["c", *map(str, key)]))


def chunk_files(stack: Stack, box: Box) -> list[Path]:
    """Those that hold a box of a store with one array. Empty in S3."""
    (array,) = stack.arrays
    return array.files.paths(array.reader.shape, stack.index(box)) if array.files else []


def read_overhead(array: Any) -> int:
    """Zarr decodes several chunks at a time, and holds each both packed and unpacked."""
    chunks = min(array.size // max(int(np.prod(array.chunks)), 1) + 1, zarr.config.get("async.concurrency"))
    return int(2 * min(chunks * np.prod(array.chunks), array.size) * array.dtype.itemsize)


def image_axes(layout: Layout) -> str:
    return "".join(axis for axis in "tczyx" if axis in layout.axes)
