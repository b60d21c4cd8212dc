"""`reconstruct`: a tile is a few whole slices, each made from its own sinogram."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from clearstack.recipes.recipe import Findings, UnlikeRecipe
from clearstack.settings.angles import COLUMNS, FRAMES, ROWS
from clearstack.settings.depth import Depth
from clearstack.settings.failures import UnfitDataError
from clearstack.settings.noise_model import model_of
from clearstack.settings.verbs import Reconstruct
from clearstack.storage.model.axes import array_layout
from clearstack.storage.model.clip import Clip, batch_length
from clearstack.storage.model.geometry import Geometry
from clearstack.storage.model.layout import Array, Box, Layout, Planes
from clearstack.storage.model.stack import Reader
from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.noise.model import ChannelNoise
from clearstack.tasks.pixels.holes import fill
from clearstack.tasks.pixels.scaling import Scale, finite_range
from clearstack.tasks.tomography import projections
from clearstack.tasks.tomography.projections import Projections
from clearstack.tasks.tomography.radon import Radon
from clearstack.tasks.tomography.reconstruction import FBP, Reconstructor


class _Found(NamedTuple):
    sigma: float
    transposed: bool


@dataclass(frozen=True)
class Reconstructing(UnlikeRecipe):
    """Makes a volume of square slices, as wide as the detector, from a clip of sinograms."""

    settings: Reconstruct
    method: Reconstructor
    stand_in = "the plain back-projection"

    action = "reconstructed"
    halo = (0, 0, 0)

    def __post_init__(self) -> None:
        super().__post_init__()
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
    def _axis(self) -> int:
        return self.settings.angles.axis_in(self.source)

    @property
    def _sinogram(self) -> tuple[int, int]:
        """The number of angles and of columns in one sinogram."""
        return self.source.sides[self._axis], self.source.sides[ROWS if self._axis == COLUMNS else COLUMNS]

    @property
    def _centre(self) -> float:
        return self._sinogram[1] // 2 if self.settings.center is None else self.settings.center

    @property
    def depth(self) -> Depth:
        """Integers become floats, since a slice's values are sums divided by a length."""
        return Depth("float64" if self.source.dtype == "float64" and not self.settings.bits else "float32")

    @property
    def layout(self) -> Layout:
        layout, side, axis = self.source.as_kind("volume"), self._sinogram[1], self._axis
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
    def tile_shapes(self) -> Sequence[tuple[int, int, int]]:
        return [(batch_length(self.layout), self.layout.height, self.layout.width)]

    @property
    def bytes_per_pixel(self) -> float:
        count, side = self._sinogram
        work = self.method.bytes_per_pixel + 70 * count / side
        return 16 * (1 + count / side) + work / min(self.tile_shapes[0][0], self.layout.slices or 1)

    @property
    def survey_bytes(self) -> int:
        return 32 * self.tile_shapes[0][0] * self._sinogram[0] * self._sinogram[1]

    @property
    def core_seconds(self) -> float:
        return self.layout.length * self.layout.width**2 / self.method.rate

    def footprint(self, window: Box) -> Box:
        frames, rows, columns = self.source.box
        return (frames, window[0], columns) if self._axis == FRAMES else (window[0], rows, columns)

    def describe(self, clip: Clip) -> Clip:
        return Clip(self.layout, clip.frames, notes=clip.notes, geometry=Geometry(clip.geometry.unit))

    def check_region(self, whole: Layout) -> None:
        """A slice needs all of its sinogram."""
        by_rows, region = self.settings.angles.axis_in(whole) == FRAMES, self.source
        kept = region.length == whole.length if by_rows else region.height == whole.height
        if not kept or region.width != whole.width:
            example = ":,8:12,:" if by_rows else "8:12"
            raise ValueError(f"the region cuts the sinograms: give only slices, as in {example}")

    def stand_ins(self, clip: Clip, numbers: Sequence[int]) -> Iterator[Array]:
        if self.settings.angles.axis_in(clip.layout) == FRAMES:
            sinograms = np.stack([frame.planes[0][numbers] for frame in clip.frames()], 1)
        else:
            sinograms = np.stack([frame.planes[0] for frame in clip.frames_at(numbers)])
        plain = replace(self, source=array_layout(sinograms.shape[1:], sinograms.dtype), method=FBP)
        return (plain.restore_whole(sinogram)[0][0, ..., None] for sinogram in sinograms)

    def _read(self, read: Reader, slices: slice) -> tuple[Floats, Scale]:
        """Read sinograms (slice, angle, column), scaled to about 1, with their dead pixels filled in."""
        (plane,) = read(self.footprint((slices, *self.layout.box[1:])))
        plane = np.moveaxis(plane, self._axis, 1)
        ends = np.abs(finite_range(plane))
        scale = Scale(0, float(ends.max()) if 0 < ends.max() < np.inf else 1.0)
        sinograms = scale.apply(plane)
        return fill(sinograms), scale

    def survey(self, read: Reader, frames: slice) -> _Found:
        """Where the shape leaves open which axis the angles run along, the sums of the projections tell."""
        (sinograms, scale), (count, side) = self._read(read, frames), self._sinogram
        angles, length = self.settings.angles, self.source.sides[FRAMES]
        untold = angles.count is None
        transposed = (untold or count == side) and projections.steadier_along(
            sinograms.sum(0, keepdims=True), COLUMNS
        )
        if transposed and count != side:
            raise UnfitDataError(
                f"the projections seem to be columns: give their number, as in --angles {angles}:{side}"
            )
        if (untold or count == length) and projections.steadier_along(sinograms, FRAMES):
            advice = f"give their number, as in --angles {angles}:{length}"
            raise UnfitDataError(
                f"the frames seem to be projections: {advice if untold else 'swap the first two axes'}"
            )
        sigma = float(np.median(list(map(projections.noise_level, sinograms)))) * scale.unit
        return _Found(sigma if self.settings.sigma is None else self.settings.sigma, transposed)

    def restore(self, read: Reader, window: Box, tile: Box, found: _Found) -> Planes:
        (sinograms, scale), (count, side) = self._read(read, tile[0]), self._sinogram
        radon = Radon(side, self.settings.angles.spread(count), self._centre)
        sigma = found.sigma * self.settings.strength / scale.unit
        out: Array = np.empty((len(sinograms), side, side), self.layout.dtype)
        for z, sinogram in enumerate(sinograms.swapaxes(1, 2) if found.transposed else sinograms):
            picture = self.method.solve(Projections(radon, np.ascontiguousarray(sinogram)), sigma)
            out[z] = self.depth.rounded(picture, scale)[0]
        return [out]

    def findings(self, found: _Found) -> Findings:
        return Findings(model_of(self.source, [ChannelNoise(found.sigma)], []))
