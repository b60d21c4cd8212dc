"""The place of an MRC grid: a crystal's cell in angstroms, whose edges its axes follow in any order."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from clearstack.storage.formats.arrays.attributes import Placing
from clearstack.storage.formats.grids.mrc.header import Header
from clearstack.storage.formats.grids.placing import placed
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.geometry import Geometry
from clearstack.storage.model.layout import Array

UNIT = "angstrom"
_SQUARE = (90.0, 90.0, 90.0)


class Cell(NamedTuple):
    """One voxel."""

    lengths: Sequence[float]  # along the cell's x, y and z
    angles: Sequence[float] = _SQUARE  # in degrees: between y and z, x and z, and x and y
    axes: Sequence[int] = (0, 1, 2)  # of the cell, along which the columns, rows and sections follow

    @property
    def edges(self) -> Array:
        """The step to the next column, row and section. The cell's x lies along x, and its y has no z."""
        with np.errstate(all="ignore"):
            alpha, beta, gamma = np.cos(np.radians(self.angles)).round(12)
            sine = np.sqrt(1 - gamma**2)
            lean = (alpha - beta * gamma) / sine
            units = np.array([[1, 0, 0], [gamma, sine, 0], [beta, lean, np.sqrt(1 - beta**2 - lean**2)]])
        return np.asarray((units.T * self.lengths).T[list(self.axes)])

    @staticmethod
    def with_edges(edges: Array) -> "Cell | None":
        """None if they are turned or mirrored, which a cell cannot be."""
        lengths = np.linalg.norm(edges, axis=1)
        for axes in itertools.permutations(range(3)):
            order = np.argsort(axes)
            x, y, z = (edges.T / lengths).T[order]
            angles = np.degrees(np.arccos(np.clip([y @ z, x @ z, x @ y], -1, 1)))
            cell = Cell(lengths[order].tolist(), angles.tolist(), axes)
            if (np.abs(cell.edges - edges).max(axis=1) < 1e-5 * lengths).all():
                return cell
        return None

    def describe(self, header: Header, counts: Array, origin: Array) -> None:
        """Put it into a header, whose own cell has so many voxels along x, y and z."""
        fields = header.fields
        fields["mx"], fields["my"], fields["mz"] = counts
        fields["mapc"], fields["mapr"], fields["maps"] = np.add(self.axes, 1)
        fields["nxstart"] = fields["nystart"] = fields["nzstart"] = 0
        fields["cella"], fields["cellb"] = tuple(counts * self.lengths), tuple(self.angles)
        fields["origin"] = tuple(header.origin_sign * origin + 0.0)


def placing_of(path: Path, header: Header) -> Placing:
    """The origin places the first voxel. Where that is zero, the numbers of the first column and so on do."""
    fields = header.fields
    axes = [abs(axis) - 1 for axis in header.numbers("mapc", "mapr", "maps")]  # IMOD marks flipped rows as -2
    if sorted(axes) not in ([0, 1, 2], [-1, -1, -1]):
        raise FileError(f"{path} has a damaged header (its axes are not x, y and z): write it again")
    with np.errstate(all="ignore"):
        x, y, z = _decimals(np.divide(fields["cella"].item(), header.numbers("mx", "my", "mz")))
    if not (0 < x < np.inf and 0 < y < np.inf):
        return Placing()
    angles = [angle or 90.0 for angle in _decimals(fields["cellb"].item())]
    edges = Cell([x, y, z if 0 < z < np.inf else x], angles, axes if max(axes) > 0 else range(3)).edges
    origin = header.origin_sign * np.nan_to_num(_decimals(fields["origin"].item()))
    if not origin.any():
        origin = header.numbers("nxstart", "nystart", "nzstart") @ edges
    return placed(path, edges, origin, Geometry(UNIT))


def _decimals(values: Sequence[float]) -> list[float]:
    """The decimals that these stand for, with the digits that a float32 is sure of."""
    return [float(f"{value:.7g}") for value in values]
