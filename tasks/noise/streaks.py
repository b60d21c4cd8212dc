"""Streaky noise, whose direction turns from place to place, as it follows the most attenuated rays in CT.

At each place the spectrum is the typical one times a smooth function of the direction. Blocks measure that
function, each with less say the more picture it shows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.noise.sampling import BAND, RADIUS
from clearstack.tasks.patches.blocks import block_spectra
from clearstack.tasks.patches.distances import PATCH
from clearstack.tasks.patches.grain import AREA, CELL, Grain, grain_of

BYTES_PER_PIXEL_ALONE = 60  # of one slice: the spectra on four grids, and their powers
_POOL, _WIDE_POOL = 1.2, 5.0  # blocks: the deviations of the Gaussians over which they are averaged
_ROUNDS = 2
_RED = 2.0  # low frequencies this many times too strong are picture
_DISTRUST = 2  # a block's weight falls with this power of the picture in it
_NARROWEST = 0.08  # radians: streaks are sharp in direction
_LIMITS = (0.02, 40.0)  # on the variance, against the typical one
_PLAIN = 0.5  # the mean weight from which a place is taken to show its noise
_FEWEST, _SLIGHT = 40, 0.18
# In one picture, stripes and hatching turn too. But they turn less, and their low frequencies are stronger.
_SLIGHT_ALONE, _REDDEST_ALONE = 0.3, 2.4
_ANGLE = np.arctan2(*np.divmod(np.arange(AREA), PATCH))
_MEASURED = (BAND >= 6) & (BAND < 12)  # where anatomy is weak, and a scanner still passes noise
_LOW = (BAND > 0) & (BAND < 4)
_ACROSS, _DOWN = _MEASURED & (np.pi / 6 > _ANGLE), _MEASURED & (np.pi / 3 < _ANGLE)


class _Blocks(NamedTuple):
    """(layer, row, column, frequency): powers, in units of the typical noise."""

    noise: Floats
    picture: Floats
    usable: Floats  # 1 or 0, for each block


def turned(slices: Floats, grain: Grain) -> Grain:
    """The grain with a spectrum for each cell and a level for each block. NaN is outside the scan."""
    if min(slices.shape[1:]) < CELL[1]:
        return grain
    # A cell is measured with half of each neighbour, which steadies it.
    reach = CELL[0] // 2
    runs = (slices[max(z - reach, 0) : z + CELL[0] + reach] for z in range(0, len(slices), CELL[0]))
    ratios = np.stack([_local_ratios(_blocks(run, grain))[0] for run in runs])
    variances = ratios * np.square(grain.deviations / grain.level)
    levels = variances.mean(-1)
    shapes = variances / levels[..., None]
    _, rows, columns = levels.shape
    shapes = np.pad(shapes, [(0, 0), (0, rows % 2), (0, columns % 2), (0, 0)], "edge")
    cells = sum(shapes[:, y::2, x::2] for y in range(2) for x in range(2)) * (grain.level**2 / 4)
    factors = np.sqrt(levels, dtype=np.float32).repeat(CELL[0] // 2, 0)
    return grain_of(cells, grain.correlation)._replace(factors=factors)


def measure_turning(samples: Sequence[Floats], grain: Grain) -> float:
    """The spread of log(level across / level down) where the noise shows, or 0 where that is slight."""
    logs, alone, variances = [], len(samples[0]) == 1, np.square(grain.deviations)
    redness = variances[(BAND > 0) & (BAND < 3)].mean() / variances[(BAND >= 3) & (BAND < 6)].mean()
    if alone and (np.ptp(variances) == 0 or redness > _REDDEST_ALONE):
        return 0.0
    for slices in samples:
        if min(slices.shape[1:]) >= CELL[1]:
            ratios, weights = _local_ratios(_blocks(slices, grain))
            plain = ratios[weights > _PLAIN]
            logs.append(np.log(plain[:, _ACROSS].mean(1) / plain[:, _DOWN].mean(1)) / 2)
    if sum(map(len, logs)) < _FEWEST:
        return 0.0
    spread = float(np.ptp(np.percentile(np.concatenate(logs), [16, 84]))) / 2
    return spread if spread > (_SLIGHT_ALONE if alone else _SLIGHT) else 0.0


def _blocks(slices: Floats, grain: Grain) -> _Blocks:
    """Of neighbouring slices, the difference is the noise and the sum the picture.

    One slice is both, and four grids make up for its neighbours.
    """
    if len(slices) == 1:
        wide, (height, width) = np.pad(slices[0], 2, "reflect"), slices.shape[1:]
        layers = [wide[y : y + height, x : x + width] for y in (0, 4) for x in (0, 4)]
        noise = picture = np.square(np.stack(list(map(block_spectra, layers))) / grain.deviations)
    else:
        spectra = np.stack(list(map(block_spectra, slices))) / grain.deviations
        noise = np.square(spectra[1:] - spectra[:-1]) / np.float32(2 - 2 * grain.correlation)
        picture = np.square(spectra[1:] + spectra[:-1]) / np.float32(2 + 2 * grain.correlation)
    usable = noise[..., _MEASURED].mean(-1) > _LIMITS[0] / 10  # which NaN is not
    noise[~usable] = picture[~usable] = 1
    return _Blocks(noise, picture, usable.astype(np.float32))


def _local_ratios(blocks: _Blocks) -> tuple[Floats, Floats]:
    """(row, column, frequency): the variance against the typical one; and the mean weight at each place."""
    logs = np.log(blocks.noise[..., _MEASURED].mean(-1) + 1e-6)
    start = _pooled(np.sum(blocks.usable * logs, 0), _POOL) / (_pooled(blocks.usable.sum(0), _POOL) + 1e-3)
    ratios = np.exp(start)[..., None] * np.ones(AREA, np.float32)
    layers = len(logs)
    for _ in range(_ROUNDS):
        # A picture shows in all that two slices share, and in the low frequencies of each.
        shared = np.einsum("nyxf,yxf->nyx", blocks.picture[..., 1:], 1 / ratios[..., 1:]) / (AREA - 1)
        red = np.mean(blocks.picture[..., _LOW] / ratios[..., _LOW], -1) / _RED
        weights = blocks.usable / np.maximum(np.maximum(shared, red), 1) ** _DISTRUST
        sums = np.einsum("nyx,nyxf->yxf", weights, blocks.noise) @ _along_directions() / layers
        total, ratios = weights.mean(0)[..., None], np.ones_like(ratios)
        # Where few blocks have a say, a wider mean stands in, and for that the typical noise.
        for width, prior in ((_WIDE_POOL, 1e-3), (_POOL, 0.02)):
            say = _pooled(total, width)
            ratios = ((_pooled(sums, width) + prior * ratios) / (say + prior)).clip(*_LIMITS)
    return ratios, say[..., 0]


def _along_directions() -> Floats:
    """(from, to): each frequency takes the mean of those that were measured in its direction."""
    widths = np.maximum(_NARROWEST, 0.25 / np.maximum(RADIUS, 1e-3))
    weights = np.exp(-0.5 * np.square(np.subtract.outer(_ANGLE, _ANGLE) / widths)) * _MEASURED[:, None]
    return np.asarray(weights / weights.sum(0), np.float32)


def _pooled(values: Floats, width: float) -> Floats:
    """A Gaussian over the first two axes."""
    for axis in range(2):
        places = np.arange(values.shape[axis])
        away = np.subtract.outer(places, places) / width
        weights = (np.exp(-0.5 * away**2) * (np.abs(away) < 4)).astype(np.float32)
        values = np.moveaxis(
            np.tensordot(weights / weights.sum(1, keepdims=True), values, (1, axis)), 0, axis
        )
    return values
