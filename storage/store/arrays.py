"""The arrays of Clearstack's own zarr stores: their chunks, and creating and opening them."""

import itertools
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import ZstdCodec

from clearstack.storage.model.clip import batch_length
from clearstack.storage.model.layout import Layout, shrunk
from clearstack.storage.model.stack import Stack
from clearstack.storage.places.paths import remove
from clearstack.storage.store.chunks import Chunks

_CHUNK_SIDE = 256
_ENDLESS = 2**27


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


def result_chunk(layout: Layout, tile_shape: tuple[int, int, int]) -> tuple[int, int, int]:
    """The chunk shape of a result. No chunk lies in two tiles, so no two tasks write one."""
    return batch_length(layout), tile_shape[1], tile_shape[2]


def result_stack(path: Path, layout: Layout, tile_shape: tuple[int, int, int], *, planar: bool) -> Stack:
    return _reopened(path, layout, result_chunk(layout, tile_shape), planar=planar)


def _reopened(path: Path, layout: Layout, chunk: tuple[int, int, int], *, planar: bool) -> Stack:
    """Open arrays with the chunks that an earlier run left. Their description is written anew."""
    create_arrays(path, layout, chunk, planar=planar)
    return open_stack(path, layout, writable=True)


class Roll:
    """A planar store with no end, whose first frames can be deleted."""

    def __init__(self, path: Path, layout: Layout, chunk: tuple[int, int, int]) -> None:
        self.stack = _reopened(path, replace(layout, length=_ENDLESS), chunk, planar=True)
        self._path, self._step = path, chunk[0]

    def free(self, before: int) -> None:
        for folder in (self._path / f"plane{channel}/c" for channel in range(self.stack.layout.channels)):
            for frames in list(folder.iterdir()) if folder.is_dir() else ():
                if int(frames.name) < before // self._step:
                    remove(frames)


def verify(stack: Stack) -> None:
    """Read every chunk, which checks that it is there and fits its checksum."""
    layout, (rows, columns) = stack.layout, stack.arrays[0].reader.chunks[-2:]
    for frames in layout.spans(batch_length(layout)):
        for y, x in itertools.product(range(0, layout.height, rows), range(0, layout.width, 8 * columns)):
            stack.read((frames, slice(y, y + rows), slice(x, x + 8 * columns)))


def read_overhead(array: Any) -> int:
    """Zarr decodes several chunks at a time, and holds each both packed and unpacked."""
    chunks = min(array.size // max(int(np.prod(array.chunks)), 1) + 1, zarr.config.get("async.concurrency"))
    return int(2 * min(chunks * np.prod(array.chunks), array.size) * array.dtype.itemsize)


def image_axes(layout: Layout) -> str:
    return "".join(axis for axis in "tczyx" if axis in layout.axes)
