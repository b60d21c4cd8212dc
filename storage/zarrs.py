"""Any zarr array or group, read in place."""

from pathlib import Path
from typing import Any

import zarr

from clearstack.storage.clip import Clip, stacked
from clearstack.storage.errors import FileError
from clearstack.storage.layout import array_layout
from clearstack.storage.stack import Stack
from clearstack.storage.store import is_store, open_store, read_overhead


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def open_zarr(path: Path, kind: str | None) -> Clip:
    try:
        if is_store(path):
            return open_store(path)
        node: Any = zarr.open(path.resolve(), mode="r")
        array, names = (node, None) if isinstance(node, zarr.Array) else _picture_array(path, node)
    except (ValueError, KeyError, TypeError) as error:
        raise FileError(f"{path} has damaged zarr metadata ({error}): write it again") from error
    attributes = array.attrs.asdict()
    stored_names: Any = attributes.pop("_ARRAY_DIMENSIONS", None) or getattr(
        array.metadata, "dimension_names", None
    )
    layout = array_layout(array.shape, array.dtype, kind, names=names or stored_names)
    packed = "scale_factor" in attributes or "add_offset" in attributes
    notes = [
        "the values are taken as stored: only a zarr output keeps their scale_factor and add_offset"
    ] * packed
    return stacked(
        Stack(layout, [array], layout.axes, read_overhead(array)), attributes=attributes, notes=notes
    )


def _picture_array(path: Path, group: Any) -> tuple[Any, list[str] | None]:
    """The full resolution of an OME-Zarr image, or else the one array that can hold pictures."""
    if multiscales := group.attrs.get("ome", group.attrs).get("multiscales"):
        axes = multiscales[0].get("axes", "tczyx")
        names = [axis["name"] if isinstance(axis, dict) else axis for axis in axes]
        return group[multiscales[0]["datasets"][0]["path"]], names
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
