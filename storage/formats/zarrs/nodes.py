"""Finding the arrays of a zarr, each by its own metadata. A consolidated copy of that may be out of date."""

from pathlib import Path
from typing import Any

import zarr
from zarr.errors import ContainsGroupError, NodeNotFoundError, NodeTypeValidationError, ZarrUserWarning

from clearstack.storage.model.errors import FileError, warnings_ignored
from clearstack.storage.store.chunks import store_at


def open_node(path: Path, name: str = "") -> Any:
    """The array or group of this name in a zarr, or None."""
    place = path / name if name else path
    store = store_at(path, read_only=True)
    if not any((place / file).is_file() for file in ("zarr.json", ".zarray", ".zgroup")):
        return None
    try:
        return zarr.open_array(store, path=name, mode="r")
    except (NodeNotFoundError, NodeTypeValidationError, ContainsGroupError):
        return zarr.open_group(store, path=name, mode="r", use_consolidated=False)


def only_pictures(path: Path, group: Any) -> Any:
    """The array `image`, or else the one array of a group that can hold pictures."""
    with warnings_ignored(ZarrUserWarning):  # of each stray file
        arrays = {name: array for name, array in group.arrays() if array.ndim >= 2}
    if "image" in arrays:
        return arrays["image"]
    if len(arrays) == 1:
        return arrays.popitem()[1]
    if not arrays:
        raise FileError(
            f"{path} is a zarr group with no array of pictures: give the path of the array itself"
        )
    raise FileError(
        f"{path} holds several arrays ({', '.join(sorted(arrays))}): give one, as {path / min(arrays)}"
    )


def dimensions(array: Any) -> list[str]:
    """The names of the axes. Zarr 3 has a place for them, which outranks xarray's attribute for zarr 2."""
    own = getattr(array.metadata, "dimension_names", None) or ()
    return list(own if any(own) else array.attrs.get("_ARRAY_DIMENSIONS") or ())


def attributes_of(array: Any) -> dict[str, Any]:
    return {key: value for key, value in array.attrs.items() if key != "_ARRAY_DIMENSIONS"}
