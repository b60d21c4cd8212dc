"""The axes and geometry of an OME-Zarr image."""

from pathlib import Path
from typing import Any

import numpy as np
import zarr

from clearstack.storage.formats.arrays.attributes import Placing, unknown_units
from clearstack.storage.formats.zarrs.nodes import dimensions, open_node
from clearstack.storage.model.axes import axis_letters
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.geometry import Geometry, in_one_unit, seconds


def find_image(path: Path, group: Any) -> tuple[Any, Any] | None:
    """The full resolution of the group's image, and its entry of `multiscales`. None if it has none."""
    if not _ome(group).get("multiscales") and "bioformats2raw.layout" in _ome(group):
        if "1" in group:
            raise FileError(f"{path} holds several images: give one, as {path / '0'}")
        group = group["0"]
    if not _ome(group).get("multiscales"):
        return None
    scales = _ome(group)["multiscales"][0]
    name = f"{group.path}/{scales['datasets'][0]['path']}".lstrip("/")
    if not isinstance(array := open_node(path, name), zarr.Array):
        raise FileError(
            f"{path} lacks the array {name} that its OME metadata names: give the path of the array itself"
        )
    return array, scales


def describe_image(path: Path, array: Any, scales: Any) -> tuple[list[str], Placing]:
    """The names of the axes, and the placing. The array's own names win, since they are turned with it."""
    names, own = [axis["name"] for axis in _axes(scales)], dimensions(array)
    stale = f"{path} has the axes {', '.join(names)} in its OME metadata"
    if len(names) != array.ndim:
        return own, Placing(warnings=[f"{stale}, but the shape {array.shape}: that metadata is ignored"])
    placing, letters = _placing(path, scales), axis_letters(own)
    if len(own) != array.ndim or "?" in letters or letters == axis_letters(names):
        return names, placing
    warning = f"{stale}, but its array has {', '.join(own)}, which are taken"
    return own, placing._replace(warnings=[*placing.warnings, warning])


def _ome(group: Any) -> Any:
    return group.attrs.get("ome", group.attrs)


def _axes(scales: Any) -> list[dict[str, str]]:
    """Time and channels may have any name, since they have a type."""
    axes: list[Any] = [
        axis if isinstance(axis, dict) else {"name": axis} for axis in scales.get("axes", "tczyx")
    ]
    return [
        axis | {"name": {"time": "t", "channel": "c"}.get(axis.get("type"), axis["name"].lower())}
        for axis in axes
    ]


def _placing(path: Path, scales: Any) -> Placing:
    axes = _axes(scales)
    steps, corner = np.ones(len(axes)), np.zeros(len(axes))
    moves = [
        move
        for level in (scales["datasets"][0], scales)
        for move in level.get("coordinateTransformations", ())
    ]
    for move in moves:
        factors, shift = move.get("scale", [1] * len(axes)), move.get("translation", [0] * len(axes))
        if len(factors) != len(axes) or len(shift) != len(axes):
            return Placing(warnings=[f"{path} has an OME scale that does not fit its axes: give --spacing"])
        steps, corner = steps * factors, corner * factors + shift
    found = {axis["name"]: (step, axis.get("unit")) for axis, step in zip(axes, steps, strict=True)}
    space = [found[name] for name in "zyx" if name in found]
    spacing, unit = in_one_unit(space) if moves and space else (None, None)
    places, affine = dict(zip(found, corner, strict=True)), None
    if spacing and corner.any():
        matrix = Geometry().matrix(spacing)
        for row, name in enumerate("xyz"):
            if name in found:  # each axis may have a unit of its own
                matrix[row, 3] = places[name] * matrix[row, row] / abs(found[name][0])
        affine = matrix.tolist()
    geometry = Geometry(unit, affine, seconds(*found.get("t", (0, None))))
    return Placing(spacing, geometry, unknown_units(path, [name for _, name in space]))
