"""Dask arrays: of a file, and of a plan's surveys and tiles, which give the values of a run in memory."""

import atexit
import shutil
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import dask.array
import numpy as np

from clearstack.recipes.recipe import Recipe
from clearstack.runtime.files.copying import in_chunks
from clearstack.runtime.flow.tiles import restore_tile, survey_slab
from clearstack.runtime.plan import Plan, make_plan
from clearstack.runtime.progress import Progress
from clearstack.storage.formats.reading import as_shown, open_clip
from clearstack.storage.model.layout import Array, Box, Layout, relative
from clearstack.storage.model.stack import Reader, Stack, as_frames, from_planes

da: Any = dask.array


def open_lazily(path: Path, kind: str | None, series: str | None) -> Any:
    import xarray

    clip = as_shown(open_clip(path, kind, series))
    for warning in clip.warnings:
        warnings.warn(warning, stacklevel=3)
    if clip.stack is None:
        atexit.register(shutil.rmtree, folder := tempfile.mkdtemp(prefix="clearstack-"), ignore_errors=True)
        clip, _ = in_chunks(clip, Path(folder, "frames"), Progress(quiet=True))
    layout, stack = clip.layout, clip.stack
    assert stack
    axes = layout.axes.replace("_", "")
    sides = {"t": 1 if layout.slices else 16, "z": 16, "y": 512, "x": 512}

    def block(block_info: Any) -> Array:
        place = dict(zip(axes, block_info[None]["array-location"], strict=True))
        (t, stop), depth = place.get("t", (0, 1)), place.get("z")
        frames = slice(*(t * layout.slices + z for z in depth)) if depth else slice(t, stop)
        return from_planes(stack.read((frames, slice(*place["y"]), slice(*place["x"]))), axes)

    chunks = da.core.normalize_chunks([sides.get(axis, -1) for axis in axes], layout.shape(axes))
    data = da.map_blocks(
        block, chunks=chunks, dtype=layout.dtype, meta=np.empty((0,) * len(axes), layout.dtype)
    )
    return xarray.DataArray(data, layout.coordinates(), list(axes))


def restore_lazily(recipe: Recipe, data: Any) -> Any:
    """Build a dask array with a chunk for each tile. A survey's task holds the whole frames of its slab."""
    layout = recipe.source
    if layout.slices and layout.volumes > 1:
        one, position = replace(recipe, source=replace(layout, length=layout.slices)), layout.axes.index("t")
        volumes = (da.take(data, [t], position) for t in range(layout.volumes))
        return da.concatenate([restore_lazily(one, volume) for volume in volumes], position)
    plan, axes = make_plan(recipe), as_frames(layout.axes)
    whole = {position: -1 for position, axis in enumerate(axes) if axis not in "tyx"}
    slabs = _with_halos(data.rechunk(whole), recipe, plan, "t")
    surveys = da.map_blocks(
        partial(_survey, recipe, plan),
        slabs.rechunk({axes.index("y"): -1, axes.index("x"): -1}),
        chunks=(1,) * len(axes),
        meta=np.empty((0,) * len(axes), object),
    )
    chunks = [
        tuple(span.stop - span.start for span in plan.spans("tyx".index(axis))) if axis in "tyx" else (side,)
        for axis, side in zip(axes, recipe.layout.shape(layout.axes), strict=True)
    ]
    result = da.map_blocks(
        partial(_restore, recipe, plan),
        _with_halos(_with_halos(slabs, recipe, plan, "y"), recipe, plan, "x"),
        surveys,
        chunks=tuple(chunks),
        meta=np.empty((0,) * len(axes), recipe.layout.dtype),
    )
    return result[tuple(slice(None) if axis in recipe.layout.axes else 0 for axis in layout.axes)]


def _held(recipe: Recipe, plan: Plan, tile: Sequence[slice]) -> Box:
    """The box of the input that a tile may read, with the widest halo that a survey may ask for."""
    return recipe.footprint((plan.reach(0, tile[0]), plan.reach(1, tile[1]), plan.reach(2, tile[2])))


def _with_halos(data: Any, recipe: Recipe, plan: Plan, axis: str) -> Any:
    """One chunk for each span along an axis."""
    axes = as_frames(recipe.source.axes)
    if axis not in axes:
        return data
    position, number = axes.index(axis), "tyx".index(axis)
    first = _tile(plan, {})
    reaches = [
        _held(recipe, plan, (*first[:number], span, *first[number + 1 :]))[number]
        for span in plan.spans(number)
    ]
    return da.concatenate(
        [data[(slice(None),) * position + (r,)].rechunk({position: -1}) for r in reaches], position
    )


def _tile(plan: Plan, place: Mapping[str, int]) -> Box:
    t, y, x = (plan.spans(number)[place.get(axis, 0)] for number, axis in enumerate("tyx"))
    return t, y, x


def _place(recipe: Recipe, block_id: tuple[int, ...]) -> dict[str, int]:
    return dict(zip(as_frames(recipe.source.axes), block_id, strict=True))


def _reader(layout: Layout, block: Array, held: Box) -> Reader:
    return lambda box: Stack(layout, [block], layout.axes).read(relative(box, held))


def _survey(recipe: Recipe, plan: Plan, block: Array, block_id: tuple[int, ...]) -> Array:
    frames = plan.reach(0, _tile(plan, _place(recipe, block_id))[0])
    holder = np.empty(1, object)
    holder[0] = survey_slab(recipe, _reader(recipe.source, block, (frames, *recipe.source.box[1:])), frames)
    return holder.reshape((1,) * block.ndim)


def _restore(recipe: Recipe, plan: Plan, block: Array, holder: Array, block_id: tuple[int, ...]) -> Array:
    tile = _tile(plan, _place(recipe, block_id))
    read = _reader(recipe.source, block, _held(recipe, plan, tile))
    return from_planes(restore_tile(recipe, plan, read, tile, holder.item()), recipe.source.axes)
