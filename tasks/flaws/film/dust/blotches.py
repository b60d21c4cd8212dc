"""A close look at the suspects of one frame: their outlines, and how far the frames around bear them out.

A blotch misleads the motion search. So the motion is measured again on a ring around it, in the frames up
to two away. The two that fit best are its sources.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from clearstack.tasks.flaws.film.dust.probes import (
    Probe,
    blank_probe,
    error_at,
    fit,
    holds,
    pixel,
    search,
    take,
)
from clearstack.tasks.kernels.jit import Flags, Floats, Indices, Offsets, inline, kernel, routine, scratch
from clearstack.tasks.patches.distances import insert_sorted

Blotches = NDArray[Any]
BLOTCH = np.dtype(
    [
        ("frame", np.int32),
        ("sign", np.int32),  # 1 if it is bright
        ("sources", np.intp, (2, 3)),  # the steps to them: in time, down and across
        ("lights", np.float32, (2,)),  # how much brighter the ring is than in each
        ("misfits", np.float32, (2,)),  # and its deviation from each
        ("noise", np.float32),  # what noise alone would make of that
        ("area", np.int32),
        ("value", np.float32),  # its mean
        ("contrast", np.float32),  # its mean excess over both
        ("discord", np.float32),  # their mean distance from each other, under it
        ("likeness", np.float32),  # the share of its error that goes if it has moved, in the better source
        ("spread", np.float32),  # of the values in its stronger half
    ]
)
REACH = 2  # frames on each side
_LARGEST = 40  # pixels across, with a soft rim
_MARGIN = 6  # around a suspect's box, into which its outline may grow
_SIDE = _LARGEST + 2 * _MARGIN
_CONTENT = 1.5  # a farther frame must fit better by this factor
_RING, _FEWEST = (3, 5), 6  # its distances from the box, and its pixels
_STANDS_OUT = 1.75  # misfits. The excess over the nearer of two frames is seldom that high by chance.
_CLIFF = 2.5  # times what a pixel has in excess: a step down to it that ends the blotch
_FAINT_PART, _FAINT_RIM = 0.12, 0.07  # of the peak, and of the contrast


class Around(NamedTuple):
    """A frame, and those up to `REACH` before and after it."""

    frames: Floats  # padded, in any order
    slots: Offsets  # where each is among them, or -1 beyond the shot
    lights: Floats  # how much brighter the frame is than the one before, and than the one after
    vectors: Floats  # (2, row, column, 2): the motion to those two
    dominant: Floats  # (2, 2)
    cell: int


class _Patch(NamedTuple):
    """A suspect's box with its margin."""

    values: Floats
    views: Floats  # (2, y, x): how far the frame exceeds each source
    excess: Floats  # the lesser of the two
    inside: Flags
    queue: Indices  # the pixels inside


def examine(around: Around, suspects: Offsets, faintest: float) -> tuple[Blotches, Offsets]:
    """Each suspect, and their pixels (y, x) in turn. One has none if it is too faint, or has no outline."""
    sides = (suspects[:, 2:4] - suspects[:, :2]).clip(max=_LARGEST) + 2 * _MARGIN
    blotches, pixels = np.zeros(len(suspects), BLOTCH), np.empty((sides.prod(1).sum(), 2), np.int32)
    inside, queue = np.empty((_SIDE, _SIDE), bool), np.empty((_SIDE * _SIDE, 2), np.intp)
    patch = _Patch(scratch(_SIDE, _SIDE), scratch(2, _SIDE, _SIDE), scratch(_SIDE, _SIDE), inside, queue)
    count = _examine(around, suspects, faintest, blank_probe(), patch, blotches, pixels)
    return blotches, pixels[:count].copy()


@kernel
def _examine(
    around: Around,
    boxes: Offsets,
    faintest: float,
    probe: Probe,
    patch: _Patch,
    out: Blotches,
    pixels: Offsets,
) -> int:
    count = 0
    for number in range(len(boxes)):
        box, blotch = boxes[number], out[number]
        blotch.sign, rows, columns = box[4], box[2] - box[0] + 2 * _MARGIN, box[3] - box[1] + 2 * _MARGIN
        if max(rows, columns) > _SIDE or not _find_sources(around, box, probe, blotch):
            continue
        _compare(around, box, blotch, patch)
        area = _outline(patch, rows, columns, max(_STANDS_OUT * _misfit(blotch), faintest / 2))
        for n in range(area):
            i, j = patch.queue[n, 0], patch.queue[n, 1]
            blotch.value += patch.values[i, j] / area
            blotch.contrast += patch.excess[i, j] / area
            blotch.discord += abs(patch.views[0, i, j] - patch.views[1, i, j]) / area
        if blotch.contrast > faintest and _is_in_view(around, box, patch, area, blotch):
            blotch.likeness = _likeness(around, box, probe, blotch)
            blotch.spread = _spread(patch, area, blotch.sign, probe)
            blotch.area = _with_rim(patch, rows, columns, area, blotch)
            for n in range(blotch.area):
                pixels[count, 0] = box[0] - _MARGIN + patch.queue[n, 0]
                pixels[count, 1], count = box[1] - _MARGIN + patch.queue[n, 1], count + 1
    return count


@inline
def _slot(around: Around, step: int) -> int:
    return int(around.slots[REACH + step])


@inline
def _misfit(blotch: Any) -> float:
    return float(blotch.misfits[0] + blotch.misfits[1]) / 2


@routine
def _find_sources(around: Around, box: Offsets, probe: Probe, blotch: Any) -> bool:
    """The two frames that explain the ring best. Something may pass in front of it in another."""
    frame, best, second = around.frames[_slot(around, 0)], np.inf, np.inf
    count = take(frame, box, _RING[0], _RING[1], probe)
    for step in (-1, 1, -2, 2):
        if _slot(around, step) < 0 or count < _FEWEST or second < _CONTENT * best:
            continue
        other = around.frames[_slot(around, step)]
        dy, dx = _shift(around, box, step, probe, count)
        if not holds(frame, (box[0] + box[2]) // 2 + dy, (box[1] + box[3]) // 2 + dx):
            continue
        light, misfit = fit(other, probe, count, dy, dx)
        if misfit * (_CONTENT if abs(step) > 1 else 1) < second:
            # The worse of the two so far gives way.
            n = int(blotch.misfits[1] >= blotch.misfits[0]) if second < np.inf else int(best < np.inf)
            source, blotch.lights[n], blotch.misfits[n] = blotch.sources[n], light, misfit
            source[0], source[1], source[2] = step, dy, dx
            best, second = min(best, misfit), max(best, misfit)
    if best < second == np.inf:  # at the border, the place may have left the picture in all others
        blotch.lights[1], blotch.misfits[1] = blotch.lights[0], blotch.misfits[0]
        for axis in range(3):
            blotch.sources[1, axis] = blotch.sources[0, axis]
    return bool(best < np.inf)


@routine
def _shift(around: Around, box: Offsets, step: int, probe: Probe, count: int) -> tuple[int, int]:
    """Of the ring, to the frame so many steps away. It is near the dominant motion, or near its cell's."""
    other, side, least, dy, dx = around.frames[_slot(around, step)], int(step > 0), np.inf, 0, 0
    _, rows, columns, _ = around.vectors.shape
    row = min((box[0] + box[2]) // 2 // around.cell, rows - 1)
    column = min((box[1] + box[3]) // 2 // around.cell, columns - 1)
    for expected in (around.dominant[side], around.vectors[side, row, column]):
        y, x = round(abs(step) * expected[0]), round(abs(step) * expected[1])
        if least == np.inf or max(abs(y - dy), abs(x - dx)) > 3:
            error, y, x = search(other, probe, count, around.lights[side], y, x)
            least, dy, dx = (error, y, x) if error < least else (least, dy, dx)
    return dy, dx


@routine
def _compare(around: Around, box: Offsets, blotch: Any, patch: _Patch) -> None:
    frame = around.frames[_slot(around, 0)]
    for n in range(2):
        source = blotch.sources[n]
        other = around.frames[_slot(around, source[0])]
        for i, y in enumerate(range(box[0] - _MARGIN, box[2] + _MARGIN)):
            for j, x in enumerate(range(box[1] - _MARGIN, box[3] + _MARGIN)):
                patch.values[i, j] = pixel(frame, y, x) if holds(frame, y, x) else np.nan
                seen = pixel(other, y + source[1], x + source[2]) + blotch.lights[n]
                patch.views[n, i, j] = blotch.sign * (patch.values[i, j] - seen)
                patch.excess[i, j] = min(patch.views[0, i, j], patch.views[n, i, j])
                patch.inside[i, j] = False


@inline
def _add(patch: _Patch, area: int, i: int, j: int) -> int:
    patch.inside[i, j], patch.queue[area, 0], patch.queue[area, 1] = True, i, j
    return area + 1


@routine
def _outline(patch: _Patch, rows: int, columns: int, least: float) -> int:
    """Grow from the strongest pixels over those that stand out. What fills the margin is no blotch."""
    peak, area, done, spilt = 0.0, 0, 0, 0
    for i, j in np.ndindex(rows - 2 * _MARGIN, columns - 2 * _MARGIN):
        peak = max(peak, patch.excess[_MARGIN + i, _MARGIN + j])
    least = max(least, _FAINT_PART * peak)
    for i, j in np.ndindex(rows - 2 * _MARGIN, columns - 2 * _MARGIN):
        if patch.excess[_MARGIN + i, _MARGIN + j] > max(least, peak / 2):
            area = _add(patch, area, _MARGIN + i, _MARGIN + j)
    while done < area:
        y, x, done = int(patch.queue[done, 0]), int(patch.queue[done, 1]), done + 1
        for i, j in ((y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1)):
            cliff = min(abs(patch.values[i, j] - patch.values[y, x]), patch.excess[y, x])
            if patch.inside[i, j] or cliff > _CLIFF * max(patch.excess[i, j], least):
                continue
            if i in (0, rows - 1) or j in (0, columns - 1):
                spilt += patch.excess[i, j] > least
            elif _belongs(patch.excess, i, j, least):
                area = _add(patch, area, i, j)
    return area if spilt**2 < area else 0


@inline
def _belongs(excess: Floats, y: int, x: int, least: float) -> bool:
    """A pixel that noise has hidden belongs if most of its neighbours do."""
    company = 0
    for i, j in np.ndindex(3, 3):
        company += excess[y - 1 + i, x - 1 + j] > least / 2
    return bool(excess[y, x] > least or (company >= 6 and excess[y, x] > -least / 2))


@routine
def _is_in_view(around: Around, box: Offsets, patch: _Patch, area: int, blotch: Any) -> bool:
    """Whether a source shows a fair part of it. What enters the picture differs from any source's border."""
    frame, shown = around.frames[0], 0
    for n in range(area):
        y, x = box[0] - _MARGIN + patch.queue[n, 0], box[1] - _MARGIN + patch.queue[n, 1]
        one, other = blotch.sources[0], blotch.sources[1]
        shown += holds(frame, y + one[1], x + one[2]) or holds(frame, y + other[1], x + other[2])
    return 3 * shown > area


@routine
def _spread(patch: _Patch, area: int, sign: int, probe: Probe) -> float:
    """A soft rim is in the weaker half, and does not count."""
    count = 0
    for n in range(0, area, 1 + area // len(probe.errors)):
        insert_sorted(
            probe.order, probe.errors, count, n, sign * patch.values[patch.queue[n, 0], patch.queue[n, 1]]
        )
        count += 1
    return float(probe.errors[9 * count // 10] - probe.errors[2 * count // 5])


@routine
def _with_rim(patch: _Patch, rows: int, columns: int, area: int, blotch: Any) -> int:
    """The soft rim of a blotch is too faint to see in one pixel, but shows in their mean."""
    whole, lift = area, 0.0
    for n in range(area):
        y, x = patch.queue[n, 0], patch.queue[n, 1]
        for i, j in ((y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1)):
            if not (patch.inside[i, j] or np.isnan(patch.excess[i, j])):
                whole = _add(patch, whole, i, j)
                lift += (patch.views[0, i, j] + patch.views[1, i, j]) / 2
    rim = whole - area
    return whole if lift > max(_FAINT_RIM * blotch.contrast * rim, 2.5 * _misfit(blotch) * rim**0.5) else area


@routine
def _likeness(around: Around, box: Offsets, probe: Probe, blotch: Any) -> float:
    count, likeness = take(around.frames[_slot(around, 0)], box, -_LARGEST, 1, probe), 0.0
    for n in range(2):
        source, light = blotch.sources[n], blotch.lights[n]
        other, dy, dx = around.frames[_slot(around, source[0])], source[1], source[2]
        moved = search(other, probe, count, light, dy, dx)[0]
        likeness = max(likeness, 1 - moved / error_at(other, probe, count, light, dy, dx))
    return likeness
