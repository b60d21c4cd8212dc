"""The Python interface: arrays in, arrays out, and from file to file."""

import inspect
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from clearstack.recipes.methods import options_of, recipe_for, settings_for
from clearstack.runtime.arrays.in_memory import (
    Axes,
    at_depth,
    is_a,
    restore_array,
    restore_in_memory,
    unwrapped,
)
from clearstack.runtime.progress import Progress
from clearstack.settings.noise_model import NoiseModel as NoiseModel
from clearstack.settings.options import suggestion
from clearstack.settings.request import Request, joined
from clearstack.settings.resources import Resources
from clearstack.settings.verbs import Deblur, Denoise, Fuse, Reconstruct, Settings, Upscale
from clearstack.storage.model.acquisition import ROWS, Acquisition
from clearstack.storage.model.clip import stacked
from clearstack.storage.model.layout import Array
from clearstack.storage.model.stack import Stack
from clearstack.storage.places.paths import located
from clearstack.survey.clips import clip_noise

Data = TypeVar("Data")
Function = TypeVar("Function", bound=Callable[..., Any])


def _documented(verb: type[Settings]) -> Callable[[Function], Function]:
    """End the parameters in a docstring with the help of the verb's settings, as its command shows it."""

    def document(function: Function) -> Function:
        options, text = options_of(verb), inspect.getdoc(function) or ""
        heads = {name: " : ".join(filter(None, (name, options[name].shown))) for name in verb.options()}
        lines = (f"{head}\n    {options[name].help}" for name, head in heads.items())
        function.__doc__ = "\n".join([text, *lines])
        return function

    return document


@_documented(Denoise)
def denoise(
    data: Any,
    *,
    kind: str | None = None,
    channel_axis: int | None = None,
    preset: str = Denoise.preset,
    method: str | None = None,
    sigma: float | None = None,
    strength: float = Denoise.strength,
    noise_model: NoiseModel | str | PathLike[str] | None = None,
    mask: Any = None,
    deflicker: bool = Denoise.deflicker,
    matcher: str = Denoise.matcher,
    spacing: Sequence[float] | None = None,
    workers: int | None = None,
    error_map: bool = False,
    bits: int | None = None,
    chroma_strength: float | None = None,
    repair: str | Sequence[str] = "auto",
) -> Any:
    """Remove the noise from a video, a volume or an image.

    The result has the type and shape of the data, and without `bits` its dtype and scale. A dask array stays
    lazy, and an xarray keeps its coordinates. Only integers are clipped, to their range. With `bits` of 8 to
    16, the largest uint8 or uint16 becomes `2**bits - 1`. A `noise_model` can come from `estimate_noise`.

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
    mask
        (y, x), (t, y, x), (z, y, x) or the data's shape: what is not 0 is missing, and is filled in.
        So are NaNs, and the masked entries of a masked array.
    spacing
        The size of a voxel, (z, y, x), in any unit. By default as an xarray's coordinates, or a cube.
    workers
        The cores to use for an array in memory; by default all. Dask's scheduler decides for a dask array.
    error_map
        With "cawf": return a pair, of the result and the predicted error of each pixel, in its units.
    """
    settings = settings_for(
        Denoise,
        preset=preset,
        method=method,
        sigma=sigma,
        strength=strength,
        noise_model=noise_model,
        deflicker=deflicker,
        matcher=matcher,
        bits=bits,
        chroma_strength=chroma_strength,
        repair=repair,
    )
    return restore_array(data, settings, Axes(kind, channel_axis, spacing), workers, mask, error_map)


@_documented(Deblur)
def deblur(
    data: Any,
    psf: Any,
    *,
    kind: str | None = None,
    channel_axis: int | None = None,
    sigma: float | None = None,
    noise: str = Deblur.noise,
    method: str | None = None,
    strength: float = Deblur.strength,
    noise_model: NoiseModel | str | PathLike[str] | None = None,
    mask: Any = None,
    spacing: Sequence[float] | None = None,
    workers: int | None = None,
    error_map: bool = False,
    examples: Any = None,
    train: bool = Deblur.train,
    save_dictionary: str | PathLike[str] | None = None,
    bits: int | None = None,
) -> Any:
    """Undo a known blur, and remove the noise.

    The `psf` can also be an array, (y, x) or (z, y, x), whose centre is at `shape // 2`. It is scaled to a
    sum of 1. `examples` can be arrays too. The result, and the arguments not listed, are as for `denoise`.

    Parameters
    ----------
    """
    settings = settings_for(
        Deblur,
        psf=psf,
        sigma=sigma,
        noise=noise,
        method=method,
        strength=strength,
        noise_model=noise_model,
        examples=examples,
        train=train,
        save_dictionary=save_dictionary,
        bits=bits,
    )
    return restore_array(data, settings, Axes(kind, channel_axis, spacing), workers, mask, error_map)


@_documented(Upscale)
def upscale(
    data: Data,
    factor: int,
    *,
    kind: str | None = None,
    channel_axis: int | None = None,
    psf: Any = None,
    method: str | None = None,
    sigma: float | None = None,
    strength: float = Upscale.strength,
    noise_model: NoiseModel | str | PathLike[str] | None = None,
    mask: Any = None,
    spacing: Sequence[float] | None = None,
    workers: int | None = None,
    bits: int | None = None,
) -> Data:
    """Super-resolve: `factor` times the rows and columns, over the same field of view.

    The `psf` is as for `deblur`, but centred on its middle. An xarray gets the coordinates of its new pixels.
    The arguments not listed are as for `denoise`.

    Parameters
    ----------
    """
    settings = settings_for(
        Upscale,
        factor=factor,
        psf=psf,
        method=method,
        sigma=sigma,
        strength=strength,
        noise_model=noise_model,
        bits=bits,
    )
    return cast(Data, restore_array(data, settings, Axes(kind, channel_axis, spacing), workers, mask))


@_documented(Reconstruct)
def reconstruct(
    sinograms: Any,
    angles: Any = None,
    *,
    method: str | None = None,
    center: float | str | None = None,
    flats: Any = None,
    darks: Any = None,
    sigma: float | None = None,
    strength: float = Reconstruct.strength,
    workers: int | None = None,
    bits: int | None = None,
) -> Any:
    """Make slices from parallel-beam counts or line integrals, in the geometry of scikit-image's `radon`.

    The result is (y, x) or (slice, y, x), in floats, with as many rows and columns as a projection has
    columns, or more for a full turn with its axis near an edge. The `angles` can also be an array, in degrees
    or radians, and so can the `flats` and the `darks`: (slice, column), or a stack of such pictures.

    Parameters
    ----------
    sinograms
        (angle, column) or (slice, angle, column). The number of angles also tells (column, angle),
        (slice, column, angle) and (angle, slice, column). Flats tell the last one too.
    """
    settings = settings_for(
        Reconstruct,
        angles=angles,
        method=method,
        center=center,
        flats=flats,
        darks=darks,
        sigma=sigma,
        strength=strength,
        bits=bits,
    )
    labelled = is_a(sinograms, "xarray", "DataArray")
    array = sinograms.data if labelled else sinograms
    kind = "volume" if np.ndim(array) > 2 else None
    array, layout = unwrapped(array, kind, None)
    swapped = recipe_for(layout, settings).reads_rows
    array, order = (array.swapaxes(-3, -2), Acquisition(ROWS)) if swapped else (array, None)
    result = restore_array(array, settings, Axes(kind), workers, acquisition=order)
    if not labelled:
        return result
    slices = sinograms.isel(
        dict.fromkeys(sinograms.dims[-3::2] if swapped else sinograms.dims[-2:], 0), drop=True
    )
    slices = slices.rename({name: "z" for name in slices.dims if name in ("y", "x")})
    return type(sinograms)(result, slices.coords, (*slices.dims, "y", "x"), slices.name, slices.attrs)


@_documented(Fuse)
def fuse(
    frames: Any,
    *,
    reference: int | None = None,
    channel_axis: int | None = None,
    bits: int | None = None,
    preset: str = Fuse.preset,
    strength: float = Fuse.strength,
    workers: int | None = None,
    repair: str | Sequence[str] = "auto",
) -> Any:
    """Fuse a hand-held burst into one picture. A shot that is left out is named in a warning.

    With no `reference`, the result has the midway light of all shots. A dask array gives a lazy one, whose
    one task holds all shots. The arguments not listed are as for `denoise`.

    Parameters
    ----------
    frames
        An array (shot, y, x), with at most one more axis for channels, or a list of pictures.
    """
    settings = settings_for(
        Fuse, reference=reference, bits=bits, preset=preset, strength=strength, repair=repair
    )
    shapes = [np.shape(frame) for frame in frames] if isinstance(frames, list | tuple) else []
    for number, shape in enumerate(shapes):
        if shape != shapes[0]:
            raise ValueError(
                f"shot {number} has the shape {shape}, and shot 0 {shapes[0]}: give shots of one size"
            )
    array, layout = unwrapped(frames, None, channel_axis)
    layout = layout.as_kind("video")
    recipe, resources = recipe_for(layout, settings), Resources.checked({"workers": workers})

    def fused(shots: Array) -> Array:
        result, findings = restore_in_memory(recipe, Stack(layout, [shots], layout.axes), resources)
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
    return at_depth(frames.isel(shots, drop=True).copy(data=result), recipe.depth)


def open(path: str | PathLike[str], *, kind: str | None = None, series: str | None = None) -> Any:
    """Any input of the command line as a lazy xarray, with its axes named. Video comes upright, in RGB.

    What cannot be read in place is first copied into a temporary store, which lasts as long as the process.
    """
    from clearstack.runtime.arrays.lazy import open_lazily

    return open_lazily(Path(path), kind, series)


def process(
    source: str | PathLike[str] | Sequence[str | PathLike[str]],
    target: str | PathLike[str],
    steps: Sequence[str | Mapping[str, Any]] | str | Mapping[str, Any],
    *,
    client: Any = None,
    progress: bool | Callable[[float, float], object] = False,
    **options: Any,
) -> dict[str, Any]:
    """Take a file through steps, into another. Returns what a command prints with `--json`.

    A failure raises an exception that names its cause, and the same call goes on from the finished tiles.

    Parameters
    ----------
    source, target
        As on the command line. The shots of a burst can be a list.
    steps
        Each is a verb, or a dict as in a job file: `["deflicker", {"do": "denoise", "preset": "fast"}]`.
    client
        A `distributed.Client` whose workers do the work. It is left open.
    progress
        True shows it on standard error. A function is called with the frames that are done and their total,
        in another thread.
    **options
        Those that all commands share, such as `overwrite`, `codec`, `report`, `memory`, `scratch` or `log`.
    """
    from clearstack.jobs.execution import execute
    from clearstack.jobs.job_file import step_at

    known = Request.options() | Resources.options()
    if unknown := next((name for name in options if name not in known), None):
        raise TypeError(f"process has no option {unknown!r}: {suggestion(unknown, known)}")
    listed = [steps] if isinstance(steps, str | Mapping) else steps
    tables = [{"do": step} if isinstance(step, str) else step for step in listed]
    chain = joined(step_at(tables, number) for number in range(len(tables)))
    first, *more = map(located, [source] if isinstance(source, str | PathLike) else source)
    request = Request.checked(
        options, source=first, more_shots=tuple(more), target=located(target), steps=chain
    )
    if more and not request.reads_burst:
        raise ValueError("only a burst has several sources: give one, or write a job file")
    return execute(request, Resources.checked(options, client=client), _reporting(progress)).to_document()


def _reporting(progress: bool | Callable[[float, float], object]) -> Progress:
    if not callable(progress):
        return Progress(quiet=not progress)

    def listener(event: dict[str, Any]) -> None:
        if event["event"] == "progress" and event["unit"] != "megabyte":
            progress(event["done"], event["total"])

    return Progress(quiet=True, listeners=[listener])


def run(
    job: str | PathLike[str],
    *,
    dry_run: bool = False,
    client: Any = None,
    dashboard: bool = False,
    log: str | PathLike[str] | None = None,
) -> dict[str, Any]:
    """Run a job file. Returns what `clearstack run --json` prints. A failing input is listed, not raised.

    A `distributed.Client` takes the place of the file's workers, scheduler or SLURM, and is left open.
    """
    from clearstack.jobs import batch, outcomes

    progress, options = (
        Progress(quiet=True),
        {"client": client, "dashboard": dashboard, "log": log and Path(log)},
    )
    return outcomes.to_document(batch.run(Path(job), progress, options, dry_run=dry_run), progress)


def estimate_noise(data: Any, *, kind: str | None = None, channel_axis: int | None = None) -> NoiseModel:
    """Measure the noise as `denoise` does, whose arguments these are. Of a long video, a sample is read."""
    array, layout = unwrapped(data, kind, channel_axis)
    return clip_noise(stacked(Stack(layout, [array], layout.axes)))
