"""A grid's place in space, between the vectors of a header and a clip's geometry."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from clearstack.storage.formats.arrays.attributes import Placing
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.geometry import Geometry, as_spacing
from clearstack.storage.model.layout import Array

_FARTHEST = 1e20  # in any unit, so that it fits a float32 in any other
_FLATTEST = 1e-6  # the volume of a voxel, over that of a box with its edges


def placed(path: Path, edges: ArrayLike, origin: ArrayLike, geometry: Geometry) -> Placing:
    """From the steps along x, y and perhaps z, as rows, and the first voxel's centre. Both are in LPS."""
    steps, corner = np.asarray(edges, float)[:3, :3], np.asarray(origin, float)[:3]
    affine = np.eye(4)
    affine[: steps.shape[1], : len(steps)], affine[: len(corner), 3] = steps.T, corner
    x, y, z = affine[:3, :3].T
    with np.errstate(all="ignore"):
        if min(steps.shape) < 3:  # a picture is as thick as its pixels are wide
            normal = np.cross(x, y)
            z[:] = normal * np.linalg.norm(x) / np.linalg.norm(normal)
        lengths = np.linalg.norm([z, y, x], axis=1)
        sound = (
            np.abs(affine).max() < _FARTHEST and abs(np.linalg.det([z, y, x])) > _FLATTEST * lengths.prod()
        )
    if not sound:
        warning = f"{path} has steps or an origin that place no grid, and they are ignored: give --spacing"
        return Placing(None, Geometry(interval=geometry.interval), [warning])
    spacing = as_spacing(f"{length:.12g}" for length in lengths)  # without the error of the square root
    return Placing(spacing, Geometry(geometry.unit, (affine + 0.0).tolist(), geometry.interval))


def affine_in(clip: Clip, unit: str) -> Array | None:
    """Its columns are the steps along x, y and z, and the origin. None if not even the spacing is known."""
    if not (clip.layout.spacing or clip.geometry.affine):
        return None
    return np.asarray(clip.geometry.matrix(clip.layout.spacing)[:3] * clip.geometry.per(unit))


def grid_axes(clip: Clip) -> str:
    """The axes to write, in C order. A picture needs z to lie anywhere but in the plane of x and y."""
    layout, affine = clip.layout, clip.geometry.matrix(None)
    if layout.slices:
        outer = "tz" if layout.volumes > 1 else "z"
    else:
        outer = "t" if layout.length > 1 else "z" * bool("_" in layout.axes or affine[2, [0, 1, 3]].any())
    return outer + "yx" + "c" * (layout.channels > 1)
