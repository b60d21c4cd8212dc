"""The Python interface: arrays in, arrays out."""

import sys
import warnings
from collections import deque
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from clearstack.denoising import Denoising
from clearstack.noise_model import NoiseModel
from clearstack.plan import make_plan
from clearstack.progress import Progress
from clearstack.recipe import Findings, Recipe
from clearstack.runner import Work, run_tiles
from clearstack.settings import Resources, Settings, checked_spacing
from clearstack.storage.axes import array_layout
from clearstack.storage.clip import stacked
from clearstack.storage.geometry import as_spacing
from clearstack.storage.layout import Array, Layout
from clearstack.storage.stack import Stack
from clearstack.timeline import clip_noise

__all__ = ["NoiseModel", "denoise", "estimate_noise", "fuse", "open", "run"]

Data = TypeVar("Data")


def denoise(
    data: Data,
    *,
    kind: str | None = None,
    channel_axis: int | None = None,
    preset: str = "balanced",
    method: str | None = None,
    sigma: float | None = None,
    strength: float = 1.0,
    noise_model: NoiseModel | str | PathLike[str] | None = None,
    mask: Any = None,
    deflicker: bool = False,
    spacing: Sequence[float] | None = None,
    workers: int | None = None,
) -> Data:
    """Remove the noise from a video, a volume or an image.

    Parameters
    ----------
    data
        A NumPy, dask or xarray array of integers or floats: (t, y, x), (z, y, x), (t, z, y, x) or (y, x),
        with at most one more axis for channels. Three are RGB; any other number is filtered one by one.
    kind
        "video", "volume" or "image". By default it follows from an xarray's dimension names, or from the
        shape: three axes are a video, unless the dtype is int16 or there is a `spacing`.
    channel_axis
        By default the last axis, if it has 3 or 4 entries (or up to 4, in an array of four axes).
    preset
        "fast", "balanced" or "best".
    method
        A published method in place of the preset: "bm3d" or "completion".
    sigma
        The standard deviation of the noise, in the data's own units. By default it is measured.
    strength
        A factor on the level of the noise: under 1 keeps more grain and detail.
    noise_model
        From `estimate_noise`, or the path of a saved one, in place of measuring.
    mask
        (y, x), (t, y, x), (z, y, x) or the data's shape: what is not 0 is missing, and is filled in.
        So are NaNs, and the masked entries of a masked array.
    deflicker
        Even out the light of a video from frame to frame.
    spacing
        The size of a voxel, (z, y, x), in any unit. By default as an xarray's coordinates, or a cube.
    workers
        The cores to use for an array in memory; by default all. Dask's scheduler decides for a dask array.

    Returns
    -------
    An array of the same type, shape, dtype and scale. A dask array stays lazy, and an xarray keeps its
    coordinates. Only integers are clipped, to their dtype's range.
    """
    if noise_model is not None and not isinstance(noise_model, NoiseModel):
        noise_model = NoiseModel.load(noise_model)
    settings = Settings(
        preset, None if sigma is None else float(sigma), method, float(strength), noise_model, bool(deflicker)
    )
    resources = Resources(workers)
    array, layout = _unwrapped(data, kind or ("volume" if spacing is not None else None), channel_axis)
    layout = layout if spacing is None else replace(layout, spacing=checked_spacing(spacing))
    recipe = partial(Denoising, settings=settings)
    if mask is not None:
        array = _masked(array, layout, mask)
    if _is_a(array, "dask.array", "Array"):
        from clearstack.lazy import restore_lazily

        result = restore_lazily(recipe, layout, array)
    else:
        result = _restore_in_memory(recipe(layout), Stack(layout, [array], layout.axes), resources)[0]
    labelled: Any = data
    return cast(Data, labelled.copy(data=result) if _is_a(data, "xarray", "DataArray") else result)


def fuse(
    frames: Any,
    *,
    reference: int | None = None,
    channel_axis: int | None = None,
    bits: int | None = None,
    preset: str = "balanced",
    strength: float = 1.0,
    workers: int | None = None,
) -> Any:
    """Fuse a hand-held burst into one picture. A shot that is left out is named in a warning.

    Parameters
    ----------
    frames
        An array (shot, y, x), with at most one more axis for channels, or a list of pictures.
    reference
        The shot whose view and light the result has. By default the sharpest, in the midway light of all.
    bits
        8 or 16, for shots of such integers. By default the result has their dtype and scale.

    The other arguments are those of `denoise`. A dask array gives a lazy one, whose one task holds all shots.
    """
    from clearstack.fusing import Fusing

    shapes = [np.shape(frame) for frame in frames] if isinstance(frames, list | tuple) else []
    for number, shape in enumerate(shapes):
        if shape != shapes[0]:
            raise ValueError(
                f"shot {number} has the shape {shape}, and shot 0 {shapes[0]}: give shots of one size"
            )
    array, layout = _unwrapped(frames, None, channel_axis)
    layout = layout.as_kind("video")
    recipe = Fusing(layout, Settings(preset, strength=float(strength), reference=reference, bits=bits))

    def fused(shots: Array) -> Array:
        result, findings = _restore_in_memory(recipe, Stack(layout, [shots], layout.axes), Resources(workers))
        for note in findings.notes([f"shot {number}" for number in range(layout.length)]):
            warnings.warn(note, stacklevel=3)
        return result

    if _is_a(array, "dask.array", "Array"):
        shape, dask = recipe.layout.shape(recipe.layout.axes), sys.modules["dask"]
        result = dask.array.from_delayed(dask.delayed(fused)(array), shape, recipe.layout.dtype)
    else:
        result = fused(array)
    if not _is_a(frames, "xarray", "DataArray"):
        return result
    shots = {frames.dims[layout.axes.index("t")]: 0} if "t" in layout.axes else {}
    return frames.isel(shots, drop=True).copy(data=result)


def open(path: str | PathLike[str], *, kind: str | None = None, series: str | None = None) -> Any:
    """Any input of the command line as a lazy xarray, with its axes named. Video comes upright, in RGB.

    What cannot be read in place is first copied into a temporary store, which lasts as long as the process.
    """
    from clearstack.lazy import open_lazily

    return open_lazily(Path(path), kind, series)


def run(job: str | PathLike[str], *, dry_run: bool = False) -> dict[str, Any]:
    """Run a job file. Returns what `clearstack run --json` prints. A failing input is listed, not raised."""
    from clearstack import batch

    return batch.to_document(batch.run(Path(job), Progress(quiet=True), dry_run=dry_run))


def estimate_noise(data: Any, *, kind: str | None = None, channel_axis: int | None = None) -> NoiseModel:
    """Measure the noise as `denoise` does, whose arguments these are. Of a long video, a sample is read."""
    array, layout = _unwrapped(data, kind, channel_axis)
    return clip_noise(stacked(Stack(layout, [array], layout.axes)))


def _unwrapped(data: Any, kind: str | None, channel_axis: int | None) -> tuple[Any, Layout]:
    """A NumPy or a dask array, and what it holds."""
    if _is_a(data, "xarray", "Dataset"):
        raise TypeError("a Dataset holds several arrays: give one of them, such as dataset['image']")
    array, names = (data.data, data.dims) if _is_a(data, "xarray", "DataArray") else (data, None)
    if not _is_a(array, "dask.array", "Array") and not np.ma.isMaskedArray(array):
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
    lazy = _is_a(array, "dask.array", "Array")
    mask = mask.data if _is_a(mask, "xarray", "DataArray") else mask
    missing = (mask if lazy and _is_a(mask, "dask.array", "Array") else np.asarray(mask)) != 0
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


def _is_a(value: object, module: str, name: str) -> bool:
    """Without importing a library that the caller does not use."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def _restore_in_memory(recipe: Recipe, source: Stack, resources: Resources) -> tuple[Array, Findings]:
    layout, plan, threads = recipe.layout, make_plan(recipe), resources.cores
    given = source.arrays[0].dtype
    result = np.empty(layout.shape(layout.axes), given if given.name == layout.dtype else layout.dtype)
    work = Work(recipe, plan, source, Stack(layout, [result], layout.axes))
    with ThreadPoolExecutor(threads) as executor:
        slabs = ((work, tiles) for tiles in plan.slabs())
        ((_, found),) = deque(run_tiles(slabs, executor, lambda: threads, resources.budget), maxlen=1)
    return result, recipe.findings(found)
