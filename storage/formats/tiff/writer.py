"""Writing a TIFF a page at a time: ImageJ's kind if the input was that, and else OME-TIFF."""

import io
import uuid
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from clearstack.storage.formats.assembly.rasters import Raster
from clearstack.storage.formats.assembly.skeletons import RECORD_ROOM, skeleton_in_parts
from clearstack.storage.formats.assembly.sparse import SparseFile
from clearstack.storage.formats.pictures.tags import depth_notes, finish_tiff, tiff_tags
from clearstack.storage.formats.tiff.reader import Flavour
from clearstack.storage.model.choices import Destination
from clearstack.storage.model.clip import Clip, Photo
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.geometry import SYMBOLS
from clearstack.storage.model.layout import Array
from clearstack.storage.model.writers import Writer

_TYPES = ("uint8", "uint16", "uint32", "int8", "int16", "int32", "float32", "float64")
_RECORD_TAG = 65000
_LARGEST_CLASSIC = 2**32 - 2**27


class _PlainFile(io.BufferedRandom):
    """Given a descriptor, tifffile lets NumPy write, whose errors do not name a full disk as their cause."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation


def tiff_writer(clip: Clip, to: Destination) -> Writer:
    if clip.layout.dtype not in _TYPES:
        raise FileError(f"a TIFF cannot hold {clip.layout.dtype} values: write a .zarr or a .npy")
    ome = ".ome." in to.path.name.lower()
    in_parts = partial(skeleton_in_parts, partial(_lay_out, ome=ome))
    return Writer(partial(_write, ome=ome), depth_notes(clip), needs_length=True, in_parts=in_parts)


def _write(clip: Clip, path: Path, *, ome: bool) -> None:
    rgb = clip.layout.colour == "rgb"
    pages = (p for frame in clip.frames() for p in ([np.dstack(frame.planes)] if rgb else frame.planes))
    with _PlainFile(io.FileIO(path, "w+")) as file:
        _write_pages(clip, file, pages, clip.stamp, ome)


def _lay_out(clip: Clip, file: SparseFile, *, ome: bool) -> Raster:
    return _write_pages(clip, file, None, clip.stamp.ljust(RECORD_ROOM), ome)


def _write_pages(clip: Clip, file: Any, pages: Iterator[Array] | None, stamp: str, ome: bool) -> Raster:
    """With no pages, their room is skipped."""
    layout = clip.layout
    flavour = clip.header if isinstance(clip.header, Flavour) else Flavour()
    if clip.gain and (clip.gain != 1 or layout.dtype == "float32"):  # a palette is indexed by the old values
        flavour = replace(flavour, palette=None)
    rgb, large = layout.colour == "rgb", layout.length * layout.bytes_per_frame > _LARGEST_CLASSIC
    axes = "tzyxc" if rgb else "tzcyx"
    axes = "".join(a for a, side in zip(axes, layout.shape(axes), strict=True) if side > 1 or a in "yx")
    photo = Photo() if large else clip.photo
    imagej = flavour.imagej and not ome and (not rgb or layout.dtype == "uint8")  # its RGB has 8 bits
    plain = not ome and not layout.spacing and axes in ("yx", "yxc")
    metadata = _for_imagej(clip) if imagej else _for_ome(clip)
    metadata["axes"] = axes.upper().replace("C", "S" if rgb else "C")
    shown = "miniswhite" if flavour.inverted else "minisblack" if flavour.palette is None else "palette"
    with tifffile.TiffWriter(
        file, bigtiff=large and not imagej, imagej=imagej, ome=not imagej and not plain
    ) as tiff:
        pixels = tiff.write(
            pages,
            shape=layout.shape(axes),
            dtype=layout.dtype,
            photometric="rgb" if rgb else None if imagej and not flavour.inverted else shown,
            colormap=flavour.palette,
            metadata=None if plain and not imagej else metadata,
            iccprofile=photo.profile,
            extratags=tiff_tags(photo) + [(_RECORD_TAG, "s", 0, stamp, True)] * bool(stamp),
            truncate=large and imagej,
            returnoffset=True,
            **_resolution(clip, imagej),
        )
    finish_tiff(file, photo)
    assert pixels  # they are not compressed, so they lie in one run
    return Raster(pixels[0], layout, axes, np.dtype(layout.dtype))


def _resolution(clip: Clip, imagej: bool) -> dict[str, Any]:
    spacing, geometry = clip.layout.spacing, clip.geometry
    if not spacing or not (imagej or geometry.unit):
        return {}
    unit = 1 if imagej else geometry.per("centimeter")
    density = [min(1 / (step * unit), 2**32 - 1) for step in spacing[:0:-1]]
    return {"resolution": density, "resolutionunit": None if imagej else "centimeter"}


def _for_imagej(clip: Clip) -> dict[str, Any]:
    spacing, geometry = clip.layout.spacing, clip.geometry
    tags = {
        "spacing": spacing and spacing[0],
        "unit": geometry.unit and SYMBOLS[geometry.unit].replace("µ", "u").replace("Å", "angstrom"),
        "finterval": geometry.interval,
    }
    return {key: value for key, value in tags.items() if value}


def _for_ome(clip: Clip) -> dict[str, Any]:
    geometry = clip.geometry
    tags: dict[str, Any] = {"UUID": str(uuid.UUID(int=0))}  # a random one would make equal results differ
    for axis, step in zip("ZYX", clip.layout.spacing or (), strict=False):
        tags[f"PhysicalSize{axis}"] = step
        tags[f"PhysicalSize{axis}Unit"] = SYMBOLS[geometry.unit] if geometry.unit else "reference frame"
    return tags | ({"TimeIncrement": geometry.interval} if geometry.interval else {})
