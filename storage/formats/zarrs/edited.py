"""Stores of Clearstack's that another program has changed.

Xarray and zarr copy the attribute `clearstack` as it is. So the arrays say what the pixels are, and the
description adds only what still fits them.
"""

import base64
import struct
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from clearstack.storage.formats.arrays.attributes import Placing, is_packed, stale_names
from clearstack.storage.formats.arrays.limits import check_limits
from clearstack.storage.formats.zarrs.absent import absent_warnings, count_absent
from clearstack.storage.formats.zarrs.coordinates import (
    corrected,
    read_coordinate,
    space_coordinates,
    uneven_warnings,
)
from clearstack.storage.formats.zarrs.nodes import attributes_of, dimensions, open_node
from clearstack.storage.model.axes import array_layout, axis_letters
from clearstack.storage.model.clip import SPACING_ATTRIBUTES, Clip, Playback, stacked
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.geometry import as_spacing
from clearstack.storage.model.layout import Array, Layout, Planes
from clearstack.storage.model.packing import Packing
from clearstack.storage.model.stack import Stack
from clearstack.storage.store.arrays import image_axes, read_overhead
from clearstack.storage.store.chunks import Chunks
from clearstack.storage.store.sealed import Description

_PACKING_ATTRIBUTES = ("scale_factor", "add_offset", "_FillValue", "missing_value")


def was_edited(path: Path, array: Any, described: Description) -> bool:
    """Whether anything shows that the store is not as it was written. Lost files alone do not."""
    layout, axes = described.layout, image_axes(described.layout)
    found = array.path, array.metadata.zarr_format, array.shape, array.dtype.name, dimensions(array)
    if found != ("image", 3, layout.shape(axes), layout.dtype, list(axes)) or array.fill_value != 0:
        return True
    if array.shards or not any(getattr(codec, "checksum", False) for codec in array.compressors):
        return True
    places = layout.coordinates()
    for axis in axes:
        if (coordinate := open_node(path, axis)) is None:
            continue
        if "_FillValue" in coordinate.attrs:  # xarray adds it as it saves
            return True
        comparable = axis in places and not count_absent(path, coordinate)[0]
        if comparable and not np.array_equal(coordinate[...], places[axis]):
            return True
    return False


def open_edited(path: Path, array: Any, described: Description) -> Clip:
    pixels, dtype, attributes = _real_values(path, array)
    names = _axis_names(array, described.layout)
    bare = array_layout(array.shape, dtype, names=names, stacks=described.layout.kind)
    check_limits(path, bare)
    stack = Stack(bare, [pixels], bare.axes, read_overhead(array))
    layout = _fitting_layout(path, stack, described.layout)
    placing = _placing(path, array, bare, described)
    geometry, playback, times = placing.geometry, described.playback, None
    warnings = [*absent_warnings(path, array), *stale_names(path, names, array.shape), *placing.warnings]
    if playback:
        playback, times, doubts = _timing(path, array, layout.length, playback)
        geometry, warnings = replace(geometry, interval=float(1 / playback.rate)), warnings + doubts
        if layout.length != described.layout.length:  # which frame is now the first is not known
            playback = replace(playback, timecode=None)
        playback = _fitting_playback(playback, layout, described.layout)
    elif geometry.interval and layout.volumes != described.layout.volumes:
        warnings.append(f"{path} was cut in time: check that its interval is still {geometry.interval:g} s")
    return stacked(
        replace(stack, layout=replace(layout, spacing=placing.spacing)),
        times if playback else None,
        playback=playback,
        geometry=geometry,
        attributes={key: value for key, value in attributes.items() if key not in SPACING_ATTRIBUTES},
        notes=[f"{path} was changed after Clearstack wrote it, and is read as its arrays now are"],
        warnings=warnings,
    )


@dataclass(frozen=True)
class _Unpacked:
    """The real values of an array that xarray packed into integers as it saved."""

    stored: Chunks
    packing: Packing
    missing: float | None
    dtype: np.dtype[Any]

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        stored = self.stored[index]
        real = self.packing.unpack(stored, self.dtype)
        return real if self.missing is None else np.where(stored == self.missing, np.nan, real)


def _real_values(path: Path, array: Any) -> tuple[Any, np.dtype[Any], dict[str, Any]]:
    """The array to read from, its dtype, and the attributes that hold for it."""
    stored, attributes = Chunks(path, array), attributes_of(array)
    if not is_packed(attributes):
        return stored, array.dtype, attributes
    packing = Packing(float(attributes.get("scale_factor", 1)), float(attributes.get("add_offset", 0)))
    missing = array.fill_value if array.metadata.zarr_format == 2 else attributes.get("_FillValue")
    if isinstance(missing, str):
        (missing,) = struct.unpack("<d", base64.b64decode(missing))
    dtype = np.result_type(array.dtype, np.float32)
    kept = {key: value for key, value in attributes.items() if key not in _PACKING_ATTRIBUTES}
    return _Unpacked(stored, packing, missing, dtype), dtype, kept


def _axis_names(array: Any, old: Layout) -> list[str]:
    """An axis with a strange name is the one that was there, if all the others are in their places."""
    names, axes = dimensions(array), image_axes(old)
    letters = axis_letters(names or "?" * array.ndim)
    in_place = len(letters) == len(axes) == array.ndim and all(
        a in ("?", b) for a, b in zip(letters, axes, strict=True)
    )
    sides = old.shape(axes)
    turned = array.shape != sides and sorted(array.shape) == sorted(sides)
    return list(axes) if in_place and not turned else names


def _fitting_layout(path: Path, stack: Stack, old: Layout) -> Layout:
    """The layout of the bare array, with what the description says and the values bear out."""
    layout = stack.layout
    if set(layout.axes) <= set(old.axes):
        layout = replace(layout, axes="".join(axis for axis in old.axes if axis in layout.axes))
    if layout.channels == old.channels:
        layout = replace(layout, colour=old.colour, alpha=old.alpha)
    elif old.colour != "rgb" and layout.channels > 1:
        layout = replace(layout, colour="other")
    samples = _samples(stack) if old.bits or old.subsampling != (1, 1) else []
    if layout.dtype == old.dtype and _within(samples, old):
        layout = replace(layout, bits=old.bits, padding=old.padding)
    elif layout.colour == "yuv":
        raise FileError(
            f"{path} held a video's Y, Cb and Cr as {old.dtype}, and its values were since cast or rescaled, "
            "so its colours are unknown: convert the video to a .npy, which is RGB, and edit that"
        )
    if layout.colour == "yuv" and all(_repeated(plane, old) for planes in samples for plane in planes[1:3]):
        layout = replace(layout, subsampling=old.subsampling)
    return replace(layout, interlaced=old.interlaced and not layout.slices)


def _samples(stack: Stack) -> list[Planes]:
    """The first, the middle and the last frame."""
    length, box = stack.layout.length, stack.layout.box
    return [stack.read((slice(t, t + 1), *box[1:])) for t in {0, length // 2, length - 1}]


def _within(samples: list[Planes], old: Layout) -> bool:
    if not old.bits or np.dtype(old.dtype).kind == "f":
        return True
    return all(plane.max() < 2**old.bits for planes in samples for plane in planes)


def _repeated(chroma: Array, old: Layout) -> bool:
    """Whether each chroma sample still fills its block. A crop at an odd place or a filter ends that."""
    (down, across), (_, height, width) = old.subsampling, chroma.shape
    blocks = chroma[:, ::down, ::across].repeat(down, 1).repeat(across, 2)
    return np.array_equal(blocks[:, :height, :width], chroma)


def _fitting_playback(playback: Playback, layout: Layout, old: Layout) -> Playback | None:
    """None where the planes are no longer those of the video."""
    from clearstack.storage.formats.video.pixels import format_name

    planes, old_planes = ((one.colour, one.channels, one.dtype, one.bits) for one in (layout, old))
    if planes != old_planes or layout.slices:
        return None
    if layout.subsampling == old.subsampling:
        return playback
    return replace(playback, pixel_format=format_name(layout))


def _timing(path: Path, array: Any, length: int, old: Playback) -> tuple[Playback, Array, list[str]]:
    """The playback at the rate of the frames that are left, their starts and durations, and any warning."""
    start, duration = (read_coordinate(path, array, name, length) for name in ("start", "duration"))
    if not (start and duration and (np.diff(start.places) > 0).all() and (duration.places > 0).all()):
        edges = np.rint(np.arange(length + 1) / float(old.rate * old.time_base)).astype(np.int64)
        warning = f"the times in {path} no longer fit its frames, which are taken at {old.rate} a second"
        return old, np.column_stack([edges[:-1], np.diff(edges)]), [warning]
    starts, durations = (np.rint(one.places).astype(np.int64) for one in (start, duration))
    stride = max(round(np.median(np.diff(starts) / durations[:-1])), 1) if length > 1 else 1
    times = np.column_stack([starts - starts[0], durations * stride])
    return replace(old, rate=old.rate / Fraction(stride)), times, []


def _placing(path: Path, array: Any, bare: Layout, described: Description) -> Placing:
    """The coordinates were each voxel's distance from the first, so they tell which voxels are left."""
    old, geometry = described.layout, described.geometry
    found = space_coordinates(path, array, dimensions(array))
    coordinates = {axis: one for axis, one in found.items() if not one.counts}
    if not old.spacing:
        return corrected(path, Placing(geometry=geometry), found)
    unplaced = replace(geometry, affine=None)
    if any(one.unit for one in coordinates.values()):
        return corrected(path, Placing(old.spacing, unplaced), coordinates)
    to_old, steps = np.eye(4), []  # from a voxel (x, y, z, 1) to where it was
    for row, axis, step in zip((2, 1, 0), "zyx", old.spacing, strict=True):
        (side,), (old_side,) = bare.shape(axis), old.shape(axis)
        if coordinate := coordinates.get(axis) or (side == 1 and read_coordinate(path, array, axis, 1)):
            to_old[row, row], to_old[row, 3] = (coordinate.step or step) / step, coordinate.places[0] / step
        elif side != old_side:
            warning = f"{path} was resized along {axis} without its coordinates, so its spacing is unknown"
            return Placing(None, replace(unplaced, unit=None), [f"{warning}: give --spacing"])
        steps.append(float(f"{step * to_old[row, row]:.12g}"))
    affine = (geometry.affine @ to_old).tolist() if geometry.affine else None
    return Placing(as_spacing(steps), replace(geometry, affine=affine), uneven_warnings(path, coordinates))
