"""What the attributes of a zarr array or an HDF5 dataset say, as far as that fits the array."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from clearstack.storage.model.choices import Spacing
from clearstack.storage.model.geometry import Geometry, as_spacing, length_unit


class Placing(NamedTuple):
    """Where the voxels lie, and the warnings on that."""

    spacing: Spacing | None = None
    geometry: Geometry = Geometry()
    warnings: Sequence[str] = ()


def stated_spacing(source: Path | str, attributes: Mapping[str, Any]) -> Placing:
    """From the attribute `spacing`, in the order z, y, x, and its unit."""
    if attributes.get("spacing") is None:
        return Placing()
    steps = np.ravel(attributes["spacing"]).tolist()
    if not (spacing := as_spacing(steps)):
        return Placing(warnings=[f"{source} has the spacing {steps}, which is no z, y, x: give --spacing"])
    if "unit" in attributes:
        name = attributes["unit"]
        return Placing(spacing, Geometry(length_unit(name)), unknown_units(source, [name]))
    return Placing(spacing, Geometry(length_unit(attributes.get("units"))))  # which may be the values' own


def unknown_units(source: Path | str, names: Sequence[Any]) -> list[str]:
    strange = [name for name in names if name and not length_unit(name)]
    return [f"{source} has its spacing in {name!r}, an unknown unit: give --spacing" for name in strange[:1]]


def stale_names(source: Path | str, names: Sequence[Any] | None, shape: Sequence[int]) -> list[str]:
    """A warning if there is not one name for each axis."""
    if not names or len(names) == len(shape):
        return []
    listed = ", ".join(map(str, names))
    return [f"{source} names the axes {listed}, but has the shape {tuple(shape)}: the names are ignored"]


def is_packed(attributes: Mapping[str, Any]) -> bool:
    """Whether the real values are a scale and an offset away, by the CF conventions."""
    return "scale_factor" in attributes or "add_offset" in attributes


def packing_notes(attributes: Mapping[str, Any], keeper: str) -> list[str]:
    if not is_packed(attributes):
        return []
    return [f"the values are taken as stored: only {keeper} output keeps their scale_factor and add_offset"]
