"""Opening a store of Clearstack's, or the array of pictures in any other zarr."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import zarr

from clearstack.storage.formats.arrays.attributes import Placing, packing_notes, stale_names, stated_spacing
from clearstack.storage.formats.arrays.limits import check_limits
from clearstack.storage.formats.arrays.tails import unwritten_tail
from clearstack.storage.formats.zarrs import ome
from clearstack.storage.formats.zarrs.absent import absent_warnings, count_absent
from clearstack.storage.formats.zarrs.coordinates import corrected, space_coordinates
from clearstack.storage.formats.zarrs.edited import open_edited, was_edited
from clearstack.storage.formats.zarrs.nodes import attributes_of, dimensions, only_pictures, open_node
from clearstack.storage.model.axes import array_layout, axis_letters
from clearstack.storage.model.choices import Opening
from clearstack.storage.model.clip import Clip, stacked
from clearstack.storage.model.errors import DamagedChunkError, FileError
from clearstack.storage.model.stack import Stack
from clearstack.storage.store.arrays import read_overhead
from clearstack.storage.store.chunks import Chunks
from clearstack.storage.store.sealed import Description, is_store, open_store


def open_zarr(asked: Opening) -> Clip:
    path = asked.path
    try:
        node = open_node(path)
        if isinstance(node, zarr.Group) and "clearstack" in node.attrs:
            return _open_own(path, node)
        array, names, placing = _find_pictures(path, node)
    except (ValueError, KeyError, TypeError, IndexError) as error:
        raise FileError(f"{path} has damaged zarr metadata ({error}): write it again") from error
    stacks = "volume" if placing.spacing else "video"
    layout = array_layout(array.shape, array.dtype, asked.kind, names=names, stacks=stacks)
    layout = replace(layout, spacing=placing.spacing)
    check_limits(path, layout)
    attributes = attributes_of(array)
    warnings = [*absent_warnings(path, array), *stale_names(path, names, array.shape), *placing.warnings]
    if not array.compressors and not warnings:  # a codec would notice
        with suppress(ValueError):  # of a chunk that is cut short, which reading names
            warnings = unwritten_tail(path, array)
    return stacked(
        Stack(layout, [Chunks(path, array)], layout.axes, read_overhead(array)),
        attributes=attributes,
        geometry=placing.geometry,
        notes=packing_notes(attributes, "a zarr"),
        warnings=warnings + _outside_its_store(path),
    )


def _open_own(path: Path, group: Any) -> Clip:
    described = Description.of(path, group)
    if "plane0" in group:  # a working copy
        return open_store(path)
    array = only_pictures(path, group)
    if was_edited(path, array, described):
        return open_edited(path, array, described)
    _require_whole(path, array)
    clip = open_store(path)
    return replace(clip, notes=packing_notes(clip.attributes, "a zarr"))


def _require_whole(path: Path, array: Any) -> None:
    """Clearstack writes every chunk, so an absent one is lost. Or else xarray copied the store as it was."""
    absent, expected = count_absent(path, array)
    if absent:
        cause = f"{absent} of {expected} have no file; to copy it with xarray, set write_empty_chunks=True"
        raise DamagedChunkError(path, cause)


def _find_pictures(path: Path, node: Any) -> tuple[Any, list[str], Placing]:
    """The array of pictures, the names of its axes, and its placing."""
    if isinstance(node, zarr.Group) and (image := ome.find_image(path, node)):
        array, scales = image
        names, stated = ome.describe_image(path, array, scales)
    else:
        array = only_pictures(path, node) if isinstance(node, zarr.Group) else node
        names, stated = dimensions(array), stated_spacing(path, array.attrs)
        stated = stated._replace(warnings=[*stated.warnings, *_unclear_order(path, names, stated)])
    return array, names, corrected(path, stated, space_coordinates(path, array, names))


def _unclear_order(path: Path, names: list[str], stated: Placing) -> list[str]:
    """A warning where the steps of an attribute could be in the order of the axes, or be z, y, x."""
    order = [axis for axis in axis_letters(names) if axis in "zyx"]
    if len(set(stated.spacing or ())) < 2 or order == sorted(order, reverse=True):
        return []
    return [f"{path} has the axes {', '.join(order)}, but its spacing is taken as z, y, x: check that"]


def _outside_its_store(path: Path) -> list[str]:
    """A warning for the bare array of a video's store, whose three channels would pass for RGB."""
    store = path.resolve().parent
    if path.resolve().name != "image" or not is_store(store):
        return []
    if Description.of(store, open_node(store)).layout.colour != "yuv":
        return []
    return [f"{path} holds a video's Y, Cb and Cr, which only its store says: give {store}"]
