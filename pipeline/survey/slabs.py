"""The survey of a run of frames: what all of its tiles must agree on.

It reads a few frames at a time, and is made for each slab of tiles, so it needs neither the memory
nor the time of the whole clip.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from clearstack.settings.noise_model import NoiseModel, Shot, at_frame, model_of
from clearstack.settings.verbs import Hints
from clearstack.storage.model.clip import batch_length
from clearstack.storage.model.layout import Array, Box, Layout, Planes
from clearstack.tasks.completion.stuck import Watch, can_stick
from clearstack.tasks.estimation import blind
from clearstack.tasks.estimation.lasting import LAGS
from clearstack.tasks.noise import over_time
from clearstack.tasks.noise.model import ChannelNoise, Spectrum
from clearstack.tasks.pixels import equalization
from clearstack.tasks.pixels.equalization import Tones
from clearstack.tasks.pixels.holes import fill
from clearstack.tasks.pixels.scaling import Scale, finite_range, fit_scale
from clearstack.tasks.pixels.shrinking import shrink
from clearstack.tasks.registration.cuts import find_changes, thumbnail_factor, thumbnails

Reader = Callable[[Box], Planes]

_PAIRS, _SINGLES = 6, 12  # samples of the noise in a shot
_WATCHED = 10  # frames
_SAMPLE_HEIGHT, _SAMPLE_WIDTH = 256, 384


class Brightness(NamedTuple):
    """Of one channel, with little of its noise."""

    low: float
    mean: float
    span: float


class Survey(NamedTuple):
    shots: list[list[Shot]]  # for each field
    speed: tuple[float, float]  # down and across, in pixels a frame
    tones: Mapping[int, list[Tones]] = {}  # against flicker: for each frame and channel
    brightness: Sequence[Brightness] = ()  # where a solver needs it
    stuck: int = 0  # pixels, in the channel that has most
    span: float = 0.0  # of the brightness, where it was looked at


class _Glance(NamedTuple):
    """A little of each frame's brightness, in the data's units."""

    thumbnails: Array
    pixels: Array
    details: Array


class _Sample(NamedTuple):
    """A part of some frames, on which the noise is measured."""

    frames: list[int]
    rows: slice
    columns: slice

    def read(self, read: Reader, field: slice) -> Planes:
        first = min(self.frames)
        planes = read((slice(first, max(self.frames) + 1), self.rows, self.columns))
        return [plane[np.subtract(self.frames, first), field] for plane in planes]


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
    """A few whole frames with one plane of them as floats, or else the samples of the noise."""
    area = layout.height * layout.width
    frames = batch_length(layout, 4) * (2 * layout.bytes_per_frame + 9 * area)
    frames += 9 * area * (layout.length > 1) * (1 if layout.colour == "yuv" else layout.channels)
    sample = min(area, _SAMPLE_HEIGHT * _SAMPLE_WIDTH)
    return max(frames, _SINGLES * sample * (20 * layout.channels + 40))


def survey(read: Reader, layout: Layout, frames: slice, hints: Hints) -> Survey:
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
                samples = _samples(layout, range(start + a, start + b), pairs, alive)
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
    for t in np.unique(np.linspace(frames.start, frames.stop - 1, _PAIRS).astype(int)).tolist():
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
        for number, z in enumerate(np.linspace(start, stop - count, _PAIRS).round().astype(int).tolist()):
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
    """For each field."""
    parts: list[list[list[Array]]] = [[] for _ in layout.fields]
    step = batch_length(layout, 4)
    for start in range(frames.start, frames.stop, step):
        planes = read((slice(start, min(start + step, frames.stop)), *layout.box[1:]))
        bright = planes[: layout.bright_channels]
        scale = fit_scale(bright)
        for part, field in zip(parts, layout.fields, strict=True):
            each = [
                (thumbnails(f), *over_time.sprinkle(f)) for f in (scale.apply(p[:, field]) for p in bright)
            ]
            small, pixels, details = (
                np.asarray(np.mean(kind, 0, np.float64) * scale.unit) for kind in zip(*each, strict=True)
            )
            part.append([small + scale.offset, pixels + scale.offset, details])
    return [_Glance(*map(np.concatenate, zip(*part, strict=True))) for part in parts]


def _samples(layout: Layout, shot: range, pairs: Array, alive: Array) -> list[_Sample]:
    """Spread over the time of a shot, and over the part of its picture that is `alive` with noise.

    `pairs` are the frames, counted from the shot's start, whose successor has noise of its own.
    """
    height, width = _sample_size(layout)
    singles = min(math.ceil(2 * layout.height * layout.width / (height * width)), _SINGLES)
    lags = sorted({min(lag, len(shot) - 1) for lag in LAGS})
    # A pair looks on to later frames, or back from its second frame, whichever the shot has room for.
    runs = [[t + lag for lag in (0, *lags)] for t in pairs.tolist()]
    runs = [run if run[-1] < len(shot) else [2 * run[0] + 1 - t for t in run] for run in runs]
    runs = [run for run in runs if run[-1] >= 0] or [[t, t + 1] for t in pairs.tolist()]
    count, samples = _PAIRS if runs else singles, list[_Sample]()
    for number in range(count):
        run = runs[number * len(runs) // count] if runs else [0]
        sample = _Sample([shot[t] for t in run], *sample_place(layout, number, alive[min(run[:2])]))
        samples += [sample] * (sample not in samples)
    return sorted(samples)


def _pulsing(model: NoiseModel, pulse: float) -> NoiseModel:
    """The frames' levels are those of the brightness, whose pulse all channels share."""
    channels = (replace(n, pulse=pulse) if n.sigma and not n.skew else n for n in model.channels)
    return replace(model, channels=tuple(channels))


def _sample_size(layout: Layout) -> tuple[int, int]:
    return min(layout.height, _SAMPLE_HEIGHT * len(layout.fields)), min(layout.width, _SAMPLE_WIDTH)


def sample_place(layout: Layout, number: int, alive: Array) -> tuple[slice, slice]:
    """The golden ratio keeps the samples apart, down the picture and across it."""
    height, width = _sample_size(layout)
    spots = (np.argwhere(alive) + 0.5) / alive.shape if alive.any() else np.full((1, 2), 0.5)
    row = spots[spots[:, 0] == spots[int((number * 0.618 + 0.5) % 1 * len(spots)), 0]]
    down, across = row[int((number * 0.755 + 0.3) % 1 * len(row))]
    y = min(max(int(down * layout.height) - height // 2, 0), layout.height - height) // 8 * 8
    x = min(max(int(across * layout.width) - width // 2, 0), layout.width - width) // 8 * 8
    return slice(y, y + height), slice(x, x + width)


def measure_noise(samples: list[Planes], layout: Layout, hints: Hints, *, even: bool = False) -> NoiseModel:
    """With `even`, the level is taken to be the same all over the picture."""
    sigma, scan, repair = hints.sigma, bool(layout.slices), hints.impulses
    channels: list[ChannelNoise] = []
    opponents: list[Spectrum] = []
    for together in layout.channel_sets if layout.subsampling == (1, 1) else [[0], [1, 2]]:
        scale = fit_scale([planes[c] for planes in samples for c in together])
        floats = [[scale.apply(planes[c]) for c in together] for planes in samples]
        if sigma is None:
            noises, opponents = blind.estimate(
                floats, rgb=layout.colour == "rgb", scan=scan, even=even, repair=repair, plain=hints.blurred
            )
        else:
            noises = [
                blind.given(sigma / scale.unit, own, scan=scan, repair=repair)
                for own in zip(*floats, strict=True)
            ]
        channels += [noise.mapped(scale.unit, scale.offset) for noise in noises]
    return model_of(layout, channels, opponents)
