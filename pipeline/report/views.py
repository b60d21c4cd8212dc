"""The pictures of a report. They are read back from the files, so they show what was written."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from clearstack.recipes.recipe import Recipe, UnlikeRecipe
from clearstack.storage.formats.reading import as_shown
from clearstack.storage.model.clip import Clip, Frame
from clearstack.storage.model.layout import UNIT, Array
from clearstack.survey.flaws.marks import Marks

_CROP, _CROPS = 320, 3
_LARGEST_SECTION = 768
_DECODED = 2000  # frames: a video is decoded from its start, since a seek may miss by a frame


class View(NamedTuple):
    """Both are floats (y, x, 1 or 3), in the units of the output."""

    place: str
    before: Array
    after: Array
    aspect: float = 1.0  # of a pixel: its height over its width


def crops(
    source: Clip, result: Clip, reference: int | None, unlike: UnlikeRecipe | None, gain: float
) -> Iterator[View]:
    """Three crops, from frames spread over the result: a detailed one, and plainer ones."""
    length = result.layout.length if source.stack and result.stack else min(result.layout.length, _DECODED)
    numbers = [(2 * n + 1) * length // (2 * _CROPS) for n in range(_CROPS)]
    if unlike:
        befores = unlike.stand_ins(source, numbers)
    else:
        befores = _pictures(source, numbers if reference is None else [reference] * _CROPS)
    seen = set()
    for number, before, after, rank in zip(
        numbers, befores, _pictures(result, numbers), (1, 0.7, 0.3), strict=False
    ):
        rows, columns = _place(after, rank)
        place = _named(rows, columns)
        place = f"{result.layout.frame_word} {number}, {place}" if result.layout.length > 1 else place
        if place not in seen:
            seen.add(place)
            yield View(
                place, gain * _under(before, after, rows, columns), _under(after, after, rows, columns)
            )


def repairs(source: Clip, marks: Marks) -> tuple[str, Array, Array]:
    """The place of some repairs, the input's picture there, and the marks (y, x) on it."""
    layout = source.layout
    marked = replace(
        source,
        layout=replace(layout.as_map(), dtype="uint8"),
        frames=[Frame([marks.on_frame(layout)], 0)].__iter__,
        stack=None,
    )
    (picture,), (upright,) = _pictures(source, [marks.frame]), _pictures(marked, [0])
    rows, columns = (np.flatnonzero(upright[..., 0].any(axis)) for axis in (1, 0))
    place = f"{layout.frame_word} {marks.frame}, {_named(rows, columns)}"
    return place, _under(picture, picture, rows, columns), upright[np.ix_(rows, columns)][..., 0] - 1


def sections(source: Clip | None, result: Clip, gain: float) -> list[View]:
    """Through the middle of the first volume, across each axis."""
    afters, (z, y, x) = _sections(result), result.layout.spacing or (1, 1, 1)
    befores = [gain * one for one in _sections(source)] if source else afters
    layout, views = result.layout, []
    places = f"slice {layout.slices // 2}", f"row {layout.height // 2}", f"column {layout.width // 2}"
    deep, high, wide = layout.slices * z, layout.height * y, layout.width * x
    sizes = (high, wide), (deep, wide), (deep, high)
    for place, before, after, (height, width) in zip(places, befores, afters, sizes, strict=True):
        whole = np.arange(after.shape[0]), np.arange(after.shape[1])
        aspect = height / width * after.shape[1] / after.shape[0]
        views.append(View(place, _under(before, after, *whole), _under(after, after, *whole), aspect))
    return views


def _sections(clip: Clip) -> list[Array]:
    layout = clip.layout
    count = layout.slices or layout.length
    down, rows, columns = (-(-side // _LARGEST_SECTION) for side in (count, layout.height, layout.width))
    middle, along, across = np.empty(0), [], []
    for z, frame in enumerate(itertools.islice(as_shown(clip).frames(), count)):
        picture = _picture(clip, frame)
        middle = picture[::rows, ::columns].copy() if z == count // 2 else middle
        if z % down == 0:
            along.append(picture[layout.height // 2, ::columns].copy())
            across.append(picture[::rows, layout.width // 2].copy())
    return [middle, np.array(along), np.array(across)]


def _pictures(clip: Clip, numbers: Sequence[int]) -> Iterator[Array]:
    chosen = as_shown(replace(clip, frames=partial(clip.frames_at, numbers)))
    return (_picture(clip, frame) for frame in chosen.frames())


def _picture(clip: Clip, frame: Frame) -> Array:
    """In colour, or else its first channel."""
    return np.dstack(frame.planes[: 3 if clip.layout.colour in ("rgb", "yuv") else 1])


def gain_between(source: Clip, result: Clip, steps: Sequence[tuple[Recipe, Clip]]) -> float:
    """The factor from the input's values, as shown, to the output's. Steps and codecs change the depth."""
    recipes, (*_, made) = zip(*steps, strict=True)
    if source.layout.colour == "yuv":
        gain = _white_over(made, source)
    else:
        gain = math.prod(recipe.depth.gain for recipe in recipes)
    rescaled = result.playback or result.originals or made.layout.depth == UNIT
    return gain * _white_over(result, made) if rescaled else gain


def _white_over(clip: Clip, other: Clip) -> float:
    bits, others = (as_shown(one).layout.depth for one in (clip, other))
    return float((2**bits - 1) / (2**others - 1)) if bits and others else 1.0


def _place(picture: Array, rank: float) -> tuple[Array, Array]:
    """The rows and columns of the crop whose detail has this `rank`, from 0 to 1."""
    sizes = [min(side, _CROP) for side in picture.shape[:2]]
    starts = (
        np.linspace(0, side - size, min(2 * side // size - 1, 12), dtype=int)
        for side, size in zip(picture.shape, sizes, strict=False)
    )

    def detail(corner: tuple[int, ...]) -> float:
        crop = picture[corner[0] : corner[0] + sizes[0] : 2, corner[1] : corner[1] + sizes[1] : 2]
        return float(np.abs(np.diff(_finite(crop), axis=1)).sum())

    corners = sorted(itertools.product(*starts), key=detail)
    y, x = corners[round(rank * (len(corners) - 1))]
    return np.arange(y, y + sizes[0]), np.arange(x, x + sizes[1])


def _named(rows: Array, columns: Array) -> str:
    return f"rows {rows[0]} to {rows[-1]}, columns {columns[0]} to {columns[-1]}"


def _under(picture: Array, other: Array, rows: Array, columns: Array) -> Array:
    """Its pixels under these of an `other` picture, which may be finer."""
    (height, width), (finer, wider) = picture.shape[:2], other.shape[:2]
    return _finite(picture[np.ix_(rows * height // finer, columns * width // wider)])


def _finite(values: Array) -> Array:
    return np.nan_to_num(values.astype(np.float64), posinf=0, neginf=0)
