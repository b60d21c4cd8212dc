"""The reconstructing recipe: a tile is a few whole slices, each made from its own sinogram."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from clearstack.recipes.recipe import Findings
from clearstack.settings.angles import Angles
from clearstack.settings.depth import Depth
from clearstack.settings.failures import UnfitDataError
from clearstack.settings.noise_model import model_of
from clearstack.settings.verbs import Settings
from clearstack.storage.model.clip import Clip, batch_length
from clearstack.storage.model.geometry import Geometry
from clearstack.storage.model.layout import Array, Box, Layout, Planes
from clearstack.survey.slabs import Reader
from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.noise.model import ChannelNoise
from clearstack.tasks.pixels.holes import fill
from clearstack.tasks.pixels.scaling import Scale, finite_range
from clearstack.tasks.tomography import projections, reconstruction
from clearstack.tasks.tomography.projections import Projections
from clearstack.tasks.tomography.radon import Radon

FRAMES, ROWS, COLUMNS = range(3)  # of the input: the axis along which the angle changes


class _Method(NamedTuple):
    solve: Callable[[Projections, float], Floats]
    bytes_per_pixel: float  # of one slice
    rate: float  # pixels a second on one core


_METHODS = {
    "nltv": _Method(partial(reconstruction.regularized, squared=False), 330, 8e4),
    "nlh1": _Method(partial(reconstruction.regularized, squared=True), 330, 1e5),
    "fbp": _Method(reconstruction.filtered, 55, 1e7),
}


class _Found(NamedTuple):
    sigma: float
    transposed: bool


@dataclass(frozen=True)
class Reconstructing:
    source: Layout
    settings: Settings

    action = "reconstructed"
    halo = (0, 0, 0)

    def __post_init__(self) -> None:
        self.source.require_numbers()
        if self.source.channels > 1:
            raise ValueError(f"the sinograms have {self.source.channels} channels: give them in grey")
        if min(self._sinogram) < 2:
            raise ValueError(
                "a sinogram has the shape {}x{}: give two or more angles and columns".format(*self._sinogram)
            )
        if not 0 <= self._centre <= self.layout.width - 1:
            raise ValueError(
                f"the center is {self._centre:g}: give the axis's column, from 0 to {self.layout.width - 1}"
            )

    @property
    def _angles(self) -> Angles:
        assert self.settings.angles
        return self.settings.angles

    @property
    def _sides(self) -> tuple[int, int, int]:
        return self.source.slices or self.source.length, self.source.height, self.source.width

    @property
    def angle_axis(self) -> int:
        count, sides = self._angles.count, self._sides
        for axis in (ROWS, FRAMES, COLUMNS):
            if count in (None, sides[axis]) and (axis != FRAMES or sides[0] == self.source.length):
                return axis
        raise ValueError(
            f"there are {count} angles for data of the shape {sides}: give one for each projection"
        )

    @property
    def _sinogram(self) -> tuple[int, int]:
        """Its angles and columns."""
        return self._sides[self.angle_axis], self._sides[ROWS if self.angle_axis == COLUMNS else COLUMNS]

    @property
    def _centre(self) -> float:
        return self._sinogram[1] // 2 if self.settings.center is None else self.settings.center

    @property
    def depth(self) -> Depth:
        """Integers become floats, since a slice's values are sums divided by a length."""
        return Depth("float64" if self.source.dtype == "float64" and not self.settings.bits else "float32")

    @property
    def layout(self) -> Layout:
        layout, side, axis = self.source.as_kind("volume"), self._sinogram[1], self.angle_axis
        steps = layout.spacing
        if steps:
            across = steps[ROWS if axis == COLUMNS else COLUMNS]
            steps = steps[ROWS if axis == FRAMES else FRAMES], across, across
        if axis == FRAMES:
            layout = replace(layout, length=layout.height, slices=layout.height)
        dtype = self.depth.dtype
        return Layout(
            layout.length, side, side, 1, dtype, "grey", layout.axes, slices=layout.slices, spacing=steps
        )

    @property
    def tiles(self) -> Sequence[tuple[int, int, int]]:
        return [(batch_length(self.layout), self.layout.height, self.layout.width)]

    @property
    def bytes_per_pixel(self) -> float:
        count, side = self._sinogram
        work = _METHODS[str(self.settings.method)].bytes_per_pixel + 70 * count / side
        return 16 * (1 + count / side) + work / min(self.tiles[0][0], self.layout.slices or 1)

    @property
    def survey_bytes(self) -> int:
        return 32 * self.tiles[0][0] * self._sinogram[0] * self._sinogram[1]

    @property
    def core_seconds(self) -> float:
        return self.layout.length * self.layout.width**2 / _METHODS[str(self.settings.method)].rate

    def footprint(self, window: Box) -> Box:
        frames, rows, columns = self.source.box
        return (frames, window[0], columns) if self.angle_axis == FRAMES else (window[0], rows, columns)

    def describe(self, clip: Clip) -> Clip:
        return Clip(self.layout, clip.frames, notes=clip.notes, geometry=Geometry(clip.geometry.unit))

    def warm_up(self) -> None:
        """Its kernels load as they are met."""

    def _read(self, read: Reader, slices: slice) -> tuple[Floats, Scale]:
        """(slice, angle, column), within about 1. Dead pixels are filled in."""
        (plane,) = read(self.footprint((slices, *self.layout.box[1:])))
        plane = np.moveaxis(plane, self.angle_axis, 1)
        ends = np.abs(finite_range(plane))
        scale = Scale(0, float(ends.max()) if 0 < ends.max() < np.inf else 1.0)
        sinograms = scale.apply(plane)
        return fill(sinograms), scale

    def survey(self, read: Reader, frames: slice) -> _Found:
        """Where the shape leaves open which axis the angles run along, the sums of the projections tell."""
        (sinograms, scale), (count, side) = self._read(read, frames), self._sinogram
        untold = self._angles.count is None
        transposed = (untold or count == side) and projections.steadier_along(
            sinograms.sum(0, keepdims=True), COLUMNS
        )
        if transposed and count != side:
            raise UnfitDataError(
                f"the projections seem to be columns: give their number, as in --angles {self._angles}:{side}"
            )
        if (untold or count == self._sides[FRAMES]) and projections.steadier_along(sinograms, FRAMES):
            advice = f"give their number, as in --angles {self._angles}:{self._sides[FRAMES]}"
            raise UnfitDataError(
                f"the frames seem to be projections: {advice if untold else 'swap the first two axes'}"
            )
        sigma = float(np.median(list(map(projections.noise_level, sinograms)))) * scale.unit
        return _Found(sigma if self.settings.sigma is None else self.settings.sigma, transposed)

    def speed(self, found: _Found) -> tuple[float, float]:
        return 0, 0

    def restore(self, read: Reader, window: Box, tile: Box, found: _Found) -> Planes:
        (sinograms, scale), (count, side) = self._read(read, tile[0]), self._sinogram
        radon, solve = (
            Radon(side, self._angles.spread(count), self._centre),
            _METHODS[str(self.settings.method)].solve,
        )
        out: Array = np.empty((len(sinograms), side, side), self.layout.dtype)
        for z, sinogram in enumerate(sinograms.swapaxes(1, 2) if found.transposed else sinograms):
            picture = solve(
                Projections(radon, np.ascontiguousarray(sinogram)),
                found.sigma * self.settings.strength / scale.unit,
            )
            out[z] = self.depth.rounded(picture, scale)[0]
        return [out]

    def findings(self, found: _Found) -> Findings:
        return Findings(model_of(self.source, [ChannelNoise(found.sigma)], []))


def check_region(whole: Layout, part: Layout, settings: Settings) -> None:
    """A slice needs all of its sinogram."""
    by_rows = Reconstructing(whole, settings).angle_axis == FRAMES
    kept = part.length == whole.length if by_rows else part.height == whole.height
    if not kept or part.width != whole.width:
        raise ValueError(
            f"the region cuts the sinograms: give only slices, as in {':,8:12,:' if by_rows else '8:12'}"
        )
