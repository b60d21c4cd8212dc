"""The Python interface: arrays in, arrays out."""

import sys
from collections import deque
from collections.abc import Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import numpy as np

from clearstack.denoising import Denoising
from clearstack.plan import make_plan
from clearstack.recipe import Recipe
from clearstack.runner import Work, run_tiles
from clearstack.settings import Resources, Settings
from clearstack.storage.layout import Array, array_layout
from clearstack.storage.stack import Stack

Data = TypeVar("Data")


def denoise(
    data: Data,
    *,
    kind: str | None = None,
    channel_axis: int | None = None,
    preset: str = "balanced",
    sigma: float | None = None,
    workers: int | None = None,
) -> Data:
    """Remove the noise from a video or an image.

    Parameters
    ----------
    data
        A NumPy, dask or xarray array of integers or floats: (t, y, x) or (y, x), with at most one
        more axis for channels. Three channels are taken as RGB; any other number is filtered one by one.
    kind
        "video" or "image". By default it follows from an xarray's dimension names, or from the shape.
    channel_axis
        By default the last axis, if it has 3 or 4 entries (or up to 4, in an array of four axes).
    preset
        "fast" or "balanced".
    sigma
        The standard deviation of the noise, in the data's own units. By default it is measured.
    workers
        The cores to use for an array in memory; by default all. Dask's scheduler decides for a dask array.

    Returns
    -------
    An array of the same type, shape, dtype and scale. A dask array stays lazy, and an xarray keeps its
    coordinates. Only integers are clipped, to their dtype's range.
    """
    settings, resources = Settings(preset, None if sigma is None else float(sigma)), Resources(workers)

    def restore(array: Any, names: Sequence[Hashable] | None = None) -> Any:
        lazy = _is_a(array, "dask.array", "Array")
        array = array if lazy else np.asarray(array)
        recipe = Denoising(array_layout(array.shape, array.dtype, kind, channel_axis, names), settings)
        if lazy:
            from clearstack.lazy import restore_lazily

            return restore_lazily(recipe, make_plan(recipe), array)
        return _restore_in_memory(recipe, array, resources)

    if _is_a(data, "xarray", "DataArray"):
        labelled: Any = data
        return cast(Data, labelled.copy(data=restore(labelled.data, labelled.dims)))
    if _is_a(data, "xarray", "Dataset"):
        raise TypeError("a Dataset holds several arrays: give one of them, such as dataset['image']")
    return cast(Data, restore(data))


def _is_a(value: object, module: str, name: str) -> bool:
    """Without importing a library that the caller does not use."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def _restore_in_memory(recipe: Recipe, array: Array, resources: Resources) -> Array:
    layout, plan, result = recipe.layout, make_plan(recipe), np.empty(array.shape, array.dtype)
    work = Work(recipe, plan, Stack(layout, [array], layout.axes), Stack(layout, [result], layout.axes))
    threads = resources.cores
    with ThreadPoolExecutor(threads) as executor:
        deque(run_tiles(work, plan.slabs(), executor, lambda: threads, resources.budget), maxlen=0)
    return result
