"""The level of the noise, measured where the picture is flattest."""

from collections.abc import Sequence

import numpy as np

from clearstack.tasks.distances import PATCH
from clearstack.tasks.jit import Floats
from clearstack.tasks.noise.patches import cut_out, grid, partners

_ORDER = np.arange(PATCH)
_DCT = (np.cos(np.pi * np.outer(_ORDER, _ORDER + 0.5) / PATCH) / np.where(_ORDER, 2, 8**0.5)[:, None]).astype(
    np.float32
)
_BAND = np.add.outer(_ORDER, _ORDER).ravel()
_FLATTEST = 0.2
_ENOUGH = 16


def noise_levels(samples: Sequence[Sequence[Floats]]) -> list[float]:
    """The standard deviation of the noise in each of several planes of one size.

    A sample holds, for each plane, two consecutive frames of one shot, or a single frame.
    """
    pairs, singles = [], []
    for planes in samples:
        if min(planes[0].shape[1:]) < PATCH:
            return [_from_neighbours([sample[index] for sample in samples]) for index in range(len(planes))]
        corners = grid(*planes[0].shape[1:])
        singles.append([cut_out(plane[0], corners) for plane in planes])
        if len(planes[0]) == 2 and not np.array_equal(*planes[0]):
            moved = partners(planes[0], corners)
            pairs.append(
                [np.stack([a, cut_out(p[1], moved)], 1) for a, p in zip(singles[-1], planes, strict=True)]
            )
    if pairs:
        return [_from_pairs(np.concatenate(plane)) for plane in zip(*pairs, strict=True)]
    return [_from_singles(np.concatenate(plane)) for plane in zip(*singles, strict=True)]


def _from_pairs(pairs: Floats) -> float:
    """The sum of a pair picks the flat ones. It is independent of the difference, which is measured."""
    pairs = pairs[_lively(pairs[:, 0]) & _lively(pairs[:, 1])]
    texture = _powers(pairs[:, 0] + pairs[:, 1])[:, _BAND > 0]
    return _level(texture, _powers(pairs[:, 0] - pairs[:, 1])[:, (_BAND > 1) & (_BAND < 10)] / np.float32(2))


def _from_singles(patches: Floats) -> float:
    """The low frequencies pick the flat patches, and the high ones are measured."""
    powers = _powers(patches[_lively(patches)])
    return _level(powers[:, (_BAND > 0) & (_BAND < 7)], powers[:, _BAND >= 7])


def _level(texture: Floats, noise: Floats) -> float:
    if not len(noise):
        return 0.0
    flattest = np.argsort(texture.sum(1), kind="stable")[: max(int(_FLATTEST * len(noise)), _ENOUGH)]
    median_of_chi_square = (1 - 2 / (9 * noise.shape[1])) ** 3
    return float(np.sqrt(np.median(noise[flattest].mean(1)) / median_of_chi_square))


def _powers(patches: Floats) -> Floats:
    spectra: Floats = _DCT @ (patches - patches[:, :1, :1]) @ _DCT.T
    return np.square(spectra).reshape(len(patches), PATCH * PATCH)


def _lively(patches: Floats) -> np.ndarray:
    """False for a patch with a constant 3x3 area: bars, masks and clipped areas show no noise."""
    level = (patches[:, :, :-2] == patches[:, :, 1:-1]) & (patches[:, :, 1:-1] == patches[:, :, 2:])
    upright = patches[:, :-1, 1:-1] == patches[:, 1:, 1:-1]
    constant = level[:, :-2] & level[:, 1:-1] & level[:, 2:] & upright[:, :-1] & upright[:, 1:]
    return np.asarray(~constant.any((1, 2)))


def _from_neighbours(samples: Sequence[Floats]) -> float:
    """For frames smaller than a patch: differences along every axis that has any."""
    details = []
    for frames in samples:
        for axis in np.flatnonzero(np.array(frames.shape) > 1):
            frames = np.diff(frames, axis=axis) * np.float32(0.5**0.5)
        details.append(frames.ravel() if frames.size > 1 else np.zeros(1, np.float32))
    return float(np.median(np.abs(np.concatenate(details))) / 0.6745)
