"""A crop of one frame with a mark on each repaired pixel, small enough for a survey's note."""

import base64
import zlib
from typing import NamedTuple

import numpy as np

from clearstack.storage.model.layout import Array, Layout
from clearstack.survey.flaws.mending import FieldFlaws, Flaws

KINDS = ("dust", "scratches", "hot pixels and dead lines", "stripes")  # marked as 1, 2 and so on
_CROP = 320
_TICK = 6  # pixels at the border, which mark a stripe
_STRONG = 0.4  # of the strongest stripe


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
    t = _worst_frame(flaws, frames)
    box, marks = (slice(t, t + 1), *layout.box[1:]), np.zeros((layout.height, layout.width), np.uint8)
    for rows, field in zip(layout.fields, flaws.within(box).fields, strict=True):
        own = marks[rows]
        kinds = FieldFlaws(dust=field.dust), FieldFlaws(scratches=field.scratches), FieldFlaws(field.sensors)
        for mark, kind in enumerate(kinds, 1):
            for channel in range(layout.bright_channels):
                own[kind.flags(layout, channel, (box[0], slice(0, len(own)), box[2]))[0]] = mark
    top, left = (_busiest(np.count_nonzero(marks, axis)) for axis in (1, 0))
    crop, count = marks[top : top + _CROP, left : left + _CROP], len(flaws.fields)
    for sensor in flaws.fields[0].sensors[: layout.bright_channels]:
        down, across = (np.abs(lines.offsets) for lines in (sensor.rows, sensor.columns))
        crop[down.repeat(count)[top:][: len(crop)] > _STRONG * down.max(), :_TICK] = len(KINDS)
        crop[:_TICK, across[left:][:_CROP] > _STRONG * across.max()] = len(KINDS)
    packed = base64.b64encode(zlib.compress(crop.tobytes())).decode()
    return Marks(t, top, left, crop.shape[1], int(np.count_nonzero(crop)), packed)


def _worst_frame(flaws: Flaws, frames: range) -> int:
    times = [(one.dust.blotches["frame"], one.scratches[:, 0]) for one in flaws.fields]
    sizes = [(one.dust.blotches["area"], one.scratches[:, 3]) for one in flaws.fields]
    when, size = (np.concatenate([part for pair in own for part in pair]) for own in (times, sizes))
    return max(frames, key=lambda t: size[when == t].sum())


def _busiest(counts: Array) -> int:
    """Where the crop with the greatest sum starts."""
    return int(np.convolve(counts, np.bartlett(min(_CROP, len(counts))) + 1, "valid").argmax())
