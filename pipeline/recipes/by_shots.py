"""How a tile falls into fields, shots and sets of channels, each of which is restored alone."""

from collections.abc import Callable

import numpy as np

from clearstack.recipes.filtering.chains import Place
from clearstack.settings.depth import Depth
from clearstack.settings.noise_model import NoiseModel
from clearstack.storage.model.layout import Array, Box, Layout, Planes, relative
from clearstack.survey.slabs import Reader, Survey
from clearstack.tasks.pixels.equalization import Tones
from clearstack.tasks.pixels.scaling import fit_scale

# From the planes of one shot, their channels and their noise, to the cores of the result.
RestoreShot = Callable[[Planes, list[int], NoiseModel, Place], Planes]


def read_steadily(read: Reader, layout: Layout, window: Box, found: Survey, depth: Depth) -> Planes:
    """Without the flicker, if the survey measured it. For a chosen depth, that leaves them unrounded."""
    planes = read(window)
    for c in range(layout.colour_channels if found.tones else 0):
        tones = [found.tones[t][c] for t in range(window[0].start, window[0].stop)]
        plane = (
            planes[c].astype(np.result_type(planes[c], np.float32), copy=False) if depth.chosen else planes[c]
        )
        planes[c] = _steadied(plane, tones, layout.bits)
    return planes


def _steadied(plane: Array, tones: list[Tones], bits: int | None) -> Array:
    scale, result = fit_scale([plane]), plane.copy()
    for t, (before, after) in enumerate(tones):
        own = Tones((before - scale.offset) / scale.unit, (after - scale.offset) / scale.unit)
        steady = own.apply(scale.apply(np.ma.getdata(plane)[t : t + 1]))
        np.ma.getdata(result)[t] = scale.undo(steady, plane.dtype, bits)[0]
    return result


def restore_shots(
    restore: RestoreShot,
    planes: Planes,
    layout: Layout,
    window: Box,
    tile: Box,
    found: Survey,
    results: Planes,
) -> None:
    """From the `planes` of a window, into the `results` of its tile."""
    start, core, count = window[0].start, relative(tile, window), len(layout.fields)
    for parity, (rows, shots) in enumerate(zip(layout.fields, found.shots, strict=True)):
        for shot in shots:
            first, last = max(shot.start - start, 0), shot.stop - start
            kept = slice(max(first, core[0].start), min(last, core[0].stop))
            if kept.start >= kept.stop:
                continue
            ys = slice(core[1].start // count, (core[1].stop - parity + count - 1) // count)
            origin = start + first - layout.run_of(start).start, window[1].start // count, window[2].start
            place = Place((slice(kept.start - first, kept.stop - first), ys, core[2]), origin)
            for channels in layout.channel_sets:
                given = [planes[c][first:last, rows] for c in channels]
                clean = restore(given, channels, shot.noise, place) if given[-1].size else []
                for channel, plane in zip(channels, clean, strict=False):
                    target = results[channel][kept.start - core[0].start : kept.stop - core[0].start, rows]
                    target[:, : plane.shape[1]] = plane[:, : target.shape[1]]
