"""What the axes of an NRRD mean, and where they lie. Here they are counted as there, from the fastest on."""

import math
from pathlib import Path

import numpy as np

from clearstack.storage.formats.arrays.attributes import Placing, unknown_units
from clearstack.storage.formats.grids.nrrd.header import Header
from clearstack.storage.formats.grids.placing import placed
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.geometry import Geometry, length_unit, seconds

_UNSTATED = ("???", "none")


def kinds_of(header: Header) -> list[str]:
    """An axis with no kind lies in space, unless it has no direction there."""
    kinds = header.along("kinds", "???")
    if kinds[0] in _UNSTATED and _starts_with_channels(header):
        kinds[0] = "vector"
    for axis, direction in enumerate(header.along("space directions", 0)):
        if kinds[axis] in (*_UNSTATED, "domain", "space"):
            kinds[axis] = "list" if np.isnan(direction).all() else "domain"
    return kinds


def _starts_with_channels(header: Header) -> bool:
    """Whether the first axis is short and has no length, as teem leaves a picture's colours."""
    first, *others = header.along("sizes", 0)
    steps = header.values.get("space directions", header.along("spacings", math.nan))
    few = first in (3, 4) if len(others) == 2 else len(others) > 2 and first <= 4
    return few and bool(np.isnan(steps[0]).all())


def letters_of(path: Path, header: Header) -> str:
    """A list is a series if it is the slowest axis. Elsewhere it is channels, which keep their place."""
    sizes, kinds = header.along("sizes", 0), kinds_of(header)
    letters, spatial = "", iter("xyz")
    for axis, (size, kind) in enumerate(zip(sizes, kinds, strict=True)):
        if kind == "domain" and (letter := next(spatial, "")):
            letters += letter
        elif size == 1:
            letters += "_"
        elif kind in ("domain", "list"):
            timed = "t" in letters or "time" in kinds
            outer = kind == "domain" or "c" in letters or "domain" not in kinds[axis:]
            letters += "t" if outer and not timed else "c"
        else:
            letters += "t" if kind == "time" else "c"
    if "y" not in letters or letters.count("t") > 1 or letters.count("c") > 1:
        raise FileError(
            f"{path} has axes of the kinds {', '.join(kinds)}: "
            "two or three in space can be read, with at most one of time and one of channels"
        )
    return letters


def placing_of(path: Path, header: Header, letters: str) -> Placing:
    spatial, interval = [letters.index(axis) for axis in "xyz" if axis in letters], _interval(header, letters)
    if "space directions" in header.values:
        directions = np.array(header.values["space directions"], float)
        if len(spatial) == 2 and "t" in letters and np.nan_to_num(directions[letters.index("t"), :3]).any():
            spatial.append(letters.index("t"))  # frames that lie as slices do
        edges = directions[spatial, :3]
        origin = np.nan_to_num(header.values.get("space origin", np.zeros(edges.shape[1]))[:3])
        names = header.values.get("space units", [])[:3]
    else:
        steps = np.array(header.along("spacings", math.nan))[spatial]
        if np.isnan(steps).all():
            return Placing(geometry=Geometry(interval=interval))
        inset = np.where(np.array(header.along("centerings", "cell"))[spatial] == "node", 0, steps / 2)
        origin = np.nan_to_num(np.array(header.along("axis mins", math.nan))[spatial] + inset)
        edges, names = np.diag(steps), [header.along("units", "")[axis] for axis in spatial]
    units = [length_unit(name) for name in names]
    unit = next(filter(None, units), "millimeter" if "space" in header.values else None)
    scales = [Geometry(own or unit).per(unit or "millimeter") for own in [*units, None, None, None]]
    to_lps = np.multiply(header.signs, scales[:3])[: edges.shape[1]]
    placing = placed(path, edges * to_lps, origin * to_lps, Geometry(unit, interval=interval))
    if strange := unknown_units(path, names):
        return Placing(placing.spacing, Geometry(interval=interval), strange)
    return placing


def _interval(header: Header, letters: str) -> float | None:
    """Time has a spacing of its own, or is the fourth coordinate of the space."""
    if (axis := letters.find("t")) < 0:
        return None
    step, unit = header.along("spacings", math.nan)[axis], header.along("units", "")[axis]
    if len(direction := header.along("space directions", ())[axis]) == 4:
        step, unit = direction[3], [*header.values.get("space units", ()), *[""] * 4][3]
    return seconds(abs(step), unit or "s") if math.isfinite(step) else None
