"""Finding the flaws of a slab: those of the sensor in some of its frames, and then those of the film in all."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from clearstack.settings.verbs import FILM_FLAWS, FLAWS, SENSOR_FLAWS
from clearstack.storage.model.clip import batch_length
from clearstack.storage.model.layout import Array, Layout
from clearstack.storage.model.stack import Reader
from clearstack.survey.flaws.mending import FieldFlaws, Flaws, Lines, Sensor
from clearstack.tasks.flaws import scratches
from clearstack.tasks.flaws.film import watch_film
from clearstack.tasks.flaws.hot_pixels import Points
from clearstack.tasks.flaws.outlines import outline
from clearstack.tasks.flaws.stripes import Steps
from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.noise.blanks import constant_areas
from clearstack.tasks.pixels.holes import fill
from clearstack.tasks.pixels.scaling import Scale, finite_range, fit_scale

_SPREAD = 12  # frames in which the sensor's flaws are looked for
_SMALLEST = 16  # pixels on each side
_FEWEST_STEPS = 64  # of whole numbers, in the range of a dark clip
_FAINTEST_POINT = 0.02  # of the range


def peak_bytes(layout: Layout, repairs: Collection[str]) -> int:
    if not set(FLAWS) & set(repairs):
        return 0
    floats = 12 + 14 * ("dust" in repairs) + 2 * scratches.HELD * ("scratches" in repairs)
    return 3 * batch_length(layout, 4) * layout.bytes_per_frame + 4 * floats * layout.height * layout.width


def find_flaws(
    read: Reader, layout: Layout, frames: slice, repairs: Collection[str], *, quickly: bool = False
) -> Flaws:
    """Those of the kinds that `repairs` names. If `quickly`, the motion does not refine the stripes."""
    if not repairs or min(layout.height // len(layout.fields), layout.width) < _SMALLEST:
        return Flaws()
    some = np.unique(np.linspace(frames.start, frames.stop - 1, _SPREAD).astype(int)).tolist()
    ends = [
        plane
        for t in {some[0], some[len(some) // 2], some[-1]}
        for plane in read((slice(t, t + 1), *layout.box[1:]))[: layout.bright_channels]
    ]
    scale, ranges = fit_scale(ends), np.array(list(map(finite_range, ends)))
    span = max((ranges[:, 1].max() - ranges[:, 0].min()) / scale.unit, _FEWEST_STEPS)
    del ends
    slabs = [_Slab(read, layout, rows, scale, span) for rows in layout.fields]
    found = Flaws([FieldFlaws(_sensors(slab, some, repairs, quickly)) for slab in slabs])
    if not set(FILM_FLAWS) & set(repairs):
        return found
    clean = found.reader(read, layout) if found.fields[0].sensors else read
    slabs = [_Slab(clean, layout, rows, scale, span) for rows in layout.fields]
    return Flaws(
        [_with_film(own, slab, frames, repairs) for own, slab in zip(found.fields, slabs, strict=True)]
    )


@dataclass(frozen=True)
class _Slab:
    """One field, as floats."""

    read: Reader
    layout: Layout
    rows: slice
    scale: Scale
    span: float

    def channel(self, t: int, channel: int) -> Floats:
        """With NaN for what is missing."""
        plane = self.read((slice(t, t + 1), *self.layout.box[1:]))[channel]
        return np.asarray(self.scale.apply(plane[:, self.rows])[0])

    def brightness(self, frames: slice) -> Iterator[Floats]:
        for span in self.layout.spans(batch_length(self.layout, 4), frames.start, frames.stop):
            first, *others = self.read((span, *self.layout.box[1:]))[: self.layout.bright_channels]
            for t in range(len(first)):
                frame = sum(
                    (self.scale.apply(p[t : t + 1, self.rows]) for p in others),
                    self.scale.apply(first[t : t + 1, self.rows]),
                )
                yield _filled(frame[0] / np.float32(1 + len(others)) if others else frame[0])


def _filled(frame: Floats) -> Floats:
    return np.asarray(fill(frame[None])[0]) if np.isnan(frame.min()) else frame


def _sensors(slab: _Slab, times: Sequence[int], repairs: Collection[str], quickly: bool) -> list[Sensor]:
    sensors: list[Sensor] = []
    layout, moving = slab.layout, not slab.layout.slices
    for c in range(layout.colour_channels * bool(set(SENSOR_FLAWS) & set(repairs))):

        def frames(c: int = c) -> Iterator[Floats]:
            return (slab.channel(t, c) for t in times)

        shape = next(frames()).shape
        rows, columns = (
            _stripes(frames, moving=moving and not quickly) if "stripes" in repairs else (None, None)
        )
        rows, columns = (
            one or Lines(np.zeros(side, np.float32), np.zeros(side, bool))
            for one, side in zip((rows, columns), shape, strict=True)
        )
        if c >= layout.bright_channels:  # a hot pixel tints its chroma, which is too blurred to judge
            hot = sensors[0].hot // layout.steps(c)
        elif "hot-pixels" in repairs:
            points = Points(*shape)
            for frame in frames():
                points.add(_filled(frame - rows.offsets[:, None] - columns.offsets), moving=moving)
            hot = np.argwhere(points.finish(_FAINTEST_POINT * slab.span))
        else:
            hot = np.zeros((0, 2), np.intp)
        rows, columns = (one._replace(offsets=one.offsets * slab.scale.unit) for one in (rows, columns))
        sensors.append(Sensor(rows, columns, hot))
    return sensors


def _stripes(frames: Callable[[], Iterator[Floats]], *, moving: bool) -> list[Lines | None]:
    """Of the rows, and of the columns."""

    def live() -> Iterator[Floats]:
        for frame in frames():
            if (constant := constant_areas(frame[None])) is not None:
                frame[constant[0]] = np.nan
            yield frame

    turns, watches, found = (np.transpose, np.asarray), (Steps(), Steps()), list[Lines | None]()
    for frame in live():
        for turn, watch in zip(turns, watches, strict=True):
            watch.add(turn(frame))
    for turn, watch in zip(turns, watches, strict=True):
        if (lines := watch.finish()) and lines.striped and moving:
            lines.follow(pairwise(map(np.ascontiguousarray, map(turn, live()))))
        found.append(lines and Lines(lines.solve(), lines.dead))
    return found


def _with_film(found: FieldFlaws, slab: _Slab, frames: slice, repairs: Collection[str]) -> FieldFlaws:
    dust, lines = watch_film(
        slab.brightness(frames), slab.span, dust="dust" in repairs, scratches="scratches" in repairs
    )
    dust.blotches["frame"] += frames.start
    dust.blotches["lights"] *= slab.scale.unit
    runs: list[Array] = [found.scratches]
    if scratched := [t for t, own in enumerate(lines, frames.start) if own]:
        for t, frame in enumerate(slab.brightness(slice(scratched[0], scratched[-1] + 1)), scratched[0]):
            runs += [np.insert(outline(frame, line), 0, t, axis=1) for line in lines[t - frames.start]]
    return found._replace(scratches=np.concatenate(runs), dust=dust)
