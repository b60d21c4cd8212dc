"""The angles of projections as users give them: a range, a file or an array."""

import math
import os
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from clearstack.storage.model.acquisition import COLUMNS, FRAMES, ROWS
from clearstack.storage.model.layout import Array, Layout
from clearstack.storage.places import numbers
from clearstack.storage.places.fingerprints import digest
from clearstack.storage.places.paths import split_dataset

_RANGE = re.compile(r"\s*([-+]?\d+\.?\d*)\s*:\s*([-+]?\d+\.?\d*)\s*(?::\s*(\d{1,7})\s*)?")
_EXAMPLES = "0:180, 0:360:1200, or a file with one for each projection"


@dataclass(frozen=True)
class Angles:
    """The angle of each projection of a scan."""

    name: str  # for the record of a run: it changes when the values do
    count: int | None  # unless the data is to say it
    values: Array = field(compare=False)  # radians: all, or else the ends of the range
    assumed: bool = False  # whether nobody gave them

    def __str__(self) -> str:
        return self.name

    def axis_in(self, layout: Layout) -> int:
        """The axis of an input along which the angle changes: `FRAMES`, `ROWS` or `COLUMNS`."""
        sides = layout.sides
        for axis in (ROWS, FRAMES, COLUMNS):
            if self.count in (None, sides[axis]) and (axis != FRAMES or sides[0] == layout.length):
                return axis
        raise ValueError(
            f"there are {self.count} angles for data of the shape {sides}: give one for each projection"
        )

    def spread(self, count: int) -> Array:
        start, stop = self.values[:2]
        return self.values if self.count else np.linspace(start, stop, count, endpoint=False)


def is_file(text: str) -> bool:
    return not _RANGE.fullmatch(text)


def as_angles(given: Any) -> Angles:
    """Read a range, a file or an array, in degrees. Angles that span at most 2 pi are taken as radians."""
    if given is None:
        return replace(as_angles("0:180"), assumed=True)
    if isinstance(given, str) and (found := _RANGE.fullmatch(given)):
        ends, name = _radians([float(found[1]), float(found[2])]), given.replace(" ", "")
        if found[3] is None:
            return Angles(name, None, ends)
        if int(found[3]) < 2:
            raise ValueError(f"the angles {name} are fewer than two: give such as {_EXAMPLES}")
        return Angles(name, int(found[3]), np.linspace(ends[0], ends[1], int(found[3]), endpoint=False))
    if isinstance(given, str | os.PathLike):
        if not split_dataset(Path(given))[0].is_file():
            raise ValueError(f"the angles {given} are neither a range nor a file: give such as {_EXAMPLES}")
        given = numbers.read_numbers(Path(given))
    return listed(given)


def listed(given: Any, unit: str | None = None) -> Angles:
    """One for each projection, in degrees or radians. Without a `unit`, their span tells which."""
    values = _radians(given, unit)
    return Angles(f"{len(values)} listed {digest(values.tolist())}", len(values), values)


def _radians(given: Any, unit: str | None = None) -> Array:
    values = np.squeeze(np.asarray(given))
    if values.ndim != 1 or values.dtype.kind not in "uif" or len(values) < 2:
        raise ValueError(
            f"the angles are {values.dtype} of the shape {values.shape}: give one row or column of numbers"
        )
    values = values.astype(np.float64)
    if not np.isfinite(values).all() or not np.ptp(values):
        raise ValueError(f"the angles are all the same, or hold NaN or infinity: give such as {_EXAMPLES}")
    in_radians = unit == "radian" if unit else np.ptp(values) <= 2.01 * math.pi
    return values if in_radians else np.radians(values)
