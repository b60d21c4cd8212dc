"""The samples of a shot on which its noise is measured: where they lie, and the measuring."""

import math
from typing import NamedTuple

import numpy as np

from clearstack.settings.noise_model import NoiseModel, model_of
from clearstack.settings.verbs import Hints
from clearstack.storage.model.layout import Array, Layout, Planes
from clearstack.storage.model.stack import Reader
from clearstack.tasks.estimation import blind
from clearstack.tasks.estimation.lasting import LAGS
from clearstack.tasks.noise.model import ChannelNoise, Spectrum
from clearstack.tasks.pixels.scaling import fit_scale

PAIRS, _SINGLES = 6, 12  # samples in a shot: of several frames, and of a single picture
_SAMPLE_HEIGHT, _SAMPLE_WIDTH = 256, 384


class _Sample(NamedTuple):
    """A crop of some frames, on which the noise is measured."""

    frames: list[int]
    rows: slice
    columns: slice

    def read(self, read: Reader, field: slice) -> Planes:
        first = min(self.frames)
        planes = read((slice(first, max(self.frames) + 1), self.rows, self.columns))
        return [plane[np.subtract(self.frames, first), field] for plane in planes]


def spread_samples(layout: Layout, shot: range, pairs: Array, alive: Array) -> list[_Sample]:
    """Choose samples all over a shot's time, and over the places of its picture that are `alive` with noise.

    `pairs` are the frames, counted from the shot's start, whose successor has noise of its own.
    """
    height, width = _sample_size(layout)
    singles = min(math.ceil(2 * layout.height * layout.width / (height * width)), _SINGLES)
    lags = sorted({min(lag, len(shot) - 1) for lag in LAGS})
    # A pair looks on to later frames, or back from its second frame, whichever the shot has room for.
    runs = [[t + lag for lag in (0, *lags)] for t in pairs.tolist()]
    runs = [run if run[-1] < len(shot) else [2 * run[0] + 1 - t for t in run] for run in runs]
    runs = [run for run in runs if run[-1] >= 0] or [[t, t + 1] for t in pairs.tolist()]
    count, samples = PAIRS if runs else singles, list[_Sample]()
    for number in range(count):
        run = runs[number * len(runs) // count] if runs else [0]
        sample = _Sample([shot[t] for t in run], *sample_place(layout, number, alive[min(run[:2])]))
        samples += [sample] * (sample not in samples)
    return sorted(samples)


def _sample_size(layout: Layout) -> tuple[int, int]:
    return min(layout.height, _SAMPLE_HEIGHT * len(layout.fields)), min(layout.width, _SAMPLE_WIDTH)


def sample_place(layout: Layout, number: int, alive: Array) -> tuple[slice, slice]:
    """The rows and columns of the sample with this number. Golden ratios keep the samples apart."""
    height, width = _sample_size(layout)
    spots = (np.argwhere(alive) + 0.5) / alive.shape if alive.any() else np.full((1, 2), 0.5)
    row = spots[spots[:, 0] == spots[int((number * 0.618 + 0.5) % 1 * len(spots)), 0]]
    down, across = row[int((number * 0.755 + 0.3) % 1 * len(row))]
    y = min(max(int(down * layout.height) - height // 2, 0), layout.height - height) // 8 * 8
    x = min(max(int(across * layout.width) - width // 2, 0), layout.width - width) // 8 * 8
    return slice(y, y + height), slice(x, x + width)


def measure_noise(samples: list[Planes], layout: Layout, hints: Hints, *, even: bool = False) -> NoiseModel:
    """Measure the noise of samples, in the data's units. With `even`, it has one level everywhere."""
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


def sample_bytes(layout: Layout) -> int:
    pixels = min(layout.height * layout.width, _SAMPLE_HEIGHT * _SAMPLE_WIDTH)
    return _SINGLES * pixels * (20 * layout.channels + 40)
