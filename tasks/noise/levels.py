"""How the level of the noise varies over the picture, beyond what the intensity explains.

A camera's varies with colour and vignetting, and a CT's with the thickness of the body. Blocks that hold
nothing but noise measure it, and the others take it from those around them.
"""

from collections.abc import Sequence

import numpy as np

from clearstack.tasks.kernels.jit import Flags, Floats, Offsets, kernel, scratch
from clearstack.tasks.kernels.vector import (
    LANES,
    broadcast,
    fma,
    load,
    maximum,
    splat,
    sqrt,
    store,
    store_block,
    transpose,
)
from clearstack.tasks.noise.sampling import BAND
from clearstack.tasks.patches.blocks import blocks_of
from clearstack.tasks.patches.distances import PATCH
from clearstack.tasks.patches.grain import AREA, Grain
from clearstack.tasks.patches.spectra import gather, load_rows
from clearstack.tasks.patches.tracks import Motion
from clearstack.tasks.registration.motion import aligned, estimate_motion

_LIMITS = (0.3, 4.0)
_FEWEST = 30
_SLIGHT = 0.11
# In standard deviations of a sign: the most in a plain block, in one that joins a pool, and in a pool.
_ALONE, _ADMITTED, _POOLED = 2.0, 4.0, 0.7
_CLEAR = 1.5  # deviations from the extremes; clipped noise is weaker, and must not be filtered less
_FIXED_PATTERN = 1.5  # what two frames may share, against their noise, and still show no picture


def level_map(frames: Floats, motion: Motion, grain: Grain, expected: Floats) -> Floats:
    """(t, y, x): a factor on the grain for each 8x8 block of each two frames, near the `expected` one."""
    powers, plain = _block_powers(frames, motion, grain)
    return np.asarray(expected * np.exp(_log_levels(powers / expected**2, plain)), np.float32)


def block_means(frames: Floats) -> Floats:
    """The mean of each 8x8 block of every other frame, as (t, y, x) like a level map."""
    return np.stack([blocks_of(frame).mean((2, 3)) for frame in frames[::2]])


def _log_levels(powers: Floats, plain: Flags) -> Floats:
    logs = np.log(powers.clip(*np.square(_LIMITS)))
    weights, level = plain.astype(np.float32), np.zeros_like(logs)
    for rounds, prior in ((12, 0.03), (1, 0.1)):  # a wide mean, and a close one that leans on it
        level = (pooled(weights * logs, rounds) + prior * level) / (pooled(weights, rounds) + prior)
    # Detail only ever adds to what is measured, so any block sets a ceiling.
    ceiling = pooled(np.where(powers > 0, logs, level), 1) + 0.2
    return np.asarray(np.minimum(level, ceiling) / 2, np.float32)


def _block_powers(frames: Floats, motion: Motion, grain: Grain) -> tuple[Floats, Flags]:
    """The variance in each block, in units of the grain's, and whether that is the noise's alone."""
    audible = (grain.deviations > 0.4 * grain.level) & (BAND > 0)
    coarse = audible & (np.percentile(BAND[audible], 25) >= BAND)
    fine = audible & ~coarse if (audible & ~coarse).any() else coarse
    quiet = fine if grain.clumping < 2 else audible  # coarse noise has no band above the picture's

    bands = np.array([band / band.sum() for band in (quiet, coarse, fine, audible)], np.float32)

    # The spread of the logarithm of each sign of a picture, in noise alone.
    chance = np.sqrt(
        [4 / audible.sum(), 2 / coarse.sum() + 2 / fine.sum(), 0.3 / audible.sum(), 0.3 / audible.sum()],
        dtype=np.float32,
    )
    chance[1:3] *= 2 if len(frames) > 1 else 1  # real noise has tails, and two frames need these signs less
    noises, signs = [], []
    darkest, brightest = np.nanmin(frames) + _CLEAR * grain.level, np.nanmax(frames) - _CLEAR * grain.level
    for t in range(0, len(frames), 2):
        others = [aligned(frames, motion, t, int(t == len(frames) - 1))] if len(frames) > 1 else []
        (picture, in_quiet, in_coarse, in_fine, power, size, spread, change, means) = _block_sums(
            np.stack([frames[t], *others]), grain, bands
        )
        # A picture shows in fine detail that two frames share, in coarse detail, and in few large values.
        shared, red = picture / in_quiet, in_coarse / in_fine
        sparse, spotty = power / size**2 * (2 / np.pi), spread / (change + 1e-6) ** 2 * (2 / np.pi)
        unclipped = (darkest < means) & (means < brightest)
        noises.append(np.nan_to_num(in_fine) * unclipped)
        signs.append(np.log([shared / _FIXED_PATTERN, red, sparse, spotty]) / chance[:, None, None])
    scores, powers = np.stack(signs, 1), np.stack(noises)
    plain = (scores < _ALONE).all(0) & (powers > 0.02)
    # A faint texture passes in one block, and not in several together.
    near = np.asarray((scores < _ADMITTED).all(0), np.float32)
    for score in np.nan_to_num(scores):
        plain &= pooled(near * score, 1) < _POOLED * pooled(near, 1)
    return powers, plain


def _block_sums(pair: Floats, grain: Grain, bands: Floats) -> Floats:
    """(sum, y, x). The noise is the difference of two frames and the picture their sum, unless there is one.

    The picture's power in the first band, the noise's in each, and its size in the last. Then in pixels,
    its variance and its mean deviation; and the mean of the first frame.
    """
    _, height, width = pair.shape
    starts = np.add.outer(np.arange(height // PATCH) * width, np.arange(width // PATCH)) * PATCH
    corners = np.pad(starts.ravel(), (0, -starts.size % LANES)).astype(np.int32)
    out = scratch(len(bands) + 5, len(corners))
    _sum_blocks(pair, corners, grain, bands, scratch(len(pair) * AREA, LANES), out)
    return out[:, : starts.size].reshape(len(out), *starts.shape)


@kernel
def _sum_blocks(
    pair: Floats, corners: Offsets, grain: Grain, bands: Floats, spectra: Floats, out: Floats
) -> None:
    (_, height, width), count, share = pair.shape, len(corners), splat(1 / AREA)
    for at in range(0, count, LANES):
        gather(pair, corners[at : at + LANES], grain, spectra, False, pair)
        picture = quiet = coarse = fine = power = size = spread = splat(1e-12)
        for frequency in range(AREA):
            both = load(spectra, frequency * LANES)
            noise = load(spectra, (len(spectra) - AREA + frequency) * LANES)
            picture = fma(both * both, broadcast(bands, frequency), picture)
            quiet = fma(noise * noise, broadcast(bands, frequency), quiet)
            coarse = fma(noise * noise, broadcast(bands, AREA + frequency), coarse)
            fine = fma(noise * noise, broadcast(bands, 2 * AREA + frequency), fine)
            power = fma(noise * noise, broadcast(bands, 3 * AREA + frequency), power)
            size = fma(sqrt(noise * noise), broadcast(bands, 3 * AREA + frequency), size)
        mean = offset = change = splat(0)
        for row in range(PATCH):
            own = transpose(load_rows(pair, corners, at, row * width))
            other = transpose(load_rows(pair, corners, at, ((len(pair) - 1) * height + row) * width))
            for x in range(PATCH):
                difference = own[x] - other[x] if len(pair) > 1 else own[x]
                store(spectra, (row * PATCH + x) * LANES, difference)
                mean, offset = fma(own[x], share, mean), fma(difference, share, offset)
        for pixel in range(AREA):
            away = load(spectra, pixel * LANES) - offset
            spread = fma(away * away, share, spread)
            change = fma(maximum(away, splat(0) - away), share, change)
        store_block(out, at, count, (picture, quiet, coarse, fine, power, size, spread, change))
        store(out, LANES * count + at, mean)


def measure_unevenness(samples: Sequence[Floats], grain: Grain) -> float:
    """The relative spread of the level in stabilized samples, or 0 where it is slight."""
    blocks = [_block_powers(frames, estimate_motion(frames), grain) for frames in samples]
    logs = np.concatenate([_log_levels(powers, plain)[plain] for powers, plain in blocks])
    spread = float(logs.std()) if len(logs) >= _FEWEST else 0.0
    return spread if spread > _SLIGHT else 0.0


def pooled(cells: Floats, rounds: int) -> Floats:
    for axis in (0, *(1, 2) * rounds):
        wide = np.moveaxis(cells, axis, 0)
        wide = np.concatenate([wide[:1], wide, wide[-1:]])
        cells = np.moveaxis((wide[:-2] + wide[1:-1] + wide[2:]) / 3, 0, axis)
    return cells
