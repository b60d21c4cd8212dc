"""The flaws that a survey found, and a box of the clip without them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from clearstack.storage.model.layout import Array, Box, Layout, Planes, shrunk
from clearstack.storage.model.stack import Reader
from clearstack.tasks.flaws import guessing
from clearstack.tasks.flaws.film.dust.watch import Dust
from clearstack.tasks.flaws.sensor.stripes import Stripes


class Sensor(NamedTuple):
    """What is fixed in one channel, at that channel's resolution."""

    rows: Stripes  # in the data's units
    columns: Stripes
    hot: Array  # (pixel, 2): y and x


class FieldFlaws(NamedTuple):
    """Those of one field, in its own rows, and in the frames of the clip."""

    sensors: Sequence[Sensor] = ()  # for each colour, if they were looked for
    scratches: Array = np.zeros((0, 4), np.int32)  # runs: t, y, x and width
    dust: Dust = Dust()

    def within(self, box: Box) -> "FieldFlaws":
        """Without the film's flaws that lie outside a box of the field."""
        t, y, x, width = self.scratches.T
        blotches, pixels = self.dust
        starts = np.cumsum(blotches["area"]) - blotches["area"]
        lows, highs = (ends.reduceat(pixels, starts).T for ends in (np.minimum, np.maximum))
        runs = _meets(box, (t, y, x), (t, y, x + width - 1))
        dust = self.dust.chosen(_meets(box, (blotches["frame"], *lows), (blotches["frame"], *highs)))
        return FieldFlaws(self.sensors, self.scratches[runs], dust)

    def flags(self, layout: Layout, channel: int, box: Box) -> Array:
        """The flawed samples in a box of one channel. Stripes are not among them."""
        flags, steps = np.zeros([side.stop - side.start for side in box], bool), layout.steps(channel)
        if self.sensors:
            rows, columns, hot = self.sensors[channel]
            flags |= rows.dead[box[1], None] | columns.dead[box[2]]
            ys, xs = _in_box(hot.T, box[1:])[0]
            flags[:, ys, xs] = True
        flags[self.scratches_in(box, steps)] = flags[self.dust_in(box, steps)[0]] = True
        return flags

    def scratches_in(self, box: Box, steps: tuple[int, int]) -> tuple[Array, ...]:
        """The scratched samples in a box of a channel with these steps."""
        widths = self.scratches[:, 3]
        t, y, x, _ = self.scratches.repeat(widths, axis=0).T
        x = x + np.arange(len(x)) - (np.cumsum(widths) - widths).repeat(widths)
        return _in_box((t, y // steps[0], x // steps[1]), box)[0]

    def dust_in(self, box: Box, steps: tuple[int, int]) -> tuple[tuple[Array, ...], Array]:
        """The dusty samples in a box of a channel with these steps, and the blotch of each."""
        blotches = self.dust.blotches.repeat(self.dust.blotches["area"])
        places, inside = _in_box((blotches["frame"], *(self.dust.pixels // steps).T), box)
        return places, blotches[inside]


class Flaws(NamedTuple):
    fields: Sequence[FieldFlaws] = ()

    def within(self, box: Box) -> "Flaws":
        count = len(self.fields)
        return Flaws([one.within(_of_field(box, parity, count)) for parity, one in enumerate(self.fields)])

    def mended(self, planes: Planes, layout: Layout, box: Box) -> tuple[Planes, Planes]:
        """Copies of the planes of a box with no stripes and with guesses, and flags where the guesses are."""
        if not self.fields:
            return planes, []
        planes, guessed = (
            [plane.copy() for plane in planes],
            [np.zeros(plane.shape, bool) for plane in planes],
        )
        for parity, (rows, flaws) in enumerate(zip(layout.fields, self.within(box).fields, strict=True)):
            for c in range(layout.colour_channels):
                own = _of_field(shrunk(box, layout.steps(c)), parity, len(self.fields))
                _mend(planes[c][:, rows], guessed[c][:, rows], flaws, layout, c, own)
        return planes, guessed

    def reader(self, read: Reader, layout: Layout) -> Reader:
        return (lambda box: self.mended(read(box), layout, box)[0]) if self.fields else read


def _mend(plane: Array, guessed: Array, flaws: FieldFlaws, layout: Layout, channel: int, box: Box) -> None:
    data, steps = np.ma.getdata(plane), layout.steps(channel)
    most = (
        2**layout.bits - 1 if layout.bits else np.inf if data.dtype.kind == "f" else np.iinfo(data.dtype).max
    )
    if flaws.sensors:
        rows, columns, _ = flaws.sensors[channel]
        if (offsets := rows.offsets[box[1], None] + columns.offsets[box[2]]).any():
            guessing.subtract(data, offsets, (box[0].start, box[1].start), most)
    scratched, (dusty, blotches) = flaws.scratches_in(box, steps), flaws.dust_in(box, steps)
    fixed = FieldFlaws(flaws.sensors).flags(layout, channel, box)
    stuck = np.unravel_index(np.flatnonzero(fixed), fixed.shape)
    guessed[stuck] = guessed[scratched] = guessed[dusty] = True
    unsound = guessed | np.ma.getmask(plane)
    guessing.see_through(data, scratched, unsound, most)
    guessing.interpolate(data, stuck, unsound, most)
    sources = np.rint(blotches["sources"] / (1, *steps)).astype(np.intp)
    lights = blotches["lights"] * (channel < layout.bright_channels)
    guessing.borrow(data, dusty, sources, lights, unsound, most)


def _of_field(box: Box, parity: int, count: int) -> Box:
    """The rows of a field within a box, which starts on the first field."""
    t, y, x = box
    return t, slice(y.start // count, (y.stop - parity + count - 1) // count), x


def _meets(box: Sequence[slice], lows: Sequence[Array], highs: Sequence[Array]) -> Array:
    sides = zip(box, lows, highs, strict=True)
    return np.asarray(np.all([(high >= side.start) & (low < side.stop) for side, low, high in sides], axis=0))


def _in_box(places: Sequence[Array] | Array, box: Sequence[slice]) -> tuple[tuple[Array, ...], Array]:
    """Those of the places that lie in a box, counted from its corner, and which they are."""
    inside = _meets(box, list(places), list(places))
    return tuple(axis[inside] - side.start for axis, side in zip(places, box, strict=True)), inside
