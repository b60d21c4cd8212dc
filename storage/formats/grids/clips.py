"""The clip that a grid's samples make: read in place where they can be, and else in the order of the file."""

import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from clearstack.storage.formats.arrays.attributes import Placing
from clearstack.storage.formats.arrays.limits import check_limits
from clearstack.storage.formats.arrays.mapped import MappedArray
from clearstack.storage.formats.arrays.tails import unwritten_tail
from clearstack.storage.formats.grids.samples import Samples
from clearstack.storage.model.axes import array_layout
from clearstack.storage.model.choices import Opening
from clearstack.storage.model.clip import Clip, Frame, stack_frames, stacked
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.geometry import Geometry
from clearstack.storage.model.layout import Layout
from clearstack.storage.model.stack import to_planes

_ASIDE = "{} does not hold its {}s one after another, so it is first unpacked into {}: TMPDIR names another"

Header = TypeVar("Header")


@dataclass(frozen=True)
class Source(Generic[Header]):
    """An input's header, and the grid that it describes."""

    header: Header
    layout: Layout
    geometry: Geometry

    def describes(self, clip: Clip) -> bool:
        """Whether a result still has this grid, in this place."""
        before, now = ((one.layout.shape("tczyx"), one.layout.spacing, one.geometry) for one in (self, clip))
        return before == now


def source_of(clip: Clip, kind: type[Header]) -> Source[Header] | None:
    """Of a clip that came from the format with this kind of header."""
    return clip.header if isinstance(clip.header, Source) and isinstance(clip.header.header, kind) else None


def grid_layout(path: Path, samples: Samples, axes: str, *, rgb: bool | None = None) -> Layout:
    """Unless the header says so, only three unsigned integers side by side are taken as a colour."""
    if min(samples.shape) < 1:
        raise FileError(f"{path} has the sizes {samples.shape[::-1]}, and so no samples: write it again")
    layout = array_layout(samples.shape, samples.dtype, names=list(axes))
    check_limits(path, layout)
    if rgb is None:
        rgb = layout.channels == 3 and axes.endswith("c") and bool(layout.depth)
    if rgb and layout.channels in (3, 4):
        return replace(layout, colour="rgb", alpha=layout.channels == 4)
    return replace(layout, colour="other" if layout.channels > 1 else "grey")


def grid_clip(asked: Opening, samples: Samples, layout: Layout, placing: Placing, header: Any) -> Clip:
    source = Source(header, replace(layout, spacing=placing.spacing), placing.geometry)
    path, layout = asked.path, source.layout.as_kind(asked.kind)
    files = list(dict.fromkeys([path, *(share.path for share in samples.shares)]))
    samples, warnings = samples.checked(path)
    (data, start, skip), *others = samples.shares
    if samples.coding == "raw" and not others:
        clip = stacked(MappedArray.in_c_order(data, samples.shape, samples.dtype, start + skip).stack(layout))
        warnings += unwritten_tail(
            files[-1], np.memmap(data, samples.dtype, "r", start + skip, samples.shape)
        )
    elif _has_frames_in_turn(layout):
        frames = partial(_frames_in_turn, samples, layout)
        quick = samples.coding == "raw" or samples.share_bytes <= layout.bytes_per_frame
        clip = Clip(layout, frames, seek=frames if quick else None)
    else:
        note = _ASIDE.format(path.name, layout.frame_word, tempfile.gettempdir())
        clip = Clip(layout, partial(_frames_by_a_copy, samples, layout), notes=[note])
    warnings += placing.warnings
    return replace(clip, geometry=placing.geometry, header=source, files=files, warnings=warnings)


def _has_frames_in_turn(layout: Layout) -> bool:
    long = (axis for axis, side in zip(layout.axes, layout.shape(layout.axes), strict=True) if side > 1)
    return bool(re.fullmatch("t?z?[cyx]*", "".join(long)))


def _frames_in_turn(samples: Samples, layout: Layout, first: int = 0) -> Iterator[Frame]:
    axes, size = re.sub("[^cyx]", "", layout.axes), layout.bytes_per_frame
    contents = _regrouped(samples.blocks(first * size), size)
    for number, content in enumerate(contents, first):
        values = np.frombuffer(content, samples.dtype).astype(layout.dtype, copy=False)
        yield Frame([plane[0] for plane in to_planes(values.reshape(layout.shape(axes)), axes)], number)


def _regrouped(blocks: Iterator[bytes], size: int) -> Iterator[bytearray]:
    held = bytearray()
    for block in blocks:
        held += block
        while len(held) >= size:
            yield held[:size]
            del held[:size]


def _frames_by_a_copy(samples: Samples, layout: Layout) -> Iterator[Frame]:
    """To decode all again for each volume would take quadratic time. With no name, the copy never stays."""
    with tempfile.TemporaryFile() as copy:
        copy.writelines(samples.blocks())
        copy.flush()
        mapped = MappedArray.in_c_order(Path(f"/dev/fd/{copy.fileno()}"), samples.shape, samples.dtype, 0)
        yield from stack_frames(mapped.stack(layout), None)
