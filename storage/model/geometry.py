"""Where the voxels of a scan lie. Their spacing is part of the layout, since it shapes the filter."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from clearstack.storage.model.choices import Spacing
from clearstack.storage.model.layout import Array

_MILLIMETRES = {"meter": 1e3, "centimeter": 10.0, "millimeter": 1.0, "micrometer": 1e-3, "nanometer": 1e-6}
_MILLIMETRES |= {"angstrom": 1e-7, "picometer": 1e-9, "inch": 25.4}
SYMBOLS = dict(zip(_MILLIMETRES, ("m", "cm", "mm", "µm", "nm", "Å", "pm", "in"), strict=True))
_ALIASES = {symbol.casefold(): name for name, symbol in SYMBOLS.items()}
_ALIASES |= {"um": "micrometer", "micron": "micrometer", "inches": "inch", "ångström": "angstrom"}
_SECONDS = {"second": 1.0, "millisecond": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9}
_SECONDS |= {"minute": 60.0, "hour": 3600.0, "day": 86400.0}
_SECONDS |= {"s": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9, "h": 3600.0, "d": 86400.0}
_SECONDS |= {"sec": 1.0, "msec": 1e-3, "usec": 1e-6, "μsec": 1e-6, "min": 60.0, "hr": 3600.0}


@dataclass(frozen=True)
class Geometry:
    """Where a scan lies in space, and how its frames follow in time."""

    unit: str | None = None  # of the spacing and the affine, by its name in OME-Zarr
    affine: list[list[float]] | None = None  # from (x, y, z, 1) to the patient's left, back and head
    interval: float | None = None  # seconds between volumes, or between frames that have no other timing

    def matrix(self, spacing: Spacing | None) -> Array:
        return np.array(self.affine) if self.affine else np.diag([*(spacing or (1.0, 1.0, 1.0))[::-1], 1.0])

    def enlarged(self, factor: int) -> "Geometry":
        """The geometry of the same field of view, with `factor` times the rows and columns."""
        if factor == 1 or not self.affine:
            return self
        finer = np.diag([1 / factor, 1 / factor, 1, 1])
        finer[:2, 3] = (1 / factor - 1) / 2
        return replace(self, affine=(self.affine @ finer).tolist())

    def moved(self, corner: Sequence[int]) -> "Geometry":
        """The geometry of a region that starts at the voxel (z, y, x)."""
        shift = np.eye(4)
        shift[:3, 3] = corner[::-1]
        return replace(self, affine=self.affine and (self.affine @ shift).tolist())

    def per(self, unit: str) -> float:
        """How many of `unit` make one of its own. An unknown one is taken as millimetres."""
        return _MILLIMETRES[self.unit or "millimeter"] / _MILLIMETRES[unit]


def length_unit(name: Any) -> str | None:
    spellings = (_ALIASES.get(word, word) for word in _spellings(name))
    return next((word for word in spellings if word in _MILLIMETRES), None)


def seconds(amount: Any, unit: Any) -> float | None:
    known = [_SECONDS[word] for word in _spellings(unit) if word in _SECONDS]
    return (float(amount) * known[0] or None) if amount and known else None


def _spellings(unit: Any) -> tuple[str, str]:
    """A unit in lower case, as it is and in the singular. Folding the case makes both signs for micro one."""
    text = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
    text = re.sub(r"\\u([0-9A-Fa-f]{4})", lambda escape: chr(int(escape[1], 16)), text)  # as ImageJ writes
    text = text.replace("Âµ", "µ").replace("\ufffd", "µ")  # UTF-8 read as Latin-1, and the reverse
    word = text.strip().casefold().replace("metre", "meter")
    return word, word.removesuffix("s") if len(word) > 2 else word


def as_spacing(steps: Iterable[Any]) -> Spacing | None:
    """A spacing from the steps (z, y, x) or (y, x), or None if one is no length. A missing z is as x."""
    try:
        values = [abs(float(step)) for step in steps]
    except (TypeError, ValueError):
        return None
    if len(values) not in (2, 3) or not all(0 < value < math.inf for value in values):
        return None
    return values[0] if len(values) == 3 else values[-1], values[-2], values[-1]


def in_one_unit(steps: Iterable[tuple[Any, Any]]) -> tuple[Spacing | None, str | None]:
    """A spacing and its unit, from a step and a unit for each axis. The last axis sets the unit."""
    amounts, names = zip(*steps, strict=True)
    units = list(map(length_unit, names))
    if None in amounts or not (last := units[-1]):
        return as_spacing(amounts), None
    return as_spacing(
        float(a) * Geometry(u or last).per(last) for a, u in zip(amounts, units, strict=True)
    ), last
