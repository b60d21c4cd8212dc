"""The size of a TIFF's voxels and its time step, from OME's attributes or from ImageJ's and TIFF's tags."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from clearstack.storage.formats.arrays.attributes import unknown_units
from clearstack.storage.formats.tiff.series import Series
from clearstack.storage.model.choices import Spacing
from clearstack.storage.model.geometry import Geometry, in_one_unit, length_unit, seconds

_SCREEN_DPI = (72, 96)
_TAG_UNITS = {2: "inch", 3: "centimeter"}
_NO_LENGTHS = (None, "", "pixel", "pixels", "px", "reference frame")
Step = tuple[Any, Any]  # an amount and its unit


class Calibration(NamedTuple):
    spacing: Spacing | None
    geometry: Geometry
    notes: list[str]
    warnings: list[str]


def calibration_of(path: Path, series: Series, imagej: Mapping[str, Any]) -> Calibration:
    sizes = series.sizes
    steps, warnings = (
        _from_ome(sizes) if _amount(sizes.get("PhysicalSizeX")) else _from_tags(path, series.key, imagej)
    )
    spacing, unit, doubts = _spacing(path, steps)
    guessed = bool(spacing and not _amount(steps[0][0]) and "Z" in series.axes)
    notes = [f"{path.name} gives no step between its slices: that of x is taken (see --spacing)"] * guessed
    if sizes:
        time, time_unit = _amount(sizes.get("TimeIncrement")), sizes.get("TimeIncrementUnit", "s")
    else:
        time, time_unit = _amount(imagej.get("finterval")), imagej.get("tunit", "s")
    interval = seconds(time, time_unit)
    if time and not interval:
        doubts.append(f"{path.name} has its time step in {time_unit!r}, an unknown unit: it is left out")
    return Calibration(spacing, Geometry(unit, interval=interval), notes, warnings + doubts)


def _amount(value: Any) -> float | None:
    """Programs write 0 for a size that they do not know."""
    return float(value or 0) or None


def _spacing(path: Path, steps: list[Step]) -> tuple[Spacing | None, str | None, list[str]]:
    """The spacing and its unit from the steps in z, y and x, and warnings."""
    depth, *plane = ((_amount(amount), unit) for amount, unit in steps)
    steps = [depth, *plane] if depth[0] else plane
    units = {unit for amount, unit in steps if amount}
    unknown = {unit for unit in units if not length_unit(unit)}
    if unknown and len(units) > 1:
        listed = " and ".join(sorted(map(repr, units)))
        return (
            None,
            None,
            [f"{path.name} mixes the units {listed}, so its spacing is unknown: give --spacing"],
        )
    return *in_one_unit(steps), unknown_units(path.name, list(unknown.difference(_NO_LENGTHS)))


def _from_ome(sizes: Mapping[str, Any]) -> tuple[list[Step], list[str]]:
    return [(sizes.get(f"PhysicalSize{a}"), sizes.get(f"PhysicalSize{a}Unit", "µm")) for a in "ZYX"], []


def _from_tags(path: Path, key: Any, imagej: Mapping[str, Any]) -> tuple[list[Step], list[str]]:
    """ImageJ keeps the unit and the step in z in its description, and the others as TIFF's resolution."""
    across, down = key.resolution
    tag_unit = _TAG_UNITS.get(key.resolutionunit)
    unit = imagej.get("unit") or tag_unit
    depth = imagej.get("spacing", 1 if "unit" in imagej else None), imagej.get("zunit", unit)
    units, warnings = (imagej.get("yunit", unit), unit), []
    measured = "unit" in imagej or "spacing" in imagej or (unit and across not in (1, *_SCREEN_DPI))
    if described := length_unit(imagej.get("unit")):
        differs = "ResolutionUnit" in key.tags and tag_unit not in (None, described)
        if "XResolution" not in key.tags or (differs and tag_unit == "inch" and across in (1, *_SCREEN_DPI)):
            measured = False
            warnings.append(f"{path.name} has lost the size of its pixels to another program: give --spacing")
        elif differs:
            # Micro-Manager counts pixels per centimetre. An inch is only the default of other programs.
            units = (tag_unit, tag_unit) if tag_unit == "centimeter" else units
            warnings.append(
                f"{path.name} gives its resolution both per {described} and per {tag_unit}: "
                f"it is taken per {length_unit(units[1])} (see --spacing)"
            )
    amounts = (1 / down, 1 / across) if measured and across and down else (None, None)
    return [depth, *zip(amounts, units, strict=True)], warnings
