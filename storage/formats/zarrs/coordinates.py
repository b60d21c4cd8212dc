"""Xarray's coordinates. They are cut and turned with their array, which attributes are not."""

from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import zarr

from clearstack.storage.formats.arrays.attributes import Placing, unknown_units
from clearstack.storage.formats.zarrs.nodes import open_node
from clearstack.storage.model.axes import axis_letters
from clearstack.storage.model.geometry import Geometry, in_one_unit
from clearstack.storage.model.layout import Array


class Coordinate(NamedTuple):
    """The places of the samples along one axis."""

    places: Array
    unit: str | None

    @property
    def step(self) -> float | None:
        """The usual one, with its sign. A single place has none."""
        if self.places.size < 2:
            return None
        return float(np.median(np.diff(self.places.astype(float))))

    @property
    def even(self) -> bool:
        return self.step is None or np.allclose(np.diff(self.places.astype(float)), self.step, 0.01, 0)

    @property
    def counts(self) -> bool:
        """Whether it only numbers the samples."""
        return self.places.dtype.kind in "iu" and self.step == 1 and not self.unit


def read_coordinate(path: Path, array: Any, name: str, length: int) -> Coordinate | None:
    """The array of this name beside `array`, if it has a number for each of `length` samples."""
    found = open_node(path, str(PurePosixPath(array.path).with_name(name))) if array.path else None
    if not isinstance(found, zarr.Array) or (found.shape or (1,)) != (length,):
        return None
    if found.dtype.kind not in "uif":
        return None
    return Coordinate(np.ravel(found[...]), str(found.attrs.get("units", "")) or None)


def space_coordinates(path: Path, array: Any, names: Sequence[str]) -> dict[str, Coordinate]:
    """Those that there are of z, y and x, by their letters."""
    if len(names) != array.ndim:
        names = ["?"] * (array.ndim - 3) + list("zyx"[-array.ndim :])
    axes = zip(axis_letters(names), names, array.shape, strict=False)
    found = {axis: read_coordinate(path, array, name, side) for axis, name, side in axes if axis in "zyx"}
    return {axis: coordinate for axis, coordinate in found.items() if coordinate}


def uneven_warnings(path: Path, coordinates: dict[str, Coordinate]) -> list[str]:
    uneven = [axis for axis, coordinate in coordinates.items() if not coordinate.even]
    return [f"{path} has uneven steps along {axis}, and the usual one is taken" for axis in uneven]


def corrected(path: Path, stated: Placing, coordinates: dict[str, Coordinate]) -> Placing:
    """The placing that attributes state, unless the coordinates have other steps or there is none."""
    stepped = {axis: one for axis, one in coordinates.items() if one.step}
    if stated.spacing:
        stepped = {axis: one for axis, one in stepped.items() if not one.counts}
    elif len(stepped) < 3:
        return stated
    geometry = stated.geometry
    steps = {axis: (step, geometry.unit) for axis, step in zip("zyx", stated.spacing or (), strict=False)}
    steps |= {axis: (one.step or 0, one.unit or geometry.unit) for axis, one in stepped.items()}
    spacing, unit = in_one_unit(steps[axis] for axis in "zyx")
    doubts = unknown_units(path, [one.unit for one in stepped.values()]) + uneven_warnings(path, stepped)
    found = Geometry(unit, interval=geometry.interval)
    if not stated.spacing:
        return Placing(spacing, found, [*stated.warnings, *doubts])
    scale = found.per(geometry.unit) if geometry.unit else 1
    if not spacing or np.allclose(np.multiply(spacing, scale), stated.spacing, 1e-3, 0):
        geometry = geometry if geometry.unit else Geometry(unit, geometry.affine, geometry.interval)
        return Placing(stated.spacing, geometry, [*stated.warnings, *doubts])
    stale = f"{path} states the spacing {stated.spacing}, but its coordinates have {spacing}, which is taken"
    return Placing(spacing, found, [*stated.warnings, *doubts, stale])
