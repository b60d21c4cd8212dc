"""The survey of a slab: the cuts, the speed of motion and the noise that its tiles must agree on.

It reads a few frames at a time, so it needs neither the memory nor the time of the whole clip.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from clearstack.settings.noise_model import NoiseModel, Shot, at_frame
from clearstack.settings.verbs import Hints
from clearstack.storage.model.clip import batch_length
from clearstack.storage.model.layout import Array, Box, Layout, Planes
from clearstack.storage.model.stack import Reader
from clearstack.survey.flaws.mending import Flaws
from clearstack.survey.rings import SlabRings
from clearstack.survey.samples import PAIRS, measure_noise, sample_bytes, sample_place, spread_samples
from clearstack.tasks.completion.stuck import Watch, can_stick
from clearstack.tasks.noise import over_time
from clearstack.tasks.pixels import equalization
from clearstack.tasks.pixels.equalization import Tones
from clearstack.tasks.pixels.holes import fill
from clearstack.tasks.pixels.scaling import Scale, finite_range, fit_scale
from clearstack.tasks.pixels.shrinking import shrink
from clearstack.tasks.registration.cuts import find_changes, thumbnail_factor, thumbnails

_WATCHED = 10  # frames


class Brightness(NamedTuple):
    """The dark end, the mean and the range of one channel, in the data's units, with little noise."""

    low: float
    mean: float
    span: float


class Survey(NamedTuple):
    """What a survey found in the frames of a slab and its halo."""

    shots: list[list[Shot]]  # for each field
    speed: tuple[float, float]  # down and across, in pixels a frame
    tones: Mapping[int, list[Tones]] = {}  # against flicker: for each frame and channel
    brightness: Sequence[Brightness] = ()  # where a solver needs it
    stuck: int = 0  # pixels, in the channel that has most
    span: float = 0.0  # of the brightness, where it was looked at
    rings: Mapping[int, SlabRings] = {}  # for each channel that has any
    flaws: Flaws = Flaws()
    frames: range = range(0)  # that those were looked for in


class _Glance(NamedTuple):
    """A thumbnail, some pixels and their fine detail, for each frame's brightness, in the data's units."""

    thumbnails: Array
    pixels: Array
    details: Array


class _Watcher:
    """Counts the stuck pixels in a few of the frames that are read anyway, so that the summary can tell."""

    def __init__(self, read: Reader, layout: Layout, frames: slice) -> None:
        self._read, self._channels = read, layout.bright_channels
        self._times = np.unique(np.linspace(frames.start, frames.stop - 1, _WATCHED).astype(int)).tolist()
        self._watches: dict[int, Watch] = {}

    def read(self, box: Box) -> Planes:
        planes = self._read(box)
        for t in (t for t in self._times if box[0].start <= t < box[0].stop and len(self._times) > 1):
            for c, plane in enumerate(planes[: self._channels]):
                frame = Scale().apply(plane[t - box[0].start][None])[0]
                if c in self._watches:
                    self._watches[c].add(frame)
                else:
                    self._watches[c] = Watch(frame)
        return planes

    def count_stuck(self, model: NoiseModel) -> int:
        noises = model.channels
        return max(
            (w.count_stuck(noises[c]) for c, w in self._watches.items() if can_stick(noises[c])), default=0
        )


def peak_bytes(layout: Layout) -> int:
    """The memory of a survey: a few whole frames with one plane as floats, or else the noise's samples."""
    area = layout.height * layout.width
    frames = batch_length(layout, 4) * (2 * layout.bytes_per_frame + 9 * area)
    frames += 9 * area * (layout.length > 1) * (1 if layout.colour == "yuv" else layout.channels)
    return max(frames, sample_bytes(layout))


def survey(read: Reader, layout: Layout, frames: slice, hints: Hints) -> Survey:
    """Find the shots within these frames, the noise of each, and how fast the picture moves."""
    if layout.slices:
        return _survey_slices(read, layout, frames, hints)
    rows, start = layout.fields, frames.start
    shots: list[list[Shot]] = [[] for _ in rows]
    speeds = []
    watcher = _Watcher(read, layout, frames)
    glances = _glances(read if hints.impulses == "none" else watcher.read, layout, frames)
    for field, found, glance in zip(rows, shots, glances, strict=True):
        small = fit_scale([glance.thumbnails]).apply(glance.thumbnails)
        small = fill(small)
        changes = find_changes(equalization.standardized(small) if hints.deflicker else small)
        cuts = changes.cuts
        factor = thumbnail_factor(len(range(layout.height)[field]), layout.width)
        speeds.append((changes.speed[0] * factor * len(rows), changes.speed[1] * factor))
        levels = over_time.typical_size(glance.details)
        for a, b in pairwise(over_time.split_at_jumps([0, *changes.cuts, len(levels)], levels)):
            if hints.noise_model:
                noise = at_frame(hints.noise_model, start + (a + b) / 2, layout.length)
            else:
                pairs = np.flatnonzero(over_time.renewed(glance.pixels[a:b], levels[a:b]))
                alive = np.abs(glance.details[a:b]) > 0
                samples = spread_samples(layout, range(start + a, start + b), pairs, alive)
                noise = measure_noise([sample.read(read, field) for sample in samples], layout, hints)
                if hints.sigma is None:
                    noise = _pulsing(noise, over_time.measure_pulse(levels[a:b]))
            found.append(Shot(start + a, start + b, noise))
    down, across = np.max(speeds, axis=0)
    tones = _steady_tones(read, layout, frames, cuts) if hints.deflicker else {}
    stuck = watcher.count_stuck(max(shots[0], key=lambda shot: shot.stop - shot.start).noise)
    return Survey(shots, (float(down), float(across)), tones, stuck=stuck, span=_span(glances[0]))


def _span(glance: _Glance) -> float:
    low, high = finite_range(glance.thumbnails)
    return max(high - low, 0.0)


def measure_brightness(read: Reader, layout: Layout, frames: slice) -> list[Brightness]:
    samples: list[list[Array]] = [[] for _ in range(layout.channels)]
    for t in np.unique(np.linspace(frames.start, frames.stop - 1, PAIRS).astype(int)).tolist():
        for found, plane in zip(samples, read((slice(t, t + 1), *layout.box[1:])), strict=True):
            plane = plane if layout.padding is None else np.ma.masked_equal(plane, layout.padding)
            scale, side = fit_scale([plane]), min(3, *plane.shape[1:])
            floats = scale.apply(plane)
            means = shrink(floats, side, side)
            means = means if np.isfinite(means).mean() > 0.02 else floats
            known = means[np.isfinite(means)][:: 1 + means.size // 100_000]
            found.append(known * np.float64(scale.unit) + scale.offset)
    return [_brightness(np.concatenate(found)) for found in samples]


def _brightness(values: Array) -> Brightness:
    low, high = np.quantile(values, [0.001, 0.999]) if len(values) else (0, 0)
    return Brightness(float(low), float(values.mean() if len(values) else 0), float(high - low))


def _steady_tones(read: Reader, layout: Layout, frames: slice, cuts: list[int]) -> dict[int, list[Tones]]:
    def histogram(plane: Array) -> Array:
        scale, side = fit_scale([plane]), min(2 + plane.size // 500_000, *plane.shape[1:])
        return equalization.quantiles(shrink(scale.apply(plane), side, side)) * scale.unit + scale.offset

    times, count = range(frames.start, frames.stop), layout.colour_channels
    own = np.array([list(map(histogram, read((slice(t, t + 1), *layout.box[1:]))[:count])) for t in times])
    shots = np.split(own, cuts)
    steady = np.stack(
        [np.concatenate([equalization.sliding_midway(s[:, c]) for s in shots]) for c in range(count)], 1
    )
    return {t: list(map(Tones, before, after)) for t, before, after in zip(times, own, steady, strict=True)}


def _survey_slices(read: Reader, layout: Layout, frames: slice, hints: Hints) -> Survey:
    """A volume has neither cuts nor motion, so a few slices tell all."""
    start, stop, span = frames.start, frames.stop, 0.0
    if hints.noise_model:
        noise = at_frame(hints.noise_model, (start + stop) / 2, layout.length)
    else:
        count, samples = min(stop - start, 3), list[Any]()
        for number, z in enumerate(np.linspace(start, stop - count, PAIRS).round().astype(int).tolist()):
            (glance,) = _glances(read, layout, slice(z, z + 1))
            span = max(span, _span(glance))
            box = slice(z, z + count), *sample_place(layout, number, np.abs(glance.details[0]) > 0)
            planes = read(box)
            samples.append(
                planes if layout.padding is None else [np.ma.masked_equal(p, layout.padding) for p in planes]
            )
        noise = measure_noise(samples, layout, hints)
    return Survey([[Shot(start, stop, noise)]], (0.0, 0.0), span=span)


def _glances(read: Reader, layout: Layout, frames: slice) -> list[_Glance]:
    """Take a glance at these frames, for each field."""
    glances: list[list[list[Array]]] = [[] for _ in layout.fields]
    step = batch_length(layout, 4)
    for start in range(frames.start, frames.stop, step):
        planes = read((slice(start, min(start + step, frames.stop)), *layout.box[1:]))
        bright = planes[: layout.bright_channels]
        scale = fit_scale(bright)
        for own, field in zip(glances, layout.fields, strict=True):
            each = [
                (thumbnails(f), *over_time.sprinkle(f)) for f in (scale.apply(p[:, field]) for p in bright)
            ]
            small, pixels, details = (
                np.asarray(np.mean(kind, 0, np.float64) * scale.unit) for kind in zip(*each, strict=True)
            )
            own.append([small + scale.offset, pixels + scale.offset, details])
    return [_Glance(*map(np.concatenate, zip(*own, strict=True))) for own in glances]


def _pulsing(model: NoiseModel, pulse: float) -> NoiseModel:
    """The frames' levels are those of the brightness, whose pulse all channels share."""
    channels = (replace(n, pulse=pulse) if n.sigma and not n.skew else n for n in model.channels)
    return replace(model, channels=tuple(channels))
