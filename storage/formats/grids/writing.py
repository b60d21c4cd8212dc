"""Writing a grid: its header, and then its samples uncompressed, so that any worker can write any part."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from clearstack.storage.formats.assembly.rasters import Raster
from clearstack.storage.formats.assembly.skeletons import skeleton_in_parts
from clearstack.storage.formats.assembly.sparse import SparseFile
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.layout import Layout
from clearstack.storage.model.writers import Writer


class Heading(NamedTuple):
    """A header, and the form of the samples that it announces."""

    content: bytes
    axes: str
    stored: np.dtype[Any]


Head = Callable[[Clip], Heading]


def grid_writer(head: Head, head_of_parts: Head | None = None) -> Writer:
    """The header of an output in parts should have one length, whatever the record turns out to be."""
    in_parts = partial(skeleton_in_parts, partial(lay_out, head_of_parts or head))
    return Writer(partial(write_whole, head), needs_length=True, in_parts=in_parts)


def write_whole(head: Head, clip: Clip, path: Path) -> None:
    with path.open("wb") as file:
        for offset, content in lay_out(head, clip, file).pieces(enumerate(clip.frames())):
            file.seek(offset)
            file.write(content)


def lay_out(head: Head, clip: Clip, file: BinaryIO | SparseFile) -> Raster:
    content, axes, stored = head(clip)
    raster = Raster(len(content), clip.layout, axes, stored)
    file.write(content)
    if isinstance(file, SparseFile):  # a real file gets no zeros that could pass for samples
        file.truncate(raster.stop)
    return raster


def without_halves(layout: Layout) -> np.dtype[Any]:
    """The stored type in a format that has all but float16."""
    return np.dtype(layout.dtype.replace("float16", "float32")).newbyteorder("<")


def short_stamp(clip: Clip, room: int) -> str:
    """As much of the record as fits in `room` letters."""
    stamps = (replace(clip, record=record).stamp for record in _ever_shorter(clip.record))
    return next((stamp for stamp in stamps if len(stamp) <= room), "") if clip.stamp else ""


def _ever_shorter(record: dict[str, Any]) -> Iterator[dict[str, Any]]:
    yield record
    given = {key: value for key, value in record.get("settings", {}).items() if value is not None}
    record = record | {"settings": given}
    for dropped in ("noise", "after", "notes", "warnings"):
        yield (record := {key: value for key, value in record.items() if key != dropped})
    yield record | {"settings": {}}
