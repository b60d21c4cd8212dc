"""Finding the flaws of a slab: the sensor's in some of its frames, and then the film's in all."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from clearstack.settings.verbs import FILM_FLAWS, FLAWS, SENSOR_FLAWS
from clearstack.storage.model.clip import batch_length
from clearstack.storage.model.layout import Array, Layout
from clearstack.storage.model.stack import Reader
from clearstack.survey.flaws.mending import FieldFlaws, Flaws, Sensor
from clearstack.tasks.flaws.film.scratches.outlines import outline
from clearstack.tasks.flaws.film.watch import watch_film
from clearstack.tasks.flaws.pairs import quantile, sprinkled
from clearstack.tasks.flaws.sensor.hot_pixels import Points
from clearstack.tasks.flaws.sensor.stripes import Stripes, find_stripes
from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.pixels.holes import fill
from clearstack.tasks.pixels.scaling import Scale, fit_scale

_SPREAD = 12  # frames in which the sensor's flaws are looked for
_SMALLEST = 16  # pixels on each side
_FEWEST_STEPS = 64  # of whole numbers, in the range of a dark clip
_FINEST = 0.01  # and of floats, whose whole range is 256
_EXTREME = 0.01  # the share of the pixels beyond each end of the range
_FAINTEST_STRIPE = 0.002  # of the range


@dataclass(frozen=True)
class Search:
    """What is looked for."""

    repairs: Collection[str]
    faintest_point: float = 0.02  # of the range
    measures_stripes: bool = True  # along the motion, and does not only tell that there are any

    def peak_bytes(self, layout: Layout) -> int:
        if not self._wants(FLAWS):
            return 0
        floats = 12 + 12 * ("dust" in self.repairs)
        return (
            3 * batch_length(layout, 4) * layout.bytes_per_frame
            + int(4 * floats) * layout.height * layout.width
        )

    def find(self, read: Reader, layout: Layout, frames: slice) -> Flaws:
        if not self._wants(FLAWS) or min(layout.height // len(layout.fields), layout.width) < _SMALLEST:
            return Flaws()
        some = np.unique(np.linspace(frames.start, frames.stop - 1, _SPREAD).astype(int)).tolist()
        scale, span = _scale_of(read, layout, {some[0], some[len(some) // 2], some[-1]})
        fields = [_Field(read, layout, rows, scale, span) for rows in layout.fields]
        found = Flaws([FieldFlaws(self._sensors(field, some)) for field in fields])
        if not self._wants(FILM_FLAWS):
            return found
        if self._wants(SENSOR_FLAWS):
            fields = [replace(field, read=found.reader(read, layout)) for field in fields]
        return Flaws([self._with_film(*own, frames) for own in zip(found.fields, fields, strict=True)])

    def _wants(self, names: Sequence[str]) -> bool:
        return any(name in self.repairs for name in names)

    def _sensors(self, field: "_Field", times: Sequence[int]) -> list[Sensor]:
        sensors, layout, moving = list[Sensor](), field.layout, not field.layout.slices
        for c in range(layout.colour_channels * self._wants(SENSOR_FLAWS)):
            frames = partial(field.channel, c, times)
            rows, columns = map(Stripes.none, next(frames()).shape)
            if "stripes" in self.repairs:
                rows, columns = find_stripes(
                    frames, _FAINTEST_STRIPE * field.span, moving=moving and self.measures_stripes
                )
            hot: Array
            if c >= layout.bright_channels:  # a hot pixel tints its chroma, which is too blurred to judge
                hot = sensors[0].hot // layout.steps(c)
            elif "hot-pixels" in self.repairs:
                points = Points(len(rows.dead), len(columns.dead), moving=moving)
                for frame in frames():
                    points.add(_filled(frame - rows.offsets[:, None] - columns.offsets))
                hot = np.argwhere(points.finish(self.faintest_point * field.span))
            else:
                hot = np.empty((0, 2), np.intp)
            rows, columns = (one._replace(offsets=one.offsets * field.scale.unit) for one in (rows, columns))
            sensors.append(Sensor(rows, columns, hot))
        return sensors

    def _with_film(self, found: FieldFlaws, field: "_Field", frames: slice) -> FieldFlaws:
        wanted = {name: name in self.repairs for name in FILM_FLAWS}
        dust, lines = watch_film(field.brightness(frames), field.span, **wanted)
        dust.blotches["frame"] += frames.start
        dust.blotches["lights"] *= field.scale.unit
        runs = [found.scratches]
        if scratched := [t for t, own in enumerate(lines, frames.start) if own]:
            for t, frame in enumerate(field.brightness(slice(scratched[0], scratched[-1] + 1)), scratched[0]):
                runs += [np.insert(outline(frame, line), 0, t, axis=1) for line in lines[t - frames.start]]
        return found._replace(scratches=np.concatenate(runs), dust=dust)


@dataclass(frozen=True)
class _Field:
    """The frames of one field, as floats."""

    read: Reader
    layout: Layout
    rows: slice
    scale: Scale
    span: float

    def channel(self, channel: int, times: Sequence[int]) -> Iterator[Floats]:
        """With NaN for what is missing."""
        for t in times:
            yield self.scale.apply(self.read((slice(t, t + 1), *self.layout.box[1:]))[channel][:, self.rows])[
                0
            ]

    def brightness(self, frames: slice) -> Iterator[Floats]:
        for span in self.layout.spans(batch_length(self.layout, 4), frames.start, frames.stop):
            for planes in zip(
                *self.read((span, *self.layout.box[1:]))[: self.layout.bright_channels], strict=True
            ):
                each = [self.scale.apply(plane[None, self.rows])[0] for plane in planes]
                yield _filled(np.mean(each, 0) if each[1:] else each[0])


def _scale_of(read: Reader, layout: Layout, times: Collection[int]) -> tuple[Scale, float]:
    """The scale of the brightness in these frames, and its range on that scale."""
    planes = [p for t in times for p in read((slice(t, t + 1), *layout.box[1:]))[: layout.bright_channels]]
    scale = fit_scale(planes)
    values = np.concatenate([sprinkled(scale.apply(plane)[0]).ravel() for plane in planes])
    # In linear light, a lamp would make all else seem faint.
    span = quantile(values, 1 - _EXTREME) - quantile(values, _EXTREME)
    return scale, max(span, _FEWEST_STEPS if scale == Scale() else _FINEST)


def _filled(frame: Floats) -> Floats:
    return np.asarray(fill(frame[None])[0]) if np.isnan(frame.min()) else frame
