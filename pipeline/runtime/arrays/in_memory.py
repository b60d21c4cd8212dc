"""Running a recipe on a NumPy, dask or xarray array, and giving back one of the same type."""

import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from clearstack.recipes.methods import recipe_for
from clearstack.recipes.recipe import Findings, Recipe
from clearstack.runtime.executors.pool import Lane, Pool
from clearstack.runtime.executors.threads import Threads
from clearstack.runtime.flow.tiles import Slab, Work, calibrate, survey_task, tile_task
from clearstack.runtime.plan import make_plan
from clearstack.settings.depth import Depth
from clearstack.settings.request import checked_spacing
from clearstack.settings.resources import Resources
from clearstack.settings.verbs import Settings
from clearstack.storage.model.acquisition import Acquisition
from clearstack.storage.model.axes import array_layout
from clearstack.storage.model.clip import SPACING_ATTRIBUTES
from clearstack.storage.model.geometry import as_spacing
from clearstack.storage.model.layout import Array, Box, Layout
from clearstack.storage.model.packing import rescaled_attributes
from clearstack.storage.model.stack import Stack


class Axes(NamedTuple):
    """What a caller says of an array, where its shape and its labels leave that open."""

    kind: str | None = None
    channel_axis: int | None = None
    spacing: Sequence[float] | None = None


def restore_array(
    data: Any,
    settings: Settings,
    axes: Axes,
    workers: int | None,
    mask: Any = None,
    error_map: bool = False,
    acquisition: Acquisition | None = None,
) -> Any:
    """Returns an array of the type of `data`, or with an `error_map` a pair of them."""
    kind, channel_axis, spacing = axes
    array, layout = unwrapped(data, kind or ("volume" if spacing is not None else None), channel_axis)
    layout = layout if spacing is None else replace(layout, spacing=checked_spacing(spacing))
    recipes = [
        recipe_for(layout, settings, None, acquisition, errors=errors)
        for errors in (False, True)[: 1 + bool(error_map)]
    ]
    resources = Resources.checked({"workers": workers})
    array = array if mask is None else _masked(array, layout, mask)
    settings.save_files()

    def restored(recipe: Recipe) -> Any:
        lazy, source = is_a(array, "dask.array", "Array"), Stack(layout, [array], layout.axes)
        if recipe.samples(needed_only=lazy):
            recipe = calibrate(recipe, source.read)
            for line in (*recipe.told.warnings, *recipe.told.notes):
                warnings.warn(line, stacklevel=4)
        if lazy:
            from clearstack.runtime.arrays.lazy import restore_lazily

            result = restore_lazily(recipe, array)
        else:
            result = restore_in_memory(recipe, source, resources)[0]
        if not is_a(data, "xarray", "DataArray"):
            return result
        return at_depth(_labelled(result, data, layout, recipe.layout), recipe.depth)

    return tuple(map(restored, recipes)) if error_map else restored(recipes[0])


def at_depth(labelled: Any, depth: Depth) -> Any:
    """An xarray without its input's encoding, by which saving it would round it to the old type."""
    if depth.chosen:
        labelled.attrs, labelled.encoding = rescaled_attributes(labelled.attrs, depth.gain, depth.dtype), {}
    return labelled


def _labelled(result: Any, data: Any, source: Layout, layout: Layout) -> Any:
    """Give a result the coordinates of the data that still hold. Finer pixels share out the old places."""
    names = dict(zip(source.axes, data.dims, strict=True))
    data = data.isel({names[axis]: 0 for axis in source.axes if axis not in layout.axes}, drop=True)
    if data.shape == result.shape:
        return data.copy(data=result)
    plane, factor = {names["y"], names["x"]}, layout.width // source.width
    coordinates = {name: value for name, value in data.coords.items() if not plane & set(value.dims)}
    for name in plane & set(data.coords):
        if _step(places := data[name].values):
            offsets = (np.arange(factor) + 0.5) / factor - 0.5
            finer = places[:, None] + np.gradient(places.astype(np.float64))[:, None] * offsets
            coordinates[name] = name, finer.ravel(), data[name].attrs
    attributes = {key: value for key, value in data.attrs.items() if key not in SPACING_ATTRIBUTES}
    return type(data)(result, coordinates, data.dims, data.name, attributes)


def unwrapped(data: Any, kind: str | None, channel_axis: int | None) -> tuple[Any, Layout]:
    """A NumPy or a dask array, and what it holds."""
    if is_a(data, "xarray", "Dataset"):
        raise TypeError("a Dataset holds several arrays: give one of them, such as dataset['image']")
    array, names = (data.data, data.dims) if is_a(data, "xarray", "DataArray") else (data, None)
    if not is_a(array, "dask.array", "Array") and not np.ma.isMaskedArray(array):
        array = np.asarray(array)
    layout = array_layout(array.shape, array.dtype, kind, channel_axis, names)
    if names and layout.slices:
        space = [names[layout.axes.index(axis)] for axis in "zyx"]
        steps = [_step(data[name].values) if name in data.coords else 0 for name in space]
        layout = replace(layout, spacing=as_spacing(steps))
    return array, layout


def _step(places: Array) -> float:
    return float(np.median(np.diff(places))) if places.dtype.kind in "uif" and len(places) > 1 else 0


def _masked(array: Any, layout: Layout, mask: Any) -> Any:
    lazy = is_a(array, "dask.array", "Array")
    mask = mask.data if is_a(mask, "xarray", "DataArray") else mask
    missing = (mask if lazy and is_a(mask, "dask.array", "Array") else np.asarray(mask)) != 0
    if missing.shape != array.shape:
        pile = "zyx" if layout.slices else "tyx"
        given = next((axes for axes in ("yx", pile) if layout.shape(axes) == missing.shape), None)
        if given is None:
            shapes = f"{layout.shape('yx')}, {layout.shape(pile)} or the data's"
            raise ValueError(f"the mask has the shape {missing.shape}: give {shapes}")
        missing = missing.transpose(sorted(range(len(given)), key=lambda n: layout.axes.find(given[n])))
        missing = missing.reshape(
            layout.shape("".join(axis if axis in given else "_" for axis in layout.axes))
        )
    if lazy:
        da = sys.modules["dask.array"]
        return da.ma.masked_array(
            array, da.broadcast_to(da.asarray(missing), array.shape).rechunk(array.chunks)
        )
    return np.ma.masked_array(array, np.broadcast_to(missing, array.shape))


def is_a(value: object, module: str, name: str) -> bool:
    """Like `isinstance`, but without importing a library that the caller does not use."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def restore_in_memory(recipe: Recipe, source: Stack, resources: Resources) -> tuple[Array, Findings]:
    layout, plan = recipe.layout, make_plan(recipe)
    given = source.arrays[0].dtype
    result = np.empty(layout.shape(layout.axes), given if given.name == layout.dtype else layout.dtype)
    work = Work(recipe, plan, source, Stack(layout, [result], layout.axes))

    def call(method: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
        return partial(method, work, *arguments)

    async def restore_slab(lane: Lane, tiles: list[Box]) -> Any:
        slab = Slab(tiles[0][0], recipe.source.length, recipe.source.interlaced)
        found = await lane.run(survey_task(call, work, slab))
        await lane.all(lane.run(tile_task(call, work, slab, tile, found)) for tile in tiles)
        return found

    with closing(Threads(resources.cores, resources.budget)) as threads, Pool.on(threads) as pool:
        lane = pool.lane()
        *_, found = lane.complete(lane.all(restore_slab(lane, tiles) for tiles in plan.slabs()))
    return result, recipe.findings(found)
