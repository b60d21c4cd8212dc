"""A crop of one frame with a mark on each repaired pixel, small enough for a survey's note."""

import base64
import zlib
from typing import NamedTuple

import numpy as np

from clearstack.storage.model.layout import Array, Layout
from clearstack.survey.flaws.mending import FieldFlaws, Flaws

KINDS = ("dust", "scratches", "hot pixels and dead lines", "stripes")  # marked as 1, 2 and so on
_CROP = 320
_TICK, _STRONG = (
    6,
    0.4,
)  # a stripe is marked by so many pixels at the border, if it has this share of the strongest


class Marks(NamedTuple):
    frame: int
    top: int
    left: int
    width: int
    marked: int  # pixels
    packed: str

    def on_frame(self, layout: Layout) -> Array:
        """(y, x): each mark plus 1 within the crop, and 0 outside it."""
        crop = np.frombuffer(zlib.decompress(base64.b64decode(self.packed)), np.uint8).reshape(-1, self.width)
        whole = np.zeros((layout.height, layout.width), np.uint8)
        whole[self.top :, self.left :][: len(crop), : self.width] = crop + 1
        return whole


def marks_of(flaws: Flaws, layout: Layout, frames: range) -> Marks:
    """Of the worst place in the worst of these frames."""
    sizes = np.zeros(frames.stop)
    for field in flaws.fields:
        for times, counts in (
            (field.dust.blotches["frame"], field.dust.blotches["area"]),
            field.scratches.T[::3],
        ):
            sizes += np.bincount(times, counts, frames.stop)[: frames.stop]
    t = frames.start + int(sizes[frames.start :].argmax())
    box, marks = (slice(t, t + 1), *layout.box[1:]), np.zeros((layout.height, layout.width), np.uint8)
    for field_rows, field in zip(layout.fields, flaws.within(box).fields, strict=True):
        own, kinds = (
            marks[field_rows],
            (FieldFlaws(dust=field.dust), FieldFlaws(scratches=field.scratches), FieldFlaws(field.sensors)),
        )
        for mark, kind in enumerate(kinds, 1):
            for channel in range(layout.bright_channels if kind.sensors else 1):
                own[kind.flags(layout, channel, (box[0], slice(0, len(own)), box[2]))[0]] = mark
    top, left = (_busiest(np.count_nonzero(marks, axis)) for axis in (1, 0))
    crop = marks[top : top + _CROP, left : left + _CROP]
    for sensor in flaws.fields[0].sensors[: layout.bright_channels]:
        rows, columns = (
            np.abs(lines.offsets) > _STRONG * np.abs(lines.offsets).max() for lines in sensor[:2]
        )
        rows = np.resize(rows.repeat(len(flaws.fields)), layout.height)
        crop[rows[top:][:_CROP], :_TICK] = crop[:_TICK, columns[left:][:_CROP]] = len(KINDS)
    packed = base64.b64encode(zlib.compress(crop.tobytes())).decode()
    return Marks(t, top, left, crop.shape[1], int(np.count_nonzero(crop)), packed)


def _busiest(counts: Array) -> int:
    """Where the crop with the greatest sum starts."""
    return int(np.convolve(counts, np.bartlett(min(_CROP, len(counts))) + 1, "valid").argmax())
