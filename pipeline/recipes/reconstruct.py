"""`reconstruct`: a tile is a few whole slices, each made from its own sinogram."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from clearstack.recipes.recipe import Curve, Exhibit, Findings, Pictures, Told, UnlikeRecipe
from clearstack.settings.depth import Depth
from clearstack.settings.failures import UnfitDataError
from clearstack.settings.noise_model import model_of
from clearstack.settings.verbs import AUTO, Reconstruct
from clearstack.storage.model.acquisition import COLUMNS, FRAMES, ROWS, Acquisition
from clearstack.storage.model.clip import Clip, batch_length
from clearstack.storage.model.geometry import Geometry
from clearstack.storage.model.layout import Array, Box, Layout, Planes
from clearstack.storage.model.stack import Reader
from clearstack.survey import scans
from clearstack.survey.scans import Calibration
from clearstack.survey.sinograms import Sinograms
from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.noise.model import ChannelNoise
from clearstack.tasks.pixels.holes import fill
from clearstack.tasks.pixels.scaling import Scale, finite_range
from clearstack.tasks.tomography.noise import noise_level
from clearstack.tasks.tomography.orbit import Orbit
from clearstack.tasks.tomography.reconstruction import FBP, Rays, Reconstructor, Scanner

_SAMPLES = 6  # slices, from which the scan is calibrated


class _Found(NamedTuple):
    sigma: float
    transposed: bool = False


@dataclass(frozen=True)
class Reconstructing(UnlikeRecipe):
    """Makes a volume of square slices from a clip of projections or of sinograms."""

    settings: Reconstruct
    method: Reconstructor
    calibration: Calibration | None = None  # until there is one, the values count as line integrals
    stand_in = "the plain back-projection, with nothing mended,"

    action = "reconstructed"
    halo = (0, 0, 0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.source.channels > 1:
            raise ValueError(f"the sinograms have {self.source.channels} channels: give them in grey")
        _, count, columns = self._sinograms.shape
        if min(count, columns) < 2:
            raise ValueError(
                f"a sinogram has the shape {count}x{columns}: give two or more angles and columns"
            )
        if (centre := self._given_centre) is not None and centre > columns - 1:
            raise ValueError(f"the center is {centre:g}: give the axis's column, from 0 to {columns - 1}")
        self._check_region()

    def _check_region(self) -> None:
        """A slice needs all of its sinogram."""
        by_rows, whole, region = self.reads_rows, self._sinograms.whole, self.source
        kept = region.length == whole.length if by_rows else region.height == whole.height
        if not kept or region.width != whole.width:
            example = ":,8:12,:" if by_rows else "8:12"
            raise ValueError(f"the region cuts the sinograms: give only slices, as in {example}")

    @cached_property
    def _sinograms(self) -> Sinograms:
        return Sinograms(self.source, self.settings, self.acquisition or Acquisition())

    @property
    def _given_centre(self) -> float | None:
        return None if isinstance(self.settings.center, str) else self.settings.center

    @cached_property
    def _orbit(self) -> Orbit:
        if self.calibration:
            return self.calibration.orbit
        (_, count, columns), centre = self._sinograms.shape, self._given_centre
        return Orbit(
            self._sinograms.angles.spread(count), columns // 2 if centre is None else centre, columns
        )

    @property
    def depth(self) -> Depth:
        """Integers become floats, since a slice's values are sums divided by a length."""
        return Depth("float64" if self.source.dtype == "float64" and not self.settings.bits else "float32")

    @cached_property
    def layout(self) -> Layout:
        layout, side, axis = self.source.as_kind("volume"), self._orbit.side, self._sinograms.axis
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
    def reads_rows(self) -> bool:
        return self._sinograms.axis == FRAMES

    @property
    def tile_shapes(self) -> Sequence[tuple[int, int, int]]:
        return [(batch_length(self.layout), self.layout.height, self.layout.width)]

    @property
    def bytes_per_pixel(self) -> float:
        rays = self._sinograms.shape[1] / self.layout.width
        work = self.method.bytes_per_pixel + self.method.bytes_per_ray * rays
        return 16 * (1 + rays) + work / min(self.tile_shapes[0][0], self.layout.slices or 1)

    @property
    def survey_bytes(self) -> int:
        _, count, columns = self._sinograms.shape
        return 32 * self.tile_shapes[0][0] * count * columns

    @property
    def calibration_bytes(self) -> int:
        slices, count, columns = self._sinograms.shape
        rows = self._sinograms.whole.height if self.reads_rows else slices
        fields = 96 * rows * bool(self._sinograms.flats or self._sinograms.darks)
        return ((38 * min(_SAMPLES, slices) + 30) * count + fields) * columns

    @property
    def core_seconds(self) -> float:
        return self.layout.length * self.layout.width**2 / self.method.rate

    def footprint(self, window: Box) -> Box:
        return self._sinograms.box_of(window[0])

    def describe(self, clip: Clip) -> Clip:
        return Clip(self.layout, clip.frames, notes=clip.notes, geometry=Geometry(clip.geometry.unit))

    @property
    def _sampled(self) -> list[int]:
        length = self.layout.length
        return sorted({(2 * n + 1) * length // (2 * _SAMPLES) for n in range(_SAMPLES)})

    def samples(self, *, needed_only: bool = False) -> list[Box]:
        """If nothing needs them, the surveys still keep counts from passing for line integrals."""
        needed = self._sinograms.flats or self._sinograms.darks or self.settings.center == AUTO
        numbers = [] if needed_only and not needed else self._sampled
        return [self._sinograms.box_of(slice(number, number + 1)) for number in numbers]

    def calibrated(self, read: Reader) -> Self:
        sinograms, numbers, settings = self._sinograms, self._sampled, self.settings
        stored = [sinograms.read(read, slice(number, number + 1))[0] for number in numbers]
        are_counts, warnings = bool(sinograms.flats), list[str]()
        if not are_counts:
            values, scale = _as_floats(np.ma.stack(stored))
            if not settings.flats:  # or else the user has said that there are none
                are_counts, warnings = scans.are_counts(values, scale.unit)
        if not are_counts and settings.darks and sinograms.darks:
            raise UnfitDataError(
                "darks are for counts, and the values do not seem to be such: give --flats too"
            )
        if are_counts and not sinograms.is_order_known:
            raise UnfitDataError(
                "the values are counts: give pictures as their --flats, or else the number of projections, "
                f"as in --angles 0:180:{self.source.sides[FRAMES]}"
            )
        if are_counts:
            found = scans.of_counts(
                stored, numbers, sinograms.detector(), sinograms.angles, self._given_centre
            )
        elif settings.center == AUTO:
            upright = values.swapaxes(1, 2) if sinograms.are_transposed(values) else values
            found = scans.of_line_integrals(upright, numbers, self._orbit)
        else:
            found = Calibration(self._orbit)
        return replace(self, calibration=replace(found, warnings=[*warnings, *found.warnings]))

    @property
    def identity(self) -> object:
        return self._orbit.angles.tolist(), self._orbit.centre

    @property
    def told(self) -> Told:
        return Told(self.calibration.notes, self.calibration.warnings) if self.calibration else Told()

    def survey(self, read: Reader, frames: slice) -> _Found:
        """Counts need none: each slice measures its own noise, once it is mended."""
        given = self.settings.sigma
        if self.calibration and self.calibration.detector:
            return _Found(self.calibration.sigma if given is None else given)
        values, scale = _as_floats(self._sinograms.read(read, frames))
        if not self.calibration and not self.settings.flats and scans.are_counts(values, scale.unit)[0]:
            raise UnfitDataError('the values are counts: give their flats, or center="auto"')
        transposed = self._sinograms.are_transposed(values)
        self._sinograms.check_order(values)
        sigma = float(np.median(list(map(noise_level, values)))) * scale.unit
        return _Found(sigma if given is None else given, transposed)

    def restore(self, read: Reader, window: Box, tile: Box, found: _Found) -> Planes:
        numbers = range(tile[0].start, tile[0].stop)
        out: Array = np.empty((len(numbers), *self.layout.sides[1:]), self.layout.dtype)
        for z, picture in enumerate(self._slices(self._sinograms.read(read, tile[0]), numbers, found)):
            out[z] = picture
        return [out]

    def _slices(self, stored: Array, numbers: Sequence[int], found: _Found) -> Iterator[Array]:
        scanner, calibration, strength = Scanner(self._orbit), self.calibration, self.settings.strength
        if calibration and calibration.detector:
            measured = (
                calibration.rays(stored[n], numbers[n], weighed=self.method.weighs)
                for n in calibration.detector.live_among(numbers)
            )
            given, scale = self.settings.sigma, Scale()
            all_rays = (rays if given is None else rays._replace(sigma=given) for rays in measured)
        else:
            values, scale = _as_floats(stored)
            upright = values.swapaxes(1, 2) if found.transposed else values
            all_rays = (Rays(np.ascontiguousarray(one), found.sigma / scale.unit) for one in upright)
        for rays in all_rays:
            picture = self.method.solve(scanner, rays._replace(sigma=rays.sigma * strength))
            yield self.depth.rounded(picture[None], scale)[0]

    def findings(self, found: _Found) -> Findings:
        noise = model_of(self.source, [ChannelNoise(found.sigma)], [])
        repairs = self.calibration.repairs if self.calibration else ()
        return Findings(noise, repairs=repairs, center=float(self._orbit.centre))

    def stand_ins(self, clip: Clip, numbers: Sequence[int]) -> Iterator[Array]:
        if self.reads_rows:
            stored = np.stack([frame.planes[0][numbers] for frame in clip.frames()], 1)
        else:
            frames = np.stack([frame.planes[0] for frame in clip.frames_at(numbers)])
            stored = np.moveaxis(frames, self._sinograms.axis, 1)
        if self.calibration and self.calibration.detector:
            scanner, rays = Scanner(self._orbit), map(self.calibration.plain_rays, stored, numbers)
            return (FBP.solve(scanner, one)[..., None] for one in rays)
        found = _Found(0, self._sinograms.are_transposed(_as_floats(stored)[0]))
        return (one[..., None] for one in replace(self, method=FBP)._slices(stored, numbers, found))

    def exhibits(self) -> Iterator[Exhibit]:
        if not self.calibration:
            return
        shown, evidence, centre = self.calibration.shown, self.calibration.evidence, self._orbit.centre
        if shown:
            title = f"The sinogram of slice {shown.number}"
            first, last = np.degrees(self._orbit.angles[[0, -1]])
            caption = f"as it was recorded, from {first:.5g} to {last:.5g} degrees"
            yield Pictures(title, caption, shown.recorded)
            if shown.after is not None:
                yield Pictures(
                    title, "its line integrals, before and after mending", shown.after, shown.before
                )
        if evidence:
            caption = f"how well opposite projections mirror each other about a column; {centre:g} is taken"
            yield Curve("The axis", caption, np.arange(len(evidence.matches)) / 2, evidence.matches, centre)


def _as_floats(stored: Array) -> tuple[Floats, Scale]:
    """Sinograms scaled to about 1, with their dead pixels filled in."""
    ends = np.abs(finite_range(stored))
    scale = Scale(0, float(ends.max()) if 0 < ends.max() < np.inf else 1.0)
    return fill(scale.apply(stored)), scale
