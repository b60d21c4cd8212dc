"""The survey of a run of frames: what all of its tiles must agree on.

It reads a few frames at a time, and is made for each slab of tiles, so it needs neither the memory
nor the time of the whole clip.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from clearstack.channels import channel_sets, fields, to_components
from clearstack.storage.clip import batch_length
from clearstack.storage.layout import Array, Box, Layout, Planes
from clearstack.tasks.noise.level import noise_levels
from clearstack.tasks.registration.cuts import find_changes, thumbnail_factor, thumbnails
from clearstack.tasks.scaling import fit_scale

Reader = Callable[[Box], Planes]

_NOISE_SAMPLES = 6
_SAMPLE_HEIGHT, _SAMPLE_WIDTH = 256, 384


class Shot(NamedTuple):
    start: int
    stop: int
    sigmas: list[float]  # of each decorrelated channel, in the data's units


class Survey(NamedTuple):
    shots: list[list[Shot]]  # for each field
    speed: tuple[float, float]  # down and across, in pixels a frame


def peak_bytes(layout: Layout) -> int:
    """A few whole frames with one plane of them as floats, or else the samples of the noise."""
    frames = batch_length(layout, 4) * (2 * layout.bytes_per_frame + 4 * layout.height * layout.width)
    sample = min(layout.height * layout.width, _SAMPLE_HEIGHT * _SAMPLE_WIDTH) * layout.channels
    return max(frames, _NOISE_SAMPLES * 2 * sample * 16)


def survey(read: Reader, layout: Layout, frames: slice, sigma: float | None) -> Survey:
    rows = fields(layout)
    small = _thumbnails(read, layout, frames)
    shots, speeds = [], []
    for parity, pictures in enumerate(small):
        changes = find_changes(fit_scale([pictures]).apply(pictures))
        factor = thumbnail_factor(len(range(layout.height)[rows[parity]]), layout.width)
        speeds.append((changes.speed[0] * factor * len(rows), changes.speed[1] * factor))
        bounds = [frames.start, *(frames.start + cut for cut in changes.cuts), frames.stop]
        shots.append(
            [
                Shot(
                    a,
                    b,
                    measure_noise(read, layout, parity, a, b) if sigma is None else [sigma] * layout.channels,
                )
                for a, b in pairwise(bounds)
            ]
        )
    down, across = np.max(speeds, axis=0)
    return Survey(shots, (float(down), float(across)))


def _thumbnails(read: Reader, layout: Layout, frames: slice) -> list[Array]:
    """For each field, in the data's units."""
    parts: list[list[Array]] = [[] for _ in fields(layout)]
    step = batch_length(layout, 4)
    for start in range(frames.start, frames.stop, step):
        planes = read((slice(start, min(start + step, frames.stop)), *layout.box[1:]))
        bright = planes[: 1 if layout.colour == "yuv" else layout.channels - layout.alpha]
        scale = fit_scale(bright)
        for part, field in zip(parts, fields(layout), strict=True):
            mean = np.mean(
                [thumbnails(scale.apply(plane[:, field])) for plane in bright], axis=0, dtype=np.float64
            )
            part.append(np.asarray(mean * scale.unit + scale.offset))
    return [np.concatenate(part) for part in parts]


def measure_noise(read: Reader, layout: Layout, parity: int, start: int, stop: int) -> list[float]:
    """The noise in one field of a shot, from pairs of frames spread over its time and its picture."""
    field = fields(layout)[parity]
    height, width = min(layout.height, _SAMPLE_HEIGHT * len(fields(layout))), min(layout.width, _SAMPLE_WIDTH)
    places = set()
    for number in range(_NOISE_SAMPLES):
        t = start + number * max(stop - start - 1, 1) // _NOISE_SAMPLES
        y = int((layout.height - height) * ((number * 0.618 + 0.5) % 1)) // 8 * 8
        x = int((layout.width - width) * ((number * 0.382 + 0.3) % 1)) // 8 * 8
        places.add((t, y, x))
    samples = [
        [
            plane[:, field]
            for plane in read((slice(t, min(t + 2, stop)), slice(y, y + height), slice(x, x + width)))
        ]
        for t, y, x in sorted(places)
    ]
    sigmas = [0.0] * layout.channels
    for channels in channel_sets(layout):
        scale = fit_scale([planes[c] for planes in samples for c in channels])
        components = [to_components([planes[c] for c in channels], layout, scale) for planes in samples]
        sizes = [slice(None)] if layout.subsampling == (1, 1) else [slice(0, 1), slice(1, None)]
        levels = [level for size in sizes for level in noise_levels([sample[size] for sample in components])]
        for channel, level in zip(channels, levels, strict=True):
            sigmas[channel] = level * scale.unit
    return sigmas
