"""The recipe of every method that has a solver, and that of the error which a solver predicts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from clearstack.recipes.by_shots import read_steadily, restore_shots
from clearstack.recipes.denoise import Denoising
from clearstack.recipes.problems import ShotSolver, psfs_for
from clearstack.recipes.recipe import PICTURE_TILES, VIDEO_TILES
from clearstack.recipes.solvers import SOLVERS, Solver
from clearstack.runtime.plan import ALIGNMENT
from clearstack.settings.depth import Depth
from clearstack.settings.noise_model import NoiseModel, Shot
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.layout import Array, Box, Layout, Planes, enlarged, pixels_in, relative, shrunk
from clearstack.survey.slabs import Reader, Survey, measure_brightness
from clearstack.tasks.inverse import noise_checks
from clearstack.tasks.noise.spectrum import without_texture
from clearstack.tasks.pixels.resizing import interpolated
from clearstack.tasks.pixels.scaling import fit_scale

_SAMPLE = 512
_ACTIONS = {"denoise": "denoised", "deblur": "deblurred", "upscale": "upscaled"}


@dataclass(frozen=True)
class Solving(Denoising):
    def __post_init__(self) -> None:
        super().__post_init__()
        settings = self.settings
        if settings.factor > 1 and self.source.interlaced:
            raise ValueError("the video is interlaced, and its combs would be enlarged: deinterlace it first")
        for psf in settings.psfs:
            psf.check_fit(self.layout)
        if len(self._psf) > 1 and not self._solver.deep:
            deep = [name for (verb, name), one in SOLVERS.items() if verb == settings.verb and one.deep]
            raise ValueError(
                f"{settings.method} takes a PSF of two dimensions: give one, or use {' or '.join(deep)}"
            )

    @property
    def _solver(self) -> Solver:
        return SOLVERS[self.settings.verb, str(self.settings.method)]

    @property
    def _psf(self) -> Array:
        return max(psfs_for(self.settings, self.source, 0), key=np.shape)

    @property
    def action(self) -> str:
        return _ACTIONS[self.settings.verb]

    @property
    def layout(self) -> Layout:
        return self.depth.layout_of(self.source.enlarged(self.settings.factor))

    @property
    def tiles(self) -> Sequence[tuple[int, int, int]]:
        """A picture takes so long that even a small one should keep several cores busy."""
        return VIDEO_TILES if self.source.length > 1 else ((1, 512, 512), *PICTURE_TILES[1:])

    @property
    def halo(self) -> tuple[int, int, int]:
        (frames, pixels), (depth, *sides) = self._solver.halo, self._psf.shape
        rows, columns = (
            -(-(pixels * self.settings.factor + side) // ALIGNMENT) * ALIGNMENT for side in sides
        )
        return self._widened(((frames + depth - 1) * (self.source.length > 1), rows, columns))

    @property
    def bytes_per_pixel(self) -> float:
        """The grid of a solver has a margin of the PSF's size."""
        layout, (depth, height, width) = self.layout, map(int, self._psf.shape)
        margins = (1 + height / self.halo[1] / 4) * (1 + width / self.halo[2] / 4) * (2.2 if depth > 1 else 1)
        held = 2 * max(layout.bytes_per_pixel, self.source.bytes_per_pixel) + 12 * layout.samples_per_pixel
        held += self._bytes_for_depth
        return held + self._solver.bytes_per_sample[layout.length > 1] * margins

    @property
    def core_seconds(self) -> float:
        layout = self.layout
        return pixels_in(layout.box) * layout.samples_per_pixel / self._solver.rates[layout.length > 1]

    def warm_up(self) -> None:
        """Its kernels load as they are met."""

    def footprint(self, window: Box) -> Box:
        """It starts on a whole chroma sample."""
        step = ALIGNMENT // 2
        y, x = (
            slice(
                side.start // self.settings.factor // step * step,
                min(-(-side.stop // self.settings.factor // step) * step, whole.stop),
            )
            for side, whole in zip(window[1:], self.source.box[1:], strict=True)
        )
        return window[0], y, x

    def survey(self, read: Reader, frames: slice) -> Survey:
        found = super().survey(read, frames)
        shots = [[shot._replace(noise=self._believed(read, shot)) for shot in field] for field in found.shots]
        return found._replace(shots=shots, brightness=measure_brightness(read, self.source, frames))

    def _believed(self, read: Reader, shot: Shot) -> NoiseModel:
        settings, source, model = self.settings, self.source, shot.noise
        if settings.verb == "denoise" or settings.noise_model:
            return model
        channels = list(
            map(noise_checks.without_details, model.channels) if settings.factor > 1 else model.channels
        )
        if settings.sigma is None and settings.factor > 1:
            channels = list(map(without_texture, channels))
        elif settings.sigma is None:
            middle = (shot.start + shot.stop) // 2
            planes = read((slice(middle, middle + 1), _middle(source.height), _middle(source.width)))
            for c, noise in enumerate(channels):
                scale, psf = fit_scale([planes[c]]), psfs_for(settings, source, c)[0].sum(0)
                frame = scale.apply(planes[c])[0, source.fields[0]]
                scaled = noise.mapped(1 / scale.unit, -scale.offset / scale.unit)
                alone = shot.stop - shot.start == 1
                if settings.noise == "poisson":
                    believed = without_texture(scaled) if alone else scaled
                else:
                    believed = noise_checks.with_misfit(
                        noise_checks.of_one_picture(scaled, frame) if alone else scaled, frame, psf
                    )
                channels[c] = noise if believed == scaled else believed.mapped(scale.unit, scale.offset)
        changed = any(a.spectrum != b.spectrum for a, b in zip(channels, model.channels, strict=True))
        return replace(model, channels=tuple(channels), opponents=() if changed else model.opponents)

    def speed(self, found: Survey) -> tuple[float, float]:
        down, across = found.speed
        return down * self.settings.factor, across * self.settings.factor

    def restore(self, read: Reader, window: Box, tile: Box, found: Survey) -> Planes:
        return self._solved(read, window, tile, found, errors=False)

    def _solved(self, read: Reader, window: Box, tile: Box, found: Survey, *, errors: bool) -> Planes:
        source, factor, depth = self.source, self.settings.factor, self.depth
        window, under = self.footprint(window), self.footprint(tile)
        planes, core = read_steadily(read, source, window, found, depth), relative(under, window)
        boxes = [enlarged(shrunk(core, source.steps(c)), factor) for c in range(source.channels)]
        results = [
            np.zeros([side.stop - side.start for side in box], np.float32 if errors else depth.dtype)
            for box in boxes
        ]
        if source.alpha and not errors:
            results[-1] = _opacity(planes[-1], factor, depth)[boxes[-1]]
        solve = ShotSolver(source, self._solver, self.settings, found.brightness, depth, errors)
        restore_shots(solve, planes, source, window, under, found, results)
        kept = relative(tile, enlarged(under, factor))
        return [result[shrunk(kept, source.steps(c))] for c, result in enumerate(results)]


def _middle(side: int) -> slice:
    start = max(side - _SAMPLE, 0) // 2 // ALIGNMENT * ALIGNMENT
    return slice(start, min(start + _SAMPLE, side))


def _opacity(plane: Array, factor: int, depth: Depth) -> Array:
    if factor == 1:
        return depth.converted(plane)
    scale = fit_scale([plane])
    return depth.rounded(interpolated(scale.apply(plane), factor), scale)


@dataclass(frozen=True)
class PredictingError(Solving):
    """One channel of floats: the root mean square over the colours, or that of a video's luma."""

    def __post_init__(self) -> None:
        if not getattr(SOLVERS.get((self.settings.verb, str(self.settings.method))), "predict_error", None):
            raise ValueError("only the method cawf predicts its error: use that, or leave out the error map")
        super().__post_init__()

    @property
    def action(self) -> str:
        return "error predicted"

    @property
    def layout(self) -> Layout:
        return self.source.as_map()

    def describe(self, clip: Clip) -> Clip:
        interval = float(1 / clip.playback.rate) if clip.playback else clip.geometry.interval
        return Clip(self.layout, clip.frames, geometry=replace(clip.geometry, interval=interval))

    def restore(self, read: Reader, window: Box, tile: Box, found: Survey) -> Planes:
        source, errors = self.source, self._solved(read, window, tile, found, errors=True)
        counted = errors[: source.bright_channels]
        return [np.sqrt(np.mean(np.square(counted), axis=0))]
