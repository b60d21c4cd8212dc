"""The rings of a slab: finding them, and reading the slab without them."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from clearstack.storage.model.layout import Array, Box, Layout, Planes
from clearstack.storage.model.stack import Reader
from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.noise.blanks import constant_areas
from clearstack.tasks.pixels.scaling import Scale, fit_scale

# The search is imported only when it is asked for, which spares every other run its libraries.
if TYPE_CHECKING:
    from clearstack.tasks.rings.painting import Rings


class SlabRings(NamedTuple):
    """The rings of one channel, in the floats of a scale."""

    rings: "Rings"
    scale: Scale
    start: int  # the first frame

    def __str__(self) -> str:
        return f"rings around row {self.rings.circles.row:.1f}, column {self.rings.circles.column:.1f}"

    def removed_from(self, plane: Array, box: Box, layout: Layout, dtype: np.dtype[np.generic]) -> Array:
        """What is missing, padding, outside the reconstruction or saturated keeps its very value."""
        result, slices = plane.astype(dtype), slice(box[0].start - self.start, box[0].stop - self.start)
        for t, picture in enumerate(self.rings.pictures(slices, *box[1:])):
            floats = _floats(plane[t : t + 1], self.scale, layout)
            kept = np.isnan(floats) | self.rings.outside(floats) | (picture == 0)
            if (constant := constant_areas(floats[None])) is not None:
                kept |= constant[0]
            floats -= picture
            floats[kept] = 0  # a NaN is no integer
            clean = self.scale.undo(floats[None], dtype, layout.bits)[0]
            if layout.padding is not None:
                kept |= clean == layout.padding
            np.copyto(np.ma.getdata(result)[t], clean, where=~kept)
        return result


def peak_bytes(layout: Layout, frames: int) -> int:
    from clearstack.tasks.rings import finding

    return (
        finding.peak_bytes(min(frames, layout.sides[0]), layout.height, layout.width)
        + 2 * layout.bytes_per_frame
    )


def find_rings(read: Reader, layout: Layout, frames: slice) -> dict[int, SlabRings]:
    """For each channel of the brightness that has any."""
    from clearstack.tasks.rings import finding

    if min(layout.height, layout.width) < finding.SMALLEST:
        return {}
    _, down, across = layout.spacing or (1, 1, 1)
    pixel, count = (down / min(down, across), across / min(down, across)), frames.stop - frames.start

    def plane(channel: int, number: int) -> Array:
        return read((slice(frames.start + number, frames.start + number + 1), *layout.box[1:]))[channel]

    def frame(channel: int, scale: Scale, number: int) -> Floats:
        return _floats(plane(channel, number), scale, layout)

    found = {}
    for channel in range(layout.bright_channels):
        some = [plane(channel, number) for number in {0, count // 2, count - 1}]
        scale = fit_scale(
            some if layout.padding is None else [np.ma.masked_equal(p, layout.padding) for p in some]
        )
        del some
        if rings := finding.find_rings(partial(frame, channel, scale), count, pixel):
            found[channel] = SlabRings(rings, scale, frames.start)
    return found


def without_rings(
    read: Reader, layout: Layout, found: Mapping[int, SlabRings], *, rounded: bool = True
) -> Reader:
    """A reader of the same slab. Unless they are `rounded`, the channels that had rings come as floats."""

    def read_clean(box: Box) -> Planes:
        planes = list(read(box))
        for channel, rings in found.items():
            dtype = planes[channel].dtype if rounded else np.result_type(planes[channel], np.float32)
            planes[channel] = rings.removed_from(planes[channel], box, layout, dtype)
        return planes

    return read_clean if found else read


def _floats(plane: Array, scale: Scale, layout: Layout) -> Floats:
    """One frame (1, y, x) as (y, x), with NaN for padding too."""
    floats: Floats = scale.apply(plane)[0]
    if layout.padding is not None:
        floats[np.ma.getdata(plane)[0] == layout.padding] = np.nan
    return floats
