"""The Python interface: arrays in, arrays out."""

import sys
import warnings
from collections.abc import Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from clearstack.recipes.methods import recipe_for
from clearstack.runtime.arrays import in_memory
from clearstack.runtime.arrays.in_memory import is_a, restore_in_memory, unwrapped
from clearstack.runtime.progress import Progress
from clearstack.settings.noise_model import NoiseModel as NoiseModel
from clearstack.settings.verbs import Resources, Settings
from clearstack.storage.model.clip import stacked
from clearstack.storage.model.layout import Array
from clearstack.storage.model.stack import Stack
from clearstack.survey.clips import clip_noise

Data = TypeVar("Data")


def denoise(
    data: Any,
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
    matcher: str = "rood",
    spacing: Sequence[float] | None = None,
    workers: int | None = None,
    error_map: bool = False,
    bits: int | None = None,
    chroma_strength: float | None = None,
    repair: str | Sequence[str] = "auto",
) -> Any:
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
        A published method in place of the preset: "bm3d", "completion", "gne", "cawf", "nlm"
        or "nlm-invariant".
    matcher
        Of "completion": "rood", or "scobep".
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
    error_map
        With "cawf": return a pair, of the result and the predicted error of each pixel, in its units.
    bits
        The depth of the result, which is rounded only once. 32 is float32 on the data's own scale.
        8, 10, 12 and 16 are for uint8 and uint16, whose largest value becomes `2**bits - 1`.
    chroma_strength
        A factor on the level of the noise in the colour components. By default as `strength`.
    repair
        "auto", "none", or the faults to repair, as a list or between commas: "impulses".

    Returns
    -------
    An array of the same type and shape, and without `bits` of the same dtype and scale. A dask array stays
    lazy, and an xarray keeps its coordinates. Only integers are clipped, to their range.
    """
    return _restore("denoise", **locals())


def deblur(
    data: Any,
    psf: Any,
    *,
    kind: str | None = None,
    channel_axis: int | None = None,
    sigma: float | None = None,
    noise: str = "gaussian",
    method: str | None = None,
    strength: float = 1.0,
    noise_model: NoiseModel | str | PathLike[str] | None = None,
    mask: Any = None,
    spacing: Sequence[float] | None = None,
    workers: int | None = None,
    error_map: bool = False,
    examples: Any = None,
    train: bool = False,
    save_dictionary: str | PathLike[str] | None = None,
    bits: int | None = None,
) -> Any:
    """Undo a known blur, and remove the noise.

    Parameters
    ----------
    psf
        The picture of a point: an array (y, x) or (z, y, x) whose centre is at `shape // 2`, a file,
        or a shape such as "gaussian:1.5", "box:7", "disk:3" or "motion:9,30". It is scaled to a sum of 1.
    noise
        "gaussian", or "poisson" for counts of photons in any unit.
    method
        "idd", the default, "cawf", "nltv", "nlh1" or "sparse". With a list of PSFs, that is blind.
    examples
        For "sparse": sharp pictures of the same kind, as arrays or paths; or a saved dictionary.
    train
        Condense the dictionary by K-SVD.
    save_dictionary
        The .npz to save it as.

    The other arguments, and the result, are those of `denoise`.
    """
    return _restore("deblur", **locals())


def upscale(
    data: Data,
    factor: int,
    *,
    kind: str | None = None,
    channel_axis: int | None = None,
    psf: Any = None,
    method: str | None = None,
    sigma: float | None = None,
    strength: float = 1.0,
    noise_model: NoiseModel | str | PathLike[str] | None = None,
    mask: Any = None,
    spacing: Sequence[float] | None = None,
    workers: int | None = None,
    bits: int | None = None,
) -> Data:
    """Super-resolve: `factor` times the rows and columns, over the same field of view.

    Parameters
    ----------
    factor
        2, 3 or 4.
    psf
        As for `deblur`, in the pixels of the result, around its middle. By default a box of `factor` pixels.
    method
        "bm3d", the default, "scobep-sr", "scobep-nlm" or "nlm-invariant".

    The other arguments are those of `denoise`. An xarray gets the coordinates of its new pixels.
    """
    return cast(Data, _restore("upscale", **locals()))


def reconstruct(
    sinograms: Any,
    angles: Any = None,
    *,
    method: str | None = None,
    center: float | None = None,
    sigma: float | None = None,
    strength: float = 1.0,
    workers: int | None = None,
    bits: int | None = None,
) -> Any:
    """Make slices from their parallel-beam line integrals, in the geometry of scikit-image's `radon`.

    Parameters
    ----------
    sinograms
        (angle, column) or (slice, angle, column). The number of angles also tells (column, angle),
        (slice, column, angle) and (angle, slice, column).
    angles
        In degrees or radians: an array, a file, or a range such as "0:180", the default, or "0:360:1200".
    method
        "nltv", the default, "nlh1" or "fbp".
    center
        The column of the axis of rotation. By default `columns // 2`.
    bits
        Only 32, which gives float32 also from float64. Slices have no full scale for integers.

    The other arguments are those of `denoise`. The result is (y, x) or (slice, y, x), in floats, with as many
    rows and columns as a projection has columns.
    """
    settings = Settings.from_options("reconstruct", locals())
    from clearstack.recipes.reconstruct import FRAMES, Reconstructing

    labelled = is_a(sinograms, "xarray", "DataArray")
    array = sinograms.data if labelled else sinograms
    kind = "volume" if np.ndim(array) > 2 else None
    array, layout = unwrapped(array, kind, None)
    swapped = Reconstructing(layout, settings).angle_axis == FRAMES
    array = array.swapaxes(-3, -2) if swapped else array
    result = in_memory.restore(partial(recipe_for, settings=settings), array, kind, None, None, None, workers)
    if not labelled:
        return result
    slices = sinograms.isel(
        dict.fromkeys(sinograms.dims[-3::2] if swapped else sinograms.dims[-2:], 0), drop=True
    )
    slices = slices.rename({name: "z" for name in slices.dims if name in ("y", "x")})
    return type(sinograms)(result, slices.coords, (*slices.dims, "y", "x"), slices.name, slices.attrs)


def _restore(verb: str, **given: Any) -> Any:
    """From the arguments of a function, by their names."""
    settings = Settings.from_options(verb, given)
    where = [given[name] for name in ("data", "kind", "channel_axis", "spacing", "mask", "workers")]
    if not given.get("error_map"):
        return in_memory.restore(partial(recipe_for, settings=settings), *where)
    from clearstack.recipes.inverse import PredictingError

    errors = in_memory.restore(partial(PredictingError, settings=settings), *where)
    return in_memory.restore(partial(recipe_for, settings=settings), *where), errors


def fuse(
    frames: Any,
    *,
    reference: int | None = None,
    channel_axis: int | None = None,
    bits: int | None = None,
    preset: str = "balanced",
    strength: float = 1.0,
    workers: int | None = None,
    repair: str | Sequence[str] = "auto",
) -> Any:
    """Fuse a hand-held burst into one picture. A shot that is left out is named in a warning.

    Parameters
    ----------
    frames
        An array (shot, y, x), with at most one more axis for channels, or a list of pictures.
    reference
        The shot whose view and light the result has. By default the sharpest, in the midway light of all.

    The other arguments are those of `denoise`. A dask array gives a lazy one, whose one task holds all shots.
    """
    settings = Settings.from_options("fuse", locals())
    shapes = [np.shape(frame) for frame in frames] if isinstance(frames, list | tuple) else []
    for number, shape in enumerate(shapes):
        if shape != shapes[0]:
            raise ValueError(
                f"shot {number} has the shape {shape}, and shot 0 {shapes[0]}: give shots of one size"
            )
    array, layout = unwrapped(frames, None, channel_axis)
    layout = layout.as_kind("video")
    recipe = recipe_for(layout, settings)

    def fused(shots: Array) -> Array:
        result, findings = restore_in_memory(recipe, Stack(layout, [shots], layout.axes), Resources(workers))
        for note in findings.notes([f"shot {number}" for number in range(layout.length)]):
            warnings.warn(note, stacklevel=3)
        return result

    if is_a(array, "dask.array", "Array"):
        shape, dask = recipe.layout.shape(recipe.layout.axes), sys.modules["dask"]
        result = dask.array.from_delayed(dask.delayed(fused)(array), shape, recipe.layout.dtype)
    else:
        result = fused(array)
    if not is_a(frames, "xarray", "DataArray"):
        return result
    shots = {frames.dims[layout.axes.index("t")]: 0} if "t" in layout.axes else {}
    return in_memory.at_depth(frames.isel(shots, drop=True).copy(data=result), recipe.depth)


def open(path: str | PathLike[str], *, kind: str | None = None, series: str | None = None) -> Any:
    """Any input of the command line as a lazy xarray, with its axes named. Video comes upright, in RGB.

    What cannot be read in place is first copied into a temporary store, which lasts as long as the process.
    """
    from clearstack.runtime.arrays.lazy import open_lazily

    return open_lazily(Path(path), kind, series)


def run(job: str | PathLike[str], *, dry_run: bool = False) -> dict[str, Any]:
    """Run a job file. Returns what `clearstack run --json` prints. A failing input is listed, not raised."""
    from clearstack.jobs import batch

    return batch.to_document(batch.run(Path(job), Progress(quiet=True), dry_run=dry_run))


def estimate_noise(data: Any, *, kind: str | None = None, channel_axis: int | None = None) -> NoiseModel:
    """Measure the noise as `denoise` does, whose arguments these are. Of a long video, a sample is read."""
    array, layout = unwrapped(data, kind, channel_axis)
    return clip_noise(stacked(Stack(layout, [array], layout.axes)))
