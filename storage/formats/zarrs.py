"""Zarr: any array or group is read in place, and an output is a store of Clearstack's own."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from clearstack.storage.model.axes import array_layout
from clearstack.storage.model.choices import Destination, Opening, Spacing
from clearstack.storage.model.clip import Clip, stacked
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.geometry import Geometry, as_spacing, in_one_unit, length_unit, seconds
from clearstack.storage.model.limits import check_limits
from clearstack.storage.model.stack import Stack
from clearstack.storage.model.writers import Writer
from clearstack.storage.places.s3 import S3Path
from clearstack.storage.store.arrays import read_overhead
from clearstack.storage.store.chunks import Chunks, store_at
from clearstack.storage.store.sealed import is_store, open_store, write_store


def open_zarr(asked: Opening) -> Clip:
    """Open a store of Clearstack's, or the array of pictures in any other zarr."""
    path, kind = asked.path, asked.kind
    try:
        if is_store(path):
            return open_store(path)
        node: Any = zarr.open(store_at(path, read_only=True), mode="r")
        if not (isinstance(node, zarr.Array) or _multiscale(node)) and "bioformats2raw.layout" in _ome(node):
            node = _only_image(path, node)
        array, names = (node, None) if isinstance(node, zarr.Array) else _picture_array(path, node)
        spacing, geometry = (
            _ome_geometry(scales) if (scales := _multiscale(node)) else _plain_geometry(node, array)
        )
    except (ValueError, KeyError, TypeError) as error:
        raise FileError(f"{path} has damaged zarr metadata ({error}): write it again") from error
    attributes = {key: value for key, value in array.attrs.items() if key != "_ARRAY_DIMENSIONS"}
    stacks = "volume" if spacing else "video"
    layout = array_layout(array.shape, array.dtype, kind, names=names or _dimensions(array), stacks=stacks)
    layout = replace(layout, spacing=spacing)
    packed = "scale_factor" in attributes or "add_offset" in attributes
    as_stored = "the values are taken as stored: only a zarr output keeps their scale_factor and add_offset"
    notes = [as_stored] * packed
    check_limits(path, layout)
    expected = math.prod(
        -(-side // step) for side, step in zip(array.shape, array.shards or array.chunks, strict=True)
    )
    if (absent := expected - _files_in(path / array.path if array.path else path)) > 0:
        notes.append(
            f"{absent} of {expected} chunks have no file, and read as {array.fill_value}: "
            "check that none is lost"
        )
    stack = Stack(layout, [Chunks(path, array)], layout.axes, read_overhead(array))
    return stacked(stack, attributes=attributes, notes=notes, geometry=geometry)


def store_writer(clip: Clip, to: Destination) -> Writer:
    return Writer(
        lambda clip, path: write_store(clip, path, clip.record or to.provenance.record), in_place=True
    )


def _picture_array(path: Path, group: Any) -> tuple[Any, list[str] | None]:
    """The full resolution of an OME-Zarr image, or else the one array that can hold pictures."""
    if scales := _multiscale(group):
        return group[scales["datasets"][0]["path"]], [axis["name"] for axis in _axes(scales)]
    arrays = {name: array for name, array in group.arrays() if array.ndim >= 2}
    if len(arrays) == 1:
        return arrays.popitem()[1], None
    if "image" in arrays:
        return arrays["image"], None
    if not arrays:
        raise FileError(
            f"{path} is a zarr group with no array of pictures: give the path of the array itself"
        )
    raise FileError(
        f"{path} holds several arrays ({', '.join(sorted(arrays))}): give one, as {path / min(arrays)}"
    )


def _files_in(array: Path | S3Path) -> int:
    """Count an array's chunk files. A writer may leave out a chunk that holds only the fill value."""
    names = (
        array.versions() if isinstance(array, S3Path) else (n for _, _, own in os.walk(array) for n in own)
    )
    return sum(name[-1].isdigit() for name in names)


def _dimensions(array: Any) -> Any:
    return array.attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)


def _ome(node: Any) -> Any:
    return node.attrs.get("ome", node.attrs)


def _multiscale(node: Any) -> Any:
    return None if isinstance(node, zarr.Array) else (_ome(node).get("multiscales") or [None])[0]


def _only_image(path: Path, collection: Any) -> Any:
    if "1" in collection:
        raise FileError(f"{path} holds several images: give one, as {path / '0'}")
    return collection["0"]


def _axes(scales: Any) -> list[dict[str, str]]:
    """Time and channels may have any name, since they have a type."""
    axes: list[Any] = [
        axis if isinstance(axis, dict) else {"name": axis} for axis in scales.get("axes", "tczyx")
    ]
    return [
        axis | {"name": {"time": "t", "channel": "c"}.get(axis.get("type"), axis["name"].lower())}
        for axis in axes
    ]


def _ome_geometry(scales: Any) -> tuple[Spacing | None, Geometry]:
    axes = _axes(scales)
    steps, corner = np.ones(len(axes)), np.zeros(len(axes))
    moves = [
        move
        for level in (scales["datasets"][0], scales)
        for move in level.get("coordinateTransformations", ())
    ]
    for move in moves:
        factors = move.get("scale", 1)
        steps, corner = steps * factors, corner * factors + move.get("translation", 0)
    found = {axis["name"]: (step, axis.get("unit")) for axis, step in zip(axes, steps, strict=True)}
    space = [found[name] for name in "zyx" if name in found]
    spacing, unit = in_one_unit(space) if moves and space else (None, None)
    places, affine = dict(zip(found, corner, strict=True)), None
    if spacing and corner.any():
        matrix = Geometry().matrix(spacing)
        matrix[:3, 3] = [places.get(name, 0) for name in "xyz"]
        affine = matrix.tolist()
    return spacing, Geometry(unit, affine, seconds(*found.get("t", (0, None))))


def _plain_geometry(node: Any, array: Any) -> tuple[Spacing | None, Geometry]:
    """From an attribute, or from xarray's coordinates."""
    if spacing := as_spacing(np.ravel(array.attrs.get("spacing", ()))):
        return spacing, Geometry(length_unit(array.attrs.get("unit")))
    if node is array or not all(name in node and node[name].size > 1 for name in "zyx"):
        return None, Geometry()
    spacing, unit = in_one_unit(
        (np.median(np.diff(node[name][:])), node[name].attrs.get("units")) for name in "zyx"
    )
    return spacing, Geometry(unit)
